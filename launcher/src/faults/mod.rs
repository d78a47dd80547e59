//! Faults injected through `Admin`. Kills and restarts are [`crate::cluster::LocalCluster`]'s.

mod deadlock;
mod shape;

pub use deadlock::{Broken, Deadlock};
pub use shape::Shape;

use crate::{
    client::{Node, Nodes},
    exit::Unavailable,
    output::count,
};
use anyhow::{Context, Result};
use futures_util::future::join_all;
use snaptree_proto::v1::{
    CorruptRequest, CorruptResponse, LinkAction, NodeStatus, SetLinkRequest, Target,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

/// What to overwrite with arbitrary values.
#[derive(Clone, Debug, Default)]
pub struct Corruption {
    /// Each node draws from this and its name.
    pub seed: u64,
    pub hold_routes: Duration,
    /// None means everything.
    pub targets: Vec<Target>,
    /// Where well-formed ghosts are delivered.
    pub channel: String,
}

impl Corruption {
    /// Only the routing tables, which puts no message at risk.
    pub fn of_routes(seed: u64, hold_routes: Duration) -> Self {
        Self {
            seed,
            hold_routes,
            targets: vec![Target::Routes],
            channel: String::new(),
        }
    }
}

/// What corrupted nodes report, added up.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Damage {
    pub frames: u64,
    pub marks: u64,
    pub wrong_routes: u64,
}

impl Damage {
    pub fn of<'a>(reports: impl IntoIterator<Item = &'a CorruptResponse>) -> Self {
        reports
            .into_iter()
            .fold(Self::default(), |sum, report| Self {
                frames: sum.frames + u64::from(report.frames),
                marks: sum.marks + u64::from(report.marks),
                wrong_routes: sum.wrong_routes + u64::from(report.wrong_routes),
            })
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{}, {} and {}",
            count(self.frames, "full buffer"),
            count(self.marks, "token mark"),
            count(self.wrong_routes, "wrong route")
        )
    }
}

/// A seed that is short enough to type again.
pub fn random_seed() -> u64 {
    rand::random_range(0..1_000_000)
}

/// Corrupts these nodes at once. It returns when all have answered, even if one has refused.
pub async fn corrupt(
    nodes: &[Node],
    corruption: &Corruption,
) -> Result<BTreeMap<String, CorruptResponse>> {
    let calls = nodes.iter().map(|node| async move {
        let mix = |seed: u64, byte| (seed ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        let request = CorruptRequest {
            seed: node.name().bytes().fold(mix(corruption.seed, 0), mix),
            hold_routes_ms: milliseconds(corruption.hold_routes),
            targets: corruption.targets.iter().map(|&t| t.into()).collect(),
            channel: corruption.channel.clone(),
        };
        let damage = node.call(node.admin().corrupt(request)).await?;
        Ok((node.name().to_owned(), damage))
    });
    join_all(calls).await.into_iter().collect()
}

/// Closes the link between `a` and `b` until it is healed.
pub async fn cut(nodes: &Nodes, a: &str, b: &str) -> Result<()> {
    set_link(nodes, [a, b], LinkAction::Cut, Duration::ZERO).await
}

/// Holds back the link's snapshots by `delay` in each direction, until it is healed.
pub async fn delay(nodes: &Nodes, a: &str, b: &str, delay: Duration) -> Result<()> {
    set_link(nodes, [a, b], LinkAction::Delay, delay).await
}

/// Ends the link's cut and delay.
pub async fn heal(nodes: &Nodes, a: &str, b: &str) -> Result<()> {
    set_link(nodes, [a, b], LinkAction::Heal, Duration::ZERO).await
}

/// The links that are cut or delayed, according to the nodes that answer.
pub async fn hindered_links(nodes: &Nodes) -> Result<Vec<(String, String)>> {
    let (answers, errors): (Vec<_>, Vec<_>) = nodes
        .statuses()
        .await
        .into_values()
        .partition(Result::is_ok);
    let mut links = BTreeSet::new();
    for status in if answers.is_empty() { errors } else { answers } {
        let NodeStatus {
            name, links: own, ..
        } = status?;
        let hindered = own.into_iter().filter(|link| link.cut || link.delay_ms > 0);
        links.extend(hindered.map(|link| match name < link.neighbour {
            true => (name.clone(), link.neighbour),
            false => (link.neighbour, name.clone()),
        }));
    }
    Ok(links.into_iter().collect())
}

/// Acts at both ends, or at the one that `nodes` holds.
async fn set_link(
    nodes: &Nodes,
    [a, b]: [&str; 2],
    action: LinkAction,
    delay: Duration,
) -> Result<()> {
    if nodes.dir().is_some() {
        nodes.select(&[a, b])?;
    }
    nodes.get(a).or_else(|error| nodes.get(b).or(Err(error)))?;
    let ends = [(a, b), (b, a)].into_iter();
    let ends = ends.filter_map(|(end, neighbour)| Some((nodes.get(end).ok()?, neighbour)));
    let calls = ends.map(|(node, neighbour)| async move {
        let request = SetLinkRequest {
            neighbour: neighbour.to_owned(),
            action: action.into(),
            delay_ms: milliseconds(delay),
        };
        node.call(node.admin().set_link(request)).await.map(drop)
    });
    let mut results = join_all(calls).await;
    // A node that is down has forgotten its cuts and delays.
    let is_down = |result: &Result<()>| result.as_ref().is_err_and(|e| e.is::<Unavailable>());
    if action == LinkAction::Heal && results.iter().any(Result::is_ok) {
        results.retain(|result| !is_down(result));
    }
    let results: Result<()> = results.into_iter().collect();
    results.with_context(|| format!("the link {} - {}", a.escape_debug(), b.escape_debug()))
}

/// Saturates, so that the node refuses a duration that is too long and names its limit.
fn milliseconds(duration: Duration) -> u32 {
    duration.as_millis().try_into().unwrap_or(u32::MAX)
}
