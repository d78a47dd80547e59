(* The two referees as OCaml, for referee.ml. *)
From Coq Require Import Extraction ExtrOcamlBasic.
From Snaptree Require Referee MarksReferee.

Extraction "judge.ml" Referee.is_a_run MarksReferee.is_a_step.
