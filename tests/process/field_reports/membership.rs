//! Nodes that restart, start in any order, or are configured against each other.

use super::{assert_arrivals, both_ways, link, numbered, wait_for_progress};
use crate::support::{TestCluster, assert_exactly_once, command, wait_for, wait_until};
use futures_util::future::join_all;
use snaptree::cluster::free_addresses;
use snaptree_daemon::config::{Parent, StorageMode};
use std::{fs, time::Duration};

const ORDERS: [[&str; 3]; 6] = [
    ["n0", "n1", "n2"],
    ["n0", "n2", "n1"],
    ["n1", "n0", "n2"],
    ["n1", "n2", "n0"],
    ["n2", "n0", "n1"],
    ["n2", "n1", "n0"],
];

#[tokio::test]
async fn every_pair_works_after_each_node_in_turn_is_restarted() {
    let cluster = TestCluster::start("binary:5").await;
    for node in cluster.nodes.iter() {
        cluster.restart(node.name()).await.unwrap();
        cluster.assert_all_pairs_deliver(2).await;
    }
}

#[tokio::test]
async fn a_rolling_restart_with_sigterm_under_load_loses_nothing() {
    let cluster =
        TestCluster::start_with("chain:3", |config| config.storage = StorageMode::Write).await;
    let mut traffic = both_ways(&cluster, ["n0", "n2"]);
    for name in ORDERS[0] {
        wait_for_progress(&traffic).await;
        cluster.signal(name, nix::sys::signal::SIGTERM).unwrap();
        assert!(
            wait_for("it exits", async || cluster.exit_status(name))
                .await
                .success()
        );
        cluster.restart(name).await.unwrap();
    }
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
}

#[tokio::test]
async fn a_triangle_is_reported_by_name_in_every_start_order_and_nothing_circulates() {
    join_all(ORDERS.map(async |order| {
        // n3 is a member that never starts, so a message for it can only wait or go round.
        let cluster = TestCluster::planned("chain:4", |_| ());
        let address = cluster
            .config("n2")
            .unwrap()
            .links
            .listen
            .unwrap()
            .to_string();
        let name = "n2".to_owned();
        cluster
            .reconfigure("n0", |config| {
                config.parent = Some(Parent { name, address })
            })
            .unwrap();
        cluster
            .reconfigure("n2", |config| config.children.push("n0".to_owned()))
            .unwrap();
        for name in order {
            cluster.restart(name).await.unwrap();
            cluster.send(name, "n3", "for the absent").await;
        }
        let names_cycle = |problem: &String| {
            problem.contains("cycle") && order.iter().all(|name| problem.contains(name))
        };
        wait_until(&format!("{order:?} report the cycle"), async || {
            let mut statuses = cluster.nodes.statuses().await.into_values().flatten();
            statuses.any(|status| status.problems.iter().any(names_cycle))
        })
        .await;
        let firings = async || {
            let statuses = cluster.nodes.statuses().await.into_values().flatten();
            statuses
                .flat_map(|status| status.rules.into_values())
                .sum::<u64>()
        };
        wait_until(&format!("{order:?} come to rest"), async || {
            let before = firings().await;
            tokio::time::sleep(Duration::from_secs(2)).await;
            firings().await == before
        })
        .await;
    }))
    .await;
}

#[tokio::test]
async fn a_second_node_of_one_name_is_refused_with_both_addresses_and_nothing_flaps() {
    let cluster = TestCluster::start("chain:2").await;
    let mut twin = cluster.config("n1").unwrap();
    let first_address = twin.messaging.listen.unwrap().to_string();
    let addresses = free_addresses(3).unwrap();
    [twin.messaging.listen, twin.admin.listen, twin.links.listen] =
        [0, 1, 2].map(|i| Some(addresses[i]));
    let (config, log) = (
        cluster.dir().join("twin.toml"),
        cluster.dir().join("twin.log"),
    );
    fs::write(&config, toml::to_string(&twin).unwrap()).unwrap();
    let mut traffic = both_ways(&cluster, ["n0", "n1"]);
    let mut start_twin = command(&["node", "--config", config.to_str().unwrap()]);
    let _twin = start_twin
        .stderr(fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();

    let names_both =
        |text: &str| text.contains(&first_address) && text.contains(&addresses[0].to_string());
    cluster
        .wait_for_status("n0", "it names both", |status| {
            status.problems.iter().any(|p| names_both(p))
        })
        .await;
    wait_until("the twin is told", async || {
        fs::read_to_string(&log).unwrap().lines().any(names_both)
    })
    .await;
    // Long enough for the twin to try several times more.
    tokio::time::sleep(Duration::from_secs(2)).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    assert_eq!(link(&cluster.status("n0").await, "n1").connections, 1);
}

#[tokio::test]
async fn nodes_start_in_any_order_and_keep_what_was_sent_meanwhile() {
    for order in ORDERS {
        let cluster = TestCluster::planned("chain:3", |_| ());
        for name in order {
            cluster.restart(name).await.unwrap();
            cluster.send(order[0], name, numbered(0, 10)).await;
            if name == order[0] {
                cluster.send(name, order[2], numbered(0, 10)).await;
            }
        }
        assert_arrivals(&cluster, [order[0], order[1]], 1, 10).await;
        assert_eq!(cluster.receive(order[2], 2).await.len(), 2);
    }
}

#[tokio::test]
async fn with_its_parent_absent_a_node_serves_its_other_links_and_backs_off() {
    let cluster = TestCluster::planned("chain:3", |config| config.redial_max_ms = 1000);
    cluster.restart("n2").await.unwrap();
    cluster.restart("n1").await.unwrap();
    assert_arrivals(&cluster, ["n2", "n1"], 0, 0).await;
    let status = cluster
        .wait_for_status("n1", "3 s have passed", |status| status.uptime_ms > 3000)
        .await;
    let dials = link(&status, "n0").dials;
    assert!(
        (2..12 + status.uptime_ms / 500).contains(&dials),
        "{dials} dials in {} ms",
        status.uptime_ms
    );
    cluster.restart("n0").await.unwrap();
    cluster.assert_all_pairs_deliver(2).await;
}
