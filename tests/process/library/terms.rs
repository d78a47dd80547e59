//! Times to live, and confirmations.

use super::{connect, next, stored};
use crate::field_reports::assert_arrivals;
use crate::isolation::queue;
use crate::support::{TestCluster, request};
use serde_json::{Value, json};
use snaptree_client::SendOptions;
use snaptree_proto::v1::{PauseRequest, QueueKind, ResumeRequest, SendRequest};
use std::time::Duration;

#[tokio::test]
async fn stale_readings_make_room_for_fresh_ones_in_an_outage() {
    let cluster = TestCluster::start_with("chain:2", |it| {
        (it.outbox_bytes, it.heartbeat_ms) = (2000, 100)
    })
    .await;
    cluster.kill("n1").await.unwrap();
    cluster
        .wait_for_status("n0", "n1 is away", |it| !it.unreachable.is_empty())
        .await;
    let (client, options) = (
        connect(&cluster, "n0").await,
        SendOptions {
            ttl: Some(Duration::from_millis(50)),
            ..SendOptions::default()
        },
    );
    for _ in 0..20 {
        client.send_with("n1", [0; 500], &options).await;
    }
    crate::support::soon(client.flush()).await.unwrap();
    cluster
        .wait_for_status("n0", "all have expired", |it| {
            it.counters.unwrap().messages_expired == 20
        })
        .await;
    cluster.restart("n1").await.unwrap();
    assert_arrivals(&cluster, ["n0", "n1"], 0, 0).await;
}

#[tokio::test]
async fn a_message_expires_in_parking_and_in_the_inbox() {
    let cluster = TestCluster::start_with("chain:3", |it| it.heartbeat_ms = 500).await;
    cluster
        .admin("n1")
        .pause(PauseRequest::default())
        .await
        .unwrap();
    for to in ["n2", "n0"] {
        cluster
            .messaging("n0")
            .send(SendRequest {
                ttl_ms: 1500,
                ..request(to, "stale")
            })
            .await
            .unwrap();
    }
    cluster.kill("n2").await.unwrap();
    cluster.admin("n1").resume(ResumeRequest {}).await.unwrap();
    crate::support::wait_until("both have expired", async || {
        cluster.counters("n0").await.messages_expired
            + cluster.counters("n1").await.messages_expired
            == 2
    })
    .await;
    assert!(queue(&cluster.status("n1").await, QueueKind::Parking, "n2").is_none());
    assert_arrivals(&cluster, ["n0", "n0"], 0, 0).await;
}

#[tokio::test]
async fn the_source_hears_once_of_each_ending_also_across_restarts() {
    let cluster = stored("chain:2").await;
    let (source, destination) = (connect(&cluster, "n0").await, connect(&cluster, "n1").await);
    let confirmed = |ttl| SendOptions {
        confirm_channel: "done".to_owned(),
        ttl,
        ..SendOptions::default()
    };
    let mut expected = Vec::new();
    let mut send = async |outcome, ttl| {
        let id = source
            .send_with("n1", outcome, &confirmed(ttl))
            .await
            .result()
            .await
            .unwrap()
            .id;
        expected.push(json!({"id": id.to_string(), "outcome": outcome}));
    };
    send("expired", Some(Duration::from_millis(1))).await;
    send("acknowledged", None).await;
    send("rejected", None).await;
    cluster
        .wait_for_status("n1", "one has expired", |it| {
            it.counters.unwrap().messages_delivered >= 2
        })
        .await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    let mut consumer = destination.receive("").await.unwrap();
    let both = [next(&mut consumer).await, next(&mut consumer).await];
    cluster.kill("n0").await.unwrap();
    both[0].ack();
    both[1].dead_letter();
    consumer.flush().await.unwrap();
    cluster.kill("n1").await.unwrap();
    cluster.restart("n0").await.unwrap();
    send("expired", Some(Duration::from_millis(1))).await;
    cluster
        .wait_for_status("n0", "it expires in the outbox", |it| {
            it.counters.unwrap().messages_expired == 1
        })
        .await;
    cluster.restart("n1").await.unwrap();

    let mut confirmations = source.receive("done").await.unwrap();
    while !expected.is_empty() {
        let said: Value = serde_json::from_slice(&next(&mut confirmations).await.payload).unwrap();
        expected.remove(
            expected
                .iter()
                .position(|it| *it == said)
                .unwrap_or_else(|| panic!("{said}")),
        );
    }
    destination.send_with("n0", "the end", &"done".into()).await;
    assert_eq!(next(&mut confirmations).await.payload, "the end");
}

#[tokio::test]
async fn confirmations_that_find_no_room_wait_and_none_is_lost() {
    const COUNT: usize = 6000;
    let cluster = TestCluster::start_with("chain:2", |it| it.outbox_bytes = 64 << 10).await;
    let (source, site) = (connect(&cluster, "n0").await, connect(&cluster, "n1").await);
    let options = SendOptions {
        confirm_channel: "done".to_owned(),
        ..SendOptions::default()
    };
    for _ in 0..COUNT {
        source.send_with("n1", "job", &options).await;
    }
    let mut jobs = site.receive("").await.unwrap();
    let mut held = Vec::new();
    for _ in 0..COUNT {
        held.push(next(&mut jobs).await);
    }
    cluster.run(&["fault", "cut", "n0", "n1"]).await.success();
    held.iter().for_each(|it| it.ack());
    jobs.flush().await.unwrap();
    let status = cluster.status("n1").await;
    let inbox = queue(&status, QueueKind::Inbox, "");
    assert!(
        inbox
            .unwrap()
            .reason
            .contains("no room for their confirmations")
    );

    cluster.run(&["fault", "heal"]).await.success();
    let mut confirmations = source.receive("done").await.unwrap();
    let mut said = std::collections::HashSet::new();
    for _ in 0..COUNT {
        assert!(said.insert(next(&mut confirmations).await.payload));
    }
}
