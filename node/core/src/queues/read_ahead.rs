//! Chooses what to fetch from the disk, so that no rule and no consumer ever waits inside a read.

use super::inbox::MAX_RESPONSE_BYTES;
use super::lanes::{Waiting, run_of};
use super::{Queues, Stops};
use crate::journal::Key;
use snaptree_protocol::{Node, NodeId};
use std::collections::BTreeMap;

impl Queues {
    /// The records that go next and are on disk only, in runs: for each link a frame's worth from
    /// the outbox and from parking, for each escort the frame that it would exchange, for
    /// each channel with a consumer a response's worth, and `also`. Lets go of any other run,
    /// but for each link's oldest: a way that opens only for moments would otherwise be shut again
    /// before every read ends.
    pub fn plan_fetch(&mut self, node: &Node, also: Option<Waiting>) -> Vec<Vec<Key>> {
        // By the id of its first record, which goes next. Empty if that one is at hand.
        let mut runs = BTreeMap::new();
        let mut want = |records: &mut dyn Iterator<Item = Waiting>, most_bytes| {
            let mut keys = run_of(records, most_bytes).map(|it| it.key).peekable();
            if let Some(first) = keys.peek().map(|key| key.id) {
                let missing = keys.take_while(|&key| self.journal.get(key).is_none());
                runs.entry(first).or_insert_with(|| Vec::from_iter(missing));
            }
        };
        let most_bytes = self.limits.max_frame_bytes;
        let (mut oldest, no_stops) = (Vec::new(), Stops::new());
        for lanes in [&self.outbox, &self.parking] {
            for destinations in by_link(lanes.destinations(), node) {
                let fronts = destinations
                    .iter()
                    .filter_map(|&it| lanes.next(it, &no_stops));
                oldest.extend(fronts.map(|it| it.rank()).min().map(|(_, id)| id));
                let open = (destinations.into_iter()).filter(|&it| !node.routing.is_full(it));
                let line = lanes.line_up(open, &self.stops, most_bytes);
                want(&mut line.map(|(_, record)| record), most_bytes);
            }
        }
        let marked = node.state.links.iter().filter(|it| it.in_mark.is_some());
        let escorted = marked.filter_map(|link| link.input.frame());
        let escorted = escorted.chain(&node.state.ext).map(|it| it.destination);
        for destination in escorted {
            want(&mut self.next_to_exchange(destination).into_iter(), 0);
        }
        for mut offerable in self.inbox.next_offerable() {
            want(&mut offerable, MAX_RESPONSE_BYTES);
        }
        want(&mut also.into_iter(), 0);
        let lanes_bytes = self.outbox.cost_bytes() + self.parking.cost_bytes();
        self.journal.cache.has_spilled =
            lanes_bytes + self.inbox.cost_bytes() > 0 || self.dead_letters.iter().next().is_some();
        self.journal
            .cache
            .keep_runs_of(runs.keys().copied().chain(oldest));
        runs.into_values().filter(|run| !run.is_empty()).collect()
    }
}

/// Those with a route, grouped by it.
fn by_link(
    destinations: impl Iterator<Item = NodeId>,
    node: &Node,
) -> impl Iterator<Item = Vec<NodeId>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for destination in destinations {
        if let Some(link) = node.route(destination) {
            groups.entry(link).or_default().push(destination);
        }
    }
    groups.into_values()
}
