//! Finds `parent` links that are not a tree, also among nodes that know no paths. Each node has one
//! parent at most, so any cycle is a node among its own ancestors.

use crate::{Core, Members};
use snaptree_protocol::NodeId;

#[derive(Clone)]
pub struct Lineage {
    own: NodeId,
    /// From the furthest known ancestor down to the parent.
    pub ancestors: Vec<NodeId>,
}

impl Lineage {
    pub fn new(own: NodeId) -> Self {
        Self {
            own,
            ancestors: Vec::new(),
        }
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
    pub fn unused_link(&self, members: &Members) -> Option<(NodeId, NodeId)> {
        let cycle = self.cycle()?;
        let nodes = cycle.iter().enumerate();
        let (index, &child) = nodes.min_by_key(|(_, id)| members.name(**id))?;
        Some((cycle[(index + cycle.len() - 1) % cycle.len()], child))
    }
}

impl Core {
    pub(super) fn set_ancestors(&mut self, ancestors: Vec<NodeId>) {
        if self.lineage.ancestors == ancestors {
            return;
        }
        self.lineage.ancestors = ancestors;
        if let Some(report) = self.cycle_report() {
            tracing::error!("{report}");
        }
        self.bar_cycle();
        let parent = self.members().parent();
        for link in (0..self.ports.len()).filter(|&link| Some(link) != parent) {
            self.send_soon(link, |connection| connection.owes_lineage = true);
        }
    }

    pub(super) fn bar_cycle(&mut self) {
        let far_end = match self.lineage.unused_link(self.members()) {
            Some((near, far) | (far, near)) if near == self.lineage.own => Some(far),
            _ => None,
        };
        let barred = far_end.and_then(|far| self.members().link_to(far));
        self.routing_is_stale |= self.node.routing.set_barred(barred);
    }

    pub(crate) fn cycle_report(&self) -> Option<String> {
        let (cycle, (parent, child)) = (
            self.lineage.cycle()?,
            self.lineage.unused_link(self.members())?,
        );
        let name = |&id| self.members().name(id);
        let names = Vec::from_iter(cycle.iter().chain(cycle.first()).map(name));
        Some(format!(
            "the configured links form a cycle, {}; the link between {} and {} is left unused",
            names.join(" - "),
            name(&parent),
            name(&child)
        ))
    }
}
