(* Reads the lines of node/sim/src/world/steps, and exits with 1 at the first that is refused. *)
open Judge

let words = ref []

let int () =
  let word = List.hd !words in
  words := List.tl !words;
  int_of_string word

let rec unary n = if n = 0 then O else S (unary (n - 1))
let nat () = unary (int ())
let bool () = int () = 1
let option item = if bool () then Some (item ()) else None
let one_of items = List.nth items (int ())
let rec times n item = if n = 0 then [] else let first = item () in first :: times (n - 1) item
let list item = times (int ()) item

let step_of_frames () =
  let message () = let number = nat () in { number; destination = nat () } in
  let frame () = let colour_of = nat () in { colour_of; body = list message } in
  let input () = match int () with 0 -> Empty | 1 -> Husk (nat ()) | _ -> Loaded (frame ()) in
  let link () =
    let in_before = input () in
    let in_after = input () in
    let out_before = option frame in
    let out_after = option frame in
    let has_view = bool () in
    let viewed_in = input () in
    let viewed_out = option frame in
    { in_before; in_after; out_before; out_after; has_view; viewed_in; viewed_out; used = list nat } in
  let links = list link in
  let held_before = list message in
  let held_after = list message in
  let now_delivered = list message in
  { links; held_before; held_after; now_delivered; now_evicted = list message }

let step_of_marks () =
  let frame () = let colour_of = nat () in { colour_of; body = [{ number = nat (); destination = O }] } in
  let mark () =
    let phase = one_of [Search; Validate; Confirm; Escort; Frozen] in
    let token = nat () in
    let position = nat () in
    let role_of = one_of [Root; Via; Free; Close; Loop] in
    let seal = nat () in
    let offer = nat () in
    (phase, { token; position; role_of; seal; offer; link = nat () }) in
  let snapshot () =
    let its_in = option nat in
    let its_out = option nat in
    let its_in_mark = option mark in
    { its_in; its_out; its_in_mark; its_out_mark = option mark } in
  let variables () =
    let in_of = if not (bool ()) then Empty else if bool () then Loaded (frame ()) else Husk (nat ()) in
    let out_of = if not (bool ()) then Blank else if bool () then Full (nat ()) else Oversize in
    let in_mark = option mark in
    let out_mark = option mark in
    { in_of; out_of; in_mark; out_mark; view = option snapshot } in
  let port () =
    let before = variables () in
    let afterwards = variables () in
    let is_vacant = bool () in
    let rank_is_own = bool () in
    { before; afterwards; is_vacant; rank_is_own; frame_ends_here = bool () } in
  let observed_ports = list port in
  let ext_before = option frame in
  let ext_after = option frame in
  let max_position = nat () in
  let drawn = list nat in
  { observed_ports; ext_before; ext_after; max_position; drawn; has_evicted = bool () }

let steps, breaks, evictions = ref 0, ref 0, ref 0

let is_accepted line =
  match String.split_on_char ' ' line with
  | "frames" :: rest -> words := rest; incr steps; is_a_run (step_of_frames ())
  | "marks" :: rest ->
      words := rest;
      let step = step_of_marks () in
      if step.ext_before = None && step.ext_after <> None then incr breaks;
      if step.has_evicted then incr evictions;
      is_a_step step
  | _ -> false

let rec judge () =
  match input_line stdin with
  | line when is_accepted line -> judge ()
  | line -> Printf.printf "refused: %s\n" line; exit 1
  | exception End_of_file ->
      Printf.printf "%d steps are transitions of both models; %d break a cycle and %d evict\n"
        !steps !breaks !evictions;
      if !breaks = 0 || !evictions = 0 then exit 2

let () = judge ()
