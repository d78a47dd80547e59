//! Chooses this node's path, and so which of its links are in the tree.

use super::wiring::USUAL_PEER_COST;
use crate::members::mix;
use crate::{Core, Members};
use snaptree_protocol::{LinkId, Path};

/// Above the cost of any way round that a config would name.
const PROBATION_COST: u64 = 1 << 32;
const LEAVING_COST: u64 = 1 << 40;
/// In heartbeats. It doubles with each return that follows soon after another.
const FIRST_PROBATION: u8 = 3;
const LONGEST_PROBATION: u8 = 96;
/// For this many heartbeats a node must hear its own name before it believes in a twin.
const TWIN_BEATS: u8 = 5;

/// A link that has just come back costs more, so that a flapping one does not drag the tree along.
#[derive(Clone, Copy, Debug, Default)]
pub struct Probation {
    beats_left: u8,
    /// The length of the latest, which is forgotten as the link proves steady.
    length: u8,
}

impl Probation {
    pub(super) fn begin(&mut self) {
        self.length = (2 * self.length).clamp(FIRST_PROBATION, LONGEST_PROBATION);
        self.beats_left = self.length;
    }

    pub(super) fn beat(&mut self) {
        match self.beats_left {
            0 => self.length = self.length.saturating_sub(1),
            _ => self.beats_left -= 1,
        }
    }
}

pub(super) fn digest(path: &Path, members: &Members) -> u64 {
    let start = mix(mix(1, path.priority.into()), path.cost);
    (path.nodes.iter().map(|&id| members.hash_of(id))).fold(start, mix)
}

impl Core {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn stands_by(&self, link: LinkId) -> bool {
        self.ports[link].status.stands_by
    }

    pub(crate) fn heard_path(&self, link: LinkId) -> Option<&Path> {
        self.ports[link].connection.as_ref()?.gossip.path.as_ref()
    }

    pub(crate) fn link_cost(&self, link: LinkId) -> u32 {
        let port = &self.ports[link];
        let theirs = (port.connection.as_ref()).and_then(|it| it.remote.introduction.cost);
        let costs = port.role.dials_at.into_iter().chain(theirs);
        costs.min().unwrap_or(USUAL_PEER_COST)
    }

    pub(crate) fn refresh_path(&mut self) {
        let links = (0..self.ports.len()).filter(|&link| !self.ports[link].is_stalled());
        let offers = links.filter_map(|link| {
            let is_on_probation = self.ports[link].probation.beats_left > 0;
            let cost =
                u64::from(self.link_cost(link)) + u64::from(is_on_probation) * PROBATION_COST;
            Some((link, self.heard_path(link)?, cost))
        });
        let (priority, own_cost) = match self.is_leaving() {
            true => (u32::MAX, LEAVING_COST),
            false => (self.priority, 0),
        };
        let mut path = self.node.best_path(priority, offers);
        path.cost = path.cost.saturating_add(own_cost);
        let has_changed = path != self.path;
        self.path = path;
        if has_changed {
            self.twin_beats = 0;
        }
        for link in 0..self.ports.len() {
            if has_changed && self.knows_changes(link) {
                self.send_soon(link, |_| ());
            }
            let stands_by = (self.heard_path(link)).is_some_and(|it| self.path.stands_by(it));
            if std::mem::replace(&mut self.ports[link].status.stands_by, stands_by) != stands_by {
                self.apply_standing(link);
            }
        }
    }

    /// To the rules and the routing, a link that stands by is down.
    fn apply_standing(&mut self, link: LinkId) {
        let port = &self.ports[link];
        let is_up = port.status.up && !port.status.stands_by && !port.is_stalled();
        let Some(connection) = port.connection.as_ref().filter(|_| is_up) else {
            return self.take_down(link);
        };
        self.node.state.links[link].up = true;
        (self.node.routing).hear(link, &connection.session.received_advert);
        self.routing_is_stale = true;
        self.watch_flight(link);
        self.agenda.wake_all(&self.node);
    }

    /// The link that advertises this node's own name.
    fn link_to_twin(&self) -> Option<LinkId> {
        let own = self.node.identity().id;
        let is_behind = |&link: &LinkId| self.node.routing.heard[link].reachable.contains(own);
        (0..self.ports.len()).find(|link| self.node.state.links[*link].is_up() && is_behind(link))
    }

    pub(super) fn listen_for_twin(&mut self) {
        self.twin_beats = (self.link_to_twin()).map_or(0, |_| self.twin_beats.saturating_add(1));
    }

    pub(crate) fn twin_report(&self) -> Option<String> {
        let link = self
            .link_to_twin()
            .filter(|_| self.twin_beats >= TWIN_BEATS)?;
        let (own, neighbour) = (self.members().own_name(), self.members().neighbour(link));
        Some(format!(
            "two running nodes are named {own}: the other is beyond {neighbour}. \
             Each gets some of the messages for that name; stop one"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_flaps_must_be_steady_for_ever_longer_and_is_forgiven_in_time() {
        let mut probation = Probation::default();
        let lengths = [(); 7].map(|()| {
            probation.begin();
            probation.beats_left
        });
        assert_eq!(lengths, [3, 6, 12, 24, 48, 96, 96]);
        (0..2 * 96).for_each(|_| probation.beat());
        probation.begin();
        assert_eq!(probation.beats_left, 3);
    }
}
