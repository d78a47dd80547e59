(* What stays true of the frames on a link, whatever the marks are. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Marks History.

Section Colours.
Context {h : history} (law : is_lawful h).
Notation w := (state_at h).
Notation input t p := (in_of (vars (w t) p)).
Notation output t p := (out_of (vars (w t) p)).

Lemma in_steps t p : start h <= t -> in_may_change (w t) (w (S t)) p = true.
Proof. intros late. pose proof (ports_step h law t p late). unfold port_may_change in *. now open. Qed.

Lemma out_steps t p : start h <= t ->
  out_may_change (config h) (w t) (w (S t)) (draws h t) p = true.
Proof. intros late. pose proof (ports_step h law t p late). unfold port_may_change in *. now open. Qed.

Lemma frame_stays t i p l q k : start h <= t ->
  marked h t (IN i) p l -> marked h (S t) (IN i) q k -> q <> Escort ->
  forall f, input t i = Loaded f <-> input (S t) i = Loaded f.
Proof.
  intros late old new unescorted f. pose proof (in_steps t i late) as step. unfold in_may_change in step.
  apply andb_prop in step as [_ step]. rewrite old, new in step. cases; try easy.
  - now rewrite step.
  - split; intros loaded; now rewrite loaded in *.
  - now destruct q.
Qed.

Lemma colour_has_occurred i c t : start h <= t -> in_colour (input t i) = Some c ->
  exists u p, (u = start h \/ u <= view_time h t i) /\ occurs c (vars (w u) p) = true.
Proof.
  induction 1 as [|t late IH]; intros now.
  - exists (start h), i. unfold occurs. apply has_true in now. rewrite now. auto.
  - pose proof (view_forward law t (S t) i ltac:(lia)) as forward.
    pose proof (in_steps t i late) as step. apply andb_prop in step as [step _].
    unfold has_taken in step. cases.
    + destruct IH as (u & p & earlier & there); [congruence|]. exists u, p. split; [lia|assumption].
    + assert (viewed : seen_at (w t) its_out i = Some c) by congruence.
      rewrite (seen_known law) in viewed by eauto using seen_some. apply has_true in viewed.
      exists (view_time h t i), (peer h i). unfold occurs. simpl in viewed.
      rewrite viewed, orb_true_r. auto.
    + match goal with empty : _ = Empty |- _ => now rewrite empty in now end.
Qed.

(* This needs a view of a time after the start: an older one may be false. *)
Lemma stays_settled i c t u : start h <= t <= u -> start h <= view_time h t i ->
  in_colour (input t i) = Some c -> is_gone (w t) i c = true -> has_view (w u) i = true ->
  is_gone (w u) i c = true.
Proof.
  unfold is_gone. intros times late there [known gone%negb_true_iff%has_false]%andb_prop still_known.
  rewrite still_known. apply negb_true_iff, has_false.
  rewrite (seen_known law) in * by (assumption || lia). simpl in *.
  destruct (colour_has_occurred i c t ltac:(lia) there) as (v & p & earlier & occurred).
  pattern (view_time h u i). apply (along _ _ _ (view_forward law t u i times) gone).
  intros r within other. pose proof (out_steps r (peer h i) ltac:(lia)) as step.
  apply orb_prop in step as [step|step]; open; [congruence|].
  destruct (output (S r) (peer h i)) as [| |d]; try easy. intros [= ->]. open.
  destruct (draws_are_fresh h law r (OUT (peer h i)) c) as (_ & nowhere & _); [lia|assumption|].
  rewrite nowhere in occurred; [easy|lia].
Qed.

(* A copy, or its husk, lasts as long as the original. *)
Lemma copy_stays o c t u : start h <= t <= u -> in_colour (input t (peer h o)) = Some c ->
  (forall r, view_time h t (peer h o) <= r <= u -> output r o = Full c) ->
  in_colour (input u (peer h o)) = Some c.
Proof.
  intros [late later] copied original. pattern u. apply (along _ t u later copied). intros v within kept.
  pose proof (in_steps v (peer h o) ltac:(lia)) as step. apply andb_prop in step as [step _].
  rewrite kept in step. apply orb_prop in step as [step|step]; open; [assumption|exfalso].
  match goal with gone : is_gone _ _ _ = true |- _ =>
    apply andb_prop in gone as [known gone%negb_true_iff%has_false]; apply gone end.
  rewrite (seen_known law), (peer_peer law) by (assumption || lia). simpl. rewrite original; [easy|].
  pose proof (view_forward law t v (peer h o)). pose proof (view_past law v (peer h o)). lia.
Qed.

(* Once the IN has taken the OUT's frame, the OUT is free in every later view, until the next put. *)
Lemma acknowledged o since t u : let r := view_time h t (peer h o) in
  since <= r -> start h <= t -> start h <= u -> t < view_time h u o ->
  has_view (w t) (peer h o) = true -> has_taken (w t) (w (S t)) (peer h o) = true ->
  (forall v, since <= v < u -> output (S v) o = output v o \/ output (S v) o = Blank) ->
  output since o <> Oversize -> has_view (w u) o = true -> is_free (w u) o = true.
Proof.
  intros r earlier late late' seen known taken%same_true no_put fits known'.
  pose proof (view_past law t (peer h o) late). pose proof (view_past law u o late').
  assert (output u o <> Oversize).
  { pattern u. apply (along _ since u ltac:(lia) fits). intros v within. destruct (no_put v within); congruence. }
  unfold is_free, is_busy. destruct (output u o) as [| |c] eqn:full; try easy.
  assert (kept : forall n v, v + n = u -> r <= v -> output v o = Full c).
  { induction n as [|n IH]; intros v sum after; [now replace v with u by lia|].
    specialize (IH (S v) ltac:(lia) ltac:(lia)). destruct (no_put v); [lia|congruence..]. }
  rewrite negb_involutive. apply has_true. rewrite (seen_known law), ?(peer_peer law) in * by assumption.
  simpl in *. apply (copy_stays o c (S t)); [lia| |].
  - rewrite taken. fold r. rewrite (kept (u - r) r); [easy|lia..].
  - intros v within. pose proof (view_forward law t (S t) (peer h o)). apply (kept (u - v)); lia.
Qed.
End Colours.
