//! Links that are cut, half-closed, silent or slow.

use super::{
    assert_arrivals, both_ways, link, numbered, proxy::Proxy, send_until_refused, wait_for_progress,
};
use crate::support::{PATIENCE, TestCluster, assert_exactly_once, wait_until};
use snaptree::faults;
use std::time::{Duration, Instant};

#[tokio::test]
async fn a_link_that_is_cut_again_and_again_under_load_loses_and_repeats_nothing() {
    let (cluster, proxy) = Proxy::start("chain:4", "n2", |_| ()).await;
    let mut traffic = both_ways(&cluster, ["n0", "n3"]);
    for cut in 0..15 {
        wait_for_progress(&traffic).await;
        cluster
            .wait_for_status("n2", "it is linked again", |status| {
                link(status, "n1").up && link(status, "n1").connections > cut
            })
            .await;
        // With one direction held, frames cross in the other and their acknowledgements do not.
        let connection = proxy.latest();
        if let Some(direction) = [&connection.to_parent, &connection.to_child].get(cut as usize % 3)
        {
            direction.hold(true);
            wait_until("something is held", async || direction.waiting_bytes() > 0).await;
        }
        proxy.cut();
    }
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
}

#[tokio::test]
async fn a_half_closed_connection_is_replaced_at_once_and_its_late_data_does_nothing() {
    // No timeout can come to the parent's help within the test's patience.
    let heartbeat_ms = PATIENCE.as_millis() as u32 / 2;
    let (cluster, proxy) = Proxy::start("chain:2", "n1", |config| {
        // What is held is known by its size.
        (config.heartbeat_ms, config.compression) = (heartbeat_ms, Some(false));
    })
    .await;
    let old = proxy.latest();
    old.to_parent.hold(true);
    cluster.send("n1", "n0", numbered(0, 5000)).await;
    wait_until("the frame is held", async || {
        old.to_parent.waiting_bytes() > 5000
    })
    .await;
    old.child_side.cancel();

    cluster.send("n1", "n0", numbered(1, 5000)).await;
    assert_arrivals(&cluster, ["n1", "n0"], 2, 5000).await;
    old.to_parent.hold(false);
    wait_until("the late data has left", async || {
        old.to_parent.waiting_bytes() == 0
    })
    .await;
    cluster.assert_all_pairs_deliver(10).await;
    assert_arrivals(&cluster, ["n1", "n0"], 0, 0).await;
    assert_eq!(link(&cluster.status("n0").await, "n1").connections, 2);
}

#[tokio::test]
async fn both_ends_report_a_silent_link_down_and_it_comes_back() {
    let heartbeat = Duration::from_secs(1);
    let (cluster, proxy) = Proxy::start("chain:2", "n1", |config| {
        config.heartbeat_ms = heartbeat.as_millis() as u32
    })
    .await;
    let mut traffic = both_ways(&cluster, ["n0", "n1"]);
    wait_for_progress(&traffic).await;
    proxy.set_black_hole(true);
    let silenced = Instant::now();
    for (name, neighbour) in [("n0", "n1"), ("n1", "n0")] {
        let status = cluster
            .wait_for_status(name, "the link is down", |status| {
                !link(status, neighbour).up
            })
            .await;
        let link = link(&status, neighbour);
        assert!(!link.reason.is_empty());
        // The stated time is three heartbeats. The rest is for a busy machine.
        let noticed = silenced
            .elapsed()
            .saturating_sub(Duration::from_millis(link.since_ms));
        assert!(noticed < 10 * heartbeat, "{name} took {noticed:?}");
    }
    proxy.set_black_hole(false);
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
}

#[tokio::test]
async fn all_that_was_accepted_during_a_partition_drains_when_it_heals() {
    let cluster = TestCluster::start_with("chain:4", |config| config.outbox_bytes = 1 << 20).await;
    faults::cut(&cluster.nodes, "n1", "n2").await.unwrap();
    let (accepted, refusal) = send_until_refused(&cluster, ["n0", "n3"], 20_000).await;
    assert!(
        accepted > 10 && refusal.message().contains("n3"),
        "{accepted}, {refusal:?}"
    );
    faults::heal(&cluster.nodes, "n1", "n2").await.unwrap();
    assert_arrivals(&cluster, ["n0", "n3"], accepted, 20_000).await;
}

#[tokio::test]
async fn the_largest_payload_crosses_a_link_of_one_megabit_in_both_directions() {
    let (cluster, proxy) =
        Proxy::start("chain:2", "n1", |config| config.compression = Some(false)).await;
    proxy.throttle(1_000_000);
    // It takes over 8 s, in which three heartbeats pass more than twice.
    let largest = cluster.status("n0").await.max_payload as usize;
    cluster.send("n0", "n1", numbered(0, largest)).await;
    cluster.send("n1", "n0", numbered(0, largest)).await;
    assert_arrivals(&cluster, ["n0", "n1"], 1, largest).await;
    assert_arrivals(&cluster, ["n1", "n0"], 1, largest).await;
    assert_eq!(link(&cluster.status("n0").await, "n1").connections, 1);
}
