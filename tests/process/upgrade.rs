//! Released and new nodes link, and each opens the other's store.

use crate::field_reports::{
    assert_arrivals, both_ways, flood, numbered, wait_for_progress, wait_until_held_back,
};
use crate::support::{TestCluster, assert_exactly_once, request};
use snaptree::cluster::LocalCluster;
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::SendRequest;
use std::path::Path;

const NODES: [&str; 4] = ["n0", "n1", "n2", "n3"];

/// The same cluster, with its nodes started from the released binary.
fn released(cluster: &TestCluster) -> LocalCluster {
    let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/released/snaptree");
    assert!(program.exists(), "run tests/upgrade/build-released first");
    LocalCluster::open(cluster.dir(), &program).unwrap()
}

fn runs_released(cluster: &TestCluster, name: &str) -> bool {
    let pid = cluster.pid(name).unwrap().unwrap();
    let program = std::fs::read_link(format!("/proc/{pid}/exe")).unwrap();
    program.ends_with("released/snaptree")
}

#[tokio::test]
#[ignore = "needs tests/upgrade/build-released"]
async fn a_sync_chain_is_upgraded_and_rolled_back_one_node_at_a_time_under_traffic() {
    let cluster = TestCluster::planned("chain:4", |config| config.storage = StorageMode::Sync);
    let old = released(&cluster);
    old.start().await.unwrap();
    for number in 0..5 {
        cluster.send("n0", "n3", numbered(number, 100)).await;
    }
    let mut traffic = both_ways(&cluster, ["n0", "n3"]);
    // This order has a new node beside a released one, as its parent and as its child.
    for name in ["n1", "n3", "n0", "n2"] {
        wait_for_progress(&traffic).await;
        assert!(runs_released(&cluster, name));
        old.kill(name).await.unwrap();
        cluster.restart(name).await.unwrap();
        assert!(!runs_released(&cluster, name));
    }
    for name in NODES {
        wait_for_progress(&traffic).await;
        assert_eq!(cluster.status(name).await.problems, [""; 0]);
    }
    assert_eq!(traffic.ledger().tally().duplicated, 0);
    for name in NODES {
        cluster.kill(name).await.unwrap();
        old.restart(name).await.unwrap();
        wait_for_progress(&traffic).await;
        assert_eq!(cluster.status(name).await.problems, [""; 0]);
    }
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    assert_arrivals(&cluster, ["n0", "n3"], 5, 100).await;
}

#[tokio::test]
#[ignore = "needs tests/upgrade/build-released"]
async fn a_frame_that_a_released_neighbour_would_destroy_waits_for_its_upgrade() {
    let cluster = TestCluster::planned("chain:3", |config| config.storage = StorageMode::Sync);
    cluster.restart("n0").await.unwrap();
    cluster.send("n0", "n2", numbered(0, 50_000)).await;
    for name in &NODES[..3] {
        let lower = cluster.reconfigure(name, |config| {
            (config.max_payload, config.max_frame_bytes) = (1000, 1000);
        });
        lower.unwrap();
    }
    let old = released(&cluster);
    old.restart("n1").await.unwrap();
    for name in ["n0", "n2"] {
        cluster.restart(name).await.unwrap();
    }
    cluster
        .wait_for_status("n0", "it says what to do", |status| {
            status.links[0].reason.contains("upgrade n1")
        })
        .await;
    old.kill("n1").await.unwrap();
    cluster.restart("n1").await.unwrap();
    assert_arrivals(&cluster, ["n0", "n2"], 1, 50_000).await;
}

#[tokio::test]
#[ignore = "needs tests/upgrade/build-released"]
async fn a_released_hub_gets_no_bundle_carries_urgent_messages_and_heeds_a_full_channel() {
    let cluster = TestCluster::planned("star:4", |config| config.inbox_bytes = 1 << 20);
    let old = released(&cluster);
    old.restart("n0").await.unwrap();
    for name in &NODES[1..] {
        cluster.restart(name).await.unwrap();
    }
    cluster.assert_all_pairs_deliver(2000).await;
    for to in ["n0", "n2"] {
        let alarm = SendRequest {
            urgent: true,
            ..request(to, "alarm")
        };
        let id = cluster
            .messaging("n1")
            .send(alarm)
            .await
            .unwrap()
            .into_inner()
            .id;
        assert_eq!(cluster.receive(to, 1).await[0].id, id);
    }
    let _flood = flood(&cluster, ["n1", "n2"]);
    wait_until_held_back(&cluster, ["n1", "n2"], "the inbox of n2 is full").await;
    assert_arrivals(&cluster, ["n1", "n3"], 0, 0).await;
}

#[tokio::test]
#[ignore = "needs tests/upgrade/build-released"]
async fn a_released_node_relays_headers_and_keeps_its_own_whole_until_it_is_upgraded() {
    let cluster = TestCluster::planned("chain:3", |config| config.storage = StorageMode::Sync);
    let old = released(&cluster);
    old.restart("n1").await.unwrap();
    for name in ["n0", "n2"] {
        cluster.restart(name).await.unwrap();
    }
    let options = snaptree_client::SendOptions {
        headers: [("k".to_owned(), "v".to_owned())].into(),
        ..Default::default()
    };
    let [new, outdated] = ["n0", "n1"].map(|name| cluster.node(name).client().unwrap());
    let refused = outdated.send_with("n0", "", &options).await.result().await;
    assert_eq!(
        refused.unwrap_err().kind(),
        snaptree_client::ErrorKind::Unsupported
    );
    for to in ["n2", "n1"] {
        new.send_with(to, "with headers", &options)
            .await
            .result()
            .await
            .unwrap();
    }
    assert_eq!(cluster.receive("n2", 1).await[0].headers, options.headers);
    assert_arrivals(&cluster, ["n0", "n1"], 0, 0).await;
    old.kill("n1").await.unwrap();
    cluster.restart("n1").await.unwrap();
    assert_eq!(cluster.receive("n1", 1).await[0].headers, options.headers);
}
