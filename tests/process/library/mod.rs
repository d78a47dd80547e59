//! The Rust library, and what applications ask of a queue. tests/python has the other library.

mod batches;
mod commands;
mod consuming;
mod crashes;
mod stock;
mod terms;

use crate::support::{TestCluster, soon};
use snaptree_client::{Client, Consumer, Message};
use snaptree_daemon::config::StorageMode;

async fn stored(tree: &str) -> TestCluster {
    TestCluster::start_with(tree, |config| config.storage = StorageMode::Write).await
}

async fn connect(cluster: &TestCluster, name: &str) -> Client {
    snaptree_client::connect(cluster.node(name).address().unwrap())
        .await
        .unwrap()
}

async fn next(consumer: &mut Consumer) -> Message {
    soon(consumer.next()).await.unwrap().unwrap()
}
