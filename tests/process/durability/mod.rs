//! With a store, a crash is only a pause.

mod damage;
mod sample;

use crate::{
    field_reports::{assert_arrivals, both_ways, numbered, wait_for_progress},
    isolation::queue,
    support::{TestCluster, assert_exactly_once, request, soon, wait_until},
};
use snaptree::{
    faults,
    ledger::{Load, Traffic},
};
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{AckRequest, Message, NodeStatus, QueueKind, ReceiveRequest, SendRequest};
use std::collections::HashSet;

async fn stored(tree: &str) -> TestCluster {
    TestCluster::start_with(tree, |config| config.storage = StorageMode::Write).await
}

async fn send_keyed(
    cluster: &TestCluster,
    [from, to]: [&str; 2],
    key: &str,
    payload: &[u8],
) -> u64 {
    let request = SendRequest {
        idempotency_key: key.to_owned(),
        ..request(to, payload)
    };
    cluster
        .messaging(from)
        .send(request)
        .await
        .unwrap()
        .into_inner()
        .id
}

async fn wait_for_inbox(cluster: &TestCluster, at: &str, count: u64) {
    let holds_all = |status: &NodeStatus| {
        queue(status, QueueKind::Inbox, "").is_some_and(|inbox| inbox.messages == count)
    };
    cluster
        .wait_for_status(at, "its inbox holds all", holds_all)
        .await;
}

/// Takes `count` messages, and acknowledges none.
async fn peek(cluster: &TestCluster, at: &str, count: usize) -> Vec<Message> {
    let request = ReceiveRequest {
        limit: count as u64,
        ..Default::default()
    };
    let mut stream = cluster
        .messaging(at)
        .receive(request)
        .await
        .unwrap()
        .into_inner();
    let mut messages = Vec::new();
    while messages.len() < count {
        messages.extend(soon(stream.message()).await.unwrap().unwrap().messages);
    }
    messages
}

#[tokio::test]
async fn outbox_and_inbox_survive_the_death_of_every_node() {
    for storage in [StorageMode::Write, StorageMode::Sync] {
        let cluster = TestCluster::start_with("chain:3", |config| config.storage = storage).await;
        for number in 0..20 {
            if number == 10 {
                wait_for_inbox(&cluster, "n2", 10).await;
                faults::cut(&cluster.nodes, "n1", "n2").await.unwrap();
            }
            cluster.send("n0", "n2", numbered(number, 3000)).await;
        }
        for name in ["n0", "n1", "n2"] {
            cluster.kill(name).await.unwrap();
        }
        cluster.start().await.unwrap();
        assert_arrivals(&cluster, ["n0", "n2"], 20, 3000).await;
    }
}

#[tokio::test]
async fn kills_at_full_speed_lose_and_repeat_nothing() {
    for storage in [StorageMode::Write, StorageMode::Sync] {
        let cluster = TestCluster::start_with("chain:3", |config| config.storage = storage).await;
        let mut traffic = both_ways(&cluster, ["n0", "n2"]);
        for name in ["n1", "n0", "n2", "n1", "n2", "n0"] {
            wait_for_progress(&traffic).await;
            cluster.restart(name).await.unwrap();
        }
        wait_for_progress(&traffic).await;
        traffic.stop_sending();
        assert_exactly_once(traffic).await;
    }
}

#[tokio::test]
async fn kills_while_routes_are_wrong_lose_and_repeat_nothing() {
    let cluster = stored("binary:5").await;
    let mut traffic = both_ways(&cluster, ["n2", "n3"]);
    traffic.ledger().routes_may_be_wrong();
    for (seed, name) in ["n1", "n0", "n1", "n3"].into_iter().enumerate() {
        wait_for_progress(&traffic).await;
        cluster
            .run(&[
                "fault",
                "routes",
                "--seed",
                &seed.to_string(),
                "--hold-routes",
                "500ms",
            ])
            .await
            .success();
        cluster.restart(name).await.unwrap();
    }
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
}

#[tokio::test]
async fn idempotency_keys_survive_a_kill_within_their_window_and_ids_are_never_reused() {
    let cluster = TestCluster::start_with("chain:2", |config| {
        config.storage = StorageMode::Write;
        config.idempotency_keys = 5;
    })
    .await;
    let send = async |number: usize| {
        send_keyed(
            &cluster,
            ["n0", "n1"],
            &format!("key {number}"),
            &numbered(number, 20),
        )
        .await
    };
    let mut ids = Vec::new();
    for number in 0..12 {
        ids.push(send(number).await);
    }
    assert_arrivals(&cluster, ["n0", "n1"], 12, 20).await;
    cluster.restart("n0").await.unwrap();
    for (number, id) in ids.iter().enumerate().skip(7) {
        assert_eq!(send(number).await, *id);
    }
    ids.push(send(0).await);
    assert_eq!(
        ids.iter().collect::<HashSet<_>>().len(),
        13,
        "the oldest key is forgotten"
    );
    assert_arrivals(&cluster, ["n0", "n1"], 1, 20).await;
}

#[tokio::test]
async fn after_a_kill_only_what_was_offered_and_not_acknowledged_is_flagged() {
    let cluster = stored("chain:2").await;
    faults::cut(&cluster.nodes, "n0", "n1").await.unwrap();
    for number in 0..6 {
        cluster.send("n0", "n1", numbered(number, 20)).await;
    }
    faults::heal(&cluster.nodes, "n0", "n1").await.unwrap();
    wait_for_inbox(&cluster, "n1", 6).await;
    let offered = peek(&cluster, "n1", 4).await;
    assert!(offered.iter().all(|message| !message.redelivered));
    let acknowledge = async |index: usize| {
        let receipts = vec![offered[index].receipt];
        cluster
            .messaging("n1")
            .ack(AckRequest { receipts })
            .await
            .unwrap();
    };
    acknowledge(1).await;
    cluster.restart("n1").await.unwrap();
    acknowledge(2).await;

    let again = cluster.receive("n1", 4).await;
    let again: Vec<_> = again
        .iter()
        .map(|message| (message.payload.to_vec(), message.redelivered))
        .collect();
    assert_eq!(
        again,
        [(0, true), (3, true), (4, false), (5, false)]
            .map(|(number, flag)| (numbered(number, 20), flag))
    );
    cluster.restart("n1").await.unwrap();
    assert_arrivals(&cluster, ["n0", "n1"], 0, 0).await;
}

#[tokio::test]
async fn a_backlog_beyond_the_cache_comes_back_from_disk_which_then_shrinks() {
    let cluster = TestCluster::start_with("chain:2", |config| {
        config.storage = StorageMode::Write;
        config.cache_bytes = 1 << 20;
    })
    .await;
    let disk_bytes = |status: &NodeStatus| status.storage.as_ref().unwrap().disk_bytes;
    let mut traffic = Traffic::without_receivers(&cluster.nodes);
    traffic
        .send(
            "n0",
            &["n1"],
            Load {
                payload_bytes: 100_000,
                ..Load::of(200)
            },
        )
        .unwrap();
    cluster
        .wait_for_status("n1", "all is on disk", |status| {
            status.counters.unwrap().messages_delivered == 200 && disk_bytes(status) > 20_000_000
        })
        .await;
    cluster.restart("n1").await.unwrap();
    traffic.receive_at(cluster.node("n1"));
    assert_eq!(assert_exactly_once(traffic).await.delivered, 200);
    for name in ["n0", "n1"] {
        cluster
            .wait_for_status(name, "its store shrinks", |status| {
                disk_bytes(status) < 1 << 20
            })
            .await;
    }
}

/// A kill cannot tell `sync` from `write`, so this watches the calls.
#[tokio::test]
#[ignore = "needs strace"]
async fn sync_flushes_to_disk_for_each_answered_send_and_write_does_not() {
    for (storage, expected) in [(StorageMode::Write, 0..1), (StorageMode::Sync, 10..100)] {
        let cluster = TestCluster::planned("chain:2", |config| config.storage = storage);
        cluster.restart("n0").await.unwrap();
        let (pid, trace) = (
            cluster.pid("n0").unwrap().unwrap(),
            cluster.dir().join("trace"),
        );
        let mut strace = tokio::process::Command::new("strace");
        strace.args([
            "-qf",
            "-e",
            "trace=fsync,fdatasync,pwrite64",
            "-p",
            &pid.to_string(),
            "-o",
        ]);
        let _strace = strace.arg(&trace).kill_on_drop(true).spawn().unwrap();
        let calls = |name| {
            std::fs::read_to_string(&trace)
                .unwrap_or_default()
                .matches(name)
                .count()
        };
        wait_until("it is traced", async || {
            cluster.send("n0", "n1", "early").await;
            calls("pwrite64(") > 0
        })
        .await;
        let before = calls("sync(");
        for _ in 0..10 {
            cluster.send("n0", "n1", "hello").await;
        }
        let syncs = calls("sync(") - before;
        assert!(expected.contains(&syncs), "{storage:?}: {syncs}");
    }
}
