(* A seal that is drawn after the start belongs to one path: each position of it is one mark, on one
   buffer, for one stretch of time. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Marks History.

Definition is_new_value (h : history) (v : nat) :=
  v <> 0 /\ forall t b p l, t <= start h -> marked h t b p l -> token l <> v /\ seal l <> v.

Definition stage (p : phase) :=
  match p with Search => 0 | Validate => 1 | Confirm => 2 | Escort => 3 | Frozen => 4 end.

Lemma marked_once h t b p l q k : marked h t b p l -> marked h t b q k -> q = p /\ k = l.
Proof. unfold marked. split; congruence. Qed.

Lemma drawn_is_new h t b v : is_lawful h -> start h <= t -> draws h t b v = true -> is_new_value h v.
Proof.
  intros law late drawn. split; [now apply (draws_are_fresh h law t b v)|].
  intros u a p l early there. pose proof (fresh_mark law t b v u a p l late drawn ltac:(lia) there). tauto.
Qed.

Definition is_drawn (h : history) t b l :=
  start h <= t /\ marked h (S t) b Validate l /\ leads_on l = false /\ draws h t b (seal l) = true.

Inductive is_adopted (h : history) t b l : Prop := Adopted p k a d :
  start h <= t -> marked h t b Search k -> offer k = offer l -> marked h (S t) b p l ->
  marked h (down_time h t b) a Validate d -> adjacent h b l a d -> seal d = seal l ->
  leads_on l = true -> position d = S (position l) -> is_valid h b l = true ->
  (p = Validate /\ role_of l = Via \/
   p = Confirm /\ is_a_root (config h) b l = true /\ has_content (config h) (state_at h t) b = true) ->
  is_adopted h t b l.

Definition is_born h t b l := is_drawn h t b l \/ is_adopted h t b l.
Definition lasts h b l t u := forall v, t <= v <= u -> exists p, marked h v b p l.

Section Seal.
Context {h : history} (law : is_lawful h) {s : nat} (new : is_new_value h s).
Notation w := (state_at h).

Lemma after_start t b p l : marked h t b p l -> seal l = s -> start h < t.
Proof.
  intros there sealed. destruct (le_lt_dec t (start h)) as [early|]; [|assumption].
  now destruct (proj2 new t b p l early there).
Qed.

Lemma never_searches t : forall b l, marked h t b Search l -> seal l <> s.
Proof.
  induction t as [|t IH]; intros b l there sealed; pose proof (after_start _ _ _ _ there sealed); [lia|].
  pose proof (comes law t b _ _ ltac:(lia) there) as step. destruct new as [not_zero _].
  inversion step; [now apply (IH b l) | congruence | intuition congruence].
Qed.

Lemma step_back t b p l : marked h (S t) b p l -> seal l = s ->
  (exists q, marked h t b q l) \/ is_born h t b l.
Proof.
  intros there sealed. pose proof (after_start _ _ _ _ there sealed).
  pose proof (comes law t b _ _ ltac:(lia) there) as step.
  inversion step as [| | | |k d ? valid ahead kind old| | | | | | |]; subst p l || subst p || idtac;
    try solve [left; eexists; unfold marked; eauto].
  - now apply never_searches in there.
  - right. left. repeat split; subst; auto; lia.
  - right. right. apply (down_read law) in ahead as (a & below & joins); [|lia].
    assert (leads : leads_on k = true).
    { apply leads_on_true. destruct kind as [[]|(_ & (_ & ? & _)%root_shape & _)]; auto. }
    eapply (Adopted h t b _ _ k a d); try eassumption; try easy; [lia|].
    apply (adjacent_follows _ _ _ _ joins). auto.
Qed.

Lemma step_forward t b p q l : marked h t b p l -> marked h (S t) b q l -> seal l = s -> stage p <= stage q.
Proof.
  intros old now sealed. pose proof (after_start _ _ _ _ old sealed).
  pose proof (turns law t b _ _ _ _ ltac:(lia) old now) as step.
  destruct p; [simpl; lia|..]; inversion step; simpl in *; try lia; intuition congruence.
Qed.

Lemma lasts_forward b l t u p : seal l = s -> t <= u -> lasts h b l t u -> marked h t b p l ->
  forall q, marked h u b q l -> stage p <= stage q.
Proof.
  intros sealed later lasting first. pattern u. apply (along _ t u later).
  - intros q again. now destruct (marked_once _ _ _ _ _ _ _ first again) as [-> _].
  - intros v within IH q now. destruct (lasting v) as [r old]; [lia|].
    specialize (IH r old). pose proof (step_forward _ _ _ _ _ old now sealed). lia.
Qed.

Lemma life t : forall b p l, marked h t b p l -> seal l = s ->
  exists t0, t0 < t /\ is_born h t0 b l /\ lasts h b l (S t0) t.
Proof.
  induction t as [|t IH]; intros b p l there sealed; pose proof (after_start _ _ _ _ there sealed); [lia|].
  destruct (step_back _ _ _ _ there sealed) as [[q old]|born].
  - destruct (IH _ _ _ old sealed) as (t0 & earlier & born & lasting). exists t0. repeat split; auto.
    intros v within. destruct (Nat.eq_dec v (S t)) as [->|]; [eauto | apply lasting; lia].
  - exists t. repeat split; auto. intros v within. replace v with (S t) by lia. eauto.
Qed.

Lemma one_draw t b l u a k : is_drawn h t b l -> is_drawn h u a k -> seal l = s -> seal k = s ->
  t = u /\ b = a /\ l = k.
Proof.
  intros (late & there & _ & drawn) (late' & there' & _ & drawn') sealed sealed'.
  rewrite sealed in drawn. rewrite sealed' in drawn'.
  assert (~ t < u) by (intros less; now destruct (fresh_mark law _ _ _ _ _ _ _ late' drawn' less there) as (_ & ? & _)).
  assert (~ u < t) by (intros less; now destruct (fresh_mark law _ _ _ _ _ _ _ late drawn less there') as (_ & ? & _)).
  assert (u = t) by lia. subst u.
  destruct (draws_are_fresh h law t b s late drawn) as (_ & _ & only). apply only in drawn'. subst a.
  now destruct (marked_once _ _ _ _ _ _ _ there there').
Qed.

(* The seal comes from the end of the path, which lies after every other mark of it. *)
Lemma origin t : forall b p l, marked h t b p l -> seal l = s ->
  exists t0 a k, is_drawn h t0 a k /\ seal k = s /\
    if leads_on l then position l < position k else a = b /\ k = l.
Proof.
  induction t as [t IH] using lt_wf_ind. intros b p l there sealed.
  destruct (life _ _ _ _ there sealed) as (t0 & earlier & [drawn|adopted] & _).
  - exists t0, b, l. destruct (drawn) as (_ & _ & -> & _). auto.
  - destruct adopted as [? ? a d late _ _ _ below _ same_seal -> follows _ _].
    pose proof (down_past law t0 b late).
    destruct (IH (down_time h t0 b) ltac:(lia) _ _ _ below) as (t1 & z & e & drawn & sealed' & order); [congruence|].
    exists t1, z, e. repeat (split; [assumption|]). destruct (leads_on d); [lia|]. destruct order. subst e. lia.
Qed.

Lemma end_is_last t z p e u b q l : marked h t z p e -> seal e = s -> leads_on e = false ->
  marked h u b q l -> seal l = s -> if leads_on l then position l < position e else b = z /\ l = e.
Proof.
  intros last sealed is_end there sealed'.
  destruct (origin _ _ _ _ last sealed) as (t0 & a & k & drawn & sk & order). rewrite is_end in order.
  destruct (origin _ _ _ _ there sealed') as (t1 & a' & k' & drawn' & sk' & order').
  destruct (one_draw _ _ _ _ _ _ drawn drawn' sk sk') as (_ & <- & <-). destruct order as [-> ->].
  destruct (leads_on l); intuition.
Qed.

Definition born_once_before n := forall t b l u a k, t < n -> u < n ->
  is_born h t b l -> is_born h u a k -> seal l = s -> seal k = s -> position l = position k ->
  t = u /\ b = a.

Lemma one_mark_until n t b p l u a q k : born_once_before n -> t <= u <= n ->
  marked h t b p l -> marked h u a q k -> seal l = s -> seal k = s -> position l = position k ->
  a = b /\ k = l /\ lasts h b l t u.
Proof.
  intros once times first second sl sk place.
  destruct (life _ _ _ _ first sl) as (t0 & ? & born & _).
  destruct (life _ _ _ _ second sk) as (u0 & ? & born' & lasting).
  destruct (once t0 b l u0 a k) as [<- <-]; auto; try lia.
  destruct (lasting t) as [r again]; [lia|]. destruct (marked_once _ _ _ _ _ _ _ first again) as [_ ->].
  repeat split. intros v within. apply lasting. lia.
Qed.

Lemma stays_in_phase b l t u p v : seal l = s -> lasts h b l t u ->
  marked h t b p l -> marked h u b p l -> t <= v <= u -> marked h v b p l.
Proof.
  intros sealed lasting first last within. destruct (lasting v within) as [q there].
  assert (stage p <= stage q) by (apply (lasts_forward b l t v); auto; [lia | intros x ?; apply lasting; lia]).
  assert (stage q <= stage p) by (apply (lasts_forward b l v u); auto; [lia | intros x ?; apply lasting; lia]).
  destruct p, q; simpl in *; assumption || lia.
Qed.

(* An IN cannot thaw while its down is there. *)
Lemma in_keeps_its_seal i l a d t u p : seal l = s -> t <= u -> marked h t (IN i) p l -> p <> Escort ->
  leads_on l = true -> is_valid h (IN i) l = true -> adjacent h (IN i) l a d ->
  (forall v, t <= v < u -> marked h v a Validate d) -> exists q, marked h u (IN i) q l /\ q <> Escort.
Proof.
  intros sealed later first unescorted leads valid joins below. pattern u.
  apply (along _ t u later); [eauto|]. intros v within (q & there & not_yet).
  pose proof (after_start _ _ _ _ there sealed). specialize (below v within).
  pose proof (reads_down law v (IN i) l a d Validate ltac:(lia) ltac:(easy) joins below) as ahead.
  pose proof (leaves law v _ _ _ ltac:(lia) there) as step. unfold marked.
  assert (q <> Search) by (intros ->; now apply never_searches in there).
  apply leads_on_true in leads.
  inversion step as [| |? ? weak|? ? weak| | | | |? breaking|? ? escorting| |? alone]; subst;
    try congruence; try solve [eexists; split; [reflexivity | easy]]; exfalso.
  1, 2: destruct weak; [easy | now destruct q].
  - intuition congruence.
  - unfold may_break, closes_cycle in breaking. open. destruct a as [|o]; [easy|].
    destruct (within_links _ _ _ _ joins) as [points _]. unfold next in *. rewrite points, below in *.
    simpl in *. now destruct (token d =? token l).
  - unfold escorts in escorting. now rewrite ahead in escorting.
  - rewrite alone in ahead; easy.
Qed.

(* An OUT that searches again draws another offer. *)
Lemma offer_is_spent o k t p l u : start h <= t < u -> marked h t (OUT o) Search k ->
  marked h (S t) (OUT o) p l -> p <> Search -> forall j, marked h u (OUT o) Search j -> offer j <> offer k.
Proof.
  intros [late later] offered moved_on not_search. pattern u. apply (along _ (S t) u later).
  - unfold marked in *. congruence.
  - intros v within IH j there. pose proof (comes law v _ _ _ ltac:(lia) there) as step.
    inversion step as [| |? ? _ _ _ drawn| | | | | | | | |]; [now apply IH | | intuition congruence].
    destruct (fresh_mark law v _ _ t _ _ _ ltac:(lia) drawn ltac:(lia) offered) as (_ & _ & ?). auto.
Qed.

Lemma adopted_once n t b l u a k : born_once_before n -> t <= u <= n ->
  is_adopted h t b l -> is_adopted h u a k -> seal l = s -> seal k = s -> position l = position k ->
  t = u /\ b = a.
Proof.
  intros once times [p j x d late old offered now below joins sd leads follows valid kind]
    [p' j' x' d' late' old' offered' _ below' joins' sd' leads' follows' _ _] sl sk place.
  pose proof (down_past law t b late). pose proof (down_past law u a late').
  assert (x' = x /\ d' = d) as [-> ->].
  { destruct (Nat.le_ge_cases (down_time h t b) (down_time h u a)).
    - destruct (one_mark_until n (down_time h t b) x Validate d (down_time h u a) x' Validate d'); intuition lia.
    - destruct (one_mark_until n (down_time h u a) x' Validate d' (down_time h t b) x Validate d); intuition (auto; lia). }
  pose proof (adjacent_before law _ _ _ _ _ _ joins joins'). subst a. split; [|reflexivity].
  destruct (Nat.eq_dec t u); [assumption|exfalso]. destruct b as [i|o]; simpl in below, below'.
  - destruct (one_mark_until n _ _ _ _ _ _ _ _ once times below below') as (_ & _ & lasting); try lia.
    destruct (in_keeps_its_seal i l x d (S t) u p) as (q & there & _); auto; [lia | intuition congruence | |].
    + intros v within. apply (stays_in_phase x d t u); auto; lia.
    + destruct (marked_once _ _ _ _ _ _ _ old' there) as [-> ->]. now apply never_searches in there.
  - apply (offer_is_spent o j t p l u ltac:(lia) old now ltac:(intuition congruence) j' old').
    destruct x; [|easy]. destruct joins as [_ joins], joins' as [_ joins']. unfold joins_across in *.
    apply leads_on_true in leads. destruct (plays Root d); open; intuition congruence.
Qed.

Lemma born_once n : born_once_before n.
Proof.
  assert (apart : forall t b l u a k, is_drawn h t b l -> is_adopted h u a k ->
    seal l = s -> seal k = s -> position k < position l).
  { intros t b l u a k (_ & last & is_end & _) [? ? ? ? _ _ _ there _ _ _ leads _ _ _] sl sk.
    pose proof (end_is_last _ _ _ _ _ _ _ _ last sl is_end there sk) as order. now rewrite leads in order. }
  induction n as [|n IH]; intros t b l u a k early early' born born' sl sk place; [lia|].
  destruct born as [drawn|adopted], born' as [drawn'|adopted'].
  - pose proof (one_draw _ _ _ _ _ _ drawn drawn' sl sk). tauto.
  - pose proof (apart _ _ _ _ _ _ drawn adopted' sl sk). lia.
  - pose proof (apart _ _ _ _ _ _ drawn' adopted sk sl). lia.
  - destruct (Nat.le_ge_cases t u).
    + apply (adopted_once n t b l u a k); auto. lia.
    + destruct (adopted_once n u a k t b l); auto. lia.
Qed.

Theorem one_mark t b p l u a q k :
  marked h t b p l -> marked h u a q k -> seal l = s -> seal k = s -> position l = position k ->
  a = b /\ k = l.
Proof.
  intros first second sl sk place. destruct (Nat.le_ge_cases t u) as [order|order].
  - pose proof (one_mark_until u _ _ _ _ _ _ _ _ (born_once u) (conj order (le_n _)) first second). tauto.
  - destruct (one_mark_until t _ _ _ _ _ _ _ _ (born_once t) (conj order (le_n _)) second first); intuition.
Qed.

Lemma one_stretch t b p l u q : marked h t b p l -> marked h u b q l -> seal l = s -> t <= u ->
  lasts h b l t u.
Proof.
  intros first second sealed order.
  now apply (one_mark_until u _ _ _ _ _ _ _ _ (born_once u) (conj order (le_n _)) first second).
Qed.

Theorem in_order t b p l u q : marked h t b p l -> marked h u b q l -> seal l = s ->
  stage p < stage q -> t < u.
Proof.
  intros first second sealed less. destruct (le_lt_dec u t) as [order|]; [|assumption].
  pose proof (lasts_forward b l u t q sealed order (one_stretch _ _ _ _ _ _ second first sealed order) second p first).
  lia.
Qed.

Theorem between t b p l u v : marked h t b p l -> marked h u b p l -> seal l = s -> t <= v <= u ->
  marked h v b p l.
Proof.
  intros first second sealed within. apply (stays_in_phase b l t u); auto.
  apply (one_stretch _ _ _ _ _ _ first second sealed). lia.
Qed.

(* The step by which a mark came into its phase. *)
Lemma entry t : forall b p l, marked h t b p l -> seal l = s ->
  exists t0, start h <= t0 < t /\ marked h (S t0) b p l /\
    change h t0 b (mark_at (w t0) b) (Some (p, l)) /\ mark_at (w t0) b <> Some (p, l).
Proof.
  induction t as [|t IH]; intros b p l there sealed; pose proof (after_start _ _ _ _ there sealed); [lia|].
  destruct (mark_eq (mark_at (w t) b) (Some (p, l))) as [old|other].
  - destruct (IH _ _ _ old sealed) as (t0 & ? & ?). exists t0. split; [lia|assumption].
  - exists t. repeat split; auto; try lia. apply (comes law); [lia|assumption].
Qed.
End Seal.
