(* No move of a lane makes or destroys a message that came into it under a fresh colour. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model.
Import ListNotations.

Definition count (m : message) (ms : list message) := count_occ message_eq ms m.

(* An OUT and its copy count as one, also when only the husk of that copy is left. *)
Definition uncopied (o : option frame) (i : input) :=
  match o with
  | Some f => if has (colour_of f) (in_colour i) then [] else body f
  | None => []
  end.
Definition on_lane (m : message) (l : lane) :=
  count m (loaded (current (ins l))) + count m (uncopied (current (outs l)) (current (ins l))).

(* The receiver has the colour, and will read no other before this frame. *)
Definition copied (l : lane) i f :=
  in_colour (current (ins l)) = Some (colour_of f) /\
  forall j, seen (outs l) <= j <= i -> out_colour (past (outs l) j) = Some (colour_of f).

(* Nothing can pass for its acknowledgement, it is still in OUT, and no other frame has its colour. *)
Definition pending (l : lane) i f :=
  (forall k, readable (ins l) k -> in_colour (past (ins l) k) <> Some (colour_of f)) /\
  (forall j, i <= j <= now (outs l) -> past (outs l) j = Some f) /\
  (forall j, readable (outs l) j ->
     out_colour (past (outs l) j) = Some (colour_of f) -> past (outs l) j = Some f).

Definition views_are_of_the_past (l : lane) :=
  seen (outs l) <= now (outs l) /\ seen (ins l) <= now (ins l).

Definition sound (m : message) (l : lane) :=
  views_are_of_the_past l /\
  forall i f, readable (outs l) i -> past (outs l) i = Some f -> In m (body f) ->
    copied l i f \/ pending l i f.

Lemma has_spec c o : reflect (o = Some c) (has c o).
Proof.
  destruct o as [d|]; simpl; [destruct (Nat.eqb_spec d c)|]; constructor; congruence.
Qed.

Lemma lacks_spec A (t : tape A) of c :
  lacks t of c = true -> forall i, readable t i -> of (past t i) <> Some c.
Proof.
  unfold lacks, readable. rewrite forallb_forall. intros all i range.
  specialize (all i). rewrite in_seq in all.
  destruct (has_spec c (of (past t i))); [discriminate all; lia | assumption].
Qed.

Lemma when_spec A g (a b : A) : when g a = Some b -> g = true /\ a = b.
Proof. destruct g; simpl; intros H; inversion H; auto. Qed.

Lemma update_same A f i (v : A) : update f i v i = v.
Proof. unfold update. now rewrite Nat.eqb_refl. Qed.

Lemma update_other A f i j (v : A) : j <> i -> update f i v j = f j.
Proof. unfold update. intros. destruct (Nat.eqb_spec j i); congruence. Qed.

Lemma current_write A (t : tape A) v : current (write t v) = v.
Proof. apply update_same. Qed.

Lemma count_absent m ms : ~ In m ms -> count m ms = 0.
Proof. apply count_occ_not_In. Qed.

Ltac unpack := unfold sound, views_are_of_the_past, copied, pending, readable, current, viewed in *.

Section Moves.
Variables (m : message) (l : lane).
Hypothesis Sound : sound m l.
Let O := outs l.
Let I := ins l.

(* Any write of OUT, when no frame with the message is pending. *)
Lemma write_out v :
  (forall i f, readable O i -> past O i = Some f -> In m (body f) -> ~ pending l i f) ->
  (forall f, v = Some f ->
     (forall j, readable O j -> out_colour (past O j) <> Some (colour_of f)) /\
     (forall k, readable I k -> in_colour (past I k) <> Some (colour_of f))) ->
  sound m {| outs := write O v; ins := I |}.
Proof.
  intros none fresh. destruct Sound as [[o i] old]. subst O I.
  split; [split; simpl; lia|]. intros t f range there hot. unfold readable in range. simpl in *.
  destruct (Nat.eq_dec t (S (now (outs l)))) as [->|earlier].
  - rewrite update_same in there. destruct (fresh f there) as [not_out not_in]. right.
    split; [exact not_in|]. split; simpl; intros j.
    + intros. replace j with (S (now (outs l))) by lia. now rewrite update_same.
    + unfold readable, update. simpl. destruct (Nat.eqb_spec j (S (now (outs l)))); [auto|].
      intros within same. apply not_out in same; [easy | unfold readable; lia].
  - rewrite update_other in there by assumption.
    assert (was : readable (outs l) t) by (unfold readable; lia).
    destruct (old t f was there hot) as [[same before]|waits]; [|now apply none in waits].
    left. split; [exact same|]. simpl. intros j within. rewrite update_other by lia. auto.
Qed.

Lemma stays_pending v t f :
  pending l t f -> in_colour v <> Some (colour_of f) ->
  pending {| outs := O; ins := write I v |} t f.
Proof.
  intros [unseen rest] other. split; [|exact rest]. subst O I. unfold readable in *. simpl.
  intros k range. unfold update. destruct (Nat.eqb_spec k (S (now (ins l)))); [assumption|].
  apply unseen. lia.
Qed.

Lemma write_in v :
  (forall t f, readable O t -> past O t = Some f -> In m (body f) -> copied l t f \/ pending l t f ->
     copied {| outs := O; ins := write I v |} t f \/ pending {| outs := O; ins := write I v |} t f) ->
  sound m {| outs := O; ins := write I v |}.
Proof.
  intros each. destruct Sound as [[o i] old]. subst O I. split; [split; simpl; lia|]. simpl. auto.
Qed.

Lemma pending_is_current t f : readable O t -> pending l t f -> current O = Some f.
Proof. intros range (_ & stays & _). apply stays. unfold readable in range. subst O. lia. Qed.

Lemma pending_is_unseen t f : pending l t f ->
  in_colour (current I) <> Some (colour_of f) /\ in_colour (viewed I) <> Some (colour_of f).
Proof.
  destruct Sound as [[o i] _]. intros [unseen _]. split; apply unseen; unfold readable; subst I; lia.
Qed.

Lemma at_current f : current O = Some f -> In m (body f) ->
  copied l (now O) f \/ pending l (now O) f.
Proof. destruct Sound as [[o i] old]. apply old. unfold readable. subst O. lia. Qed.

Lemma viewed_is_readable : readable O (seen O).
Proof. destruct Sound as [[o i] _]. unfold readable. subst O. lia. Qed.

Lemma copied_is_viewed t f : readable O t -> copied l t f ->
  out_colour (viewed O) = Some (colour_of f).
Proof. intros range [_ before]. apply before. unfold readable in range. subst O. lia. Qed.

Lemma put f : current O = None ->
  lacks O out_colour (colour_of f) = true -> lacks I in_colour (colour_of f) = true ->
  let after := {| outs := write O (Some f); ins := I |} in
  sound m after /\ on_lane m after = on_lane m l + count m (body f).
Proof.
  intros empty not_out not_in. pose proof (lacks_spec _ _ _ _ not_in) as unseen. split.
  - apply write_out.
    + intros t g range _ _ waits. apply pending_is_current in waits; congruence.
    + intros g same. inversion same; subst g. split; [now apply lacks_spec | exact unseen].
  - unfold on_lane. simpl outs. simpl ins. rewrite current_write. fold O I. rewrite empty. simpl.
    destruct (has_spec (colour_of f) (in_colour (current I))) as [same|]; [|unfold count; simpl; lia].
    apply unseen in same; [easy|]. destruct Sound as [[o i] _]. unfold readable. subst I. lia.
Qed.

Lemma erase f : current O = Some f -> in_colour (viewed I) = Some (colour_of f) ->
  let after := {| outs := write O None; ins := I |} in
  sound m after /\ on_lane m after = on_lane m l.
Proof.
  intros full acknowledged. split.
  - apply write_out; [|discriminate]. intros t g range _ _ waits.
    pose proof (pending_is_current _ _ range waits). apply pending_is_unseen in waits.
    destruct waits. congruence.
  - unfold on_lane. simpl outs. simpl ins. rewrite current_write. fold O I. rewrite full. simpl.
    destruct (has_spec (colour_of f) (in_colour (current I))) as [|other]; [reflexivity|].
    rewrite (count_absent m (body f)); [reflexivity|]. intros hot.
    destruct (at_current f full hot) as [[same _]|waits]; [easy|].
    apply pending_is_unseen in waits. tauto.
Qed.

Lemma copy f : current I = Empty -> viewed O = Some f ->
  let after := {| outs := O; ins := write I (Loaded f) |} in
  sound m after /\ on_lane m after = on_lane m l.
Proof.
  intros empty view.
  assert (waits : forall t g, readable O t -> past O t = Some g -> In m (body g) -> pending l t g).
  { intros t g range there hot. destruct (proj2 Sound t g range there hot) as [[same _]|]; [|easy].
    fold I in same. now rewrite empty in same. }
  assert (twin : forall t g, pending l t g -> colour_of f = colour_of g -> f = g).
  { intros t g (_ & _ & only) same. specialize (only _ viewed_is_readable).
    change (past (outs l) (seen O)) with (viewed O) in only. rewrite view in only. simpl in only.
    rewrite same in only. now injection (only eq_refl). }
  split.
  - apply write_in. intros t g range there hot _. pose proof (waits t g range there hot) as wait.
    destruct (Nat.eq_dec (colour_of f) (colour_of g)) as [same|other].
    + apply (twin t g wait) in same. subst g. left. split; cbn [outs ins]; [now rewrite current_write|].
      destruct (waits _ f viewed_is_readable view hot) as (_ & stays & _). intros j within.
      unfold readable in range. subst O. rewrite stays by lia. reflexivity.
    + right. apply stays_pending; [assumption | simpl; congruence].
  - unfold on_lane. simpl outs. simpl ins. rewrite current_write. fold O I. rewrite empty. simpl.
    destruct (in_dec message_eq m (body f)) as [hot|cold].
    + rewrite (pending_is_current _ _ viewed_is_readable (waits _ f viewed_is_readable view hot)).
      simpl. rewrite Nat.eqb_refl. unfold count. simpl. lia.
    + rewrite (count_absent _ _ cold). destruct (current O) as [g|] eqn:full; [simpl|reflexivity].
      destruct (Nat.eqb_spec (colour_of f) (colour_of g)) as [same|]; [|reflexivity].
      rewrite (count_absent m (body g)); [reflexivity|]. intros hot. apply cold.
      rewrite (twin (now O) g); auto. apply waits; auto.
      pose proof viewed_is_readable. unfold readable in *. lia.
Qed.

Lemma take f : current I = Loaded f ->
  let after := {| outs := O; ins := write I (Husk (colour_of f)) |} in
  sound m after /\ on_lane m after + count m (body f) = on_lane m l.
Proof.
  intros full. split.
  - apply write_in. intros t g _ _ _ [[same before]|waits].
    + left. split; [|exact before]. cbn [ins]. rewrite current_write. fold I in same.
      now rewrite full in same.
    + right. apply stays_pending; [assumption|]. apply pending_is_unseen in waits.
      rewrite full in waits. tauto.
  - unfold on_lane. simpl outs. simpl ins. rewrite current_write. fold O I. rewrite full.
    unfold uncopied, count. simpl. lia.
Qed.

Lemma drop_husk c : current I = Husk c -> out_colour (viewed O) <> Some c ->
  let after := {| outs := O; ins := write I Empty |} in
  sound m after /\ on_lane m after = on_lane m l.
Proof.
  intros husk gone.
  assert (none : forall t g, readable O t -> ~ copied l t g).
  { intros t g range copy. pose proof (copied_is_viewed t g range copy). destruct copy as [same _].
    fold I in same. rewrite husk in same. simpl in same. congruence. }
  split.
  - apply write_in. intros t g range _ _ [copy|waits]; [now apply none in copy|].
    right. now apply stays_pending.
  - unfold on_lane. simpl outs. simpl ins. rewrite current_write. fold O I. rewrite husk.
    destruct (current O) as [g|] eqn:full; [simpl|reflexivity].
    destruct (Nat.eqb_spec c (colour_of g)) as [->|]; [|reflexivity].
    apply count_absent. intros hot. destruct (at_current g full hot) as [copy|waits].
    + apply none in copy; [easy|]. pose proof viewed_is_readable. unfold readable in *. lia.
    + apply pending_is_unseen in waits. rewrite husk in waits. now destruct waits.
Qed.

Lemma read i j a b : readable O i -> readable I j ->
  sound m {| outs := look O i a; ins := look I j b |}.
Proof.
  destruct Sound as [_ old]. subst O I. unpack. simpl. intros within_out within_in.
  split; [lia|]. intros t f range there hot.
  destruct (old t f ltac:(lia) there hot) as [[same before]|(unseen & stays & only)]; [left|right].
  - split; [assumption|]. intros. apply before. lia.
  - repeat split; intros; [apply unseen | apply stays | apply only]; auto; lia.
Qed.
End Moves.

Lemma can_read_spec A (t : tape A) i : can_read t i = true -> readable t i.
Proof. unfold can_read. now rewrite andb_true_iff, !Nat.leb_le. Qed.

Theorem shift_conserves m l move after :
  sound m l -> shift l move = Some after ->
  sound m after /\ on_lane m after + count m (taken_by l move) = on_lane m l + count m (put_by move).
Proof.
  intros Sound moved.
  assert (O : readable (outs l) (seen (outs l)) /\ readable (ins l) (seen (ins l)))
    by (destruct Sound as [[o i] _]; unfold readable; lia).
  destruct move as [f| | | | |i k|i k]; cbn -[lacks can_read] in moved;
    cbn [taken_by put_by]; change (count m []) with 0; rewrite ?Nat.add_0_r.
  - destruct (current (outs l)) eqn:empty; [discriminate|]. apply when_spec in moved as [guard <-].
    apply andb_true_iff in guard as [? ?]. now apply put.
  - destruct (current (outs l)) as [f|] eqn:full; [|discriminate].
    apply when_spec in moved as [guard <-]. apply andb_true_iff in guard as [_ guard].
    apply (erase m l Sound f full). now destruct (has_spec (colour_of f) (in_colour (viewed (ins l)))).
  - destruct (current (ins l)) eqn:empty; try discriminate.
    destruct (viewed (outs l)) eqn:view; [|discriminate].
    apply when_spec in moved as [_ <-]. now apply copy.
  - destruct (current (ins l)) eqn:full; try discriminate. inversion moved. now apply take.
  - destruct (current (ins l)) as [|c|] eqn:husk; try discriminate.
    apply when_spec in moved as [guard <-]. apply andb_true_iff in guard as [_ guard].
    apply (drop_husk m l Sound c husk). now destruct (has_spec c (out_colour (viewed (outs l)))).
  - apply when_spec in moved as [guard <-]. apply can_read_spec in guard. split; [|reflexivity].
    exact (read m l Sound i _ k (known (ins l)) guard (proj2 O)).
  - apply when_spec in moved as [guard <-]. apply can_read_spec in guard. split; [|reflexivity].
    exact (read m l Sound _ i (known (outs l)) k (proj1 O) guard).
Qed.
