//! Chooses what to fetch from the disk, so that no rule and no consumer ever waits inside a read.

use super::Queues;
use super::inbox::MAX_RESPONSE_BYTES;
use super::lanes::{Waiting, run_of};
use crate::journal::Key;
use snaptree_protocol::{Node, NodeId, Queue};
use std::collections::BTreeMap;

impl Queues {
    /// The records that go next and are on disk only, in runs: for each link a frame's worth from
    /// the outbox and a frame from parking, for each escort the frame that it would exchange, for
    /// each channel with a consumer a response's worth, and `also`. Lets go of any other run.
    pub fn plan_fetch(&mut self, node: &Node, also: Option<Waiting>) -> Vec<Vec<Key>> {
        if !self.journal.cache.has_spilled {
            return Vec::new();
        }
        // By the id of its first record, which goes next. Empty if that one is at hand.
        let mut runs = BTreeMap::new();
        let mut want = |records: &mut dyn Iterator<Item = Waiting>, most_bytes| {
            let mut keys = run_of(records, most_bytes).map(|it| it.key).peekable();
            if let Some(first) = keys.peek().map(|key| key.id) {
                let missing = keys.take_while(|&key| self.journal.get(key).is_none());
                runs.entry(first).or_insert_with(|| Vec::from_iter(missing));
            }
        };
        for destination in self.next_destinations(Queue::Outbox, node) {
            want(
                &mut self.outbox.lane(destination),
                self.limits.max_frame_bytes,
            );
        }
        let marked = node.state.links.iter().filter(|it| it.in_mark.is_some());
        let escorted = marked.filter_map(|link| link.input.frame());
        let escorted = escorted.chain(&node.state.ext).map(|it| it.destination);
        for destination in self.next_destinations(Queue::Parking, node).chain(escorted) {
            want(&mut self.parking.lane(destination), 0);
        }
        for mut offerable in self.inbox.next_offerable() {
            want(&mut offerable, MAX_RESPONSE_BYTES);
        }
        want(&mut also.into_iter(), 0);
        let lanes_bytes = self.outbox.cost_bytes() + self.parking.cost_bytes();
        self.journal.cache.has_spilled =
            lanes_bytes + self.inbox.cost_bytes() > 0 || self.dead_letters.iter().next().is_some();
        self.journal.cache.keep_runs_of(runs.keys().copied());
        runs.into_values().filter(|run| !run.is_empty()).collect()
    }

    /// For each link, the destination that it would serve next from `queue`.
    fn next_destinations(&self, queue: Queue, node: &Node) -> impl Iterator<Item = NodeId> + use<> {
        let mut by_link = BTreeMap::new();
        for (destination, front) in self.lanes(queue).fronts() {
            if let Some(link) = node.open_route(destination) {
                let candidate = (front.key.id, destination);
                let oldest = by_link.entry(link).or_insert(candidate);
                *oldest = candidate.min(*oldest);
            }
        }
        by_link.into_values().map(|(_, destination)| destination)
    }
}
