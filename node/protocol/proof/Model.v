(* The moves of frames, on any network. Marks, routes, parking and the fair pointers only choose
   among these moves, so here every choice is allowed. The definitions run: Referee.v uses them. *)
From Coq Require Import List Arith Bool.
Import ListNotations.

Definition node := nat.
Definition colour := nat.
Record message := { number : nat; destination : node }.
Record frame := { colour_of : colour; body : list message }.
Inductive input := Empty | Husk (c : colour) | Loaded (f : frame).

Definition message_eq : forall a b : message, {a = b} + {a <> b}.
Proof. repeat decide equality. Defined.

Definition input_eq : forall a b : input, {a = b} + {a <> b}.
Proof. repeat decide equality. Defined.
Definition held_eq : forall a b : option frame, {a = b} + {a <> b}.
Proof. repeat decide equality. Defined.

Definition out_colour (o : option frame) := option_map colour_of o.
Definition in_colour (i : input) :=
  match i with Empty => None | Husk c => Some c | Loaded f => Some (colour_of f) end.
Definition has (c : colour) (o : option colour) :=
  match o with Some d => d =? c | None => false end.

(* A buffer, with all the values that it has had. The neighbour's view is the one at [seen], and any
   later one may be in a snapshot under way. At the start they are arbitrary. *)
Record tape A := { past : nat -> A; now : nat; seen : nat; known : bool }.
Arguments past {A}. Arguments now {A}. Arguments seen {A}. Arguments known {A}.

Definition update {A} (f : nat -> A) i v := fun j => if j =? i then v else f j.
Definition current {A} (t : tape A) := past t (now t).
Definition viewed {A} (t : tape A) := past t (seen t).
Definition readable {A} (t : tape A) i := seen t <= i <= now t.
Definition write {A} (t : tape A) v :=
  {| past := update (past t) (S (now t)) v; now := S (now t); seen := seen t; known := known t |}.
Definition look {A} (t : tape A) i is_known :=
  {| past := past t; now := now t; seen := i; known := is_known |}.
Definition can_read {A} (t : tape A) i := (seen t <=? i) && (i <=? now t).
Definition lacks {A} (t : tape A) (of : A -> option colour) c :=
  forallb (fun i => negb (has c (of (past t i)))) (seq (seen t) (S (now t) - seen t)).

(* One direction of a link: the sender's OUT and the receiver's IN. *)
Record lane := { outs : tape (option frame); ins : tape input }.

Inductive move :=
| Put (f : frame)
| Erase
| Copy
| Take
| DropHusk
(* A snapshot arrives. With [false] the view is lost, as by a restart or by forgetting a link. *)
| ReadOut (i : nat) (is_known : bool)
| ReadIn (i : nat) (is_known : bool).

Definition when {A} (guard : bool) (result : A) := if guard then Some result else None.

(* The lane afterwards, if the move's guard holds. *)
Definition shift (l : lane) (m : move) : option lane :=
  let O := outs l in
  let I := ins l in
  let set_out v := {| outs := write O v; ins := I |} in
  let set_in v := {| outs := O; ins := write I v |} in
  match m with
  | Put f =>
      match current O with
      | None => when (lacks O out_colour (colour_of f) && lacks I in_colour (colour_of f))
                     (set_out (Some f))
      | Some _ => None
      end
  | Erase =>
      match current O with
      | Some f => when (known I && has (colour_of f) (in_colour (viewed I))) (set_out None)
      | None => None
      end
  | Copy =>
      match current I, viewed O with
      | Empty, Some f => when (known O) (set_in (Loaded f))
      | _, _ => None
      end
  | Take => match current I with Loaded f => Some (set_in (Husk (colour_of f))) | _ => None end
  | DropHusk =>
      match current I with
      | Husk c => when (known O && negb (has c (out_colour (viewed O)))) (set_in Empty)
      | _ => None
      end
  | ReadOut i k => when (can_read O i) {| outs := look O i k; ins := I |}
  | ReadIn i k => when (can_read I i) {| outs := O; ins := look I i k |}
  end.

Definition loaded (i : input) := match i with Loaded f => body f | _ => [] end.
Definition put_by (m : move) := match m with Put f => body f | _ => [] end.
Definition taken_by (l : lane) (m : move) :=
  match m with Take => loaded (current (ins l)) | _ => [] end.

Record network := { lane_count : nat; sender : nat -> node; receiver : nat -> node }.

(* [held] is what nodes have outside their INs and OUTs: in the outbox, parking or EXT. *)
Record state := {
  lanes : nat -> lane;
  held : list (node * message);
  delivered : list (node * message);
  evicted : list (node * message) }.

Inductive action :=
| Generate (n : node) (m : message)
| Deliver (n : node) (m : message)
| Evict (n : node) (m : message)
| Move (l : nat) (m : move).

Fixpoint withdraw (n : node) (m : message) (from : list (node * message)) :=
  match from with
  | [] => None
  | (k, x) :: rest =>
      if (k =? n) && (if message_eq x m then true else false) then Some rest
      else option_map (cons (k, x)) (withdraw n m rest)
  end.

Fixpoint withdraw_all (n : node) (ms : list message) (from : list (node * message)) :=
  match ms with
  | [] => Some from
  | m :: rest => match withdraw n m from with Some h => withdraw_all n rest h | None => None end
  end.

Definition step (net : network) (s : state) (a : action) : option state :=
  match a with
  | Generate n m => Some (Build_state (lanes s) ((n, m) :: held s) (delivered s) (evicted s))
  | Deliver n m =>
      match withdraw n m (held s) with
      | Some h => when (destination m =? n)
                       (Build_state (lanes s) h ((n, m) :: delivered s) (evicted s))
      | None => None
      end
  | Evict n m =>
      match withdraw n m (held s) with
      | Some h => Some (Build_state (lanes s) h (delivered s) ((n, m) :: evicted s))
      | None => None
      end
  | Move l m =>
      match shift (lanes s l) m, withdraw_all (sender net l) (put_by m) (held s) with
      | Some after, Some h =>
          let taken := map (pair (receiver net l)) (taken_by (lanes s l) m) in
          when (l <? lane_count net)
               (Build_state (update (lanes s) l after) (taken ++ h) (delivered s) (evicted s))
      | _, _ => None
      end
  end.

Fixpoint run (net : network) (s : state) (actions : list action) : option state :=
  match actions with
  | [] => Some s
  | a :: rest => match step net s a with Some next => run net next rest | None => None end
  end.
