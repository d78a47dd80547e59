//! Where frames come from and go to. Faults in the protocol's state do not reach in here.

use crate::{Frame, LinkId, NodeId, Sources};
use bytes::Bytes;

/// A place where batches wait for an OUT buffer, first in, first out per destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Queue {
    Outbox,
    Parking,
}

/// The paper's higher layer: the outbox and inbox, with parking and dead letters.
pub trait HigherLayer {
    /// Of the destinations in `queue` that are `wanted`, the one that has waited longest.
    /// A fixed order of destinations would starve some.
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId>;

    /// Removes the next frame's worth for `destination`. `None` if it could not be read.
    fn take(&mut self, queue: Queue, destination: NodeId) -> Option<Bytes>;

    fn can_deliver(&self, frame: &Frame) -> bool;

    /// Takes a frame addressed to this node, and discards what fails its checksum.
    fn deliver(&mut self, frame: Frame);

    /// Delivers the frame of the IN of `link`.
    fn deliver_from(&mut self, _link: LinkId, frame: Frame) {
        self.deliver(frame);
    }

    /// Takes a frame addressed to a non-member.
    fn discard(&mut self, frame: Frame);

    /// Takes a frame that the rules have given up on. It cannot refuse.
    fn evict(&mut self, frame: Frame);

    fn can_park(&self, frame: &Frame) -> bool;

    fn park(&mut self, frame: Frame);

    fn has_parked(&self, destination: NodeId) -> bool;

    /// Parks the frame of the IN of `link`.
    fn park_from(&mut self, _link: LinkId, frame: Frame) {
        self.park(frame);
    }

    /// Whether a frame that is parked for `destination` may have come by `link`.
    fn has_parked_from(&self, _link: LinkId, destination: NodeId) -> bool {
        self.has_parked(destination)
    }

    /// Whether the next hop has asked not to be sent `frame`, or a part of it.
    fn is_stopped(&self, _frame: &Frame) -> bool {
        false
    }

    /// Whether that is for the next hop's own backlog. Such a frame stays even if it cannot be
    /// parked, or it would keep the stop alive for ever, and the queues that heed it would starve.
    fn adds_to_backlog(&self, _frame: &Frame) -> bool {
        false
    }

    /// Whether anything that is parked for `destination` is stopped.
    fn has_stopped(&self, _destination: NodeId) -> bool {
        false
    }

    /// Whether `link` is too slow for a frame to wait for it in an IN, or to cross it as it is.
    fn is_too_slow(&self, _frame: &Frame, _link: LinkId, _must_wait: bool) -> bool {
        false
    }

    /// The frame to put in an OUT that has picked `first`: that one, or one that carries it
    /// together with all that this call takes from `sources` and from the queues.
    fn gather(&mut self, first: Frame, _sources: &mut Sources) -> Frame {
        first
    }

    /// Whether `exchange` could have its frame at once. An escort waits until it could.
    fn can_exchange(&self, _destination: NodeId) -> bool {
        true
    }

    /// Parks `frame` in exchange for the oldest one parked for its destination, or gives it back
    /// if there is none. An escort cannot wait for parking to drain, and must not overtake it.
    fn exchange(&mut self, frame: Frame) -> Frame;
}
