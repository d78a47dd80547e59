//! What a free OUT may take from. One step may take from several, so that a link that carries one
//! frame a round trip does not serve one sender a round trip.

use crate::flaw::{self, Flaw};
use crate::{Frame, Fresh, HigherLayer, LinkId, Node, NodeId, Queue};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    In(LinkId),
    Queue(Queue),
}

/// An OUT's sources, during the step that fills it.
pub struct Sources<'a> {
    node: &'a mut Node,
    link: LinkId,
    first: Source,
}

impl Sources<'_> {
    pub fn link(&self) -> LinkId {
        self.link
    }

    /// Where the fair pointer's pick came from.
    pub fn first(&self) -> Source {
        self.first
    }

    /// Each source once, beginning with the first.
    pub fn in_turn(&self) -> impl Iterator<Item = Source> + use<> {
        self.node.sources_from(self.node.place_of(self.first))
    }

    /// Whether the queues' messages for `destination` may go this way.
    pub fn is_open(&self, destination: NodeId) -> bool {
        self.node.open_route(destination) == Some(self.link)
    }

    /// The frame of an IN, if the OUT could have picked it.
    pub fn frame(&self, from: LinkId, higher: &impl HigherLayer) -> Option<&Frame> {
        let frame = self.node.ready_frame(from, self.link, higher);
        frame.filter(|frame| self.is_open(frame.destination))
    }

    /// Removes what [`Self::frame`] gave. The driver must then wake that IN.
    pub fn take(&mut self, from: LinkId) -> Option<Frame> {
        self.node.state.links[from].take()
    }
}

impl Node {
    /// Each IN by its link, then the outbox, then parking, round from `start`.
    pub(super) fn sources_from(&self, start: usize) -> impl Iterator<Item = Source> + use<> {
        let degree = self.degree();
        let start = start % (degree + 2);
        let places = (start..degree + 2).chain(0..start);
        places.map(move |place| match place.checked_sub(degree) {
            None => Source::In(place),
            Some(0) => Source::Queue(Queue::Outbox),
            Some(_) => Source::Queue(Queue::Parking),
        })
    }

    fn place_of(&self, source: Source) -> usize {
        match source {
            Source::In(link) => link,
            Source::Queue(queue) => self.degree() + usize::from(queue == Queue::Parking),
        }
    }

    /// The frame in the IN of `from`, if the free OUT of `link` may take it.
    pub(super) fn ready_frame(
        &self,
        from: LinkId,
        link: LinkId,
        higher: &impl HigherLayer,
    ) -> Option<&Frame> {
        let source = &self.state.links[from];
        let frame = source.input.frame().filter(|_| source.in_mark.is_none())?;
        let is_ready = self.route(frame.destination) == Some(link)
            && !follows_parked(frame, from, link, higher)
            && (from == link || !higher.adds_to_backlog(frame))
            && !self.steps_aside(frame, from, link, higher);
        is_ready.then_some(frame)
    }

    /// Whether the frame in the IN of `from` is to be parked, although it is routed to `link`.
    /// One that turns back is left to the token.
    pub(super) fn steps_aside(
        &self,
        frame: &Frame,
        from: LinkId,
        link: LinkId,
        higher: &impl HigherLayer,
    ) -> bool {
        let follows_parked = follows_parked(frame, from, link, higher);
        let must_wait = follows_parked || !self.state.links[link].out_is_free();
        let is_hindered = || {
            (follows_parked && higher.has_stopped(frame.destination))
                || higher.is_stopped(frame)
                || higher.is_too_slow(frame, link, must_wait)
        };
        from != link && is_hindered() && higher.can_park(frame)
    }

    /// Puts the pick of the fair pointer, with whatever joins it, and moves the pointer past it.
    pub(super) fn fill(
        &mut self,
        link: LinkId,
        (first, frame): (Source, Option<Frame>),
        higher: &mut impl HigherLayer,
        fresh: &mut impl Fresh,
    ) {
        let node = &mut *self;
        let frame = frame.map(|frame| higher.gather(frame, &mut Sources { node, link, first }));
        let next = (self.place_of(first) + 1) % (self.degree() + 2);
        self.state.links[link].put(frame, fresh);
        self.state.links[link].fair_pointer = next as u32;
    }
}

/// Parked frames of the same source go first, and those came by the same link. If a frame waited
/// for all, other INs could keep parking from ever emptying.
///
/// A frame that turns back has met wrong routes, and is owed no order. It must wait for its OUT
/// alone, since only that starts a token: parked frames may be stopped by a node that waits for it.
fn follows_parked(frame: &Frame, from: LinkId, link: LinkId, higher: &impl HigherLayer) -> bool {
    (from != link || flaw::is_on(Flaw::TurnBackWaitsForParking))
        && higher.has_parked_from(from, frame.destination)
        && !flaw::is_on(Flaw::ForwardPassesParking)
}
