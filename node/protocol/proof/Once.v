(* A message that is generated after the start is always in exactly one place. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Lane.
Import ListNotations.

Definition among (m : message) (list : list (node * message)) := count m (map snd list).

Fixpoint on_lanes (m : message) (lanes : nat -> lane) (n : nat) :=
  match n with 0 => 0 | S k => on_lane m (lanes k) + on_lanes m lanes k end.

Definition places (net : network) (m : message) (s : state) :=
  among m (held s) + on_lanes m (lanes s) (lane_count net)
  + among m (delivered s) + among m (evicted s).

Definition made_by (a : action) := match a with Generate _ m => [m] | _ => [] end.
Definition generated (m : message) (actions : list action) := count m (flat_map made_by actions).

(* All that is asked of the start: it does not hold the message, in any view or snapshot either. *)
Definition is_new (m : message) (s : state) :=
  among m (held s) = 0 /\ among m (delivered s) = 0 /\ among m (evicted s) = 0 /\
  forall l, let lane := lanes s l in
    views_are_of_the_past lane /\
    ~ In m (loaded (current (ins lane))) /\
    forall i f, readable (outs lane) i -> past (outs lane) i = Some f -> ~ In m (body f).

Lemma count_app m a b : count m (a ++ b) = count m a + count m b.
Proof. apply count_occ_app. Qed.

Lemma among_cons m n x rest : among m ((n, x) :: rest) = count m [x] + among m rest.
Proof. apply (count_app m [x]). Qed.

Lemma among_taken m n taken rest : among m (map (pair n) taken ++ rest) = count m taken + among m rest.
Proof. unfold among. now rewrite map_app, count_app, map_map, map_id. Qed.

Lemma withdraw_count m n x from : forall rest,
  withdraw n x from = Some rest -> among m from = count m [x] + among m rest.
Proof.
  induction from as [|[k y] from IH]; [discriminate|]. intros rest. cbn [withdraw].
  destruct (_ && _) eqn:found.
  - apply andb_true_iff in found as [_ found]. destruct (message_eq y x) as [->|]; [|discriminate].
    intros [= <-]. apply among_cons.
  - destruct (withdraw n x from) as [left|]; [|discriminate]. intros [= <-].
    rewrite !among_cons, (IH left eq_refl). lia.
Qed.

Lemma withdraw_all_count m n xs : forall from rest,
  withdraw_all n xs from = Some rest -> among m from = count m xs + among m rest.
Proof.
  induction xs as [|x xs IH]; cbn [withdraw_all]; intros from rest; [now intros [= <-]|].
  destruct (withdraw n x from) eqn:first; [|discriminate]. intros others.
  rewrite (withdraw_count m _ _ _ _ first), (IH _ _ others), (count_app m [x] xs : count m (x :: xs) = _).
  lia.
Qed.

Lemma on_lanes_update m lanes l after n :
  on_lanes m (update lanes l after) n + (if l <? n then on_lane m (lanes l) else 0)
  = on_lanes m lanes n + (if l <? n then on_lane m after else 0).
Proof.
  induction n as [|n IH]; [reflexivity|]. cbn [on_lanes].
  unfold update at 1. destruct (Nat.eqb_spec n l), (Nat.ltb_spec l (S n)), (Nat.ltb_spec l n); subst; lia.
Qed.

Definition holds (m : message) (s : state) :=
  (forall l, sound m (lanes s l)) /\ forall n, In (n, m) (delivered s) -> n = destination m.

Lemma step_conserves net m s a next :
  holds m s -> step net s a = Some next ->
  holds m next /\ places net m next = places net m s + count m (made_by a).
Proof.
  intros [Sound right] moved. unfold holds, places.
  destruct a as [n x|n x|n x|l move]; cbn [step made_by] in *; change (count m []) with 0.
  - injection moved as <-. cbn [lanes held delivered evicted]. rewrite among_cons. split; [auto|lia].
  - destruct (withdraw n x (held s)) eqn:out; [|discriminate].
    apply when_spec in moved as [here <-]. apply Nat.eqb_eq in here. cbn [lanes held delivered evicted].
    rewrite among_cons, (withdraw_count m _ _ _ _ out). split; [|lia]. split; [assumption|].
    intros k [same|earlier]; [congruence|auto].
  - destruct (withdraw n x (held s)) eqn:out; [|discriminate]. injection moved as <-.
    cbn [lanes held delivered evicted]. rewrite among_cons, (withdraw_count m _ _ _ _ out).
    split; [auto|lia].
  - destruct (shift (lanes s l) move) as [after|] eqn:shifted; [|discriminate].
    destruct (withdraw_all _ _ _) eqn:out; [|discriminate]. apply when_spec in moved as [exists_ <-].
    cbn [lanes held delivered evicted].
    destruct (shift_conserves m _ _ _ (Sound l) shifted) as [still balance].
    pose proof (on_lanes_update m (lanes s) l after (lane_count net)) as sum. rewrite exists_ in sum.
    rewrite among_taken, (withdraw_all_count m _ _ _ _ out). split; [|lia]. split; [|assumption].
    intros k. unfold update. now destruct (k =? l).
Qed.

Lemma run_conserves net m actions : forall s last,
  holds m s -> run net s actions = Some last ->
  holds m last /\ places net m last = places net m s + generated m actions.
Proof.
  induction actions as [|a actions IH]; cbn [run]; intros s last start ran.
  - injection ran as <-. split; [assumption | apply plus_n_O].
  - destruct (step net s a) as [next|] eqn:moved; [|discriminate].
    destruct (step_conserves net m _ _ _ start moved) as [middle first].
    destruct (IH _ _ middle ran) as [finish rest]. split; [assumption|].
    unfold generated in *. cbn [flat_map]. rewrite count_app. lia.
Qed.

Lemma new_holds net m s : is_new m s -> holds m s /\ places net m s = 0.
Proof.
  intros (not_held & not_delivered & not_evicted & lanes_lack). split; [split|].
  - intros l. destruct (lanes_lack l) as (ordered & _ & lack). split; [assumption|].
    intros i f range there hot. now destruct (lack i f range there).
  - intros n there. apply (in_map snd) in there. now apply count_occ_not_In in not_delivered.
  - unfold places. rewrite not_held, not_delivered, not_evicted, !Nat.add_0_r.
    induction (lane_count net) as [|l IH]; [reflexivity|]. cbn [on_lanes plus] in *. rewrite IH.
    destruct (lanes_lack l) as ([ordered _] & not_in & lack). unfold on_lane, uncopied.
    rewrite (count_absent _ _ not_in). destruct (current (outs _)) as [f|] eqn:full; [|reflexivity].
    destruct (has _ _); [reflexivity|]. rewrite count_absent; [reflexivity|].
    apply (lack _ _ (conj ordered (le_n _)) full).
Qed.

Theorem exactly_once : forall net start actions last m,
  is_new m start -> run net start actions = Some last -> generated m actions = 1 ->
  places net m last = 1 /\ forall n, In (n, m) (delivered last) -> n = destination m.
Proof.
  intros net start actions last m new ran once. destruct (new_holds net m start new) as [first none].
  destruct (run_conserves net m _ _ _ first ran) as [[_ right] total]. split; [lia|assumption].
Qed.

(* The hypotheses can be met. Node 0 starts with a ghost in OUT and a false acknowledgement of it,
   and node 1 with a husk and a view of another ghost. *)
Module Example.
Definition hello := {| number := 1; destination := 1 |}.
Definition ghost c := Some {| colour_of := c; body := [{| number := 0; destination := 1 |}] |}.
Definition spoilt {A} (view value : A) :=
  {| past := update (fun _ => view) 1 value; now := 1; seen := 0; known := true |}.
Definition net := {| lane_count := 1; sender := fun _ => 0; receiver := fun _ => 1 |}.
Definition start := Build_state
  (fun _ => {| outs := spoilt (ghost 5) (ghost 7); ins := spoilt (Husk 7) (Husk 6) |}) [] [] [].
Definition actions :=
  Generate 0 hello
  :: map (Move 0) [Erase; Put {| colour_of := 8; body := [hello] |}; DropHusk; ReadOut 3 true; Copy; Take]
  ++ [Deliver 1 hello].

Theorem a_message_is_delivered :
  is_new hello start /\ generated hello actions = 1 /\
  option_map delivered (run net start actions) = Some [(1, hello)].
Proof.
  split; [|split; reflexivity]. repeat split; simpl; auto.
  intros i f _. unfold update. destruct (i =? 1); intros [= <-] [same|[]]; discriminate.
Qed.
End Example.
