//! Snapshots over connections that come and go, such that a view never goes back in time.
//!
//! The child abandons its old connection before it dials, and sends nothing but its greeting until
//! the parent answers. The parent answers once its [`Gate`] has retired the old connection. Each
//! side then opens a new [`Session`], whose first update is its whole present state.

use crate::{Advert, Colour, Frame, NodeSet, View};

/// Names one connection of one link.
pub type ConnectionId = u64;

/// Keeps at most one connection of a link live.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Gate {
    /// The live connection, and the id of the process at its far end.
    live: Option<(ConnectionId, u64)>,
    opened: u64,
}

impl Gate {
    /// Opens a connection from `process` and retires the one before it. `None` while another
    /// process holds the link: twins would each take a copy of a frame.
    pub fn admit(&mut self, process: u64) -> Option<ConnectionId> {
        if self.live.is_some_and(|(_, holder)| holder != process) {
            return None;
        }
        self.opened = self.opened.wrapping_add(1);
        self.live = Some((self.opened, process));
        Some(self.opened)
    }

    /// Whatever arrives on any other connection must be ignored.
    pub fn live(&self) -> Option<ConnectionId> {
        self.live.map(|(connection, _)| connection)
    }

    /// Says whether `connection` was the live one.
    pub fn close(&mut self, connection: ConnectionId) -> bool {
        self.live.take_if(|(live, _)| *live == connection).is_some()
    }
}

/// A snapshot as it travels, without what this connection has already carried.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Update {
    pub view: View,
    /// If not, only the colour of `view.output` means anything.
    pub has_body: bool,
    pub reachable: Option<NodeSet>,
    pub full: Option<NodeSet>,
    pub advert_digest: u64,
}

/// An advert, as its difference from the last on that connection. A join then costs one name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AdvertChanges {
    pub gained: Advert,
    pub lost: Advert,
}

/// The two ends disagree on what has been sent, as only a fault can make them. Reconnect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OutOfStep {
    #[error("a snapshot names a frame whose body never came")]
    MissingBody,
    #[error("a snapshot's digest does not match the routes that were advertised")]
    WrongDigest,
}

/// What one connection has carried, each way. A fault may set any of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Session {
    /// The last view sent, without its body.
    pub sent_view: Option<View>,
    pub sent_advert: Advert,
    pub received_frame: Option<Frame>,
    pub received_advert: Advert,
}

impl Session {
    /// Whether the neighbour should hear of `own` now. `theirs` is its last snapshot.
    ///
    /// Two changes can wait for the next snapshot or heartbeat, since no rule waits for them: a
    /// dropped husk, and the erasure of a frame of which the neighbour keeps only a husk. That
    /// halves the snapshots that a lone frame costs.
    pub fn has_news(&self, own: &View, advert: &Advert, theirs: Option<&View>) -> bool {
        let Some(sent) = &self.sent_view else {
            return true;
        };
        let (their_husk, their_out) = theirs.map_or((None, None), |view| {
            (
                view.in_colour.filter(|_| view.in_is_husk),
                view.out_colour(),
            )
        });
        let is_news = |now: Option<Colour>, before: Option<Colour>, can_wait: bool| {
            now != before && !(now.is_none() && can_wait)
        };
        is_news(
            own.in_colour,
            sent.in_colour,
            sent.in_is_husk && their_out != sent.in_colour,
        ) || is_news(
            own.out_colour(),
            sent.out_colour(),
            their_husk == sent.out_colour(),
        ) || (own.in_mark, own.out_mark) != (sent.in_mark, sent.out_mark)
            || *advert != self.sent_advert
    }

    /// The update that brings the neighbour to `own`. It must be sent, and in order.
    pub fn encode(&mut self, own: &View, advert: &Advert) -> Update {
        let update = self.encode_view(own);
        let if_changed = |now: &NodeSet, sent: &mut NodeSet| {
            (now != sent).then(|| {
                sent.clone_from(now);
                now.clone()
            })
        };
        Update {
            reachable: if_changed(&advert.reachable, &mut self.sent_advert.reachable)
                .or_else(|| is_impossible(advert).then(NodeSet::default)),
            full: if_changed(&advert.full, &mut self.sent_advert.full),
            advert_digest: advert.digest(),
            ..update
        }
    }

    /// The same without the advert, for a neighbour that takes [`AdvertChanges`].
    pub fn encode_view(&mut self, own: &View) -> Update {
        let mut bare = own.clone();
        if let Some(frame) = &mut bare.output {
            frame.body = bytes::Bytes::new();
        }
        let sent_colour = self.sent_view.as_ref().and_then(View::out_colour);
        let has_body = own.output.is_some() && own.out_colour() != sent_colour;
        let view = if has_body { own.clone() } else { bare.clone() };
        self.sent_view = Some(bare);
        Update {
            view,
            has_body,
            reachable: None,
            full: None,
            advert_digest: 0,
        }
    }

    pub fn encode_changes(&mut self, advert: &Advert) -> AdvertChanges {
        if *advert == self.sent_advert {
            return AdvertChanges::default();
        }
        let before = std::mem::replace(&mut self.sent_advert, advert.clone());
        AdvertChanges {
            gained: advert.without(&before),
            lost: before.without(advert),
        }
    }

    /// The neighbour's view and advert, made whole again.
    pub fn decode(&mut self, update: Update) -> Result<(View, &Advert), OutOfStep> {
        let view = self.decode_by(update, Advert::digest)?;
        Ok((view, &self.received_advert))
    }

    /// For a node whose ids are not the neighbour's. `digest` is the one that it would work out.
    pub fn decode_by(
        &mut self,
        mut update: Update,
        digest: impl FnOnce(&Advert) -> u64,
    ) -> Result<View, OutOfStep> {
        let (reachable, full) = (update.reachable.take(), update.full.take());
        let (is_remembered, their_digest) = (reachable.is_none(), update.advert_digest);
        let view = self.decode_view(update)?;
        if let Some(reachable) = reachable {
            self.received_advert.reachable = reachable;
        }
        if let Some(full) = full {
            self.received_advert.full = full;
        }
        let is_suspect = is_remembered && is_impossible(&self.received_advert);
        match is_suspect || digest(&self.received_advert) != their_digest {
            true => Err(OutOfStep::WrongDigest),
            false => Ok(view),
        }
    }

    pub fn decode_view(&mut self, update: Update) -> Result<View, OutOfStep> {
        let mut view = update.view;
        if !update.has_body && view.output.is_some() {
            let colour = view.out_colour();
            let known = self
                .received_frame
                .take()
                .filter(|frame| Some(frame.colour) == colour);
            view.output = Some(known.ok_or(OutOfStep::MissingBody)?);
        }
        self.received_frame.clone_from(&view.output);
        Ok(view)
    }

    pub fn decode_changes(&mut self, changes: &AdvertChanges) {
        if *changes != AdvertChanges::default() {
            self.received_advert = self.received_advert.without(&changes.lost);
            self.received_advert.add_all(&changes.gained);
        }
    }
}

/// No node calls a destination full while it reaches none. The digest, which neighbours of every
/// release must agree on, cannot tell that from reaching the first member alone, so such an advert
/// is believed only when it is spelt out.
fn is_impossible(advert: &Advert) -> bool {
    advert.reachable.is_empty() && !advert.full.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NodeId;

    /// The simulator met this once in 900,000 runs.
    #[test]
    fn a_corrupted_advert_with_the_true_ones_digest_is_found_out() {
        let first = NodeSet::from_iter([NodeId(0)]);
        let truth = Advert {
            reachable: first.clone(),
            full: first.clone(),
        };
        let twin = Advert {
            reachable: NodeSet::default(),
            full: first,
        };
        assert_eq!(truth.digest(), twin.digest());
        let (mut sender, mut receiver) = (Session::default(), Session::default());
        for advert in [&twin, &twin, &truth] {
            let heard = receiver.decode(sender.encode(&View::default(), advert));
            assert_eq!(heard.map(|it| it.1), Ok(advert));
        }
        receiver.received_advert = twin;
        let heard = receiver.decode(sender.encode(&View::default(), &truth));
        assert_eq!(heard.err(), Some(OutOfStep::WrongDigest));
    }
}
