//! Which ports and networks the nodes of a Compose file have.
//!
//! Docker replaces a container whose ports or networks change, so a file keeps its layout in a
//! comment, and the next one builds on it. A link that comes later gets no network of its own: the
//! node that dials joins the other's edge network.

use super::Deployment;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

const COMMENT: &str = "# layout: ";
/// An edge network has 13 addresses, and its node and the dashboard take two.
const MAX_GUESTS: usize = 11;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// Labels, in the order of their ports. One that has gone keeps its place.
    nodes: Vec<String>,
    /// How many of those were there at first.
    founders: usize,
    /// The founders' links, by place in `nodes`: the one that is dialled, and the one that dials.
    links: Vec<[usize; 2]>,
}

impl Layout {
    /// It builds on the layout of the file `earlier`, unless most of that one's links have gone.
    pub fn of(deployment: &Deployment, earlier: &str) -> Result<Self> {
        let labels = Vec::from_iter((0..deployment.tree.len()).map(|node| deployment.label(node)));
        let is_kept = |layout: &Self| {
            let links = deployment.links.iter();
            let kept = links.filter(|it| layout.own_link(&labels[it.0], &labels[it.1]).is_some());
            (1..=layout.nodes.len()).contains(&layout.founders)
                && layout
                    .links
                    .iter()
                    .flatten()
                    .all(|&end| end < layout.founders)
                && layout
                    .nodes
                    .iter()
                    .all(|it| it.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'))
                && 2 * kept.count() > layout.links.len()
        };
        let comment = earlier.lines().find_map(|line| line.strip_prefix(COMMENT));
        let kept = comment
            .and_then(|json| serde_json::from_str(json).ok())
            .filter(is_kept);
        let mut layout = kept.unwrap_or_else(|| Self {
            nodes: labels.clone(),
            founders: labels.len(),
            links: deployment.links.iter().map(|&link| link.into()).collect(),
        });
        for (node, label) in labels.iter().enumerate() {
            if !layout.nodes.contains(label) {
                layout.nodes.push(label.clone());
            }
            let guests = deployment
                .diallers(node)
                .filter(|&it| layout.own_link(label, &labels[it]).is_none());
            ensure!(
                guests.count() <= MAX_GUESTS,
                "more than {MAX_GUESTS} nodes have been added under {label}; run `docker compose \
                 down`, delete compose.yaml, and write it anew"
            );
        }
        Ok(layout)
    }

    pub fn comment(&self) -> String {
        format!("{COMMENT}{}", serde_json::json!(self))
    }

    pub fn places(&self) -> usize {
        self.nodes.len()
    }

    pub fn place(&self, label: &str) -> usize {
        self.nodes
            .iter()
            .position(|it| it == label)
            .unwrap_or_default()
    }

    /// In the order of their subnets, each with whether it is internal.
    pub fn networks(&self) -> Vec<(String, bool)> {
        let (founders, later) = self.nodes.split_at(self.founders);
        let edge = |label: &String| (edge_network(label), false);
        let links = (0..self.links.len()).map(|link| (self.link_network(link), true));
        Vec::from_iter(
            founders
                .iter()
                .map(edge)
                .chain(links)
                .chain(later.iter().map(edge)),
        )
    }

    /// It stays on the network of a link that has gone, since leaving would replace it.
    pub fn networks_of(&self, label: &str, dialled: impl Iterator<Item = String>) -> Vec<String> {
        let place = self.place(label);
        let own = (0..self.links.len()).filter(|&link| self.links[link].contains(&place));
        let borrowed = dialled.filter(|other| self.own_link(other, label).is_none());
        let mut networks = vec![edge_network(label)];
        networks.extend(own.map(|link| self.link_network(link)));
        networks.extend(borrowed.map(|other| edge_network(&other)));
        networks
    }

    fn own_link(&self, one: &str, other: &str) -> Option<usize> {
        let [one, other] = [one, other].map(|label| self.nodes.iter().position(|it| it == label));
        let ends = [one?, other?];
        self.links
            .iter()
            .position(|link| ends.iter().all(|end| link.contains(end)))
    }

    /// A link of the tree is named after its child, which has only one parent.
    fn link_network(&self, link: usize) -> String {
        match (link + 1).checked_sub(self.founders) {
            None => format!("link-{}", self.nodes[self.links[link][1]]),
            Some(spare) => format!("spare-{}", spare + 1),
        }
    }
}

pub(super) fn edge_network(label: &str) -> String {
    format!("edge-{label}")
}
