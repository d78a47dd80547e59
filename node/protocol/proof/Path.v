(* Confirm goes down the path of a new seal in order, so a break shows that it has passed every mark. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Marks History Colours Seal.

Section Path.
Context {h : history} (law : is_lawful h) {s : nat} (new : is_new_value h s).
Notation w := (state_at h).
Notation input t p := (in_of (vars (w t) p)).

Lemma confirmed_up t b l : start h <= t -> under l Confirm (up (w t) b l) = true ->
  exists a k, marked h (up_time h t b) a Confirm k /\ adjacent h a k b l /\ seal k = seal l.
Proof. intros late (k & (a & ? & ?)%(up_read law) & ?)%under_true; eauto. Qed.

(* How a mark came to be in F. *)
Inductive confirms t b l : Prop :=
| AsRoot k a d : marked h t b Search k -> is_a_root (config h) b l = true ->
    marked h (down_time h t b) a Validate d -> adjacent h b l a d -> seal d = s -> confirms t b l
| AsFollower a k : marked h t b Validate l -> has_view (w t) (port_of b) = true ->
    role_of l = Via \/ role_of l = (if is_input b then Loop else Close) ->
    marked h (up_time h t b) a Confirm k -> adjacent h a k b l -> seal k = s ->
    leads_on k = true -> position l = S (position k) -> confirms t b l.

Lemma confirmed t b l : marked h t b Confirm l -> seal l = s ->
  exists t0, start h <= t0 < t /\ marked h (S t0) b Confirm l /\ is_valid h b l = true /\
    has_content (config h) (w t0) b = true /\ confirms t0 b l.
Proof.
  intros there sealed. destruct (entry law new _ _ _ _ there sealed) as (t0 & times & now & step & moved).
  exists t0. do 2 (split; [assumption|]).
  inversion step as [| | | |k d ? valid ahead kind old| | |? valid kind behind known content old| | | |].
  - easy.
  - destruct kind as [[]|(_ & root & content)]; [easy|].
    apply (down_read law) in ahead as (a & below & joins); [|lia]. subst l. repeat (split; [assumption|]).
    now apply (AsRoot t0 b _ k a d).
  - apply confirmed_up in behind as (a & k & above & joins & same_seal); [|lia].
    destruct (adjacent_follows _ _ _ _ joins); [right; destruct (is_input b); intuition congruence|].
    repeat (split; [assumption|]). apply (AsFollower t0 b l a k); auto; congruence.
Qed.

Lemma confirmed_root t b l : marked h t b Confirm l -> seal l = s -> role_of l = Root ->
  is_a_root (config h) b l = true.
Proof.
  intros there sealed root. destruct (confirmed _ _ _ there sealed) as (t0 & _ & _ & _ & _ & []); [easy|].
  destruct (is_input b); intuition congruence.
Qed.

Lemma confirmed_in_order t : forall b l i, marked h t b Confirm l -> seal l = s -> i <= position l ->
  exists u a k, u <= t /\ marked h u a Confirm k /\ seal k = s /\ position k = i.
Proof.
  induction t as [t IH] using lt_wf_ind. intros b l i there sealed earlier.
  destruct (Nat.eq_dec (position l) i); [exists t, b, l; auto|].
  destruct (confirmed _ _ _ there sealed) as (t0 & times & _ & _ & _ & [? ? ? _ root|a k _ _ _ above _ sk _ ?]).
  - apply root_shape in root. lia.
  - pose proof (up_past law t0 b ltac:(lia)).
    destruct (IH (up_time h t0 b) ltac:(lia) a k i above sk ltac:(lia)) as (u & x & j & ? & ?).
    exists u, x, j. split; [lia|assumption].
Qed.

(* Where a cycle may break, the end of the path is in F. *)
Inductive has_end t i l : Prop :=
| SubCycle : role_of l = Loop -> has_end t i l
| FullCycle e : role_of l = Root -> position l = 0 -> role_of e = Close -> seal e = s ->
    marked h (view_time h t i) (OUT (peer h i)) Confirm e -> adjacent h (OUT (peer h i)) e (IN i) l ->
    has_end t i l.

Lemma cycle_has_end t i l : marked h t (IN i) Confirm l -> seal l = s ->
  may_break (w t) (IN i) l = true -> has_end t i l.
Proof.
  intros there sealed breaking. pose proof (after_start new _ _ _ _ there sealed).
  unfold may_break, closes_cycle in breaking. apply andb_prop in breaking as [[_ behind]%andb_prop [kind _]%andb_prop].
  cases; [|now apply SubCycle].
  apply confirmed_up in behind as (a & e & above & joins & se); [|lia].
  destruct (root_shape _ _ _ (confirmed_root _ _ _ there sealed kind)) as (_ & _ & first).
  destruct (adjacent_labels _ _ _ _ joins) as (_ & [[_ ?]|[close _]]); [lia|].
  destruct a as [|o]; [easy|]. destruct (joins) as [-> _].
  apply (FullCycle t _ l e); rewrite ?(peer_peer law); auto; congruence.
Qed.

Lemma is_an_end l : role_of l = Loop \/ role_of l = Close -> leads_on l = false.
Proof. unfold leads_on, plays. now intros [-> | ->]. Qed.

Lemma one_end t a p k u b q l : marked h t a p k -> marked h u b q l -> seal k = s -> seal l = s ->
  leads_on k = false -> leads_on l = false -> b = a /\ l = k.
Proof.
  intros first second sk sl is_end also.
  pose proof (end_is_last law new _ _ _ _ _ _ _ _ first sk is_end second sl) as order. now rewrite also in order.
Qed.

Lemma one_breaker t i l u j k : marked h t (IN i) Confirm l -> marked h u (IN j) Confirm k ->
  seal l = s -> seal k = s -> has_end t i l -> has_end u j k -> IN j = IN i /\ k = l.
Proof.
  intros first second sl sk [?|e _ ? ? se last _] [?|e' _ ? ? se' last' _].
  - apply (one_end _ _ _ _ _ _ _ _ first second); auto using is_an_end.
  - now destruct (one_end _ _ _ _ _ _ _ _ first last'); auto using is_an_end.
  - now destruct (one_end _ _ _ _ _ _ _ _ last second); auto using is_an_end.
  - apply (one_mark law new _ _ _ _ _ _ _ _ first second); congruence.
Qed.

(* An IN keeps one frame from Validate to the escort. *)
Lemma frame_is_kept i l t p u q f : marked h t (IN i) p l -> marked h u (IN i) q l -> seal l = s ->
  t <= u -> stage q <= 2 -> input t i = Loaded f <-> input u i = Loaded f.
Proof.
  intros first last sealed later early. pose proof (after_start new _ _ _ _ first sealed).
  pose proof (one_stretch law new _ _ _ _ _ _ first last sealed later) as lasting.
  pattern u. apply (along _ t u later); [easy|]. intros v within ->.
  destruct (lasting v) as [r old], (lasting (S v)) as [r' now]; try lia.
  apply (frame_stays law v i r l r' l); auto; [lia|]. intros ->.
  pose proof (in_order law new _ _ _ _ _ _ last now sealed). simpl in *. lia.
Qed.

Lemma frame_at_confirm t i l : start h <= t -> marked h (S t) (IN i) Confirm l ->
  has_content (config h) (w t) (IN i) = true -> confirms t (IN i) l -> seal l = s ->
  exists f, input t i = Loaded f /\
    forall v q, marked h v (IN i) q l -> stage q <= 2 -> input v i = Loaded f.
Proof.
  intros late now content how sealed. unfold has_content in content. simpl in content.
  destruct (input t i) as [| |f] eqn:loaded; try easy. exists f. split; [easy|].
  assert (kept : input (S t) i = Loaded f).
  { destruct how as [? ? ? old|? ? old]; now apply (frame_stays law t i _ _ _ _ late old now). }
  intros v q there early. destruct (Nat.le_ge_cases v (S t)).
  - apply (frame_is_kept i l v q (S t) Confirm); auto.
  - apply (frame_is_kept i l (S t) Confirm v q); auto.
Qed.

Lemma was_adopted t b p l : marked h t b p l -> seal l = s -> leads_on l = true ->
  exists t0 a d, start h <= t0 < t /\ marked h (down_time h t0 b) a Validate d /\ adjacent h b l a d /\
    seal d = s /\ position d = S (position l).
Proof.
  intros there sealed leads.
  destruct (life law new _ _ _ _ there sealed) as (t0 & ? & [(_ & _ & ? & _)|[? ? a d]] & _); [congruence|].
  exists t0, a, d. repeat split; auto; congruence.
Qed.
End Path.
