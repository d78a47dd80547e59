(* Judges one step of a real node: from its variables before, the model's own [run] must lead to those
   after. The node is number 0, and stands for both ends of each of its lanes. *)
From Coq Require Import List Arith Bool.
From Snaptree Require Import Model.
Import ListNotations.

Record observed_link := {
  in_before : input; in_after : input;
  out_before : option frame; out_after : option frame;
  has_view : bool; viewed_in : input; viewed_out : option frame;
  (* Colours that this OUT has had lately, and that a snapshot under way may thus hold. *)
  used : list colour }.

Record observed := {
  links : list observed_link;
  held_before : list message; held_after : list message;
  now_delivered : list message; now_evicted : list message }.

Definition tape_of {A} (view : A) (later : list A) (is_known : bool) :=
  {| past := fun i => nth i (view :: later) view; now := length later; seen := 0; known := is_known |}.

Definition lanes_of (k : observed_link) :=
  [ {| outs := tape_of (viewed_out k) [] (has_view k); ins := tape_of (in_before k) [] false |};
    {| outs := tape_of (out_before k) [] false;
       ins := tape_of (viewed_in k) (map Husk (used k)) (has_view k) |} ].

(* These two only guess; [run] tests every guard. *)
Definition in_moves (k : observed_link) :=
  let leave := match in_before k with Empty => [] | Husk _ => [DropHusk] | _ => [Take; DropHusk] end in
  if input_eq (in_before k) (in_after k) then [] else
  match in_after k with
  | Empty => leave
  | Loaded _ => leave ++ [Copy]
  | Husk c => if has c (in_colour (in_before k)) then [Take] else leave ++ [Copy; Take]
  end.

Definition out_moves (k : observed_link) :=
  if held_eq (out_before k) (out_after k) then [] else
  (if out_before k then [Erase] else []) ++ match out_after k with Some f => [Put f] | None => [] end.

Definition is_a_run (o : observed) : bool :=
  let numbered := combine (seq 0 (length (links o))) (links o) in
  let all := flat_map lanes_of (links o) in
  let blank := {| outs := tape_of None [] false; ins := tape_of Empty [] false |} in
  let net := {| lane_count := length all; sender := fun _ => 0; receiver := fun _ => 0 |} in
  let start := Build_state (fun l => nth l all blank) (map (pair 0) (held_before o)) [] [] in
  let actions :=
    flat_map (fun '(i, k) => map (Move (2 * i)) (in_moves k)) numbered
    ++ flat_map (fun '(i, k) => map (Move (2 * i + 1)) (out_moves k)) numbered
    ++ map (Deliver 0) (now_delivered o) ++ map (Evict 0) (now_evicted o) in
  match run net start actions with
  | None => false
  | Some s =>
      forallb (fun '(i, k) =>
        if input_eq (current (ins (lanes s (2 * i)))) (in_after k)
        then if held_eq (current (outs (lanes s (2 * i + 1)))) (out_after k) then true else false
        else false) numbered
      && match withdraw_all 0 (held_after o) (held s) with Some [] => true | _ => false end
  end.
