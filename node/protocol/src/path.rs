//! The spanning tree among the links. Each node takes the best of its neighbours' paths from a
//! root, and a link on neither end's path stands by.

use crate::census::MAX_MEMBERS;
use crate::flaw::{self, Flaw};
use crate::{LinkId, Node, NodeId};

/// A fault may set any of it. A made-up root dies out, since paths only grow and repeat no name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Path {
    /// The root's. The lowest wins.
    pub priority: u32,
    pub cost: u64,
    /// From the root to the node whose path it is.
    pub nodes: Vec<NodeId>,
}

impl Path {
    pub fn root(&self) -> Option<NodeId> {
        self.nodes.first().copied()
    }

    pub fn parent(&self) -> Option<NodeId> {
        self.nodes.iter().rev().nth(1).copied()
    }

    /// Whether the link between the ends of the two paths is left out of the tree. The test is
    /// negative, so that in a plain tree no link ever is, whatever becomes of the root.
    pub fn stands_by(&self, other: &Self) -> bool {
        let hangs_from =
            |child: &Self, parent: &Self| child.parent() == parent.nodes.last().copied();
        (self.priority, self.root()) == (other.priority, other.root())
            && !hangs_from(self, other)
            && !hangs_from(other, self)
            && !flaw::is_on(Flaw::NoStandingBy)
    }
}

impl Node {
    /// `offers` are the paths of connected neighbours, each with its link and that link's cost.
    pub fn best_path<'a>(
        &self,
        priority: u32,
        offers: impl Iterator<Item = (LinkId, &'a Path, u64)>,
    ) -> Path {
        let own = self.identity().id;
        let candidates = offers.filter_map(|(link, path, link_cost)| {
            let neighbour = *self.identity().neighbours.get(link)?;
            let is_sound = path.nodes.last() == Some(&neighbour)
                && path.nodes.len() < MAX_MEMBERS
                && (!path.nodes.contains(&own) || flaw::is_on(Flaw::PathMayHoldSelf))
                && self.routing.barred() != Some(link);
            let cost = path.cost.saturating_add(link_cost.max(1));
            let [root, neighbour] = [path.root()?, neighbour].map(|id| self.place_by_name(id));
            is_sound.then_some(((path.priority, root, cost, neighbour), &path.nodes[..]))
        });
        let place = self.place_by_name(own);
        let as_root = ((priority, place, 0, place), &[][..]);
        let least = |one, other| std::cmp::min_by_key(one, other, |it: &(_, _)| it.0);
        let ((priority, _, cost, _), above) = candidates.fold(as_root, least);
        Path {
            priority,
            cost,
            nodes: [above, &[own]].concat(),
        }
    }
}
