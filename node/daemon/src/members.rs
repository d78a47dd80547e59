//! The members as a config names them, and what to say of a name that is none of them.

use crate::{config::Config, names};
use ring::digest::{Context, SHA256};
use snaptree_core::{MAX_BODY_BYTES, Members, quoted};
use snaptree_protocol::{Identity, NodeId};

/// The parent, if there is one, is link 0.
pub fn of(config: &Config) -> Members {
    let mut names = config.members.clone();
    names.sort_unstable();
    let id = |name| (names.binary_search(name)).map_or(NodeId::STRANGER, |it| NodeId(it as u32));
    let parent = config.parent.iter().map(|parent| &parent.name);
    let identity = Identity {
        id: id(&config.name),
        member_count: names.len(),
        neighbours: parent.chain(&config.children).map(id).collect(),
        max_body_bytes: MAX_BODY_BYTES,
    };
    Members::new(names.into(), identity, config.parent.as_ref().map(|_| 0))
}

pub fn digest(members: &Members) -> Vec<u8> {
    let mut context = Context::new(&SHA256);
    for name in members.names() {
        context.update(name.as_bytes());
        context.update(b"\n");
    }
    context.finish().as_ref().to_vec()
}

pub fn not_a_member(members: &Members, name: &str) -> String {
    let all = || members.names().iter().map(String::as_str);
    let near = names::near_matches(name, all());
    let advice = match near.is_empty() {
        true => format!("the members are {}", some_of(all())),
        false => format!("did you mean {}?", near.join(" or ")),
    };
    format!("{} is not a member of this tree; {advice}", quoted(name))
}

pub fn not_a_neighbour(members: &Members, name: &str) -> String {
    let links = 0..members.identity().neighbours.len();
    format!(
        "{} is not a neighbour of {}, whose neighbours are {}",
        quoted(name),
        members.own_name(),
        some_of(links.map(|link| members.neighbour(link)))
    )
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
