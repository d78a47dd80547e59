//! How commands find running nodes and talk to them.

mod args;
mod bulk;
mod directory;
mod node;

pub use args::{ClusterArgs, DirArgs};
pub use bulk::Bulk;
pub use directory::{Access, Directory, Entry};
pub use node::{Admin, Credentials, Messaging, Node, is_transient};
pub use snaptree_proto::sending::Answers;
pub use snaptree_proto::{codec::Undecoded as Response, receiving::Received};

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use snaptree_daemon::names;
use snaptree_proto::v1::NodeStatus;
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

/// The nodes that a command can reach. Cheap to clone; nothing is dialled until it is used.
#[derive(Clone)]
pub struct Nodes {
    nodes: Arc<[Node]>,
    dir: Option<PathBuf>,
}

impl Nodes {
    /// The nodes listed in `dir/cluster.json`.
    pub fn in_dir(dir: &Path) -> Result<Self> {
        Self::in_dir_with(dir, &Access::default())
    }

    fn in_dir_with(dir: &Path, overrides: &Access) -> Result<Self> {
        let directory = Directory::read(dir)?;
        let nodes = directory.nodes.iter().map(|(name, entry)| {
            let listed = entry.access.or(&directory.access).relative_to(dir);
            let addresses = (Some(&*entry.address), Some(&*entry.admin_address));
            let tls_name = names::host_label(name);
            Node::new(name, addresses, &overrides.or(&listed), Some(&tls_name))
        });
        Ok(Self::new(nodes.collect::<Result<_>>()?, Some(dir)))
    }

    fn new(mut nodes: Vec<Node>, dir: Option<&Path>) -> Self {
        // Shorter names first, so that n2 comes before n10.
        nodes.sort_by_cached_key(|node| (node.name().len(), node.name().to_owned()));
        Self {
            nodes: nodes.into(),
            dir: dir.map(Path::to_owned),
        }
    }

    /// The node of that name, or an error that suggests near matches.
    pub fn get(&self, name: &str) -> Result<&Node> {
        let found = self.iter().find(|node| node.name() == name);
        found.ok_or_else(|| unknown_node(name, self.iter().map(Node::name)))
    }

    /// The named nodes, or all of them if none is named.
    pub fn select(&self, names: &[impl AsRef<str>]) -> Result<Self> {
        for name in names {
            self.get(name.as_ref())?;
        }
        let is_named = |node: &&Node| names.iter().any(|name| name.as_ref() == node.name());
        let chosen = self.iter().filter(|n| names.is_empty() || is_named(n));
        Ok(Self::new(chosen.cloned().collect(), self.dir()))
    }

    /// The directory that listed these nodes, unless they were given by address.
    pub fn dir(&self) -> Option<&Path> {
        self.dir.as_deref()
    }

    /// Asks every node at once.
    pub async fn statuses(&self) -> BTreeMap<String, Result<NodeStatus>> {
        let ask = self.iter().map(|node| async move {
            let status = node.status().await;
            (node.name().to_owned(), status)
        });
        join_all(ask).await.into_iter().collect()
    }

    /// The links in use among these nodes, as (parent, child). Every node must answer.
    pub async fn links(&self) -> Result<Vec<(String, String)>> {
        let mut links = Vec::new();
        for (name, status) in self.statuses().await {
            let parent = parent_in_use(&status?).to_owned();
            if self.get(&parent).is_ok() {
                links.push((parent, name));
            }
        }
        Ok(links)
    }
}

impl std::ops::Deref for Nodes {
    type Target = [Node];

    fn deref(&self) -> &[Node] {
        &self.nodes
    }
}

/// The next node towards the root. A release that names no root has only its configured one.
pub(crate) fn parent_in_use(status: &NodeStatus) -> &str {
    match status.root.is_empty() {
        true => &status.parent,
        false => &status.tree_parent,
    }
}

pub(crate) fn unknown_node<'a>(
    name: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> anyhow::Error {
    let near = names::near_matches(name, known.clone());
    if near.is_empty() {
        let some: Vec<_> = known.take(8).collect();
        anyhow!("no node is named {name:?}; try {}", some.join(", "))
    } else {
        let near = near.join(" or ");
        anyhow!("no node is named {name:?}; did you mean {near}?")
    }
}
