//! Nodes and links as a file gives them, and the checks that make a tree of them.

use crate::{
    Error, Loaded, MAX_LINKS, MAX_NODES, Options, Tree,
    error::{listed, quoted},
    naming,
};
use snaptree_text::names::near_matches;
use std::collections::{HashMap, HashSet, VecDeque};

#[derive(Default)]
pub(crate) struct Graph {
    ids: HashMap<String, usize>,
    nodes: Vec<Node>,
    links: Vec<Link>,
    /// The root that the file asks for.
    pub root: Option<usize>,
    pub notes: Vec<String>,
    /// What to add to the refusal if the graph is not connected.
    pub hint_if_apart: String,
}

struct Node {
    label: String,
    line: Option<usize>,
}

#[derive(Clone, Copy)]
struct Link {
    ends: [usize; 2],
    line: Option<usize>,
}

impl Graph {
    pub fn find(&self, id: &str) -> Option<usize> {
        self.ids.get(id).copied()
    }

    /// The node with this id, which is added, labelled with its id, if it is new.
    pub fn node(&mut self, id: &str, line: impl Into<Option<usize>>) -> Result<usize, Error> {
        if let Some(known) = self.find(id) {
            return Ok(known);
        }
        let (index, line) = (self.nodes.len(), line.into());
        if index == MAX_NODES {
            let cause = format!("there are more nodes than the limit of {MAX_NODES}");
            return Err(Error::at(line, cause));
        }
        self.ids.insert(id.to_owned(), index);
        let label = id.to_owned();
        self.nodes.push(Node { label, line });
        Ok(index)
    }

    /// Adds a node of a format in which each is declared once.
    pub fn declare(&mut self, id: &str, label: Option<&str>, line: usize) -> Result<(), Error> {
        if self.find(id).is_some() {
            let cause = format!("a second node has the id {}", quoted(id));
            return Err(Error::at(line, cause));
        }
        let node = self.node(id, line)?;
        self.label(node, label.unwrap_or(id));
        Ok(())
    }

    pub fn set_root(&mut self, id: &str, line: Option<usize>) -> Result<(), Error> {
        let unknown = || Error::at(line, format!("the root {} is not a node", quoted(id)));
        self.root = Some(self.find(id).ok_or_else(unknown)?);
        Ok(())
    }

    /// A blank label leaves the node as it is.
    pub fn label(&mut self, node: usize, label: &str) {
        let label = naming::tidy(&naming::without_markup(label));
        if !label.is_empty() {
            self.nodes[node].label = label;
        }
    }

    pub fn link(
        &mut self,
        a: usize,
        b: usize,
        line: impl Into<Option<usize>>,
    ) -> Result<(), Error> {
        let line = line.into();
        if self.links.len() == MAX_LINKS {
            let cause = format!("there are more links than the limit of {MAX_LINKS}");
            return Err(Error::at(line, cause));
        }
        self.links.push(Link { ends: [a, b], line });
        Ok(())
    }

    /// Links two nodes that must have been declared.
    pub fn link_declared(&mut self, ids: [Option<&str>; 2], line: usize) -> Result<(), Error> {
        let [a, b] = ids.map(|id| {
            let id = id.ok_or_else(|| Error::at(line, "an edge needs a source and a target"))?;
            let unknown = || Error::at(line, format!("no node has the id {}", quoted(id)));
            self.find(id).ok_or_else(unknown)
        });
        self.link(a?, b?, line)
    }

    pub fn into_tree(mut self, options: &Options) -> Result<Loaded, Error> {
        self.check_labels()?;
        self.merge_repeated_links();
        let labels: Vec<&str> = self.nodes.iter().map(|node| &*node.label).collect();
        let names = naming::assign(&labels);
        let root = match &options.root {
            Some(wanted) => find_root(wanted, &names, &labels)?,
            None => self.root.unwrap_or(0),
        };
        let parents = self.search_from(root, &names)?;

        // The root moves to the front; the others keep the file's order.
        let moved = |node| {
            if node == root {
                0
            } else {
                node + usize::from(node < root)
            }
        };
        let mut moved_names = names.clone();
        let mut moved_parents: Vec<_> = parents.iter().map(|up| up.map(moved)).collect();
        moved_names[..=root].rotate_right(1);
        moved_parents[..=root].rotate_right(1);
        let tree = Tree::from_parents(moved_names, moved_parents);

        let mut dropped = Vec::new();
        for &Link { ends: [a, b], line } in &self.links {
            if parents[a] == Some(b) || parents[b] == Some(a) {
                continue;
            }
            if !options.spanning_tree {
                return Err(cycle(&tree, moved(a), moved(b), line));
            }
            dropped.push((names[a].clone(), names[b].clone()));
        }
        let renamed = labels.iter().map(|&label| label.to_owned()).zip(names);
        Ok(Loaded {
            renamed: renamed.filter(|(label, name)| label != name).collect(),
            notes: self.notes.into_iter().chain(case_twins(&tree)).collect(),
            dropped,
            tree,
        })
    }

    fn check_labels(&self) -> Result<(), Error> {
        if self.nodes.is_empty() {
            return Err(Error::new("there are no nodes in it"));
        }
        let is_damaged = |node: &&Node| node.label.contains(char::REPLACEMENT_CHARACTER);
        let ids = self
            .ids
            .iter()
            .filter(|(id, _)| id.contains(char::REPLACEMENT_CHARACTER));
        let by_id = ids
            .min_by_key(|(_, node)| **node)
            .map(|(id, &node)| (id, &self.nodes[node]));
        let by_label = self
            .nodes
            .iter()
            .find(is_damaged)
            .map(|node| (&node.label, node));
        by_label.or(by_id).map_or(Ok(()), |(label, node)| {
            let label = quoted(label);
            let cause = format!("{label} has lost a character to a wrong encoding; retype it");
            Err(Error::at(node.line, cause))
        })
    }

    fn merge_repeated_links(&mut self) {
        let (given, mut seen) = (self.links.len(), HashSet::new());
        self.links
            .retain(|&Link { ends: [a, b], .. }| seen.insert((a.min(b), a.max(b))));
        if self.links.len() < given {
            let repeats = given - self.links.len();
            let note = format!("links that are given more than once count once ({repeats} merged)");
            self.notes.push(note);
        }
    }

    /// Each node's parent in a breadth-first search, which keeps shortest paths to the root.
    fn search_from(&self, root: usize, names: &[String]) -> Result<Vec<Option<usize>>, Error> {
        let mut neighbours = vec![Vec::new(); names.len()];
        for &Link { ends: [a, b], .. } in &self.links {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let mut parents = vec![None; names.len()];
        let mut queue = VecDeque::from([root]);
        while let Some(node) = queue.pop_front() {
            for &next in &neighbours[node] {
                if next != root && parents[next].is_none() {
                    parents[next] = Some(node);
                    queue.push_back(next);
                }
            }
        }
        let (reached, apart): (Vec<_>, Vec<_>) =
            (0..names.len()).partition(|&node| node == root || parents[node].is_some());
        if apart.is_empty() {
            return Ok(parents);
        }
        // The smaller side is where the slip is.
        let (few, many) = if reached.len() < apart.len() {
            (reached, apart)
        } else {
            (apart, reached)
        };
        let [few_names, many_names] =
            [&few, &many].map(|side| side.iter().map(|&n| &*names[n]).collect::<Vec<_>>());
        let cause = format!(
            "the graph is not connected: no path leads from {} to {}{}",
            listed(&few_names, ", "),
            listed(&many_names, ", "),
            self.hint_if_apart
        );
        Err(Error::at(self.nodes[few[0]].line, cause))
    }
}

fn find_root(wanted: &str, names: &[String], labels: &[&str]) -> Result<usize, Error> {
    let wanted = naming::tidy(wanted);
    let by_label = || labels.iter().position(|&label| label == wanted);
    let found = names.iter().position(|name| *name == wanted);
    found.or_else(by_label).ok_or_else(|| {
        let mut cause = format!("the root {} is not a node of this tree", quoted(&wanted));
        let near = near_matches(&wanted, names.iter().map(String::as_str));
        if !near.is_empty() {
            cause += &format!("; did you mean {}?", near.join(" or "));
        }
        Error::new(cause)
    })
}

fn cycle(tree: &Tree, a: usize, b: usize, line: Option<usize>) -> Error {
    let around = tree.path(a, b).into_iter().chain([a]);
    let around: Vec<&str> = around.map(|node| &*tree.names()[node]).collect();
    let cause = format!(
        "this is not a tree: it has the cycle {}. Pass --mesh to keep such links as spares, \
         or --spanning-tree to have them dropped",
        listed(&around, " - ")
    );
    Error::at(line, cause)
}

/// Two names that differ only in case are two nodes, but more often a slip.
fn case_twins(tree: &Tree) -> Option<String> {
    let mut seen = HashMap::new();
    tree.names().iter().find_map(|name| {
        let twin = seen.insert(name.to_lowercase(), name)?;
        Some(format!(
            "{twin} and {name} differ only in case, and are two nodes"
        ))
    })
}
