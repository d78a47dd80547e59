(* Reads the lines of node/sim/src/world/steps.rs, and exits with 1 at the first that is no run. *)
open Judge

let observed line =
  let words = ref (String.split_on_char ' ' line) in
  let int () =
    let word = List.hd !words in
    words := List.tl !words;
    int_of_string word in
  let rec unary n = if n = 0 then O else S (unary (n - 1)) in
  let nat () = unary (int ()) in
  let rec times n item = if n = 0 then [] else let first = item () in first :: times (n - 1) item in
  let list item = times (int ()) item in
  let message () = let number = nat () in { number; destination = nat () } in
  let frame () = let colour_of = nat () in { colour_of; body = list message } in
  let input () = match int () with 0 -> Empty | 1 -> Husk (nat ()) | _ -> Loaded (frame ()) in
  let output () = if int () = 0 then None else Some (frame ()) in
  let link () =
    let in_before = input () in
    let in_after = input () in
    let out_before = output () in
    let out_after = output () in
    let has_view = int () = 1 in
    let viewed_in = input () in
    let viewed_out = output () in
    { in_before; in_after; out_before; out_after; has_view; viewed_in; viewed_out; used = list nat } in
  let links = list link in
  let held_before = list message in
  let held_after = list message in
  let now_delivered = list message in
  { links; held_before; held_after; now_delivered; now_evicted = list message }

let rec judge count =
  match input_line stdin with
  | line when is_a_run (observed line) -> judge (count + 1)
  | line -> Printf.printf "not a transition of the proof: %s\n" line; exit 1
  | exception End_of_file when count = 0 -> print_endline "no step was read"; exit 2
  | exception End_of_file -> Printf.printf "%d steps are transitions of the proof\n" count

let () = judge 0
