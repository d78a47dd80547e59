//! Turns names, which the wire and the disk use, into the engine's numbers, and back.

use crate::{batch, config::Config, names};
use ring::digest::{Context, SHA256};
use snaptree_protocol::{Identity, LinkId, NodeId};

pub struct Members {
    /// Sorted, so that all nodes rank tokens alike.
    names: Vec<String>,
    identity: Identity,
}

impl Members {
    /// The parent, if there is one, is link 0.
    pub fn new(config: &Config) -> Self {
        let mut names = config.members.clone();
        names.sort_unstable();
        let id = |name: &String| position(&names, name).unwrap_or(NodeId::STRANGER);
        let parent = config.parent.iter().map(|parent| &parent.name);
        let identity = Identity {
            id: id(&config.name),
            member_count: names.len(),
            neighbours: parent.chain(&config.children).map(id).collect(),
            max_body_bytes: config
                .max_frame_bytes
                .max(config.max_payload + batch::MAX_OVERHEAD_BYTES),
        };
        Self { names, identity }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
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
        position(&self.names, name)
    }

    /// Empty for a link that does not exist.
    pub fn neighbour(&self, link: LinkId) -> &str {
        self.identity
            .neighbours
            .get(link)
            .map_or("", |&id| self.name(id))
    }

    pub fn link(&self, name: &str) -> Option<LinkId> {
        let id = self.id(name)?;
        self.identity
            .neighbours
            .iter()
            .position(|&neighbour| neighbour == id)
    }

    pub fn digest(&self) -> Vec<u8> {
        let mut context = Context::new(&SHA256);
        for name in &self.names {
            context.update(name.as_bytes());
            context.update(b"\n");
        }
        context.finish().as_ref().to_vec()
    }

    pub fn not_a_member(&self, name: &str) -> String {
        let near = names::near_matches(name, self.names.iter().map(String::as_str));
        let advice = match near.is_empty() {
            true => format!(
                "the members are {}",
                some_of(self.names.iter().map(String::as_str))
            ),
            false => format!("did you mean {}?", near.join(" or ")),
        };
        format!("{} is not a member of this tree; {advice}", quoted(name))
    }

    pub fn not_a_neighbour(&self, name: &str) -> String {
        let all = some_of((0..self.identity.neighbours.len()).map(|link| self.neighbour(link)));
        format!(
            "{} is not a neighbour of {}, whose neighbours are {all}",
            quoted(name),
            self.own_name()
        )
    }
}

fn position(names: &[String], name: &str) -> Option<NodeId> {
    let index = names
        .binary_search_by(|known| known.as_str().cmp(name))
        .ok()?;
    Some(NodeId(index as u32))
}

fn some_of<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 8;
    let count = names.len();
    let shown = names.take(SHOWN).collect::<Vec<_>>().join(", ");
    match count {
        0 => "none".to_owned(),
        1..=SHOWN => shown,
        _ => format!("{shown} and {} more", count - SHOWN),
    }
}

/// Text from a peer or a client, made short and safe for a log or an error.
pub fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(80)])
}
