(* What a buffer reads of the buffers before and after it, and how its mark can change. *)
From Coq Require Import List Arith Bool Lia.
From Snaptree Require Import Model Lane Marks.

Arguments mark_at : simpl never.

Lemma same_true A eq (a b : A) : same eq a b = true <-> a = b.
Proof. unfold same. destruct (eq a b); split; congruence. Qed.

Lemma plays_true r l : plays r l = true <-> role_of l = r.
Proof. unfold plays. destruct (role_of l), r; simpl; split; congruence. Qed.

Lemma has_true c o : has c o = true <-> o = Some c.
Proof. symmetry. apply reflect_iff, has_spec. Qed.

Lemma has_false c o : has c o = false <-> o <> Some c.
Proof. now rewrite <- has_true, not_true_iff_false. Qed.

Lemma under_true l p m : under l p m = true <-> exists k, m = Some (p, k) /\ seal k = seal l.
Proof.
  split.
  - destruct m as [[q k]|]; [simpl|easy]. intros [->%internal_phase_dec_bl ?%Nat.eqb_eq]%andb_prop. eauto.
  - intros (k & -> & equal). simpl. rewrite equal, Nat.eqb_refl. now destruct p.
Qed.

Lemma is_in_true p m : is_in p m = true <-> exists l, m = Some (p, l).
Proof.
  split; [|intros [l ->]; now destruct p].
  destruct m as [[q l]|]; [|easy]. intros ->%internal_phase_dec_bl. eauto.
Qed.

Lemma provided_some test m p l : provided test m = Some (p, l) <-> m = Some (p, l) /\ test l = true.
Proof.
  destruct m as [[q k]|]; simpl; [destruct (test k) eqn:passes|]; intuition congruence.
Qed.

(* Takes boolean hypotheses apart. *)
Ltac open := repeat match goal with
  | H : _ /\ _ |- _ => destruct H
  | H : _ && _ = true |- _ => apply andb_prop in H
  | H : _ || _ = false |- _ => apply orb_false_elim in H
  | H : negb _ = true |- _ => apply negb_true_iff in H
  | H : negb _ = false |- _ => apply negb_false_iff in H
  | H : same _ _ _ = true |- _ => apply same_true in H
  | H : plays _ _ = true |- _ => apply plays_true in H
  | H : (_ =? _) = true |- _ => apply Nat.eqb_eq in H
  end.
Ltac cases := open; repeat (match goal with H : _ || _ = true |- _ => apply orb_prop in H as [H|H] end; open).

Lemma leads_on_true l : leads_on l = true <-> role_of l = Root \/ role_of l = Via.
Proof. unfold leads_on. now rewrite orb_true_iff, !plays_true. Qed.

Lemma root_shape net b l :
  is_a_root net b l = true -> b = IN (link l) /\ role_of l = Root /\ position l = 0.
Proof. unfold is_a_root. intros. open. destruct b; simpl in *; [auto|easy]. Qed.

Lemma along (P : nat -> Prop) a b :
  a <= b -> P a -> (forall t, a <= t < b -> P t -> P (S t)) -> P b.
Proof. induction 1; intros first step; [assumption|]. apply step; [lia|]. apply IHle; auto. intros. apply step; auto; lia. Qed.

Definition marked (h : history) t b p l := mark_at (state_at h t) b = Some (p, l).
Definition up_time (h : history) t b := match b with IN p => view_time h t p | OUT _ => t end.
Definition down_time (h : history) t b := match b with IN _ => t | OUT p => view_time h t p end.

Definition adjacent (h : history) (a : buffer) (k : label) (b : buffer) (l : label) :=
  match a, b with
  | IN i, OUT o => joins_within i k o l = true
  | OUT o, IN i => i = peer h o /\ joins_across k l = true
  | _, _ => False
  end.

Definition is_valid (h : history) b l :=
  in_range (config h) (port_of b) (link l) (position l)
  && (owner (config h) (link l) =? owner (config h) (port_of b)).

(* [mark_may_change], case by case. *)
Inductive change (h : history) (t : nat) (b : buffer) : mark -> mark -> Prop :=
| Stays m : change h t b m m
| Dropped p l : is_valid h b l = false -> change h t b (Some (p, l)) None
| Searches m l : m = None \/ is_in Search m = true -> seal l = 0 -> leads_on l = true ->
    (if is_input b then role_of l = Via \/ draws h t b (token l) = true
     else draws h t b (offer l) = true) ->
    change h t b m (Some (Search, l))
| Ends m l : m = None \/ is_in Search m = true -> leads_on l = false ->
    draws h t b (seal l) = true -> change h t b m (Some (Validate, l))
| Adopts l d p : is_valid h b l = true -> down (state_at h t) b l = Some (Validate, d) ->
    (p = Validate /\ role_of l = Via \/
     p = Confirm /\ is_a_root (config h) b l = true /\ has_content (config h) (state_at h t) b = true) ->
    change h t b (Some (Search, l)) (Some (p, sealed (seal d) l))
| Freezes p l :
    p = Search \/ p = Validate \/
    p = Confirm /\ has_view (state_at h t) (port_of b) = true /\
      (is_sound (config h) (state_at h t) b l = false \/ may_break (state_at h t) b l = true) ->
    change h t b (Some (p, l)) (Some (Frozen, l))
| Frees l : role_of l = Free -> change h t b (Some (Validate, l)) (Some (Escort, l))
| Confirms l : is_valid h b l = true ->
    role_of l = Via \/ role_of l = (if is_input b then Loop else Close) ->
    under l Confirm (up (state_at h t) b l) = true -> has_view (state_at h t) (port_of b) = true ->
    has_content (config h) (state_at h t) b = true ->
    change h t b (Some (Validate, l)) (Some (Confirm, l))
| Breaks l : may_break (state_at h t) b l = true ->
    has_taken (state_at h t) (state_at h (S t)) (port_of b) = true ->
    change h t b (Some (Confirm, l)) (Some (Escort, l))
| Escorts l : has_view (state_at h t) (port_of b) = true ->
    escorts (state_at h t) (state_at h (S t)) b l = true ->
    change h t b (Some (Confirm, l)) (Some (Escort, l))
| Cleans l : under l Confirm (up (state_at h t) b l) = false ->
    (is_input b = true ->
     has_view (state_at h t) (port_of b) = true /\ closes_cycle (state_at h t) l = false) ->
    change h t b (Some (Escort, l)) None
| Thaws l : (is_input b = true -> down (state_at h t) b l = None) ->
    change h t b (Some (Frozen, l)) None.

Section Reading.
Context {h : history} (law : is_lawful h).
Notation w := (state_at h).

Lemma begins_change t b old new :
  old = None \/ is_in Search old = true -> begins (draws h t) b new = true -> change h t b old new.
Proof.
  intros weak begun. destruct new as [[[] l]|]; try easy; simpl in begun; open.
  - apply Searches; auto. destruct (is_input b); cases; auto.
  - now apply Ends.
Qed.

Lemma changes t b : start h <= t -> change h t b (mark_at (w t) b) (mark_at (w (S t)) b).
Proof.
  intros late. pose proof (ports_step h law t (port_of b) late) as step.
  assert (may : mark_may_change (config h) (w t) (w (S t)) (draws h t) b = true)
    by (unfold port_may_change in step; open; now destruct b).
  clear step. unfold mark_may_change in may. cbv zeta in may.
  destruct (mark_at (w t) b) as [[p l]|]; generalize dependent (mark_at (w (S t)) b); intros new may.
  2: { cases; [subst; constructor | apply begins_change; auto]. }
  apply orb_prop in may as [may|may]; [open; subst; constructor|].
  fold (is_valid h b l) in may. destruct (is_valid h b l) eqn:valid; [|open; subst; now constructor].
  destruct p.
  - cases; [apply begins_change; auto | subst; constructor; auto |].
    unfold adopts in may. destruct (down (w t) b l) as [[[] d]|] eqn:ahead; try easy.
    cases; subst; apply Adopts; auto.
  - cases; subst; constructor; auto.
  - cases; subst; [apply Freezes; auto 7 ..|].
    destruct (may_break (w t) b l) eqn:?; [now apply Breaks | now apply Escorts].
  - open. subst. apply Cleans; [assumption|]. intros input. rewrite input in *. simpl in *. now open.
  - cases; subst; apply Thaws; congruence.
Qed.

Lemma leaves t b p l : start h <= t -> marked h t b p l ->
  change h t b (Some (p, l)) (mark_at (w (S t)) b).
Proof. intros late <-. now apply changes. Qed.

Lemma comes t b p l : start h <= t -> marked h (S t) b p l ->
  change h t b (mark_at (w t) b) (Some (p, l)).
Proof. intros late <-. now apply changes. Qed.

Lemma turns t b p l q k : start h <= t -> marked h t b p l -> marked h (S t) b q k ->
  change h t b (Some (p, l)) (Some (q, k)).
Proof. intros late <- <-. now apply changes. Qed.

Lemma view_past t p : start h <= t -> view_time h t p <= t.
Proof. intros late. apply (views_go_forward h law t p late). Qed.

Lemma view_forward t u p : start h <= t <= u -> view_time h t p <= view_time h u p.
Proof.
  intros [late later]. pattern u. apply (along _ t u later); [lia|]. intros v within.
  pose proof (views_go_forward h law v p). lia.
Qed.

Lemma up_past t b : start h <= t -> up_time h t b <= t.
Proof. destruct b; simpl; auto using view_past. Qed.
Lemma down_past t b : start h <= t -> down_time h t b <= t.
Proof. destruct b; simpl; auto using view_past. Qed.
Lemma up_forward t u b : start h <= t <= u -> up_time h t b <= up_time h u b.
Proof. destruct b; simpl; [apply view_forward | easy]. Qed.
Lemma down_forward t u b : start h <= t <= u -> down_time h t b <= down_time h u b.
Proof. destruct b; simpl; [easy | apply view_forward]. Qed.

Lemma peer_peer p : peer h (peer h p) = p.
Proof. apply (links_pair_ports h law). Qed.

Lemma seen_known A (part : snapshot -> option A) t p : start h <= t -> has_view (w t) p = true ->
  seen_at (w t) part p = part (snapshot_of (vars (w (view_time h t p)) (peer h p))).
Proof.
  unfold has_view, seen_at. intros late. destruct (view _) eqn:viewed; [|easy].
  now rewrite (views_were_true h law _ _ _ late viewed).
Qed.

Lemma seen_some A (part : snapshot -> option A) t p x :
  seen_at (w t) part p = Some x -> has_view (w t) p = true.
Proof. unfold has_view, seen_at. now destruct (view _). Qed.

Lemma up_read t b l p k : start h <= t -> up (w t) b l = Some (p, k) ->
  exists a, marked h (up_time h t b) a p k /\ adjacent h a k b l.
Proof.
  intros late. destruct b as [i|o]; intros [there joins]%provided_some.
  - exists (OUT (peer h i)). simpl. rewrite peer_peer.
    now rewrite seen_known in there by eauto using seen_some.
  - now exists (IN (link l)).
Qed.

Lemma down_read t a k p l : start h <= t -> down (w t) a k = Some (p, l) ->
  exists b, marked h (down_time h t a) b p l /\ adjacent h a k b l.
Proof.
  intros late. destruct a as [i|o]; intros [there joins]%provided_some.
  - now exists (OUT (link k)).
  - exists (IN (peer h o)). now rewrite seen_known in there by eauto using seen_some.
Qed.

Lemma within_links i k o l : adjacent h (IN i) k (OUT o) l -> link k = o /\ link l = i.
Proof. simpl. unfold joins_within. intros. now open. Qed.

Lemma reads_up t a k b l p : start h <= t -> (is_input b = true -> has_view (w t) (port_of b) = true) ->
  adjacent h a k b l -> marked h (up_time h t b) a p k -> up (w t) b l = Some (p, k).
Proof.
  intros late known joins there. destruct a as [i|o], b as [j|q]; try easy; apply provided_some.
  - destruct (within_links _ _ _ _ joins) as [_ ->]. auto.
  - destruct joins as [-> joins]. rewrite seen_known, peer_peer by auto. auto.
Qed.

Lemma reads_down t a k b l p : start h <= t -> (is_input a = false -> has_view (w t) (port_of a) = true) ->
  adjacent h a k b l -> marked h (down_time h t a) b p l -> down (w t) a k = Some (p, l).
Proof.
  intros late known joins there. destruct a as [i|o], b as [j|q]; try easy; apply provided_some.
  - destruct (within_links _ _ _ _ joins) as [-> _]. auto.
  - destruct joins as [-> joins]. rewrite seen_known by auto. auto.
Qed.

Lemma adjacent_labels a k b l : adjacent h a k b l ->
  token k = token l /\
  (leads_on k = true /\ position l = S (position k) \/ role_of k = Close /\ role_of l = Root).
Proof.
  destruct a, b; simpl; try easy; unfold joins_within, joins_across, follows; intros; open; [auto|].
  destruct (plays Root l) eqn:root; open; rewrite leads_on_true; auto.
Qed.

Lemma adjacent_follows a k b l : adjacent h a k b l -> leads_on k = true \/ role_of l <> Root ->
  leads_on k = true /\ position l = S (position k).
Proof. intros [_ [|[]]]%adjacent_labels; [easy|]. rewrite leads_on_true. intuition congruence. Qed.

Lemma adjacent_before a k a' k' b l : adjacent h a k b l -> adjacent h a' k' b l -> a = a'.
Proof.
  destruct a, a', b; try easy.
  - intros [_ <-]%within_links [_ <-]%within_links. reflexivity.
  - intros [-> _] [equal%(f_equal (peer h)) _]. rewrite !peer_peer in equal. congruence.
Qed.

Lemma adjacent_after a k b l b' l' : adjacent h a k b l -> adjacent h a k b' l' -> b = b'.
Proof.
  destruct a, b, b'; try easy.
  - intros [<- _]%within_links [<- _]%within_links. reflexivity.
  - now intros [-> _] [-> _].
Qed.

Lemma fresh_mark t b v u a p l : start h <= t -> draws h t b v = true -> u <= t -> marked h u a p l ->
  token l <> v /\ seal l <> v /\ offer l <> v.
Proof.
  intros late drawn earlier there.
  destruct (draws_are_fresh h law t b v late drawn) as (_ & nowhere & _).
  specialize (nowhere u (port_of a) earlier). unfold occurs in nowhere. open.
  assert (absent : mentions v (mark_at (w u) a) = false) by now destruct a.
  rewrite there in absent. simpl in absent. open. now rewrite <- !Nat.eqb_neq.
Qed.

End Reading.
