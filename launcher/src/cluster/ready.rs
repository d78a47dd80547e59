//! Waits for nodes to come up, and says why if they do not.

use super::{LocalCluster, POLL};
use crate::{
    client::{Node, Nodes},
    exit::Unavailable,
};
use anyhow::{Result, bail, ensure};
use snaptree_daemon::text::printable;
use std::{
    fs,
    time::{Duration, Instant},
};
use tokio::{net::TcpStream, time::sleep};

/// For each node in turn, so that a large cluster on a busy machine gets longer.
const START_PATIENCE: Duration = Duration::from_secs(60);
const LOG_LINES_SHOWN: usize = 5;

impl LocalCluster {
    /// Returns when all links are up and all routes are known, or as soon as a node has ended.
    pub async fn wait_until_ready(&self) -> Result<Nodes> {
        let nodes = self.nodes()?;
        let names: Vec<_> = nodes.iter().map(Node::name).collect();
        self.unless_one_ends(&names, wait_until_linked(&nodes, START_PATIENCE))
            .await?;
        Ok(nodes)
    }

    /// Returns when the node takes connections, whatever the state of its links.
    pub async fn wait_until_listening(&self, name: &str) -> Result<()> {
        let entry = self.entry(name)?;
        let listening = async {
            let deadline = Instant::now() + START_PATIENCE;
            for address in [&entry.address, &entry.admin_address] {
                while let Err(error) = TcpStream::connect(address).await {
                    let is_in_time = Instant::now() < deadline;
                    ensure!(is_in_time, "{name} does not listen on {address}: {error}");
                    sleep(POLL).await;
                }
            }
            Ok(())
        };
        self.unless_one_ends(&[name], listening).await
    }

    pub(super) async fn unless_one_ends(
        &self,
        names: &[&str],
        wait: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let mut wait = std::pin::pin!(wait);
        loop {
            let waited = tokio::time::timeout(5 * POLL, &mut wait).await;
            for name in names {
                if let Some(status) = self.exit_status(name) {
                    bail!("{name} did not start ({status}){}", self.log_tail(name));
                }
            }
            if let Ok(result) = waited {
                return result;
            }
        }
    }

    fn log_tail(&self, name: &str) -> String {
        let log = fs::read(self.log_path(name)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().rev().take(LOG_LINES_SHOWN).collect();
        let indent = |line: &&str| format!("\n  {}", printable(line));
        lines.iter().rev().map(indent).collect()
    }
}

/// Returns when each of these nodes has all its links up and a right route to every member.
/// `patience` is for each node in turn.
pub async fn wait_until_linked(nodes: &Nodes, patience: Duration) -> Result<()> {
    for node in nodes.iter() {
        let deadline = Instant::now() + patience;
        while let Err(obstacle) = check_linked(node, nodes).await {
            if Instant::now() > deadline {
                return Err(obstacle.context("the cluster is not ready"));
            }
            sleep(2 * POLL).await;
        }
    }
    Ok(())
}

async fn check_linked(node: &Node, nodes: &Nodes) -> Result<()> {
    let (name, status) = (node.name(), node.status().await?);
    let obstacle = if let Some(link) = status.links.iter().find(|link| !link.up) {
        format!(
            "the link {name} - {} is down: {}",
            link.neighbour, link.reason
        )
    } else if let Some(member) = status.unreachable.first().or(status.wrong_routes.first()) {
        format!("{name} has no right route to {member}")
    } else if let Some(other) = (nodes.iter().map(Node::name))
        .find(|other| nodes.dir().is_some() && !status.members.iter().any(|it| it == other))
    {
        format!("{name} has not heard of {other}")
    } else {
        return Ok(());
    };
    bail!(Unavailable(printable(&obstacle)))
}
