//! The members as a config names them, and what to say of a name that is none of them.

use crate::{config::Config, names};
use snaptree_core::{MAX_BODY_BYTES, Members, quoted, some_of};

/// Without links, which the wiring adds.
pub fn of(config: &Config) -> Members {
    let of = |others| Members::of(&config.name, others, MAX_BODY_BYTES);
    let mut members = match config.members.is_empty() {
        true => of(&config.initial_members).unpinned(config.join_counter.unwrap_or(0)),
        false => of(&config.members),
    };
    members.is_founder = config.parent.is_none() && config.initial_members == [&*config.name];
    members
}

pub fn not_a_member(members: &Members, name: &str) -> String {
    let all = members.names();
    let near = names::near_matches(name, all.iter().copied());
    let advice = match near.is_empty() {
        _ if members.listed(name).is_some() => "it has been removed".to_owned(),
        true => format!("the members are {}", some_of(all)),
        false => format!("did you mean {}?", near.join(" or ")),
    };
    format!("{} is not a member of this tree; {advice}", quoted(name))
}

pub fn not_a_neighbour(members: &Members, name: &str) -> String {
    format!(
        "{} is not a neighbour of {}, whose neighbours are {}",
        quoted(name),
        members.own_name(),
        some_of(members.links().map(|link| members.neighbour(link)))
    )
}
