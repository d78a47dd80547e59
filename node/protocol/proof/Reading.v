(* One end reads the other, by connections or by asks through the tree, and its view never goes back
   in time. Snapshots are named by the far end's time. None is ever removed from the network, so each
   may come late, twice or never. *)
From Coq Require Import List Arith Lia.

Record reader := {
  far_time : nat;
  view_time : nat;
  nonce : option nat;
  dial : option nat;
  connection : option nat;
  (* The nonces and dials so far, and the snapshots that were sent in reply to each. *)
  drawn : list nat;
  replies : list (nat * nat) }.

Inductive step : reader -> reader -> Prop :=
| Change t v n d c D R : step (Build_reader t v n d c D R) (Build_reader (S t) v n d c D R)
| Ask t v n d D R x : ~ In x D ->
    step (Build_reader t v n d None D R) (Build_reader t v (Some x) d None (x :: D) R)
| Dial t v n d D R x : ~ In x D ->
    step (Build_reader t v n d None D R) (Build_reader t v n (Some x) None (x :: D) R)
| Reply t v n d c D R x : In x D ->
    step (Build_reader t v n d c D R) (Build_reader t v n d c D ((x, t) :: R))
(* It spends the nonce, and abandons the dial. *)
| Believe t v d D R x u : In (x, u) R ->
    step (Build_reader t v (Some x) d None D R) (Build_reader t u None None None D R)
(* It cancels the nonce. *)
| Open t v n D R x u : In (x, u) R ->
    step (Build_reader t v n (Some x) None D R) (Build_reader t u None None (Some x) D R)
(* A connection keeps its own snapshots in order. *)
| Receive t v n d D R x u : In (x, u) R -> v <= u ->
    step (Build_reader t v n d (Some x) D R) (Build_reader t u n d (Some x) D R)
(* The connection ends, the node restarts, or it forgets the link. *)
| Close t v n d c D R : step (Build_reader t v n d c D R) (Build_reader t v None None None D R).

Definition sound (r : reader) :=
  view_time r <= far_time r /\
  (connection r <> None -> nonce r = None /\ dial r = None) /\
  forall x u, In (x, u) (replies r) ->
    In x (drawn r) /\ u <= far_time r /\ (nonce r = Some x \/ dial r = Some x -> view_time r <= u).

Lemma step_keeps a b : sound a -> step a b -> sound b /\ view_time a <= view_time b.
Proof.
  intros (past & alone & each) moved. unfold sound. destruct moved; simpl in *;
    try match goal with H : In (_, _) _ |- _ => pose proof (each _ _ H) as (_ & ? & ?) end;
    (split; [split; [lia|split; [intuition congruence|]] | intuition lia]);
    intros y w there.
  4: destruct there as [[= <- <-]|there]; [auto|].
  all: destruct (each y w there) as (? & ? & ?); repeat split; auto.
  all: try (destruct alone as [-> ->]; [discriminate|]); intuition congruence.
Qed.

Inductive reaches : reader -> reader -> Prop :=
| Stay a : reaches a a
| Then a b c : step a b -> reaches b c -> reaches a c.

(* Any replies may be under way at the start, if the end awaits none of them. *)
Definition awaits_nothing (r : reader) :=
  view_time r <= far_time r /\ nonce r = None /\ dial r = None /\
  forall x u, In (x, u) (replies r) -> In x (drawn r) /\ u <= far_time r.

Theorem views_never_go_back : forall start a b,
  awaits_nothing start -> reaches start a -> step a b -> view_time a <= view_time b <= far_time b.
Proof.
  intros start a b (past & no_nonce & no_dial & each) path moved.
  assert (first : sound start).
  { split; [assumption|]. split; [auto|]. intros x u there. specialize (each x u there).
    intuition congruence. }
  clear - first path moved. induction path as [a|a next c one _ IH].
  - destruct (step_keeps a b first moved) as [[? _] ?]. lia.
  - apply IH; [assumption | apply (step_keeps a next first one)].
Qed.
