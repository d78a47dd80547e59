//! A checked tree.

use crate::{Error, Options, graph::Graph};
use snaptree_text::names;
use std::collections::HashMap;

/// A rooted tree of at least one node, with distinct names that `names::check` accepts.
///
/// Nodes are numbered from 0, the root. Methods panic on a number that is not below `len()`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    names: Vec<String>,
    indices: HashMap<String, usize>,
    parents: Vec<Option<usize>>,
    children: Vec<Vec<usize>>,
    depths: Vec<usize>,
}

impl Tree {
    /// The tree with these links, each in either direction. Nodes are numbered as they appear.
    pub fn from_edges<A: AsRef<str>, B: AsRef<str>>(
        root: &str,
        edges: impl IntoIterator<Item = (A, B)>,
    ) -> Result<Self, Error> {
        let node = |graph: &mut Graph, name: &str| {
            names::check(name).map_err(Error::new)?;
            graph.node(name, None)
        };
        let mut graph = Graph::default();
        node(&mut graph, root)?;
        for (a, b) in edges {
            let (a, b) = (node(&mut graph, a.as_ref())?, node(&mut graph, b.as_ref())?);
            graph.link(a, b, None)?;
        }
        Ok(graph.into_tree(&Options::default())?.tree)
    }

    /// Every node must lead to node 0 through `parents`.
    pub(crate) fn from_parents(names: Vec<String>, parents: Vec<Option<usize>>) -> Self {
        let mut tree = Self {
            indices: names.iter().cloned().zip(0..).collect(),
            children: vec![Vec::new(); names.len()],
            depths: vec![0; names.len()],
            names,
            parents,
        };
        for (parent, child) in tree.edges() {
            tree.children[parent].push(child);
        }
        for node in tree.preorder() {
            tree.depths[node] = tree.parent(node).map_or(0, |up| tree.depths[up] + 1);
        }
        tree
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    #[expect(clippy::len_without_is_empty, reason = "a tree has a root")]
    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.indices.get(name).copied()
    }

    pub fn parent(&self, node: usize) -> Option<usize> {
        self.parents[node]
    }

    pub fn children(&self, node: usize) -> &[usize] {
        &self.children[node]
    }

    /// The parent, if there is one, and then the children.
    pub fn neighbours(&self, node: usize) -> Vec<usize> {
        let children = self.children(node).iter().copied();
        self.parent(node).into_iter().chain(children).collect()
    }

    /// Every link as (parent, child), in the children's order.
    pub fn edges(&self) -> Vec<(usize, usize)> {
        let edge = |child| Some((self.parent(child)?, child));
        (0..self.len()).filter_map(edge).collect()
    }

    /// The number of links between `node` and the root.
    pub fn depth(&self, node: usize) -> usize {
        self.depths[node]
    }

    /// The nodes from `from` to `to`, both included.
    pub fn path(&self, mut from: usize, mut to: usize) -> Vec<usize> {
        let (mut up, mut down) = (Vec::new(), Vec::new());
        while from != to {
            let (deeper, walked) = if self.depth(from) >= self.depth(to) {
                (&mut from, &mut up)
            } else {
                (&mut to, &mut down)
            };
            walked.push(*deeper);
            *deeper = self.parent(*deeper).unwrap_or(0);
        }
        up.push(from);
        up.extend(down.into_iter().rev());
        up
    }

    /// A path that no other is longer than.
    pub fn longest_path(&self) -> Vec<usize> {
        // One of its ends is a deepest node.
        let order = self.preorder();
        let start = (0..self.len()).max_by_key(|&node| self.depth(node));
        let start = start.unwrap_or(0);
        let mut distances = vec![None; self.len()];
        for (distance, node) in self.path(start, 0).into_iter().enumerate() {
            distances[node] = Some(distance);
        }
        for &node in &order {
            let through_parent = self.parent(node).and_then(|up| Some(distances[up]? + 1));
            distances[node] = distances[node].or(through_parent);
        }
        let end = order.into_iter().max_by_key(|&node| distances[node]);
        self.path(end.unwrap_or(0), start)
    }

    /// The number of links on a longest path.
    pub fn diameter(&self) -> usize {
        self.longest_path().len() - 1
    }

    /// The most links at one node: the paper's Δ.
    pub fn max_degree(&self) -> usize {
        let degrees = (0..self.len()).map(|node| self.neighbours(node).len());
        degrees.max().unwrap_or(0)
    }

    /// Every node, each followed by its descendants.
    pub fn preorder(&self) -> Vec<usize> {
        let (mut order, mut stack) = (Vec::with_capacity(self.len()), vec![0]);
        while let Some(node) = stack.pop() {
            order.push(node);
            stack.extend(self.children(node).iter().rev());
        }
        order
    }
}
