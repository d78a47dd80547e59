//! The network as the judge knows it. The nodes know only their neighbours.

use crate::message::MAX_BODY_BYTES;
use rand::{Rng, seq::SliceRandom};
use snaptree_core::Members;
use snaptree_protocol::{LinkId, Node, NodeId};
use std::{ops::Range, sync::Arc};

/// The member that a world may have beyond its tree. It sorts after the others.
const ABSENTEE: &str = "absent";

/// One end of a link: a node, and the link's number there.
pub(crate) type Port = (usize, LinkId);

/// Where the sites of runs whose tree changes begin.
#[derive(Clone, Debug)]
pub(crate) enum Changes {
    /// Each run draws its own.
    Drawn { has_spares: bool },
    /// By node its parent, and the spare links.
    Given(Vec<Option<usize>>, Vec<(usize, usize)>),
}

#[derive(Clone, Debug)]
pub struct Topology {
    names: Vec<String>,
    /// What the cores call the nodes: numbers of one length, which sort as the nodes do.
    member_names: Arc<[String]>,
    /// Without and with the absentee.
    rosters: [Members; 2],
    /// If set, there is a way between any two nodes, and the run says which are in use.
    pub(crate) changes: Option<Changes>,
    /// By node and link: the other end.
    ports: Vec<Vec<Port>>,
    /// By node: the link to its parent.
    uplinks: Vec<Option<LinkId>>,
    /// By node: the places of its subtree in `preorder`.
    spans: Vec<Range<usize>>,
    preorder: Vec<usize>,
    depths: Vec<usize>,
}

impl Topology {
    /// The tree with these links between positions in `names`, rooted at the first name. `None` if
    /// they do not make a tree.
    pub fn new(names: Vec<String>, edges: &[(usize, usize)]) -> Option<Self> {
        let size = names.len();
        if edges.len() + 1 != size || edges.iter().any(|&(a, b)| a == b || a.max(b) >= size) {
            return None;
        }
        let mut tree = Self::wired(names, edges);
        let mut stack = vec![0];
        while let Some(node) = stack.pop() {
            if !tree.spans[node].is_empty() {
                return None;
            }
            tree.spans[node] = tree.preorder.len()..tree.preorder.len() + 1;
            tree.preorder.push(node);
            for (link, &(child, back)) in tree.ports[node].iter().enumerate() {
                if tree.uplinks[node] != Some(link) {
                    tree.uplinks[child] = Some(back);
                    tree.depths[child] = tree.depths[node] + 1;
                    stack.push(child);
                }
            }
        }
        for &node in tree.preorder.iter().rev() {
            if let Some((parent, _)) = tree.parent_port(node) {
                tree.spans[parent].end = tree.spans[parent].end.max(tree.spans[node].end);
            }
        }
        (tree.preorder.len() == size).then_some(tree)
    }

    fn wired(names: Vec<String>, edges: &[(usize, usize)]) -> Self {
        let size = names.len();
        let mut ports = vec![Vec::new(); size];
        for &(a, b) in edges {
            let (at_a, at_b) = (ports[a].len(), ports[b].len());
            ports[a].push((b, at_b));
            ports[b].push((a, at_a));
        }
        let width = size.to_string().len();
        let member_names = Vec::from_iter((0..size).map(|node| format!("{node:0width$}")));
        let first = member_names.first().map_or(ABSENTEE, String::as_str);
        Self {
            names,
            rosters: [first, ABSENTEE].map(|it| Members::of(it, &member_names, MAX_BODY_BYTES)),
            member_names: member_names.into(),
            changes: None,
            ports,
            uplinks: vec![None; size],
            spans: vec![0..0; size],
            preorder: Vec::with_capacity(size),
            depths: vec![0; size],
        }
    }

    /// Has each run draw three to seven sites, which join, move, die and leave. With `has_spares`
    /// they also have spare links, which come and go.
    pub fn changing(has_spares: bool) -> Self {
        Self::complete(Vec::new(), Changes::Drawn { has_spares })
    }

    /// The same, beginning with this tree and these spare links. `None` if it has over 64 nodes.
    pub fn changing_from(&self, spares: &[(usize, usize)]) -> Option<Self> {
        let parents = (0..self.len()).map(|node| Some(self.parent_port(node)?.0));
        let changes = Changes::Given(parents.collect(), spares.to_vec());
        let is_link = |&(a, b): &(usize, usize)| a != b && a.max(b) < self.len();
        ((2..=64).contains(&self.len()) && spares.iter().all(is_link))
            .then(|| Self::complete(self.names.clone(), changes))
    }

    pub(crate) fn complete(names: Vec<String>, changes: Changes) -> Self {
        let pairs = (0..names.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
        let edges = Vec::from_iter(pairs);
        Self {
            changes: Some(changes),
            ..Self::wired(names, &edges)
        }
    }

    /// In a complete network.
    pub(crate) fn port_to(&self, node: usize, other: usize) -> Port {
        (node, other - usize::from(other > node))
    }

    pub(crate) fn wire_count(&self) -> usize {
        match self.changes {
            None => self.len(),
            Some(_) => self.len() * self.len(),
        }
    }

    /// The number of a port's link, and which of its two ends the port is.
    pub(crate) fn wire_of(&self, port: Port) -> (usize, usize) {
        if self.changes.is_none() {
            let child = self.child_of(port);
            return (child, usize::from(child != port.0));
        }
        let (at, other) = (port.0, self.across(port).0);
        (
            at.min(other) * self.len() + at.max(other),
            usize::from(at > other),
        )
    }

    /// The node that the cores call `name`.
    pub(crate) fn member_index(&self, name: &str) -> Option<usize> {
        name.parse().ok().filter(|&node| node < self.len())
    }

    /// The nodes `n0`, `n1`, …, where each but the first hangs from the earlier one that
    /// `parent_of` gives.
    pub fn grown(size: usize, mut parent_of: impl FnMut(usize) -> usize) -> Self {
        let edge = |node: usize| (parent_of(node).min(node - 1), node);
        let edges: Vec<_> = (1..size).map(edge).collect();
        Self::numbered(&edges)
    }

    pub fn chain(size: usize) -> Self {
        Self::grown(size, |node| node - 1)
    }

    /// A chain, a star or anything between, with ranks and links in no particular order.
    pub(crate) fn random(size: usize, rng: &mut impl Rng) -> Self {
        let mut ids: Vec<usize> = (0..size).collect();
        ids.shuffle(rng);
        let shape = rng.random_range(0..6);
        let mut parent_of = |node: usize| match shape {
            0 => node - 1,
            1 => 0,
            2 => (node - 1) / 2,
            _ => rng.random_range(0..node),
        };
        let mut edges: Vec<_> = (1..size)
            .map(|node| (ids[parent_of(node)], ids[node]))
            .collect();
        edges.shuffle(rng);
        Self::numbered(&edges)
    }

    fn numbered(edges: &[(usize, usize)]) -> Self {
        let names = (0..=edges.len()).map(|node| format!("n{node}")).collect();
        Self::new(names, edges).expect("each node hangs from an earlier one")
    }

    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    pub(crate) fn name(&self, node: usize) -> &str {
        self.names.get(node).map_or("?", String::as_str)
    }

    pub(crate) fn member_name(&self, node: usize) -> &str {
        self.member_names.get(node).map_or(ABSENTEE, String::as_str)
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|known| known == name)
    }

    pub(crate) fn degree(&self, node: usize) -> usize {
        self.ports[node].len()
    }

    pub(crate) fn height(&self) -> usize {
        self.depths.iter().copied().max().unwrap_or(0)
    }

    pub(crate) fn preorder(&self) -> &[usize] {
        &self.preorder
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = Port> {
        (0..self.len()).flat_map(|node| (0..self.degree(node)).map(move |link| (node, link)))
    }

    pub(crate) fn across(&self, (node, link): Port) -> Port {
        self.ports[node][link]
    }

    pub(crate) fn uplink(&self, node: usize) -> Option<LinkId> {
        self.uplinks[node]
    }

    fn parent_port(&self, node: usize) -> Option<Port> {
        Some(self.across((node, self.uplinks[node]?)))
    }

    /// The end that dials. It also serves as the link's name.
    pub(crate) fn child_of(&self, port: Port) -> usize {
        match self.uplinks[port.0] == Some(port.1) {
            true => port.0,
            false => self.across(port).0,
        }
    }

    /// Whether the way from a port's node to `destination` is over that port.
    pub(crate) fn leads_to(&self, port: Port, destination: usize) -> bool {
        let child = self.child_of(port);
        self.is_below(destination, child) != (child == port.0)
    }

    pub(crate) fn is_below(&self, node: usize, ancestor: usize) -> bool {
        self.spans[ancestor].contains(&self.spans[node].start)
    }

    pub(crate) fn towards(&self, node: usize, destination: usize) -> Option<LinkId> {
        (0..self.degree(node)).find(|&link| self.leads_to((node, link), destination))
    }

    /// The ports by which a frame leaves each node on its way.
    pub(crate) fn path(&self, from: usize, to: usize) -> Vec<Port> {
        let port = |node| Some((node, self.towards(node, to)?));
        std::iter::successors(port(from), |&last| port(self.across(last).0)).collect()
    }

    /// The two ends of a longest path.
    pub(crate) fn farthest_pair(&self) -> (usize, usize) {
        let deepest = (0..self.len()).max_by_key(|&node| self.depths[node]);
        let start = deepest.unwrap_or(0);
        let mut distances = vec![0; self.len()];
        for &node in &self.preorder {
            distances[node] = match self.parent_port(node) {
                Some((parent, _)) if !self.is_below(start, node) => distances[parent] + 1,
                _ => self.depths[start] - self.depths[node],
            };
        }
        let end = (0..self.len()).max_by_key(|&node| distances[node]);
        (end.unwrap_or(0), start)
    }

    /// The node as it is when it first starts.
    pub(crate) fn new_node(&self, node: usize) -> Node {
        Node::new(self.members(node, false).identity().clone())
    }

    pub(crate) fn members(&self, node: usize, with_absentee: bool) -> Members {
        self.members_among(node, &self.rosters[usize::from(with_absentee)])
    }

    pub(crate) fn members_among(&self, node: usize, roster: &Members) -> Members {
        let neighbours = self.ports[node].iter().map(|it| id(it.0)).collect();
        roster.seen_from(id(node), neighbours, self.uplinks[node])
    }

    pub(crate) fn member_names(&self) -> &[String] {
        &self.member_names
    }
}

pub(crate) fn id(node: usize) -> NodeId {
    NodeId(node as u32)
}
