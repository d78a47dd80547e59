(* A lawful history, to show that there is one. Node 0 evicts a ghost. Then a frame that reaches it
   after the start goes through EXT, to break a ring of four buffers. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Marks History Ghosts.
Import ListNotations.

Definition frame_of c := {| colour_of := c; body := [{| number := c; destination := 2 |}] |}.
Definition blank := Build_variables Empty Blank None None None.

(* Node 0 has port 0, node 1 has port 1, and their views are always true. *)
Definition edit := variables * variables * option frame -> variables * variables * option frame.
Definition at_port p (change : variables -> variables) : edit :=
  fun '(a, b, e) => if p =? 0 then (change a, b, e) else (a, change b, e).
Definition set_ext e : edit := fun '(a, b, _) => (a, b, e).
Definition copy p c := at_port p (fun v => Build_variables (Loaded (frame_of c)) (out_of v) (in_mark v) (out_mark v) None).
Definition put p c := at_port p (fun v => Build_variables (in_of v) (Full c) (in_mark v) (out_mark v) None).
Definition set_mark b m := at_port (port_of b) (fun v =>
  Build_variables (in_of v) (out_of v) (if is_input b then m else in_mark v) (if is_input b then out_mark v else m) None).

(* The step at time t draws 100 + t. *)
Definition label_at b s :=
  match b with
  | IN 0 => Build_label 103 0 Root s 0 0
  | OUT 0 => Build_label 103 1 Via s 104 0
  | IN _ => Build_label 103 2 Via s 104 1
  | OUT _ => Build_label 103 3 Close s 0 1
  end.
Definition search b := set_mark b (Some (Search, label_at b 0)).
Definition turn b p := set_mark b (Some (p, label_at b 106)).
Definition script : list (list edit) :=
  [ [set_ext None]; [copy 0 2]; [put 1 102];
    [search (IN 0)]; [search (OUT 0)]; [search (IN 1)];
    [turn (OUT 1) Validate]; [turn (IN 1) Validate]; [turn (OUT 0) Validate];
    [turn (IN 0) Confirm]; [turn (OUT 0) Confirm]; [turn (IN 1) Confirm]; [turn (OUT 1) Confirm];
    [turn (IN 0) Escort; copy 0 102; set_ext (Some (frame_of 2))];
    [turn (OUT 1) Escort];
    [turn (IN 1) Escort; copy 1 1; put 1 115];
    [turn (OUT 0) Escort; put 0 116; set_ext None] ].
Definition drawn t b v :=
  match t, b with
  | (2 | 6 | 15), OUT 1 | 3, IN 0 | (4 | 16), OUT 0 => v =? 100 + t
  | _, _ => false
  end.

Fixpoint play (steps : list (list edit)) t s :=
  match steps with
  | [] => s
  | step :: rest => match t with 0 => s | S k => play rest k (fold_left (fun s e => e s) step s) end
  end.
Definition seeing other v := Build_variables (in_of v) (out_of v) (in_mark v) (out_mark v) (Some (snapshot_of other)).
Definition world_at t :=
  let '(a, b, e) := play script t
    (Build_variables Empty (Full 1) None None None,
     Build_variables (Loaded (frame_of 3)) (Full 2) None None None, Some (frame_of 4)) in
  {| vars p := match p with 0 => seeing b a | 1 => seeing a b | _ => blank end;
     ext n := match n with 0 => e | _ => None end |}.

Fixpoint twin p := match p with 0 => 1 | 1 => 0 | S (S q) => S (S (twin q)) end.
Definition ring := {|
  config := Build_setting (fun p => p) (fun n => [n]) (fun _ _ _ => true) (fun _ _ => true) (fun _ _ => false);
  peer := twin; state_at := world_at; start := 0; view_time t _ := t; draws := drawn |}.

Fixpoint twins p : twin (twin p) = p /\ twin p <> p.
Proof. destruct p as [|[|q]]; [clear twins; easy..|]. destruct (twins q). clear twins. simpl. lia. Qed.

Ltac each_time t := do 17 (try destruct t as [|t]).

Lemma ring_is_lawful : is_lawful ring.
Proof.
  split; cbn [ring config peer state_at start view_time draws].
  - apply twins.
  - simpl. intuition.
  - intros t p v _. unfold world_at. destruct (play _ _ _) as [[a b] e]. destruct p as [|[|p]]; now intros [= <-].
  - lia.
  - intros t b v _ drew.
    assert (t < 17 /\ v = 100 + t) as [early ->].
    { each_time t; try discriminate; destruct b as [[|[|]]|[|[|]]]; try discriminate;
        apply Nat.eqb_eq in drew; lia. }
    split; [lia|]. split.
    + intros u p earlier.
      assert (all : forallb (fun t => forallb (fun u => forallb (fun p =>
        negb (occurs (100 + t) (vars (world_at u) p))) [0; 1]) (seq 0 (S t))) (seq 0 17) = true) by now vm_compute.
      rewrite forallb_forall in all. specialize (all t (proj2 (in_seq 17 0 t) (conj (Nat.le_0_l t) early))).
      rewrite forallb_forall in all. assert (listed : In u (seq 0 (S t))) by (apply in_seq; lia).
      specialize (all u listed). cbn [forallb] in all. open. destruct p as [|[|p]]; [assumption..|].
      unfold world_at. now destruct (play _ _ _) as [[? ?] ?].
    + intros other. each_time t; try discriminate;
        destruct b as [[|[|]]|[|[|]]]; try discriminate; destruct other as [[|[|]]|[|[|]]]; easy.
  - intros t p _. each_time t; destruct p as [|[|p]]; now vm_compute.
  - intros t n _. each_time t; destruct n as [|n]; now vm_compute.
Qed.

Theorem a_ghost_is_evicted_and_a_new_frame_is_not :
  is_lawful ring /\ evicts (config ring) (world_at 0) (world_at 1) 0 (frame_of 4) /\
  ext (world_at 14) 0 = Some (frame_of 2) /\ ~ was_left_by_the_fault ring 0 (frame_of 2).
Proof.
  split; [exact ring_is_lawful|]. repeat split. intros [old|(p & here & old)]; [discriminate|].
  simpl in here. subst p. discriminate.
Qed.
