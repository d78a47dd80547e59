//! Many sites that share a link, and floods that must not reach the others.

use super::{assert_arrivals, flood, link, numbered, proxy::Proxy, wait_until_held_back};
use crate::support::{TestCluster, wait_until};
use snaptree_proto::v1::QueueKind;

fn sites(count: usize) -> Vec<String> {
    (2..count + 2).map(|site| format!("n{site}")).collect()
}

/// In `star:14`, n0 is the hub of twelve sites, and n1 is headquarters.
#[tokio::test]
async fn what_waits_for_a_long_link_crosses_it_in_one_frame_each_way() {
    let (cluster, proxy) = Proxy::start("star:14", "n1", |it| it.heartbeat_ms = 30_000).await;
    let (line, sites) = (proxy.latest(), sites(12));
    line.to_parent.hold(true);
    line.to_child.hold(true);
    for (number, site) in (0..3).flat_map(|it| sites.iter().map(move |site| (it, site))) {
        cluster.send(site, "n1", numbered(number, 50)).await;
        cluster.send("n1", site, numbered(number, 50)).await;
    }
    wait_until("the hub has all but the first frame parked", async || {
        let status = cluster.status("n0").await;
        let parked = status
            .queues
            .iter()
            .filter(|it| it.kind() == QueueKind::Parking);
        parked.map(|it| it.messages).sum::<u64>() == 35
    })
    .await;
    line.to_parent.hold(false);
    line.to_child.hold(false);
    assert_eq!(cluster.receive("n1", 36).await.len(), 36);
    let status = cluster.status("n1").await;
    for site in &sites {
        assert_arrivals(&cluster, ["n0", site], 3, 50).await;
    }
    let sent = link(&cluster.status("n1").await, "n0").frames_sent;
    assert_eq!((link(&status, "n0").frames_received, sent), (2, 2));
}

#[tokio::test]
async fn a_flooded_slow_leaf_does_not_hold_up_its_quick_neighbour() {
    let (cluster, proxy) = Proxy::start("star:4", "n1", |_| ()).await;
    proxy.throttle(64_000);
    let _flood = flood(&cluster, ["n2", "n1"]);
    wait_until_held_back(&cluster, ["n2", "n1"], "a link beyond it is slow").await;
    // Behind the flood's frames, each of these would take longer than the test's patience.
    for _ in 0..30 {
        assert_arrivals(&cluster, ["n2", "n3"], 0, 0).await;
    }
    let hub = cluster.status("n0").await;
    assert!(
        hub.queues.iter().all(|it| it.bytes < it.limit_bytes / 4),
        "{:?}",
        hub.queues
    );
}

#[tokio::test]
async fn senders_that_flood_a_node_without_a_consumer_still_reach_everybody() {
    let cluster = TestCluster::start_with("star:14", |it| it.outbox_bytes = 2 << 20).await;
    let sites = sites(12);
    let _floods = Vec::from_iter(sites.iter().map(|site| flood(&cluster, [site, "n1"])));
    for site in &sites {
        wait_until_held_back(&cluster, [site, "n1"], "inbox of n1 is full").await;
    }
    for (from, to) in sites.iter().zip(sites.iter().cycle().skip(1)) {
        assert_arrivals(&cluster, [from, to], 0, 0).await;
        assert_arrivals(&cluster, [from, "n1"], 0, 0).await;
    }
}
