(* Judges one step of a real node by the conditions of Marks.v. The node is number 0. *)
From Coq Require Import List Arith Bool.
From Snaptree Require Import Model Marks.

Record observed_port := {
  before : variables; afterwards : variables;
  is_vacant : bool;
  (* Of the mark and the frame that the IN had before the step. *)
  rank_is_own : bool; frame_ends_here : bool }.

Record observed_node := {
  observed_ports : list observed_port;
  ext_before : option frame; ext_after : option frame;
  max_position : nat;
  (* What the node's generator gave out during the step. *)
  drawn : list nat;
  has_evicted : bool }.

Definition is_a_step (o : observed_node) : bool :=
  let blank := Build_variables Empty Blank None None None in
  let port p := nth p (observed_ports o) (Build_observed_port blank blank true false false) in
  let all := seq 0 (length (observed_ports o)) in
  let net := {|
    owner _ := 0; ports _ := all;
    in_range _ link position := negb (is_vacant (port link)) && (position <=? max_position o);
    has_own_rank p _ := rank_is_own (port p);
    ends_here p _ := frame_ends_here (port p) |} in
  let w := {| vars p := before (port p); ext _ := ext_before o |} in
  let after := {| vars p := afterwards (port p); ext _ := ext_after o |} in
  forallb (port_may_change net w after (fun _ v => existsb (Nat.eqb v) (drawn o))) all
  && ext_may_change net w after 0
  && implb (has_evicted o) (same held_eq (ext_after o) None && negb (existsb (drains net w after) all)).
