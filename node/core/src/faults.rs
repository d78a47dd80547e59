//! The faults that can be injected, and stepping by hand.

use crate::{Asking, Connection, Core, Pace, Partial, Time};
use snaptree_protocol::{LinkId, Node, NodeId, Path, View};
use std::time::Duration;

/// A link's variables beyond those of the rules.
pub struct Exposed<'a> {
    pub published: &'a mut View,
    pub connection: Option<&'a mut Connection>,
    pub pace: &'a mut Pace,
    pub partial: &'a mut Option<Partial>,
    pub ancestors: &'a mut Vec<NodeId>,
    pub nonce: &'a mut Option<u64>,
}

impl Core {
    /// The buffers, marks, views and routing, for a fault to write. That is stored as any step.
    pub fn tamper(&mut self) -> &mut Node {
        self.is_tampered = true;
        if self.changed.len() < self.node.degree() {
            (0..self.node.degree()).for_each(|link| self.note_change(link));
        }
        self.routing_is_stale = true;
        self.commits.is_due = true;
        &mut self.node
    }

    pub fn expose(&mut self, link: LinkId) -> Exposed<'_> {
        let port = &mut self.ports[link];
        Exposed {
            published: &mut port.published,
            connection: port.connection.as_mut(),
            pace: &mut port.pace,
            partial: &mut port.partial,
            ancestors: &mut self.lineage.ancestors,
            nonce: &mut port.reading.nonce,
        }
    }

    /// Makes up what each neighbour's path is, from the values of `random`.
    pub fn corrupt_paths(&mut self, random: &mut impl FnMut() -> u64) {
        let identity = self.node.identity();
        for (port, &neighbour) in self.ports.iter_mut().zip(&identity.neighbours) {
            let above = (0..random() % 4).map(|_| random() % identity.member_count as u64);
            let mut nodes = Vec::from_iter(above.map(|id| NodeId(id as u32)));
            // One that does not end in the neighbour would only be passed over.
            nodes.extend((!random().is_multiple_of(8)).then_some(neighbour));
            let path = Path {
                priority: [0, self.path.priority, random() as u32][random() as usize % 3],
                cost: [0, 1, u64::MAX, random()][random() as usize % 4],
                nodes,
            };
            if let Some(connection) =
                (port.connection.as_mut()).filter(|it| it.remote.knows_changes)
            {
                connection.gossip.path = Some(path);
            }
        }
        self.routing_is_stale = true;
    }

    /// Makes up what each end has asked, and drops the asks and answers that wait here.
    pub fn corrupt_reads(&mut self, random: &mut impl FnMut() -> u64) {
        self.arrived_reads.clear();
        for link in Vec::from_iter(self.members().links()) {
            let port = &mut self.ports[link];
            port.reading.nonce = Some(random() % 8).filter(|&nonce| nonce < 4);
            port.asking = Asking {
                is_due: random().is_multiple_of(2),
                is_overdue: random().is_multiple_of(2),
                beats: random() as u8,
                pause: random() as u8 % 4,
                way: Some(random() as usize % 4),
            };
            (port.connection.iter_mut()).for_each(|it| it.gossip.reads.clear());
        }
    }

    /// Keeps the routing table as it is for at least this long.
    pub fn hold_routes(&mut self, hold: Duration) {
        let release = (!hold.is_zero()).then(|| self.after(hold));
        self.timers.release_routes = self.timers.release_routes.max(release);
    }

    pub fn release_routes(&mut self) {
        self.routing_is_stale |= self.timers.release_routes.take().is_some();
    }

    pub fn holds_routes(&self) -> bool {
        self.timers.release_routes.is_some()
    }

    /// Stops the rules, but for `step`.
    pub fn pause(&mut self, timeout: Option<Duration>) {
        self.is_paused = true;
        self.timers.resume = timeout.map(|timeout| self.after(timeout));
    }

    pub fn resume(&mut self) {
        self.is_paused = false;
        self.timers.resume = None;
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    fn after(&self, wait: Duration) -> Time {
        self.queues.now.saturating_add(wait)
    }
}
