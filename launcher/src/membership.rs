//! Changes the roster of any cluster through `Admin`, and waits for a change to take effect.

use crate::{
    client::{Node, Nodes, unknown_node},
    exit::Unavailable,
};
use anyhow::{Result, bail, ensure};
use snaptree_daemon::text::printable;
use snaptree_proto::v1::{
    AddMemberRequest, AddMemberResponse, LeaveRequest, LeaveResponse, NodeStatus, ReloadRequest,
    RemoveMemberRequest,
};
use std::time::{Duration, Instant};
use tokio::time::sleep;

const POLL: Duration = Duration::from_millis(20);
const LINK_PATIENCE: Duration = Duration::from_secs(60);

/// The statuses of the nodes that answer, of which there is at least one.
pub(crate) async fn answers(nodes: &Nodes) -> Result<Vec<NodeStatus>> {
    let statuses = nodes.statuses().await.into_values();
    let (answers, errors): (Vec<_>, Vec<_>) = statuses.partition(Result::is_ok);
    if answers.is_empty() { errors } else { answers }
        .into_iter()
        .collect()
}

/// A release that names no root knows no other kind of roster.
pub(crate) fn is_pinned(status: &NodeStatus) -> bool {
    status.pinned || status.root.is_empty()
}

/// A node knows only of pinned neighbours, and a change would cut off any pinned node.
pub(crate) async fn check_unpinned(nodes: &Nodes) -> Result<Vec<NodeStatus>> {
    let answers = answers(nodes).await?;
    if let Some(pinned) = answers.iter().find(|it| is_pinned(it)) {
        bail!(
            "the roster is pinned by `members` at {}; rename that key to `initial_members` at \
             each node in turn, and restart it",
            printable(&pinned.name)
        );
    }
    Ok(answers)
}

pub(crate) async fn check_stays(node: &Node) -> Result<()> {
    let status = node.status().await?;
    ensure!(
        !status.leaving && !status.removed,
        "{} is leaving",
        node.name()
    );
    Ok(())
}

/// Makes `name` a member, so that messages can wait for it.
pub async fn announce(at: &Node, name: &str) -> Result<AddMemberResponse> {
    let name = name.to_owned();
    at.call(at.admin().add_member(AddMemberRequest { name }))
        .await
}

/// Announces it at its parent if that answers, since a parent must know of a name's return.
pub(crate) async fn announce_near(
    nodes: &Nodes,
    name: &str,
    parent: &str,
) -> Result<(NodeStatus, AddMemberResponse)> {
    let mut answers = check_unpinned(nodes).await?;
    answers.retain(|it| !it.removed);
    answers.sort_by_key(|it| it.name != parent);
    let Some(status) = answers.into_iter().next() else {
        bail!("every node that answers has been removed");
    };
    let announced = announce(nodes.get(&status.name)?, name).await?;
    Ok((status, announced))
}

/// Gives the keys that need a restart.
pub async fn reload(node: &Node) -> Result<Vec<String>> {
    Ok(node
        .call(node.admin().reload(ReloadRequest {}))
        .await?
        .needs_restart)
}

pub(crate) async fn ask_to_leave(node: &Node, cancel: bool) -> Result<LeaveResponse> {
    node.call(node.admin().leave(LeaveRequest { cancel })).await
}

/// Has a node leave in order, and says whether it has within `patience`. If not, it goes on trying.
/// `observe` hears what it waits for.
pub async fn leave(
    nodes: &Nodes,
    name: &str,
    patience: Duration,
    mut observe: impl FnMut(&[String]),
) -> Result<bool> {
    let (node, began) = (nodes.get(name)?, Instant::now());
    check_unpinned(nodes).await?;
    let advice = || format!("{name} cannot leave by itself; --force gives up on a dead node");
    let mut progress = match ask_to_leave(node, false).await {
        Err(error) if error.is::<Unavailable>() => return Err(error.context(advice())),
        other => other?,
    };
    while !progress.done {
        observe(&progress.waits_for);
        if began.elapsed() >= patience {
            return Ok(false);
        }
        sleep(POLL).await;
        // Asking again would undo a `--cancel` from another terminal.
        let Ok(status) = node.status().await else {
            progress.waits_for = vec![format!("{name} to answer")];
            continue;
        };
        ensure!(
            status.leaving || status.removed,
            "{name} has been called back"
        );
        progress.waits_for = status.waits_for;
        if status.removed {
            progress = ask_to_leave(node, false).await.unwrap_or(progress);
        }
    }
    Ok(true)
}

/// Removes `name` at every other node that answers, since its death may have parted them. Gives
/// those that had it as their parent.
pub async fn remove_by_force(nodes: &Nodes, name: &str) -> Result<Vec<String>> {
    let mut others = check_unpinned(nodes).await?;
    others.retain(|it| it.name != name && !it.removed);
    ensure!(
        !others.is_empty(),
        "--force needs a node other than {name:?} that answers"
    );
    let knows_it = |status: &&NodeStatus| status.members.iter().any(|it| it == name);
    if nodes.get(name).is_err() && !others.iter().any(|it| knows_it(&it)) {
        return Err(unknown_node(
            name,
            others[0].members.iter().map(String::as_str),
        ));
    }
    for status in others.iter().filter(knows_it) {
        let (node, name) = (nodes.get(&status.name)?, name.to_owned());
        node.call(node.admin().remove_member(RemoveMemberRequest { name }))
            .await?;
    }
    Ok(Vec::from_iter(
        others
            .into_iter()
            .filter(|it| it.parent == name)
            .map(|it| it.name),
    ))
}

/// Returns when `name` is linked to `parent`, and reaches and is reached by all that `parent` is.
pub(crate) async fn wait_until_under(nodes: &Nodes, name: &str, parent: &str) -> Result<()> {
    let deadline = Instant::now() + LINK_PATIENCE;
    while let Err(obstacle) = check_under(nodes, name, parent).await {
        if Instant::now() > deadline {
            return Err(obstacle.context(format!("{name} is not reachable under {parent}")));
        }
        sleep(POLL).await;
    }
    Ok(())
}

async fn check_under(nodes: &Nodes, name: &str, parent: &str) -> Result<()> {
    let own = nodes.get(name)?.status().await?;
    let link = own.links.iter().find(|link| link.neighbour == parent);
    let reason = link.map_or("", |link| &link.reason);
    ensure!(
        link.is_some_and(|it| it.up),
        Unavailable(format!("the link is down: {}", printable(reason)))
    );
    let reaches = |status: &NodeStatus, other: &str| {
        let has = |list: &[String]| list.iter().any(|it| it == other);
        has(&status.members) && !has(&status.unreachable)
    };
    for status in answers(nodes).await? {
        let is_apart =
            reaches(&status, parent) && !(reaches(&status, name) && reaches(&own, &status.name));
        ensure!(
            !is_apart,
            Unavailable(format!("no way leads to {} yet", printable(&status.name)))
        );
    }
    Ok(())
}
