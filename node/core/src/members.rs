//! Turns names, which the wire and the disk use, into the engine's numbers, and back.

use snaptree_protocol::{Identity, LinkId, NodeId};
use std::sync::Arc;

pub struct Members {
    names: Arc<[String]>,
    identity: Identity,
    parent: Option<LinkId>,
}

impl Members {
    /// `names` are sorted, so that all nodes rank tokens alike. `parent` is the link that this
    /// node dials.
    pub fn new(names: Arc<[String]>, identity: Identity, parent: Option<LinkId>) -> Self {
        Self {
            names,
            identity,
            parent,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn parent(&self) -> Option<LinkId> {
        self.parent
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn own_name(&self) -> &str {
        self.name(self.identity.id)
    }

    /// Empty for a stranger.
    pub fn name(&self, id: NodeId) -> &str {
        self.names.get(id.index()).map_or("", String::as_str)
    }

    pub fn id(&self, name: &str) -> Option<NodeId> {
        let found = self.names.binary_search_by(|known| (**known).cmp(name));
        found.ok().map(|index| NodeId(index as u32))
    }

    /// Empty for a link that does not exist.
    pub fn neighbour(&self, link: LinkId) -> &str {
        let neighbour = self.identity.neighbours.get(link);
        neighbour.map_or("", |&id| self.name(id))
    }

    pub fn link(&self, name: &str) -> Option<LinkId> {
        self.link_to(self.id(name)?)
    }

    pub(crate) fn link_to(&self, id: NodeId) -> Option<LinkId> {
        let mut neighbours = self.identity.neighbours.iter();
        neighbours.position(|&neighbour| neighbour == id)
    }
}

/// Text from a peer or a client, made short and safe for a log or an error.
pub fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(80)])
}
