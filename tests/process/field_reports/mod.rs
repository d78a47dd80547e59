//! Kinds of failure that people have reported with other multi-hop messaging systems.
//!
//! A stalled consumer is in `isolation`, and a flipped bit in `durability`.

mod crowds;
mod disks;
mod machine;
mod membership;
mod network;
pub mod proxy;
mod reconfiguring;
mod senders;
mod slow_lines;
mod stock_clients;
mod tunnels;
mod turns;

use crate::support::{TestCluster, request, wait_until};
use snaptree::ledger::{Load, Traffic};
use snaptree_proto::v1::{LinkStatus, NodeStatus, SendBatch, SendRequest};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

pub fn link<'a>(status: &'a NodeStatus, neighbour: &str) -> &'a LinkStatus {
    status
        .links
        .iter()
        .find(|link| link.neighbour == neighbour)
        .unwrap()
}

/// Endless traffic in both directions, which outlasts restarts.
pub fn both_ways(cluster: &TestCluster, [a, b]: [&str; 2]) -> Traffic {
    let mut traffic = cluster.traffic();
    let load = Load {
        keys: true,
        in_flight: Some(2048),
        ..Load::default()
    };
    traffic.send(a, &[b], load).unwrap();
    traffic.send(b, &[a], load).unwrap();
    traffic
}

/// Waits until all that has been accepted so far could have arrived, and more.
pub async fn wait_for_progress(traffic: &Traffic) {
    let sent = traffic.ledger().tally().sent;
    wait_until("traffic moves", async || {
        traffic.ledger().tally().delivered > sent
    })
    .await;
}

pub fn numbered(number: usize, bytes: usize) -> Vec<u8> {
    let mut payload = format!("<{number}>").repeat(bytes / 3 + 1).into_bytes();
    payload.truncate(bytes);
    payload
}

/// Bytes that no link can compress.
pub fn noise(bytes: usize) -> Vec<u8> {
    let mut payload = vec![0; bytes];
    rand::fill(&mut payload[..]);
    payload
}

/// A stream of 16 KiB messages on the channel `flood`, which never ends and is never read.
pub fn flood(cluster: &TestCluster, [from, to]: [&str; 2]) -> AbortOnDropHandle<()> {
    let each = |_| SendRequest {
        channel: "flood".to_owned(),
        ..request(to, noise(16 << 10))
    };
    let batch = SendBatch {
        requests: (0..8).map(each).collect(),
        ..SendBatch::default()
    };
    let mut client = cluster.messaging(from);
    AbortOnDropHandle::new(tokio::spawn(async move {
        let replies = client
            .send_stream(futures_util::stream::repeat(batch))
            .await;
        let mut replies = replies.unwrap().into_inner();
        while let Ok(Some(_)) = replies.message().await {}
    }))
}

/// Waits until the outbox at `from` is full of what waits for `to`, for a reason with `words`.
pub async fn wait_until_held_back(cluster: &TestCluster, [from, to]: [&str; 2], words: &str) {
    let is_held_back = |status: &NodeStatus| {
        let mut queues = status.queues.iter();
        queues.any(|it| it.key == to && it.bytes >= it.limit_bytes && it.reason.contains(words))
    };
    let what = format!("its outbox is full, and {words}");
    cluster.wait_for_status(from, &what, is_held_back).await;
}

/// Sends [`numbered`] payloads until one is refused, and says how many were not.
pub async fn send_until_refused(
    cluster: &TestCluster,
    [from, to]: [&str; 2],
    bytes: usize,
) -> (usize, Status) {
    let mut client = cluster.messaging(from);
    for number in 0..10_000 {
        if let Err(refusal) = client.send(request(to, numbered(number, bytes))).await {
            assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal:?}");
            return (number, refusal);
        }
    }
    panic!("{from} never refused a message for {to}");
}

/// Checks that exactly the first `count` [`numbered`] payloads arrive, in order.
pub async fn assert_arrivals(
    cluster: &TestCluster,
    [from, to]: [&str; 2],
    count: usize,
    bytes: usize,
) {
    for (number, message) in cluster.receive(to, count).await.iter().enumerate() {
        assert!(
            message.payload == numbered(number, bytes),
            "message {number} is another"
        );
    }
    let mut client = cluster.messaging(from);
    wait_until("a last message is accepted", async || {
        client.send(request(to, "the end")).await.is_ok()
    })
    .await;
    assert_eq!(cluster.receive(to, 1).await[0].payload, "the end");
}
