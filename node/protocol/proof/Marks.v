(* What one step may do to the marks, and to the frames under them. It allows more than the rules do:
   a search may go anywhere, a mark in S or V may freeze at will, and any number of buffers may step
   at once. The definitions run: MarksReferee.v uses them. *)
From Coq Require Import List Arith Bool.
From Snaptree Require Import Model.

Inductive phase := Search | Validate | Confirm | Escort | Frozen.
Inductive role := Root | Via | Free | Close | Loop.
Scheme Equality for phase.
Scheme Equality for role.

(* One node's end of a link. Ports are numbered across the whole network. *)
Definition port := nat.
Inductive buffer := IN (p : port) | OUT (p : port).

(* A token stands for a rank and a nonce. *)
Record label :=
  { token : nat; position : nat; role_of : role; seal : nat; offer : nat; link : port }.
Definition mark := option (phase * label).

(* No snapshot shows a ghost that is too large to send. *)
Inductive output := Blank | Oversize | Full (c : colour).
Definition shown (o : output) := match o with Full c => Some c | _ => None end.

Record snapshot :=
  { its_in : option colour; its_out : option colour; its_in_mark : mark; its_out_mark : mark }.
Record variables :=
  { in_of : input; out_of : output; in_mark : mark; out_mark : mark; view : option snapshot }.
Record world := { vars : port -> variables; ext : node -> option frame }.

Definition snapshot_of (v : variables) :=
  Build_snapshot (in_colour (in_of v)) (shown (out_of v)) (in_mark v) (out_mark v).

(* What the nodes are configured with. The three tests may be any functions. *)
Record setting := {
  owner : port -> node;
  ports : node -> list port;
  in_range : port -> port -> nat -> bool;
  has_own_rank : port -> nat -> bool;
  ends_here : port -> frame -> bool }.

Definition mark_eq : forall a b : mark, {a = b} + {a <> b}.
Proof. repeat decide equality. Defined.
Definition out_eq : forall a b : output, {a = b} + {a <> b}.
Proof. repeat decide equality. Defined.
Definition colour_eq : forall a b : option colour, {a = b} + {a <> b}.
Proof. repeat decide equality. Defined.
Definition same {A} (eq : forall a b : A, {a = b} + {a <> b}) a b := if eq a b then true else false.

Definition port_of (b : buffer) := match b with IN p | OUT p => p end.
Definition is_input (b : buffer) := match b with IN _ => true | OUT _ => false end.
Definition plays (r : role) (l : label) := role_beq (role_of l) r.
Definition leads_on (l : label) := plays Root l || plays Via l.
Definition sealed (s : nat) (l : label) :=
  Build_label (token l) (position l) (role_of l) s (offer l) (link l).
Definition is_in (p : phase) (m : mark) :=
  match m with Some (q, _) => phase_beq q p | None => false end.
(* [m] is in phase [p], under the seal of [l]. *)
Definition under (l : label) (p : phase) (m : mark) :=
  match m with Some (q, k) => phase_beq q p && (seal k =? seal l) | None => false end.
Definition provided (test : label -> bool) (m : mark) : mark :=
  match m with Some (_, l) => if test l then m else None | None => None end.

Definition follows (a b : label) := (token a =? token b) && (position b =? S (position a)).
Definition joins_within (i : port) (a : label) (o : port) (b : label) :=
  leads_on a && follows a b && (link a =? o) && (link b =? i).
Definition joins_across (a b : label) :=
  if plays Root b then plays Close a && (token a =? token b)
  else plays Via a && follows a b && (offer a =? offer b).

Section Terms.
Variables (net : setting) (w : world).

Definition mark_at (b : buffer) :=
  match b with IN p => in_mark (vars w p) | OUT p => out_mark (vars w p) end.
Definition seen_at {A} (part : snapshot -> option A) (p : port) :=
  match view (vars w p) with Some v => part v | None => None end.
Definition has_view (p : port) := if view (vars w p) then true else false.

Definition up (b : buffer) (l : label) :=
  match b with
  | IN p => provided (fun a => joins_across a l) (seen_at its_out_mark p)
  | OUT p => provided (fun a => joins_within (link l) a p l) (mark_at (IN (link l)))
  end.
Definition down (b : buffer) (l : label) :=
  match b with
  | IN p => provided (joins_within p l (link l)) (mark_at (OUT (link l)))
  | OUT p => provided (joins_across l) (seen_at its_in_mark p)
  end.
Definition next (l : label) := provided (fun k => token k =? token l) (mark_at (OUT (link l))).

Definition is_busy (p : port) :=
  match out_of (vars w p) with Full c => negb (has c (seen_at its_in p)) | _ => false end.
Definition is_free (p : port) :=
  match out_of (vars w p) with Oversize => false | _ => negb (is_busy p) end.
Definition is_gone (p : port) (c : colour) := has_view p && negb (has c (seen_at its_out p)).

(* A path runs through an IN that is settled, and an OUT that is busy. *)
Definition has_content (b : buffer) :=
  match b, in_of (vars w (port_of b)) with
  | IN p, Loaded f => is_gone p (colour_of f) && negb (ends_here net p f)
  | IN _, _ => false
  | OUT p, _ => is_busy p
  end.
Definition is_a_root (b : buffer) (l : label) :=
  is_input b && plays Root l && has_own_rank net (port_of b) (token l)
  && (position l =? 0) && (link l =? port_of b).

Definition closes_cycle (l : label) := (plays Root l || plays Loop l) && under l Confirm (next l).
Definition may_break (b : buffer) (l : label) :=
  is_input b && under l Confirm (up b l) && closes_cycle l.
Definition is_holder (m : mark) :=
  match m with Some (Escort, l) => closes_cycle l | _ => false end.
Definition holds_for (o : port) (m : mark) :=
  is_holder m && match m with Some (_, l) => link l =? o | None => false end.
Definition ext_is_held (n : node) := existsb (fun p => is_holder (mark_at (IN p))) (ports net n).
Definition has_holder (o : port) :=
  existsb (fun p => holds_for o (mark_at (IN p))) (ports net (owner net o)).

(* The marks in F that must not freeze. *)
Definition is_sound (b : buffer) (l : label) :=
  let behind := up b l in
  let ahead := down b l in
  (has_content b || negb (is_input b) && under l Escort ahead)
  && (is_a_root b l
      || (plays Via l || negb (is_input b) && plays Close l)
         && (under l Confirm behind || under l Escort (provided (plays Root) behind)))
  && (negb (plays Close l) && under l Validate ahead || under l Confirm ahead || under l Escort ahead).
End Terms.

Section Step.
Variables (net : setting) (w after : world).
(* Whether this step has drawn that value for that buffer. *)
Variable fresh : buffer -> nat -> bool.

(* A search starts, goes on or ends here. *)
Definition begins (b : buffer) (m : mark) :=
  match m with
  | Some (Search, l) =>
      (seal l =? 0) && leads_on l
      && (if is_input b then plays Via l || fresh b (token l) else fresh b (offer l))
  | Some (Validate, l) => negb (leads_on l) && fresh b (seal l)
  | _ => false
  end.

Definition adopts (b : buffer) (l : label) (m : mark) :=
  match down w b l with
  | Some (Validate, d) =>
      plays Via l && same mark_eq m (Some (Validate, sealed (seal d) l))
      || is_a_root net b l && has_content net w b
         && same mark_eq m (Some (Confirm, sealed (seal d) l))
  | _ => false
  end.

Definition has_taken (p : port) :=
  same colour_eq (in_colour (in_of (vars after p))) (seen_at w its_out p).

Definition escorts (b : buffer) (l : label) :=
  under l Escort (down w b l)
  && match b with
     | IN p => has_taken p || has_view w (link l) && negb (is_free w (link l))
     | OUT _ => true
     end.

Definition mark_may_change (b : buffer) :=
  let new := mark_at after b in
  let p := port_of b in
  match mark_at w b with
  | None => same mark_eq new None || begins b new
  | Some (now, l) =>
      let turns phase := same mark_eq new (Some (phase, l)) in
      let goes := same mark_eq new None in
      let is_confirmed := under l Confirm (up w b l) in
      turns now ||
      if in_range net p (link l) (position l) && (owner net (link l) =? owner net p) then
        match now with
        | Search => begins b new || turns Frozen || adopts b l new
        | Validate =>
            turns Frozen
            || plays Free l && turns Escort
            || (plays Via l || plays (if is_input b then Loop else Close) l)
               && is_confirmed && has_view w p && has_content net w b && turns Confirm
        | Confirm =>
            has_view w p
            && ((negb (is_sound net w b l) || may_break w b l) && turns Frozen
                || (if may_break w b l then has_taken p else escorts b l) && turns Escort)
        | Escort =>
            negb (is_confirmed || is_input b && (negb (has_view w p) || closes_cycle w l)) && goes
        | Frozen => (negb (is_input b) || same mark_eq (down w b l) None) && goes
        end
      else goes
  end.

Definition is_escorted (b : buffer) :=
  is_in Confirm (mark_at w b) && is_in Escort (mark_at after b).
Definition drains (p : port) := is_escorted (OUT p) && is_free w p && has_holder net w p.
Definition breaks (p : port) :=
  is_escorted (IN p) && match mark_at w (IN p) with Some (_, l) => may_break w (IN p) l | _ => false end.

Definition is_loaded (i : input) := match i with Loaded _ => true | _ => false end.

(* A colour comes from the viewed OUT, and stays until it is seen to be gone there. Only the escort
   moves a marked frame. *)
Definition in_may_change (p : port) :=
  let old := in_of (vars w p) in
  let new := in_of (vars after p) in
  (same colour_eq (in_colour new) (in_colour old)
   || (has_taken p || same input_eq new Empty)
      && match in_colour old with Some c => is_gone w p c | None => true end)
  && (same input_eq new old || negb (is_loaded old || is_loaded new)
      || same mark_eq (mark_at w (IN p)) None || is_in Escort (mark_at after (IN p))).

Definition may_put (p : port) :=
  match mark_at w (OUT p) with
  | None => true
  | Some (now, l) => phase_beq now Escort && is_escorted (IN (link l)) || drains p
  end.

Definition out_may_change (p : port) :=
  same out_eq (out_of (vars after p)) (out_of (vars w p))
  || negb (is_busy w p)
     && match out_of (vars after p) with
        | Blank => true
        | Oversize => may_put p
        | Full c => may_put p && fresh (OUT p) c
        end.

Definition port_may_change (p : port) :=
  mark_may_change (IN p) && mark_may_change (OUT p) && in_may_change p && out_may_change p.

(* EXT is filled by a break, and emptied by a drain or, if it has no holder, by an eviction. *)
Definition ext_may_change (n : node) :=
  match ext w n, ext after n with
  | None, None => true
  | None, Some f => existsb (fun p => breaks p && same input_eq (in_of (vars w p)) (Loaded f)) (ports net n)
  | Some _, None => existsb drains (ports net n) || negb (ext_is_held net w n)
  | Some f, kept => same held_eq kept (Some f) && negb (existsb drains (ports net n))
  end.

Definition evicts (n : node) (f : frame) :=
  ext w n = Some f /\ ext after n = None /\ existsb drains (ports net n) = false.
End Step.

(* Everything that happens, by the time. The last fault ends at [start]. The states before it are
   arbitrary, and stand for the false views and snapshots that it has left. *)
Record history := {
  config : setting;
  peer : port -> port;
  state_at : nat -> world;
  start : nat;
  (* When the neighbour had the variables that a port has in its view. *)
  view_time : nat -> port -> nat;
  draws : nat -> buffer -> nat -> bool }.

Definition mentions (v : nat) (m : mark) :=
  match m with Some (_, l) => (token l =? v) || (seal l =? v) || (offer l =? v) | None => false end.
Definition occurs (v : nat) (x : variables) :=
  has v (in_colour (in_of x)) || has v (shown (out_of x))
  || mentions v (in_mark x) || mentions v (out_mark x).

Record is_lawful (h : history) := {
  links_pair_ports : forall p, peer h (peer h p) = p /\ peer h p <> p;
  ports_are_listed : forall p n, In p (ports (config h) n) <-> owner (config h) p = n;
  views_were_true : forall t p v, start h <= t -> view (vars (state_at h t) p) = Some v ->
    v = snapshot_of (vars (state_at h (view_time h t p)) (peer h p));
  views_go_forward : forall t p, start h <= t ->
    view_time h t p <= t /\ view_time h t p <= view_time h (S t) p;
  draws_are_fresh : forall t b v, start h <= t -> draws h t b v = true ->
    v <> 0 /\ (forall u p, u <= t -> occurs v (vars (state_at h u) p) = false)
    /\ forall other, draws h t other v = true -> other = b;
  ports_step : forall t p, start h <= t ->
    port_may_change (config h) (state_at h t) (state_at h (S t)) (draws h t) p = true;
  exts_step : forall t n, start h <= t ->
    ext_may_change (config h) (state_at h t) (state_at h (S t)) n = true }.
