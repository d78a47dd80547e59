(* Eviction takes only ghosts: a frame that has not left its node since the start. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Marks History Colours Seal Path Escort.

Definition was_left_by_the_fault (h : history) (n : node) (f : frame) :=
  let first := state_at h (start h) in
  ext first n = Some f \/ exists p, owner (config h) p = n /\ in_of (vars first p) = Loaded f.

Section Ghosts.
Context {h : history} (law : is_lawful h).
Notation w := (state_at h).
Notation input t p := (in_of (vars (w t) p)).

Lemma new_token_has_new_seal t : forall b l,
  marked h t b Validate l -> is_new_value h (token l) -> is_new_value h (seal l).
Proof.
  induction t as [t IH] using lt_wf_ind. intros b l there new.
  destruct (le_lt_dec t (start h)) as [early|late]; [now destruct (proj2 new _ _ _ _ early there)|].
  destruct t as [|t]; [lia|]. pose proof (comes law t _ _ _ ltac:(lia) there) as step.
  inversion step as [| | |? ? _ _ drawn|k d ? _ ahead| | | | | | |]; subst.
  - now apply (IH t (le_n _) b).
  - apply (drawn_is_new h t b); auto. lia.
  - apply (down_read law) in ahead as (a & below & [same_token _]%adjacent_labels); [|lia].
    pose proof (down_past law t b ltac:(lia)). simpl in *.
    apply (IH (down_time h t b) ltac:(lia) a d below). congruence.
Qed.

(* A frame that came after the start can be under a forged mark only if that never breaks a cycle. *)
Lemma breaker_is_genuine i f t : start h <= t -> forall p l,
  marked h t (IN i) p l -> role_of l = Root \/ role_of l = Loop -> stage p <= 2 -> input t i = Loaded f ->
  input (start h) i = Loaded f \/ is_new_value h (if is_in Search (Some (p, l)) then token l else seal l).
Proof.
  induction 1 as [|t late IH]; intros p l there kind early loaded; [auto|].
  assert (before : forall q k, mark_at (w t) (IN i) = Some (q, k) -> input t i = Loaded f).
  { intros q k old. apply (frame_stays law t i q k p l); auto. intros ->. simpl in early. lia. }
  pose proof (comes law t _ _ _ late there) as step. unfold marked in IH.
  remember (mark_at (w t) (IN i)) as old.
  inversion step as [| |? ? _ _ _ drawn|? ? _ _ drawn|k d ? _ ahead how| | | | | | |]; subst;
    cbn [stage] in early; try lia.
  - eauto.
  - destruct drawn; [intuition congruence|]. right. now apply (drawn_is_new h t (IN i)).
  - right. now apply (drawn_is_new h t (IN i)).
  - destruct (IH Search k) as [|new]; eauto. right.
    apply (down_read law) in ahead as (a & below & [same_token _]%adjacent_labels); [|lia].
    replace (is_in Search _) with false by (now destruct how as [[-> _]|[-> _]]). simpl in *.
    apply (new_token_has_new_seal _ _ _ below). congruence.
  - apply (IH Validate l); eauto.
Qed.

(* The frame in EXT is there by a break under a new seal, for an OUT that is still in F. *)
Inductive is_in_escort t n : Prop := InEscort T i B N :
  is_new_value h (seal B) -> T < t -> owner (config h) i = n ->
  marked h T (IN i) Confirm B -> marked h (S T) (IN i) Escort B -> may_break (w T) (IN i) B = true ->
  marked h T (OUT (link B)) Confirm N -> marked h t (OUT (link B)) Confirm N -> is_in_escort t n.

Lemma ext_is_accounted_for n f t : start h <= t -> ext (w t) n = Some f ->
  was_left_by_the_fault h n f \/ is_in_escort t n.
Proof.
  induction 1 as [|t late IH]; intros full; [left; now left|].
  pose proof (exts_step h law t n late) as step. unfold ext_may_change in step. rewrite full in step.
  destruct (ext (w t) n) as [g|].
  - apply andb_prop in step as [equal%same_true undrained%negb_true_iff].
    destruct (IH (eq_sym equal)) as [|[T i B N new ? <- before after may target waiting]]; [auto|right].
    destruct (waits_or_drains law new T i B before after may eq_refl N target t waiting) as [|[_ drained]].
    + apply (InEscort _ _ T i B N); auto.
    + apply not_true_iff_false in undrained. destruct undrained. apply existsb_exists.
      exists (link B). split; [|assumption].
      apply (ports_are_listed h law), (target_is_local law new T i B before may eq_refl).
  - apply existsb_exists in step as (i & here%(ports_are_listed h law) & [broke loaded%same_true]%andb_prop).
    apply andb_prop in broke as [[[B before]%is_in_true [k after]%is_in_true]%andb_prop may].
    rewrite before in may. pose proof (turns law t _ _ _ _ _ late before after) as step.
    assert (k = B) by now inversion step. subst k.
    destruct (andb_prop _ _ may) as [_ [kind (N & [target _]%provided_some & _)%under_true]%andb_prop].
    destruct (breaker_is_genuine i f t late Confirm B before) as [old|new]; auto; [cases; auto| |].
    + left. right. eauto.
    + right. destruct (waits_or_drains law new t i B before after may eq_refl N target t target); [|lia].
      apply (InEscort _ _ t i B N); auto.
Qed.
End Ghosts.

Theorem any_other_frame_has_a_holder : forall h t n f, is_lawful h -> start h <= t ->
  ext (state_at h t) n = Some f ->
  was_left_by_the_fault h n f \/ ext_is_held (config h) (state_at h t) n = true.
Proof.
  intros h t n f law late full.
  destruct (ext_is_accounted_for law n f t late full)
    as [|[T i B N new later here before after may target waiting]]; [auto|right].
  apply existsb_exists. exists i. split; [now apply (ports_are_listed h law)|].
  now destruct (andb_prop _ _ (breaker_holds law new T i B before after may eq_refl N target t waiting later)).
Qed.

Theorem eviction_takes_only_ghosts : forall h t n f, is_lawful h -> start h <= t ->
  evicts (config h) (state_at h t) (state_at h (S t)) n f -> was_left_by_the_fault h n f.
Proof.
  intros h t n f law late (full & emptied & undrained).
  destruct (any_other_frame_has_a_holder h t n f law late full) as [|held]; [assumption|].
  pose proof (exts_step h law t n late) as step. unfold ext_may_change in step.
  now rewrite full, emptied, undrained, held in step.
Qed.
