//! Remembers which buffers may have an enabled rule, so that a step need not try them all.

use crate::{Buffer, Firing, Fresh, HigherLayer, LinkId, Node, NodeId, Rule};
use std::collections::VecDeque;

/// A fair order of service. The driver reports each change that is not a step of its own:
/// a snapshot, a new message, and [`Agenda::wake_all`] for anything else.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Agenda {
    queue: VecDeque<Buffer>,
    is_queued: Box<[bool]>,
    /// Marks tie distant buffers together, so while any is about, every step wakes them all.
    may_have_marks: bool,
}

impl Agenda {
    pub fn new(node: &Node) -> Self {
        let is_queued = node.buffers().map(|_| false).collect();
        let mut agenda = Self {
            queue: VecDeque::new(),
            is_queued,
            may_have_marks: true,
        };
        agenda.wake_all(node);
        agenda
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn wake_all(&mut self, node: &Node) {
        self.may_have_marks = node.marks().next().is_some();
        node.buffers().for_each(|buffer| self.wake(buffer));
    }

    /// A snapshot has come on `link`, which was up already.
    pub fn wake_link(&mut self, node: &Node, link: LinkId) {
        if self.may_have_marks {
            return self.wake_all(node);
        }
        self.wake(Buffer::In(link));
        self.wake(Buffer::Out(link));
    }

    /// A frame has left the IN of `link`, and the next may have taken its place.
    pub fn wake_in(&mut self, node: &Node, link: LinkId) {
        self.wake(Buffer::In(link));
        if let Some(frame) = node.state.links[link].input.frame() {
            self.wake_route(node, frame.destination);
        }
    }

    /// Something waits to go to `destination`.
    pub fn wake_route(&mut self, node: &Node, destination: NodeId) {
        if let Some(link) = node.route(destination) {
            self.wake(Buffer::Out(link));
        }
    }

    /// Fires one rule, or none if the node is at rest.
    pub fn step(
        &mut self,
        node: &mut Node,
        higher: &mut impl HigherLayer,
        fresh: &mut impl Fresh,
    ) -> Option<Firing> {
        while let Some(buffer) = self.queue.pop_front() {
            self.is_queued[slot(buffer)] = false;
            if let Some(firing) = node.step(buffer, higher, fresh) {
                self.wake_after(node, firing);
                return Some(firing);
            }
        }
        None
    }

    fn wake_after(&mut self, node: &Node, firing: Firing) {
        use Rule::{Copy, Deliver, DropHusk, Erase, Forward, Generate, TurnBack};
        let is_local = matches!(
            firing.rule,
            DropHusk | Copy | Deliver | Generate | Forward | TurnBack | Erase
        );
        match firing.buffer {
            Buffer::In(link) | Buffer::Out(link) if is_local && !self.may_have_marks => {
                for link in [link].into_iter().chain(firing.other_link) {
                    self.wake_in(node, link);
                }
                self.wake(firing.buffer);
            }
            _ => self.wake_all(node),
        }
    }

    fn wake(&mut self, buffer: Buffer) {
        if let Some(is_queued @ false) = self.is_queued.get_mut(slot(buffer)) {
            *is_queued = true;
            self.queue.push_back(buffer);
        }
    }
}

fn slot(buffer: Buffer) -> usize {
    match buffer {
        Buffer::Ext => 0,
        Buffer::In(link) => 2 * link + 1,
        Buffer::Out(link) => 2 * link + 2,
    }
}
