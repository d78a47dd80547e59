//! Sites that join, move and leave, meshes that fail over, and reloads.

mod churn;
mod meshes;
mod moves;
mod reloads;
mod roster;

use crate::support::TestCluster;
use snaptree::ledger::{Load, Traffic};
use snaptree_proto::v1::{NodeStatus, QueueKind};

/// As much as the nodes take, through restarts.
const FULL_LOAD: Load = Load {
    messages: u64::MAX,
    payload_bytes: 128,
    batch: 64,
    window: 4,
    in_flight: Some(512),
    rate: None,
    keys: true,
};

/// Each of `names` sends to two others without end. A change of the tree excuses the order.
fn full_load(cluster: &TestCluster, names: &[String]) -> Traffic {
    let mut traffic = Traffic::start(&cluster.nodes.select(names).unwrap());
    traffic.ledger().routes_may_be_wrong();
    for (index, from) in names.iter().enumerate() {
        let to = [1, names.len() / 2].map(|step| &names[(index + step) % names.len()]);
        traffic.send(from, &to, FULL_LOAD).unwrap();
    }
    traffic
}

fn names(cluster: &TestCluster) -> Vec<String> {
    Vec::from_iter(cluster.nodes.iter().map(|node| node.name().to_owned()))
}

fn pids(cluster: &TestCluster, names: &[&str]) -> Vec<Option<u32>> {
    Vec::from_iter(names.iter().map(|name| cluster.pid(name).unwrap()))
}

fn dead_letters(status: &NodeStatus) -> u64 {
    let letters = status
        .queues
        .iter()
        .filter(|it| it.kind() == QueueKind::DeadLetters);
    letters.map(|it| it.messages).sum()
}

fn has_problem(status: &NodeStatus, words: &str) -> bool {
    status
        .problems
        .iter()
        .any(|problem| problem.contains(words))
}
