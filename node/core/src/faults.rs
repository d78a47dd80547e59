//! The faults that can be injected, and stepping by hand.

use crate::{Connection, Core, Pace, Partial, Time};
use snaptree_protocol::{LinkId, Node, NodeId, View};
use std::time::Duration;

/// A link's variables beyond those of the rules.
pub struct Exposed<'a> {
    pub published: &'a mut View,
    pub connection: Option<&'a mut Connection>,
    pub pace: &'a mut Pace,
    pub partial: &'a mut Option<Partial>,
    pub ancestors: &'a mut Vec<NodeId>,
}

impl Core {
    /// The buffers, marks, views and routing, for a fault to write. That is stored as any step.
    pub fn tamper(&mut self) -> &mut Node {
        if !std::mem::replace(&mut self.is_tampered, true) {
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
