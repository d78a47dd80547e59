//! Finds configurations that are not a tree. Each node has one parent at most, so any cycle is a
//! node among its own ancestors.

use super::{Driver, Port};
use snaptree_protocol::NodeId;

pub(super) struct Lineage {
    own: NodeId,
    /// From the furthest known ancestor down to the parent.
    ancestors: Vec<NodeId>,
}

impl Lineage {
    pub fn new(own: NodeId) -> Self {
        Self {
            own,
            ancestors: Vec::new(),
        }
    }

    /// Says whether that is news.
    pub fn set_ancestors(&mut self, ancestors: Vec<NodeId>) -> bool {
        std::mem::replace(&mut self.ancestors, ancestors) != self.ancestors
    }

    /// The nodes of the cycle, from this one on, each the parent of the next.
    pub fn cycle(&self) -> Option<&[NodeId]> {
        let start = self.ancestors.iter().rposition(|&id| id == self.own)?;
        Some(&self.ancestors[start..])
    }

    /// What the children are told. In a cycle it stops short of naming this node twice.
    pub fn for_children(&self) -> impl Iterator<Item = NodeId> {
        let ancestors = self
            .cycle()
            .map_or(&self.ancestors[..], |cycle| &cycle[1..]);
        ancestors.iter().copied().chain([self.own])
    }

    /// The link, as (parent, child), that all nodes of the cycle leave unused: the one above the
    /// first of them by name.
    pub fn unused_link(&self) -> Option<(NodeId, NodeId)> {
        let cycle = self.cycle()?;
        let (index, &child) = cycle.iter().enumerate().min_by_key(|(_, id)| **id)?;
        Some((cycle[(index + cycle.len() - 1) % cycle.len()], child))
    }
}

impl Driver {
    pub(super) fn set_ancestors(&mut self, ancestors: Vec<NodeId>) {
        if !self.lineage.set_ancestors(ancestors) {
            return;
        }
        if let Some(report) = self.cycle_report() {
            tracing::error!("{report}");
        }
        let own = self.members.identity().id;
        let far_end = self.lineage.unused_link().and_then(|(parent, child)| {
            [(parent, child), (child, parent)]
                .into_iter()
                .find(|(near, _)| *near == own)
        });
        let barred = far_end.and_then(|(_, far)| self.members.link(self.members.name(far)));
        self.routing_is_stale |= self.node.routing.set_barred(barred);
        self.ports.iter_mut().skip(1).for_each(Port::tell_lineage);
    }
}
