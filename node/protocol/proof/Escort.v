(* A cycle breaks under a new seal. Then no mark of its path ever freezes, each escort finds a free
   OUT, and so the breaking IN is a holder until EXT is drained. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Marks History Colours Seal Path.

Section Escort.
Context {h : history} (law : is_lawful h) {s : nat} (new : is_new_value h s).
Notation w := (state_at h).
Notation input t p := (in_of (vars (w t) p)).
Notation output t p := (out_of (vars (w t) p)).

Variables (T : nat) (breaker : port) (B : label).
Hypothesis before_break : marked h T (IN breaker) Confirm B.
Hypothesis after_break : marked h (S T) (IN breaker) Escort B.
Hypothesis breaking : may_break (w T) (IN breaker) B = true.
Hypothesis sealed_B : seal B = s.

Let late_T := after_start new _ _ _ _ before_break sealed_B.
Let cycle := cycle_has_end law new _ _ _ before_break sealed_B breaking.

Ltac is_late there sealed := pose proof (after_start new _ _ _ _ there sealed).
(* One mark is seen in two phases: the earlier phase has the earlier time. *)
Ltac order first second sealed :=
  pose proof (in_order law new _ _ _ _ _ _ first second sealed ltac:(simpl; lia)).

Lemma reaches_confirm t b p l : marked h t b p l -> seal l = s -> exists u, u <= T /\ marked h u b Confirm l.
Proof.
  intros there sealed.
  assert (exists u z e, u <= T /\ marked h u z Confirm e /\ seal e = s /\ leads_on e = false)
    as (u & z & e & early & last & se & is_end).
  { destruct cycle as [|e]; [exists T, (IN breaker), B | exists (view_time h T breaker), (OUT (peer h breaker)), e];
      auto 6 using is_an_end, (view_past law), Nat.lt_le_incl. }
  pose proof (end_is_last law new _ _ _ _ _ _ _ _ last se is_end there sealed) as earlier.
  destruct (confirmed_in_order law new _ _ _ (position l) last se) as (v & a & k & ? & found & sk & place).
  { destruct (leads_on l); [lia | now destruct earlier as [_ ->]]. }
  destruct (one_mark law new _ _ _ _ _ _ _ _ found there sk sealed place) as [-> ->].
  exists v. split; [lia|assumption].
Qed.

Lemma confirmed_since_break t u b l : marked h t b Confirm l -> seal l = s -> T <= u <= t ->
  marked h u b Confirm l.
Proof.
  intros there sealed within. destruct (reaches_confirm _ _ _ _ there sealed) as (v & early & first).
  apply (between law new _ _ _ _ _ _ first there sealed). lia.
Qed.

Lemma all_valid t b p l : marked h t b p l -> seal l = s -> is_valid h b l = true.
Proof.
  intros there sealed. destruct (reaches_confirm _ _ _ _ there sealed) as (u & _ & first).
  now destruct (confirmed law new _ _ _ first sealed) as (? & _ & _ & ? & _).
Qed.

Lemma validate_leads_to_confirm t b l q : marked h t b Validate l -> marked h (S t) b q l -> seal l = s ->
  stage q <= 2.
Proof.
  intros old now sealed. destruct (reaches_confirm _ _ _ _ old sealed) as (u & _ & there).
  order old there sealed. pose proof (in_order law new _ _ _ _ _ _ there now sealed). simpl in *. lia.
Qed.

Lemma only_breaker t b l : marked h t b Confirm l -> seal l = s -> may_break (w t) b l = true ->
  b = IN breaker /\ l = B.
Proof.
  intros there sealed may. destruct b as [i|]; [|easy].
  apply (one_breaker law new _ _ _ _ _ _ before_break there sealed_B sealed cycle).
  now apply (cycle_has_end law new).
Qed.

Inductive is_escort t b l : Prop :=
| TheBreak : b = IN breaker -> l = B -> t = T -> has_taken (w t) (w (S t)) breaker = true -> is_escort t b l
| Behind a d : escorts (w t) (w (S t)) b l = true -> marked h (down_time h t b) a Escort d ->
    adjacent h b l a d -> seal d = s -> is_escort t b l.

Lemma escort_step t b l : marked h t b Confirm l -> marked h (S t) b Escort l -> seal l = s ->
  has_view (w t) (port_of b) = true /\ is_escort t b l.
Proof.
  intros old now sealed. is_late old sealed. pose proof (turns law t _ _ _ _ _ ltac:(lia) old now) as step.
  inversion step as [| | | | | | | |? may taken|? known escorting| |].
  - destruct (only_breaker _ _ _ old sealed may) as [-> ->].
    order old after_break sealed_B. order before_break now sealed_B. split; [|apply TheBreak; auto; lia].
    unfold may_break in may. apply andb_prop in may as [[_ (k & [seen _]%provided_some & _)%under_true]%andb_prop _].
    exact (seen_some _ _ _ _ _ seen).
  - split; [assumption|]. destruct (andb_prop _ _ escorting) as [(d & ahead & sd)%under_true _].
    apply (down_read law) in ahead as (a & below & joins); [|lia]. apply (Behind t b l a d); congruence.
Qed.

Lemma escorted t b l : marked h t b Escort l -> seal l = s ->
  exists t0, start h <= t0 < t /\ marked h t0 b Confirm l /\ marked h (S t0) b Escort l.
Proof.
  intros there sealed. destruct (entry law new _ _ _ _ there sealed) as (t0 & times & now & step & moved).
  exists t0. split; [assumption|]. split; [|assumption]. unfold marked.
  inversion step as [| | | | | |? ? old| | | | |]; try easy; [intuition congruence|]. subst l0.
  pose proof (validate_leads_to_confirm t0 b l Escort (eq_sym old) now sealed). simpl in *. lia.
Qed.

Lemma escort_follows_break t : forall b l, marked h t b Escort l -> seal l = s -> T < t.
Proof.
  induction t as [t IH] using lt_wf_ind. intros b l there sealed.
  destruct (escorted _ _ _ there sealed) as (t0 & times & old & now).
  destruct (escort_step _ _ _ old now sealed) as [_ [|a d _ below _ sd]]; [lia|].
  pose proof (down_past law t0 b ltac:(lia)). specialize (IH (down_time h t0 b) ltac:(lia) _ _ below sd). lia.
Qed.

Lemma the_close t b p l : marked h t b p l -> seal l = s -> role_of l = Close ->
  b = OUT (peer h breaker) /\ role_of B = Root /\ position B = 0 /\ adjacent h b l (IN breaker) B /\
  marked h (view_time h T breaker) b Confirm l.
Proof.
  intros there sealed close. destruct cycle as [|e ? ? ? se last].
  - destruct (one_end law new _ _ _ _ _ _ _ _ before_break there); auto using is_an_end. congruence.
  - destruct (one_end law new _ _ _ _ _ _ _ _ last there) as [-> ->]; auto using is_an_end.
Qed.

(* A mark in E has seen the one before it in F. *)
Lemma saw_up t a p k r b l : marked h t a p k -> marked h r b Escort l -> adjacent h a k b l ->
  seal k = s -> seal l = s -> exists t0, start h <= t0 < r /\ marked h (up_time h t0 b) a Confirm k.
Proof.
  intros above there joins sk sealed. pose proof (escort_follows_break _ _ _ there sealed).
  destruct (escorted _ _ _ there sealed) as (t1 & times & old & _).
  destruct (adjacent_labels _ _ _ _ joins) as (_ & [[_ follows]|[close root]]).
  - destruct (confirmed law new _ _ _ old sealed) as (t0 & ? & _ & _ & _ & [? ? ? _ root|x j _ _ _ seen _ sj _ ?]).
    + apply root_shape in root. lia.
    + destruct (one_mark law new _ _ _ _ _ _ _ _ above seen sk sj) as [-> ->]; [lia|].
      exists t0. split; [lia|assumption].
  - destruct (the_close _ _ _ _ above sk close) as (_ & _ & _ & closes & seen).
    rewrite (adjacent_after _ _ _ _ _ _ joins closes). exists T. split; [lia|assumption].
Qed.

Lemma escort_waits t a k r b l u : marked h t a Confirm k -> marked h r b Escort l -> adjacent h a k b l ->
  seal k = s -> seal l = s -> r <= u <= t -> marked h u b Escort l.
Proof.
  intros above there joins sk sealed [later within].
  destruct (saw_up _ _ _ _ _ _ _ above there joins sk sealed) as (t0 & times & seen).
  pattern u. apply (along _ r u later there). intros v range still.
  pose proof (leaves law v _ _ _ ltac:(lia) still) as step. pose proof (all_valid _ _ _ _ there sealed).
  unfold marked. inversion step as [| | | | | | | | | |? alone known|]; try (simpl in *; intuition congruence).
  pose proof (up_forward law t0 v b ltac:(lia)). pose proof (up_past law v b ltac:(lia)).
  rewrite (reads_up law v a k b l Confirm) in alone; auto; [| lia | now apply known |].
  - simpl in alone. apply Nat.eqb_neq in alone. congruence.
  - apply (between law new _ _ _ _ _ _ seen above sk). lia.
Qed.

(* The OUT for which the frame goes to EXT. *)
Notation target := (OUT (link B)).
Variable N : label.
Hypothesis target_at_break : marked h T target Confirm N.

Lemma closes_while_confirmed t : marked h t target Confirm N -> seal N = s /\ closes_cycle (w t) B = true.
Proof.
  intros there. destruct (andb_prop _ _ breaking) as [_ closes]. split.
  - apply andb_prop in closes as [_ (k & [next _]%provided_some & ?)%under_true].
    unfold marked in *. congruence.
  - unfold closes_cycle, next in *. now rewrite there, <- target_at_break.
Qed.

Let sealed_N := proj1 (closes_while_confirmed T target_at_break).

Lemma holder_waits t : T < t -> marked h t target Confirm N -> marked h t (IN breaker) Escort B.
Proof.
  intros later there. pattern t. apply (along _ (S T) t later after_break). intros v within still.
  pose proof (leaves law v _ _ _ ltac:(lia) still) as step. pose proof (all_valid _ _ _ _ still sealed_B).
  unfold marked. inversion step as [| | | | | | | | | |? _ loose|]; try (simpl in *; intuition congruence).
  destruct (closes_while_confirmed v); [apply (confirmed_since_break t); auto; lia|].
  destruct (loose eq_refl). congruence.
Qed.

(* A root's OUT is no end here, so it has seen the seal in a view of the root's own link. *)
Lemma after_root t i l r a d : marked h t (IN i) Confirm l -> seal l = s ->
  is_a_root (config h) (IN i) l = true -> marked h r a Validate d -> adjacent h (IN i) l a d -> seal d = s ->
  exists t0 k, start h <= t0 < r /\ marked h (view_time h t0 i) (IN (peer h i)) Validate k /\
    seal k = s /\ position k = 2.
Proof.
  intros there sealed ([= points] & root & first)%root_shape below joins sd. destruct a as [|o]; [easy|].
  destruct (within_links _ _ _ _ joins) as [same_link _]. rewrite <- points in same_link. subst o.
  destruct (adjacent_follows _ _ _ _ joins) as [_ second]; [rewrite leads_on_true; auto|].
  destruct (leads_on d) eqn:leads.
  - destruct (was_adopted law new _ _ _ _ below sd leads) as (t0 & [j|] & k & ? & seen & onward & ? & ?); [|easy].
    destruct onward as [-> _]. exists t0, k. repeat split; auto; lia.
  - exfalso. destruct cycle as [|e _ ? ? se last].
    + now destruct (one_end law new _ _ _ _ _ _ _ _ before_break below); auto using is_an_end.
    + destruct (one_end law new _ _ _ _ _ _ _ _ last below) as [[= facing] _]; auto using is_an_end.
      destruct (one_mark law new _ _ _ _ _ _ _ _ before_break there) as [[= ->] _]; try congruence.
      now destruct (links_pair_ports h law breaker) as [_ []].
Qed.

(* A close would freeze if it still saw its root in S. It cannot: Confirm has passed the IN of the
   close's own link, in a snapshot that showed the root too. *)
Lemma close_sees_its_root t b l : start h <= t -> marked h (S t) b Confirm l -> seal l = s ->
  role_of l = Close -> exists r, r <= down_time h t b /\ marked h r (IN breaker) Confirm B.
Proof.
  intros late there sealed close. destruct (the_close _ _ _ _ there sealed close) as (-> & root & first & _).
  destruct (confirmed law new _ _ _ before_break sealed_B)
    as (t0 & _ & _ & _ & _ & [k0 a d _ shape below joins sd|]); [|lia].
  destruct (after_root _ _ _ _ _ _ before_break sealed_B shape below joins sd) as (? & k & _ & third & sk & place).
  pose proof (end_is_last law new _ _ _ _ _ _ _ _ there sealed (is_an_end l (or_intror close)) third sk) as earlier.
  destruct (confirmed_in_order law new _ _ _ 2 there sealed) as (u & x' & j & ? & found & sj & ?).
  { destruct (leads_on k); [lia | easy]. }
  destruct (one_mark law new _ _ _ _ _ _ _ _ third found sk sj) as [-> ->]; [lia|].
  destruct (confirmed law new _ _ _ found sk) as (t2 & ? & _ & _ & _ & [? ? ? _ no|y j _ _ _ seen _ sy _ _]).
  { apply root_shape in no. lia. }
  destruct (confirmed_in_order law new _ _ _ 0 seen sy) as (r & z & e & ? & at_root & se & ?); [lia|].
  destruct (one_mark law new _ _ _ _ _ _ _ _ before_break at_root sealed_B se) as [-> ->]; [lia|].
  exists r. split; [|assumption]. pose proof (view_forward law t2 t (peer h breaker)). simpl in *. lia.
Qed.

Lemma saw_down t b l : start h <= t -> marked h (S t) b Confirm l -> seal l = s ->
  leads_on l = true \/ role_of l = Close ->
  exists r a q d, r <= down_time h t b /\ marked h r a q d /\ adjacent h b l a d /\ seal d = s /\
    (q = Confirm \/ q = Validate /\ role_of l <> Close).
Proof.
  intros late there sealed [leads|close].
  - destruct (was_adopted law new _ _ _ _ there sealed leads) as (t0 & a & d & ? & ? & ? & ? & _).
    exists (down_time h t0 b), a, Validate, d. apply leads_on_true in leads.
    repeat split; auto; [apply (down_forward law); lia | intuition congruence].
  - destruct (close_sees_its_root t b l) as (r & ? & ?); auto. exists r, (IN breaker), Confirm, B.
    destruct (the_close _ _ _ _ there sealed close). intuition.
Qed.

Section FirstFreeze.
Variables (t : nat) (b : buffer) (l : label).
Hypothesis unfrozen : forall u a k, u <= t -> marked h u a Frozen k -> seal k <> s.
Hypothesis there : marked h t b Confirm l.
Hypothesis sealed : seal l = s.
Hypothesis known : has_view (w t) (port_of b) = true.

Lemma progress r a q k u : marked h r a q k -> seal k = s -> q = Validate \/ q = Confirm -> r <= u <= t ->
  marked h u a q k \/ marked h u a Confirm k \/ exists v, v <= u /\ marked h v a Escort k.
Proof.
  intros first sk early [later within]. is_late first sk. pose proof (all_valid _ _ _ _ first sk).
  pattern u. apply (along _ r u later); [auto|]. intros v range so_far.
  assert (onward : forall p, p = q \/ p = Confirm -> marked h v a p k ->
    marked h (S v) a q k \/ marked h (S v) a Confirm k \/ exists x, x <= S v /\ marked h x a Escort k).
  { intros p kind still. pose proof (leaves law v _ _ _ ltac:(lia) still) as step.
    specialize (unfrozen (S v) a k ltac:(lia)). unfold marked in *.
    destruct kind as [-> | ->]; [destruct early as [-> | ->]|].
    all: inversion step; try (right; right; now exists (S v)); cbn [is_in phase_beq] in *.
    all: auto; exfalso; (apply unfrozen; congruence) || intuition congruence. }
  destruct so_far as [still|[still|(x & ? & ?)]]; eauto 6.
Qed.

Lemma up_is_sound :
  is_a_root (config h) b l
  || (plays Via l || negb (is_input b) && plays Close l)
     && (under l Confirm (up (w t) b l) || under l Escort (provided (plays Root) (up (w t) b l))) = true
  \/ role_of l = Loop.
Proof.
  destruct (confirmed law new _ _ _ there sealed)
    as (t0 & times & _ & _ & _ & [? ? ? _ ->|a k _ _ kind seen joins sk leads follows]); [auto|].
  assert (role_of l = Loop \/ plays Via l || negb (is_input b) && plays Close l = true) as [|shape]; [|auto|].
  { unfold plays. destruct kind as [-> | ->], (is_input b); auto. }
  left. rewrite shape. apply orb_true_iff. right. simpl.
  pose proof (up_forward law t0 t b ltac:(lia)). pose proof (up_past law t b ltac:(lia)).
  assert (reads : forall p, marked h (up_time h t b) a p k -> up (w t) b l = Some (p, k))
    by (intros p; apply (reads_up law); auto; lia).
  destruct (progress _ _ _ _ (up_time h t b) seen sk) as [now|[now|(v & ? & gone)]]; auto.
  1, 2: rewrite (reads _ now); simpl; now rewrite sk, sealed, Nat.eqb_refl.
  destruct (escorted _ _ _ gone sk) as (t1 & ? & old & now).
  destruct (escort_step _ _ _ old now sk) as [_ [-> -> -> _|x d _ below onward sd]].
  - destruct b as [|o]; [easy|]. destruct (within_links _ _ _ _ joins) as [<- _]. cbn [up_time] in *.
    pose proof (confirmed_since_break _ T _ _ there sealed ltac:(lia)) as since.
    destruct (marked_once _ _ _ _ _ _ _ target_at_break since) as [_ equal].
    assert (root : plays Root B = true).
    { apply plays_true. apply leads_on_true in leads. destruct cycle; intuition congruence. }
    rewrite (reads Escort) by (apply holder_waits; [lia | now rewrite <- equal]).
    simpl. rewrite root. simpl. now rewrite sk, sealed, Nat.eqb_refl.
  - destruct (adjacent_follows _ _ _ _ onward); [auto|].
    destruct (one_mark law new _ _ _ _ _ _ _ _ there below sealed sd) as [-> ->]; [lia|].
    order there below sealed. pose proof (down_past law t1 a). lia.
Qed.

Lemma down_is_there r a q d u : marked h r a q d -> adjacent h b l a d -> seal d = s ->
  q = Validate \/ q = Confirm -> r <= u <= t ->
  marked h u a q d \/ marked h u a Confirm d \/ marked h u a Escort d.
Proof.
  intros first joins sd early within.
  destruct (progress _ _ _ _ _ first sd early within) as [|[|(v & ? & gone)]]; auto.
  do 2 right. apply (escort_waits _ _ _ _ _ _ u there gone); auto. lia.
Qed.

Hypothesis has_down : leads_on l = true \/ role_of l = Close.

Lemma down_is_sound :
  negb (plays Close l) && under l Validate (down (w t) b l)
  || under l Confirm (down (w t) b l) || under l Escort (down (w t) b l) = true.
Proof.
  destruct (confirmed law new _ _ _ there sealed) as (t0 & times & now & _).
  destruct (saw_down t0 b l) as (r & a & q & d & ? & seen & joins & sd & kind); auto; [lia|].
  pose proof (down_forward law t0 t b ltac:(lia)). pose proof (down_past law t b ltac:(lia)).
  destruct (down_is_there _ _ _ _ (down_time h t b) seen joins sd) as [still|[still|still]]; [tauto|lia|..];
    rewrite (reads_down law t _ _ _ _ _ ltac:(lia) (fun _ => known) joins still); simpl;
    rewrite sd, sealed, Nat.eqb_refl, ?orb_true_r; auto.
  destruct kind as [->|[-> open]]; simpl; [now rewrite orb_true_r|].
  unfold plays. now destruct (role_of l).
Qed.

Lemma in_has_content i : b = IN i -> has_content (config h) (w t) b = true.
Proof.
  intros is_in. rewrite is_in in *.
  destruct (confirmed law new _ _ _ there sealed) as (t0 & times & now & _ & content & how).
  destruct (frame_at_confirm law new t0 i l) as (f & loaded & kept); auto; [lia|].
  unfold has_content in *. simpl in *. rewrite loaded in content. rewrite (kept _ _ there) by auto.
  apply andb_prop in content as [gone ->]. rewrite andb_true_r.
  apply (stays_settled law i _ t0); auto; [lia| |now rewrite loaded].
  destruct how as [? a d _ root below joins sd|a k _ _ _ seen _ sk _ _].
  - destruct (after_root _ _ _ _ _ _ there sealed root below joins sd) as (t1 & j & ? & seen & sj & _).
    is_late seen sj. pose proof (view_forward law t1 t0 i). simpl in *. lia.
  - is_late seen sk. simpl in *. lia.
Qed.

Lemma out_has_content o : b = OUT o -> is_busy (w t) o = true \/ under l Escort (down (w t) b l) = true.
Proof.
  intros is_out. destruct (confirmed law new _ _ _ there sealed) as (t0 & times & now & _ & content & how).
  destruct (saw_down t0 b l) as (r & a & q & d & seen_by & seen & joins & sd & kind); auto; [lia|].
  assert (phases : forall u, t0 <= u <= t -> exists p, marked h (down_time h u b) a p d /\ stage p <= 3).
  { intros u within. pose proof (down_forward law t0 u b ltac:(lia)). pose proof (down_past law u b ltac:(lia)).
    destruct (down_is_there _ _ _ _ (down_time h u b) seen joins sd) as [still|[still|still]]; [tauto|lia|..];
      eexists; (split; [exact still|]); destruct kind as [->|[-> _]]; simpl; lia. }
  destruct (phases t ltac:(lia)) as (p & last & _). destruct (phase_eq_dec p Escort) as [->|not_yet].
  { right. rewrite (reads_down law t _ _ _ _ _ ltac:(lia) (fun _ => known) joins last). simpl.
    now rewrite sd, sealed, Nat.eqb_refl. }
  left. rewrite is_out in *. destruct a as [i|]; [|easy]. destruct joins as [-> _]. simpl in *.
  destruct (reaches_confirm _ _ _ _ seen sd) as (v & _ & settled).
  destruct (confirmed law new _ _ _ settled sd) as (t1 & ? & now' & _ & content' & how').
  destruct (frame_at_confirm law new t1 (peer h o) d) as (f & _ & kept); auto; [lia|].
  assert (viewed : forall u, t0 <= u <= t -> has_view (w u) o = true ->
    seen_at (w u) its_in o = Some (colour_of f)).
  { intros u within has. rewrite (seen_known law) by (assumption || lia). simpl.
    destruct (phases u within) as (x & then_ & early). rewrite (kept _ _ then_); [easy|].
    pose proof (view_forward law u t o ltac:(lia)). pose proof (in_order law new _ _ _ _ _ _ last then_ sd).
    destruct (phases t ltac:(lia)) as (p' & again & bound). destruct (marked_once _ _ _ _ _ _ _ last again) as [-> _].
    destruct p; simpl in *; congruence || lia. }
  destruct how as [? ? ? _ no|? ? _ had_view _ _ _ _ _ _]; [easy|].
  unfold has_content, is_busy in content. simpl in content. rewrite viewed in content by (assumption || lia).
  destruct (output t0 o) as [| |c] eqn:full; try easy.
  assert (busy : forall u, t0 <= u <= t -> output u o = Full c -> is_busy (w u) o = true).
  { intros u within still. unfold is_busy. rewrite still. specialize (viewed u within).
    unfold has_view, seen_at in *. destruct (view (vars (w u) o)); [now rewrite viewed | easy]. }
  apply busy; [lia|]. pattern t. apply (along _ t0 t ltac:(lia) full). intros u within still.
  pose proof (out_steps law u o ltac:(lia)) as step. unfold out_may_change in step.
  rewrite busy, orb_false_r in step by (assumption || lia). open. congruence.
Qed.
End FirstFreeze.

Theorem never_frozen t : forall b l, marked h t b Frozen l -> seal l <> s.
Proof.
  induction t as [t IH] using lt_wf_ind. intros b l there sealed.
  destruct (entry law new _ _ _ _ there sealed) as (t0 & times & now & step & moved).
  inversion step as [| | | | |p ? why old| | | | | |]; [easy|intuition congruence|].
  subst l0. symmetry in old.
  destruct why as [->|[->|(-> & known & why)]].
  { now apply (never_searches law new) in old. }
  { pose proof (validate_leads_to_confirm _ _ _ _ old now sealed). simpl in *. lia. }
  assert (other : ~ (b = IN breaker /\ l = B)).
  { intros [-> ->]. order old after_break sealed_B. order after_break now sealed_B. lia. }
  destruct why as [unsound|may]; [|now apply (only_breaker t0) in may].
  assert (unfrozen : forall u a k, u <= t0 -> marked h u a Frozen k -> seal k <> s)
    by (intros u a k ?; apply IH; lia).
  destruct (up_is_sound t0 b l unfrozen old sealed known) as [behind|loop].
  - assert (has_down : leads_on l = true \/ role_of l = Close).
    { rewrite leads_on_true. pose proof behind as kind. unfold is_a_root in kind. clear behind. cases; auto. }
    unfold is_sound in unsound. cbv zeta in unsound.
    rewrite behind, (down_is_sound t0 b l unfrozen old sealed known has_down) in unsound.
    destruct b as [i|o].
    + now rewrite (in_has_content t0 _ l old sealed known i eq_refl) in unsound.
    + destruct (out_has_content t0 _ l unfrozen old sealed known has_down o eq_refl) as [busy|ahead].
      * unfold has_content in unsound. now rewrite busy in unsound.
      * now rewrite ahead, orb_true_r in unsound.
  - destruct cycle as [|e _ _ ? se last].
    + apply other, (one_end law new _ _ _ _ _ _ _ _ before_break old); auto using is_an_end.
    + destruct (one_end law new _ _ _ _ _ _ _ _ last old); auto using is_an_end. congruence.
Qed.

Section BeforeTheDrain.
Variable now : nat.
Hypothesis waiting : marked h now target Confirm N.

Lemma no_early_drain t o l : marked h t (OUT o) Confirm l -> marked h (S t) (OUT o) Escort l -> seal l = s ->
  t < now -> has_holder (config h) (w t) o = false.
Proof.
  intros old moved sealed early. apply not_true_iff_false. intros (i & _ & holds)%existsb_exists.
  unfold holds_for, is_holder in holds. destruct (mark_at (w t) (IN i)) as [[[] k]|] eqn:holder; try easy.
  apply andb_prop in holds as [[_ (j & [next _]%provided_some & sj)%under_true]%andb_prop points%Nat.eqb_eq].
  rewrite points, old in next. assert (sk : seal k = s) by congruence.
  destruct (escorted _ _ _ holder sk) as (t0 & times & before & after).
  destruct (escort_step _ _ _ before after sk) as [_ [_ -> -> _|[|x] d _ below joins sd]]; [|easy|].
  - pose proof (confirmed_since_break _ (S t) _ _ waiting sealed_N ltac:(lia)). unfold marked in *. congruence.
  - destruct (within_links _ _ _ _ joins) as [<- _]. pose proof (escort_follows_break _ _ _ below sd).
    simpl in *. pose proof (confirmed_since_break _ t0 _ _ old sealed ltac:(lia)). unfold marked in *. congruence.
Qed.

Definition all_take_before t := forall u i l, u < t ->
  marked h u (IN i) Confirm l -> marked h (S u) (IN i) Escort l -> seal l = s ->
  has_taken (w u) (w (S u)) i = true.

Lemma escort_frees t o l u : all_take_before t ->
  marked h t (OUT o) Confirm l -> marked h (S t) (OUT o) Escort l -> seal l = s -> t <= u <= now ->
  (forall v, t < v < u -> marked h v (OUT o) Escort l /\ is_escorted (w v) (w (S v)) (IN (link l)) = false) ->
  has_view (w u) o = true -> is_free (w u) o = true.
Proof.
  intros took old moved sealed within undisturbed known. is_late old sealed.
  destruct (escort_step _ _ _ old moved sealed) as [_ [|[i|] d _ below joins sd]]; try easy.
  destruct (joins) as [-> _]. destruct (escorted _ _ _ below sd) as (t0 & times & before & after).
  destruct (escort_step _ _ _ before after sd) as [had_view _].
  destruct (saw_up _ _ _ _ _ _ _ old after joins sealed sd) as (t1 & ? & seen). simpl in * |-.
  pose proof (view_past law t o ltac:(lia)). pose proof (view_forward law t u o ltac:(lia)).
  pose proof (view_forward law t1 t0 (peer h o) ltac:(lia)). is_late seen sealed.
  destruct (confirmed law new _ _ _ seen sealed) as (t2 & ? & first & _ & busy & _).
  change (is_busy (w t2) o = true) in busy. apply (acknowledged law o t2 t0 u); auto; try lia.
  - apply (took t0 _ d); auto. lia.
  - intros v range. pose proof (out_steps law v o ltac:(lia)) as step.
    apply orb_prop in step as [step|[idle_now put]%andb_prop]; [open; auto|].
    assert (v <> t2) by (intros ->; now rewrite busy in idle_now).
    destruct (may_put (config h) (w v) (w (S v)) o) eqn:step; [exfalso | now destruct (output (S v) o); auto].
    clear put. unfold may_put, drains in step.
    destruct (lt_eq_lt_dec v t) as [[|  ->]|].
    + unfold is_escorted at 2 in step.
      rewrite (between law new _ _ _ _ _ v first old), (between law new _ _ _ _ _ (S v) first old) in step by lia.
      simpl in step. now rewrite andb_false_r in step.
    + now rewrite old, (no_early_drain t o l), andb_false_r in step by (assumption || lia).
    + destruct (undisturbed v) as [still idle]; [lia|]. rewrite still in step.
      simpl in step. rewrite idle in step. unfold is_escorted in step. now rewrite still in step.
  - unfold is_busy in busy. intros big. now rewrite big in busy.
Qed.

Lemma all_take t : t <= now -> all_take_before t.
Proof.
  induction t as [t IH] using lt_wf_ind. intros bound u i l early old moved sealed.
  destruct (escort_step _ _ _ old moved sealed) as [_ [[= ->]|[|o] d escorting below joins sd]]; try easy.
  destruct (within_links _ _ _ _ joins) as [points back]. simpl in below.
  apply andb_prop in escorting as [_ [|[known busy]%andb_prop]%orb_prop]; [assumption|]. rewrite points in *.
  destruct (escorted _ _ _ below sd) as (t0 & times & before & after).
  pose proof (escort_follows_break _ _ _ after sd).
  rewrite (escort_frees t0 o d u) in busy; auto; [easy | apply IH; lia | lia |].
  intros v within. split; [apply (between law new _ _ _ _ _ _ after below sd); lia|].
  unfold is_escorted. rewrite back, (confirmed_since_break _ (S v) _ _ old sealed), andb_false_r by lia. easy.
Qed.

Lemma breaker_holds : T < now -> holds_for (w now) (link B) (mark_at (w now) (IN breaker)) = true.
Proof.
  intros later. rewrite (holder_waits now later waiting). unfold holds_for. simpl.
  now rewrite (proj2 (closes_while_confirmed now waiting)), Nat.eqb_refl.
Qed.

Lemma target_is_local : owner (config h) (link B) = owner (config h) breaker.
Proof. pose proof (all_valid _ _ _ _ before_break sealed_B) as valid. unfold is_valid in valid. now open. Qed.

Theorem waits_or_drains :
  marked h (S now) target Confirm N \/ T < now /\ drains (config h) (w now) (w (S now)) (link B) = true.
Proof.
  is_late waiting sealed_N. pose proof (leaves law now _ _ _ ltac:(lia) waiting) as step.
  pose proof (all_valid _ _ _ _ waiting sealed_N). pose proof (never_frozen (S now) target N) as unfrozen.
  assert (marked h (S now) target Confirm N \/ marked h (S now) target Escort N) as [|moved]; [|auto|right].
  { unfold marked in *. inversion step; auto; exfalso; simpl in *; try (intuition congruence). now apply unfrozen. }
  destruct (escort_step _ _ _ waiting moved sealed_N) as [known how].
  assert (later : T < now).
  { destruct how as [|a d _ below _ sd]; [easy|].
    pose proof (escort_follows_break _ _ _ below sd). pose proof (down_past law now target). lia. }
  split; [assumption|]. unfold drains, is_escorted.
  rewrite waiting, moved, (escort_frees now _ N now (all_take now (le_n _)) waiting moved); auto; try lia.
  apply existsb_exists. exists breaker. split; [|now apply breaker_holds].
  apply (ports_are_listed h law). now rewrite target_is_local.
Qed.
End BeforeTheDrain.
End Escort.
