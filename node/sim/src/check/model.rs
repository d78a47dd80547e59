//! The checker's world: the real nodes, with views that are read rather than sent, outboxes that
//! are never refilled, and inboxes that are never full.

use super::message;
use crate::Breach;
use crate::message::{GHOST, MessageId};
use crate::topology::{Port, Topology, id};
use bytes::Bytes;
use serde::Serialize;
use snaptree_protocol::{
    Buffer, Firing, Frame, HigherLayer, Input, Mark, Node, NodeId, Phase, Queue, Token, View,
};
use std::sync::Arc;

/// What the remaining copies of a delivered message carry.
pub(super) const SPENT: MessageId = 1;
/// Valid messages that are still owed have this number or a higher one.
pub(super) const FIRST_OWED: MessageId = 2;

/// How a node comes by its views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reads {
    /// A view is always true, as in the paper.
    Atomic,
    /// A view is renewed at any time, and may be of any age.
    Stale,
    /// As stale, but a snapshot is taken at one time and arrives at another. One can be in flight
    /// each way on each link.
    Delayed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Move {
    Step(usize, Buffer),
    /// The neighbour takes the snapshot that this port is to see.
    Post(Port),
    Read(Port),
    /// The node's table comes right, for good.
    Reroute(usize),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Requests {
    pub outbox: Vec<Frame>,
    /// The frame that the last step handed up, and whether that was a delivery.
    removed: Option<(MessageId, bool)>,
}

#[derive(Clone, Debug)]
pub(super) struct Model {
    pub tree: Arc<Topology>,
    pub reads: Reads,
    pub nodes: Vec<Node>,
    pub requests: Vec<Requests>,
    /// By receiving node and link.
    pub in_flight: Vec<Vec<Option<View>>>,
    /// By node.
    right_tables: Vec<Box<[Option<u16>]>>,
    /// Scratch space.
    searching: Vec<Token>,
    pub last_fresh: u64,
    /// Counts valid messages. It is no part of the state.
    pub delivered: usize,
}

impl Model {
    /// Empty, with true views and right tables.
    pub fn new(tree: Arc<Topology>, reads: Reads) -> Self {
        let all = || 0..tree.len();
        let table = |at| all().map(|to| Some(tree.towards(at, to)? as u16)).collect();
        let right_tables: Vec<Box<[Option<u16>]>> = all().map(table).collect();
        let node = |at: usize| {
            let mut node = tree.new_node(at);
            node.routing.table.clone_from(&right_tables[at]);
            (0..node.degree()).for_each(|link| node.observe(link, View::default()));
            node
        };
        Self {
            nodes: all().map(node).collect(),
            requests: vec![Requests::default(); tree.len()],
            in_flight: all().map(|at| vec![None; tree.degree(at)]).collect(),
            right_tables,
            reads,
            searching: Vec::new(),
            last_fresh: 0,
            delivered: 0,
            tree,
        }
    }

    pub fn moves(&self) -> Vec<Move> {
        let mut moves = Vec::new();
        for (at, node) in self.nodes.iter().enumerate() {
            moves.extend(node.buffers().map(|buffer| Move::Step(at, buffer)));
            moves.push(Move::Reroute(at));
        }
        for port in self.tree.ports() {
            moves.extend((self.reads == Reads::Delayed).then_some(Move::Post(port)));
            moves.extend((self.reads != Reads::Atomic).then_some(Move::Read(port)));
        }
        moves
    }

    fn shown_to(&self, port: Port) -> View {
        let (other, back) = self.tree.across(port);
        let mut view = self.nodes[other].snapshot(back);
        view.in_is_husk = false;
        view
    }

    fn view_is_true(&self, (at, link): Port) -> bool {
        self.nodes[at].state.links[link].view.as_ref() == Some(&self.shown_to((at, link)))
    }

    pub fn show_all(&mut self) {
        for at in 0..self.nodes.len() {
            for link in 0..self.tree.degree(at) {
                self.nodes[at].state.links[link].view = Some(self.shown_to((at, link)));
            }
        }
    }

    pub fn is_enabled(&self, action: Move) -> bool {
        match action {
            Move::Step(at, buffer) => self.nodes[at].enabled(buffer, &self.requests[at]).is_some(),
            Move::Reroute(at) => self.nodes[at].routing.table != self.right_tables[at],
            Move::Read((at, link)) if self.reads == Reads::Delayed => {
                self.in_flight[at][link].is_some()
            }
            Move::Read(port) => !self.view_is_true(port),
            Move::Post(port) => {
                self.in_flight[port.0][port.1].is_none() && !self.view_is_true(port)
            }
        }
    }

    /// Makes an enabled move. With atomic reads the views are left as they were: call
    /// [`Model::show_all`] before the next.
    pub fn make(&mut self, action: Move) -> Result<Option<Firing>, Breach> {
        match action {
            Move::Step(at, buffer) => return self.step(at, buffer),
            Move::Reroute(at) => self.nodes[at]
                .routing
                .table
                .clone_from(&self.right_tables[at]),
            Move::Post(port) => self.in_flight[port.0][port.1] = Some(self.shown_to(port)),
            Move::Read((at, link)) => {
                let arrived = self.in_flight[at][link].take();
                let view = arrived.unwrap_or_else(|| self.shown_to((at, link)));
                self.nodes[at].observe(link, view);
            }
        }
        Ok(None)
    }

    fn step(&mut self, at: usize, buffer: Buffer) -> Result<Option<Firing>, Breach> {
        let drawn = &mut self.last_fresh;
        let mut fresh = || {
            *drawn += 1;
            *drawn
        };
        let firing = self.nodes[at].step(buffer, &mut self.requests[at], &mut fresh);
        match self.requests[at].removed.take() {
            None | Some((GHOST, _)) => {}
            Some((SPENT, true)) => return Err(Breach::Duplicated),
            Some((_, false)) => return Err(Breach::Evicted),
            Some((delivered, true)) => {
                self.delivered += 1;
                self.for_each_frame(|frame| {
                    if message::carried_by(frame) == delivered {
                        frame.body = message::body(SPENT);
                    }
                });
            }
        }
        Ok(firing)
    }

    /// Blanks the parts of stale views that no rule can ever match, so that states which differ
    /// only there fall together.
    /// - A viewed IN colour is compared only with the OUT's, and the OUT's next one is fresh.
    /// - A viewed OUT mark is read as an offer, or by an IN mark of its token. Only an offer can
    ///   bring that token to the IN.
    /// - A viewed IN mark is read by an OUT mark or a bidder of its token. Only a mark in Search
    ///   can make a new one of those.
    pub fn forget_dead_views(&mut self) {
        let is_searching = |mark: &&Mark| mark.phase == Phase::Search;
        self.searching.clear();
        for link in self.nodes.iter().flat_map(|node| &node.state.links) {
            let viewed = link.view.as_ref().and_then(|view| view.out_mark.as_ref());
            for mark in [link.in_mark.as_ref(), link.out_mark.as_ref(), viewed] {
                self.searching
                    .extend(mark.filter(is_searching).map(|mark| mark.token));
            }
        }
        for link in self.nodes.iter_mut().flat_map(|node| &mut node.state.links) {
            let Some(view) = &mut link.view else { continue };
            let is_of =
                |own: &Option<Mark>, mark: &Mark| own.is_some_and(|it| it.token == mark.token);
            let colour = link.output.as_ref().map(|frame| frame.colour);
            view.in_colour.take_if(|viewed| colour != Some(*viewed));
            view.out_mark
                .take_if(|mark| mark.phase != Phase::Search && !is_of(&link.in_mark, mark));
            view.in_mark.take_if(|mark| {
                !self.searching.contains(&mark.token) && !is_of(&link.out_mark, mark)
            });
        }
    }

    pub fn for_each_frame(&mut self, mut visit: impl FnMut(&mut Frame)) {
        for node in &mut self.nodes {
            node.state.ext.iter_mut().for_each(&mut visit);
            for link in &mut node.state.links {
                if let Input::Loaded(frame) = &mut link.input {
                    visit(frame);
                }
                let viewed = link.view.iter_mut().flat_map(|view| &mut view.output);
                link.output.iter_mut().chain(viewed).for_each(&mut visit);
            }
        }
        let in_flight = self.in_flight.iter_mut().flatten().flatten();
        in_flight.flat_map(|view| &mut view.output).for_each(visit);
    }

    /// Whether there is nothing left to do: no frame, husk, mark or request.
    pub fn is_empty(&self) -> bool {
        let is_bare = |node: &Node| {
            let mut links = node.state.links.iter();
            node.frames().next().is_none()
                && node.marks().next().is_none()
                && links.all(|link| link.input == Input::Empty)
        };
        self.nodes.iter().all(is_bare) && self.requests.iter().all(|it| it.outbox.is_empty())
    }
}

pub(super) fn frame(message: MessageId, to: usize, colour: u64) -> Frame {
    Frame {
        destination: id(to),
        colour,
        body: message::body(message),
    }
}

impl HigherLayer for Requests {
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let mut destinations = self.outbox.iter().map(|frame| frame.destination);
        destinations.find(|&destination| queue == Queue::Outbox && wanted(destination))
    }

    fn take(&mut self, _: Queue, destination: NodeId) -> Option<Bytes> {
        let first = self
            .outbox
            .iter()
            .position(|it| it.destination == destination)?;
        Some(self.outbox.remove(first).body)
    }

    fn can_deliver(&self, _: &Frame) -> bool {
        true
    }

    fn deliver(&mut self, frame: Frame) {
        self.removed = Some((message::carried_by(&frame), true));
    }

    fn discard(&mut self, frame: Frame) {
        self.evict(frame);
    }

    fn evict(&mut self, frame: Frame) {
        self.removed = Some((message::carried_by(&frame), false));
    }

    fn can_park(&self, _: &Frame) -> bool {
        false
    }

    fn park(&mut self, frame: Frame) {
        self.evict(frame);
    }

    fn has_parked(&self, _: NodeId) -> bool {
        false
    }

    fn exchange(&mut self, frame: Frame) -> Frame {
        frame
    }
}
