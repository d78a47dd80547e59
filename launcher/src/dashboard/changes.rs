//! The actions that change a local cluster's tree. Each gives a sentence.

use super::{
    session::Session,
    watch::{Seen, answers},
};
use crate::{client::Nodes, cluster::LocalCluster, membership};
use anyhow::{Context, Result, ensure};
use std::{env, time::Duration};

/// Whoever can open the page can start processes, so their number has a bound.
const MAX_NODES: usize = 256;
const LEAVE_PATIENCE: Duration = Duration::from_secs(5);
/// For the traffic's last batches, which a leaver would refuse.
const LAST_BATCH_TIME: Duration = Duration::from_millis(100);

pub(super) fn is_possible(nodes: &Nodes, seen: &[Seen]) -> bool {
    !answers(seen).any(|(_, status)| membership::is_pinned(status)) && local(nodes).is_ok()
}

fn local(nodes: &Nodes) -> Result<LocalCluster> {
    let dir = nodes
        .dir()
        .context("only a cluster of `snaptree up` can be changed from here")?;
    LocalCluster::open(dir, &env::current_exe()?)
}

pub(super) async fn join(session: &Session, name: &str, parent: &str) -> Result<String> {
    ensure!(
        session.nodes.len() < MAX_NODES,
        "the page adds no more than {MAX_NODES} nodes"
    );
    let cluster = local(&session.nodes)?;
    let joined = cluster.join(name, parent).await;
    cluster.detach();
    joined.map(|()| format!("{name} is a new process under {parent}. No other node was restarted."))
}

pub(super) async fn relocate(session: &Session, name: &str, parent: &str) -> Result<String> {
    local(&session.nodes)?.move_under(name, parent).await?;
    Ok(format!(
        "{name} now hangs under {parent}. What was on its old link still arrives once."
    ))
}

/// A node that is dead is removed only if that is asked for.
pub(super) async fn remove(session: &Session, name: &str, is_forced: bool) -> Result<String> {
    let (cluster, nodes) = (local(&session.nodes)?, &session.nodes);
    nodes.get(name)?;
    let children = cluster
        .configs()?
        .into_iter()
        .filter(|it| it.parent.as_ref().is_some_and(|it| it.name == name));
    let children = Vec::from_iter(children.map(|it| it.name));
    ensure!(
        is_forced || children.is_empty(),
        "move {} elsewhere first",
        children.join(" and ")
    );
    session.messages.spare(name);
    if is_forced {
        membership::remove_by_force(nodes, name).await?;
        cluster.forget(name, true).await?;
        return Ok(format!(
            "{name} is given up. Mail for it is among the dead letters."
        ));
    }
    tokio::time::sleep(LAST_BATCH_TIME).await;
    let mut obstacles = String::new();
    if !membership::leave(nodes, name, LEAVE_PATIENCE, |it| obstacles = it.join("; ")).await? {
        return Ok(format!(
            "{name} is leaving, and waits for {obstacles}. Remove it again to finish."
        ));
    }
    cluster.forget(name, false).await?;
    Ok(format!("{name} has left, with nothing lost."))
}
