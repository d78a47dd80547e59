//! Disks that are full, slow or unsure of themselves, and a log that nobody reads.

use super::machine::limit_file_size;
use super::{assert_arrivals, link, numbered};
use crate::support::{
    TestCluster, assert_exactly_once, assert_refused, request, soon, wait_for, wait_until,
};
use nix::sys::signal::Signal;
use snaptree::ledger::{Load, Traffic};
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{NodeStatus, PurgeRequest, QueueKind, SendRequest};
use tokio::process::Child;
use tonic::Code;

fn says(status: &NodeStatus, words: &str) -> bool {
    status.problems.iter().any(|it| it.contains(words))
}

/// Does `injection` to each of a node's syncs, until the result is dropped.
async fn tamper_with_syncs(cluster: &TestCluster, name: &str, injection: &str) -> Child {
    let inject = format!("--inject=fsync,fdatasync:{injection}");
    let options = ["--output=/dev/null", "--trace=fsync,fdatasync", &inject];
    cluster.strace(name, &options).await
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_leaf_with_a_full_disk_holds_up_only_its_own_messages() {
    let cluster =
        TestCluster::start_with("star:4", |config| config.storage = StorageMode::Sync).await;
    limit_file_size(&cluster, "n1", "1");
    for number in 0..6 {
        cluster.send("n2", "n1", numbered(number, 20)).await;
    }
    let is_told = |status: &NodeStatus| says(status, "n1 cannot write to its store");
    let hub = cluster.wait_for_status("n0", "it says why", is_told).await;
    assert!(link(&hub, "n1").up);

    let mut traffic = Traffic::without_receivers(&cluster.nodes);
    traffic.receive_at(cluster.node("n3"));
    traffic.send("n2", &["n3"], Load::of(3000)).unwrap();
    assert_eq!(assert_exactly_once(traffic).await.delivered, 3000);

    limit_file_size(&cluster, "n1", "unlimited");
    assert_arrivals(&cluster, ["n2", "n1"], 6, 20).await;
    assert_eq!(link(&cluster.status("n0").await, "n1").connections, 1);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_send_whose_sync_fails_is_in_doubt_and_arrives_once_when_it_is_repeated() {
    for injection in ["error=EIO:when=1", "error=EIO"] {
        let cluster = TestCluster::planned("chain:2", |config| config.storage = StorageMode::Sync);
        cluster.restart("n0").await.unwrap();
        cluster.send("n0", "n1", numbered(0, 20)).await;
        let keyed = SendRequest {
            idempotency_key: "once".to_owned(),
            ..request("n1", numbered(1, 20))
        };
        let _strace = tamper_with_syncs(&cluster, "n0", injection).await;
        let reply = cluster.messaging("n0").send(keyed.clone()).await;
        assert_refused(reply, Code::Unavailable, &["may or may not", "same"]);

        for name in ["n0", "n1"] {
            cluster.restart(name).await.unwrap();
        }
        cluster.messaging("n0").send(keyed).await.unwrap();
        assert_arrivals(&cluster, ["n0", "n1"], 2, 20).await;
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_node_whose_syncs_take_five_seconds_is_slow_connected_and_observable() {
    let cluster =
        TestCluster::start_with("chain:2", |config| config.storage = StorageMode::Sync).await;
    let _strace = tamper_with_syncs(&cluster, "n1", "delay_enter=5s").await;
    cluster.send("n0", "n1", "slowly").await;
    // It says so only while a sync is under way, so these answers come during one.
    let is_slow = |status: &NodeStatus| says(status, "the disk is slow");
    cluster.wait_for_status("n1", "it says so", is_slow).await;
    cluster.node("n1").check_health().await.unwrap();
    assert_eq!(cluster.receive("n1", 1).await[0].payload, "slowly");
    for name in ["n0", "n1"] {
        let link = cluster.status(name).await.links.remove(0);
        assert!(link.up && link.connections == 1, "{link:?}");
    }
}

#[tokio::test]
async fn a_log_that_nobody_reads_loses_lines_and_stops_nothing() {
    let cluster = TestCluster::planned("chain:2", |_| ());
    let (_never_read, pipe) = std::io::pipe().unwrap();
    let to_pipe = |node: &mut std::process::Command| {
        node.stderr(pipe.try_clone().unwrap());
    };
    cluster.spawn(&["n0"], to_pipe).unwrap();
    cluster.restart("n1").await.unwrap();
    cluster.wait_until_ready().await.unwrap();
    let mut admin = cluster.admin("n0");
    wait_until("lines are dropped", async || {
        for _ in 0..200 {
            // Each is logged.
            let purge = PurgeRequest {
                kind: QueueKind::DeadLetters.into(),
                key: None,
            };
            soon(admin.purge(purge)).await.unwrap();
        }
        let counters = cluster.counters("n0").await;
        counters.log_lines_dropped > 0
    })
    .await;
    cluster.assert_all_pairs_deliver(10).await;
    cluster.signal("n0", Signal::SIGTERM).unwrap();
    let ended = wait_for("it exits", async || cluster.exit_status("n0")).await;
    assert!(ended.success(), "{ended:?}");
}
