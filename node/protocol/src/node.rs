//! One node's variables.

use crate::flaw::{self, Flaw};
use crate::{Census, Colour, Frame, Input, LinkId, Mark, NodeId, Routing};
use std::sync::Arc;

/// What a node is configured with. No fault changes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub id: NodeId,
    /// Members have ids below this. A [`Census`] may say that some of those are not members.
    pub member_count: usize,
    /// One per link.
    pub neighbours: Vec<NodeId>,
    /// The largest frame body that a link can carry.
    pub max_body_bytes: usize,
}

impl Identity {
    pub fn is_member(&self, id: NodeId) -> bool {
        id.index() < self.member_count
    }

    /// The number of IN and OUT buffers in the whole tree, which no real path exceeds.
    pub fn max_position(&self) -> u32 {
        u32::try_from(self.member_count.saturating_sub(1) * 4).unwrap_or(u32::MAX)
    }
}

/// One of a node's 2δ+1 buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Buffer {
    In(LinkId),
    Out(LinkId),
    Ext,
}

/// One end of a link, as the other end sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct View {
    pub in_colour: Option<Colour>,
    /// No rule reads this; it tells a sender that nobody is waiting to see its erasure.
    pub in_is_husk: bool,
    pub output: Option<Frame>,
    pub in_mark: Option<Mark>,
    pub out_mark: Option<Mark>,
}

impl View {
    pub fn out_colour(&self) -> Option<Colour> {
        self.output.as_ref().map(|frame| frame.colour)
    }
}

/// A node's variables for one link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Link {
    pub input: Input,
    pub output: Option<Frame>,
    pub in_mark: Option<Mark>,
    pub out_mark: Option<Mark>,
    /// Where OUT's round robin starts: each IN by its link, then the outbox, then parking.
    pub fair_pointer: u32,
    /// The neighbour's last snapshot. Before the first, it is unknown, which is not empty.
    pub view: Option<View>,
    /// Whether a live connection has brought a snapshot.
    pub up: bool,
}

/// The buffers, marks and views: what a fault may set at will, beside the routing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    /// One per neighbour; a slice, so that no fault can add or remove a buffer.
    pub links: Box<[Link]>,
    pub ext: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub(crate) identity: Arc<Identity>,
    pub(crate) census: Arc<Census>,
    pub state: State,
    pub routing: Routing,
    may_give_up: bool,
}

impl Node {
    /// A node with empty buffers, unknown views and no routes.
    pub fn new(identity: Identity) -> Self {
        let links = identity
            .neighbours
            .iter()
            .map(|_| Link::default())
            .collect();
        Self {
            routing: Routing::new(&identity),
            state: State { links, ext: None },
            identity: Arc::new(identity),
            census: Arc::default(),
            may_give_up: true,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn may_give_up(&self) -> bool {
        self.may_give_up
    }

    /// Lets a driver pace `give_up`. To delay a rule is always safe.
    pub fn set_may_give_up(&mut self, may: bool) {
        self.may_give_up = may;
    }

    pub fn degree(&self) -> usize {
        self.state.links.len()
    }

    pub fn buffers(&self) -> impl Iterator<Item = Buffer> + use<> {
        (0..self.degree())
            .flat_map(|link| [Buffer::In(link), Buffer::Out(link)])
            .chain([Buffer::Ext])
    }

    /// The frames in this node's buffers.
    pub fn frames(&self) -> impl Iterator<Item = &Frame> {
        let links = self.state.links.iter();
        let on_links = links.flat_map(|link| [link.input.frame(), link.output.as_ref()]);
        on_links.chain([self.state.ext.as_ref()]).flatten()
    }

    pub fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.state
            .links
            .iter()
            .flat_map(|link| [&link.in_mark, &link.out_mark])
            .flatten()
    }

    /// What the neighbour on `link` may read.
    pub fn snapshot(&self, link: LinkId) -> View {
        let own = &self.state.links[link];
        let shared = |mark: Option<Mark>| mark.map(|mark| Mark { link: 0, ..mark });
        View {
            in_colour: own.input.colour(),
            in_is_husk: matches!(own.input, Input::Husk(_)),
            output: own.output.clone().filter(|frame| self.is_sendable(frame)),
            in_mark: shared(own.in_mark),
            out_mark: shared(own.out_mark),
        }
    }

    /// Takes the neighbour's snapshot, which must be no older than the one before it.
    pub fn observe(&mut self, link: LinkId, view: View) {
        let own = &mut self.state.links[link];
        own.view = Some(view);
        own.up = true;
    }

    /// The connection has ended. The last view stays: it is old, but it was true.
    pub fn disconnect(&mut self, link: LinkId) {
        self.state.links[link].up = false;
        self.routing.forget(link);
    }

    pub(crate) fn is_sendable(&self, frame: &Frame) -> bool {
        frame.body.len() <= self.identity.max_body_bytes
    }

    /// Whether a frame for `destination` goes no further than this node.
    #[doc(hidden)]
    pub fn ends_here(&self, destination: NodeId) -> bool {
        destination == self.identity.id
            || !self.identity.is_member(destination)
            || self.census.unlisted.contains(destination)
            || (flaw::is_on(Flaw::RemovedIsStranger) && self.census.removed.contains(destination))
    }

    /// The paper's Next: the link towards `destination`, if the table names one that is up.
    pub fn route(&self, destination: NodeId) -> Option<LinkId> {
        let link = self.routing.next_hop(destination)?;
        let is_up = self.state.links.get(link).is_some_and(Link::is_up);
        let is_removed = self.census.removed.contains(destination);
        (is_up && !is_removed && !self.ends_here(destination)).then_some(link)
    }

    /// The route to `destination`, unless its inbox is said to be full.
    pub fn open_route(&self, destination: NodeId) -> Option<LinkId> {
        self.route(destination)
            .filter(|_| !self.routing.is_full(destination))
    }

    /// Where the frame in the IN of `link` is routed.
    pub(crate) fn route_from(&self, link: LinkId) -> Option<LinkId> {
        self.route(self.state.links[link].input.frame()?.destination)
    }
}
