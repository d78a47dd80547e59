//! A config that changes while messages wait.

use super::{assert_arrivals, numbered};
use crate::isolation::{evict, queue};
use crate::support::{TestCluster, assert_exactly_once, assert_refused, request, wait_until};
use snaptree::ledger::{Load, Traffic};
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{NodeStatus, QueueKind};
use tonic::Code;

#[tokio::test]
async fn a_backlog_outlives_lower_size_limits_at_some_nodes_or_at_all() {
    for lowered in [&["n1"][..], &["n0", "n1", "n2"]] {
        let cluster = TestCluster::planned("chain:3", |config| config.storage = StorageMode::Sync);
        cluster.restart("n0").await.unwrap();
        cluster.send("n0", "n2", numbered(0, 500_000)).await;
        let mut traffic = Traffic::without_receivers(&cluster.nodes);
        traffic.send("n0", &["n2"], Load::of(10_000)).unwrap();
        wait_until("all are accepted", async || {
            traffic.ledger().tally().sent == 10_000
        })
        .await;
        cluster.stop().await.unwrap();
        for name in lowered {
            let lower = cluster.reconfigure(name, |config| {
                (config.max_payload, config.max_frame_bytes) = (1000, 4096);
                (config.outbox_bytes, config.inbox_bytes) = (4096, 1 << 20);
            });
            lower.unwrap();
        }
        cluster.start().await.unwrap();
        let too_large = cluster.messaging("n1").send(request("n2", [0; 1001])).await;
        assert_refused(too_large, Code::InvalidArgument, &["max_payload is 1000"]);
        traffic.receive_at(cluster.node("n2"));
        assert_eq!(assert_exactly_once(traffic).await.delivered, 10_000);
        assert_arrivals(&cluster, ["n0", "n2"], 1, 500_000).await;
    }
}

#[tokio::test]
async fn mail_for_a_member_that_is_struck_off_is_listed_never_dropped_and_can_be_resent() {
    let cluster = TestCluster::planned("chain:2", |config| {
        config.storage = StorageMode::Sync;
        config.members.push("gone".to_owned());
        config.dead_letter_bytes = 4000;
    });
    cluster.restart("n0").await.unwrap();
    for number in 0..5 {
        cluster.send("n0", "gone", numbered(number, 1000)).await;
    }
    for name in ["n0", "n1"] {
        let strike_off = cluster.reconfigure(name, |config| drop(config.members.pop()));
        strike_off.unwrap();
        cluster.restart(name).await.unwrap();
    }
    evict(&cluster, "n0", vec![0; 2000]).await;
    let status = cluster.status("n0").await;
    let held = |status: &NodeStatus, kind| queue(status, kind, "gone").cloned().unwrap_or_default();
    let (letters, rest) = (
        held(&status, QueueKind::DeadLetters),
        held(&status, QueueKind::Outbox),
    );
    assert_eq!(
        (letters.messages, rest.messages, status.undeliverable),
        (3, 2, 5)
    );
    assert!(letters.reason.contains("no longer a member") && rest.reason.contains("no room"));
    assert_eq!(status.counters.unwrap().dead_letters_dropped, 1);
    assert_eq!(status.problems.len(), 2, "{:?}", status.problems);
    let listed = cluster
        .run(&["queue", "list", "dead-letters"])
        .await
        .success();
    assert!(
        listed.contains("REASON") && listed.contains("no longer a member"),
        "{listed}"
    );

    let resend = async |more: &[&str]| {
        let words = [&["queue", "resend", "dead-letters"], more].concat();
        cluster.run(&words).await
    };
    resend(&[]).await.assert_fails(2, "--at NODE");
    resend(&["--at", "n0"])
        .await
        .assert_fails(1, "5 messages stayed");
    (resend(&["--at", "n0", "--to", "n11"]).await).assert_fails(2, "did you mean n1");
    let report = resend(&["--at", "n0", "--to", "n1", "--json"]).await.json();
    assert_eq!(report["messages"], 5);
    cluster.restart("n0").await.unwrap();
    assert_arrivals(&cluster, ["n0", "n1"], 5, 1000).await;
    let status = cluster.status("n0").await;
    assert_eq!((status.undeliverable, status.problems.len()), (0, 0));
}
