//! A dead node or a stalled consumer holds up only the messages for it.

use crate::{
    field_reports::{assert_arrivals, link, numbered, send_until_refused},
    support::{TestCluster, assert_exactly_once, request, wait_until},
};
use snaptree::{
    faults,
    ledger::{Load, Traffic},
};
use snaptree_daemon::config::{Config, StorageMode};
use snaptree_proto::v1::{
    Frame, NodeStatus, PauseRequest, PlantedMessage, ProtocolState, QueueKind, QueueStatus,
    ReceiveRequest, ResumeRequest, SetStateRequest,
};

const QUEUE_BYTES: usize = 1 << 20;
const PAYLOAD_BYTES: usize = 10_000;

/// In `binary:5`, what n2 sends to n3 and to n4 shares the links through n0 and n1.
async fn fork(tweak: impl Fn(&mut Config)) -> TestCluster {
    TestCluster::start_with("binary:5", |config| {
        config.storage = StorageMode::Write;
        (config.outbox_bytes, config.inbox_bytes) = (QUEUE_BYTES, QUEUE_BYTES);
        config.max_frame_bytes = 64 << 10;
        tweak(config);
    })
    .await
}

pub fn queue<'a>(status: &'a NodeStatus, kind: QueueKind, key: &str) -> Option<&'a QueueStatus> {
    let mut queues = status.queues.iter();
    queues.find(|queue| queue.kind() == kind && queue.key == key && queue.messages > 0)
}

async fn assert_n4_is_served(cluster: &TestCluster) {
    let mut traffic = Traffic::without_receivers(&cluster.nodes);
    traffic.receive_at(cluster.node("n4"));
    traffic.send("n2", &["n4"], Load::of(3000)).unwrap();
    assert_eq!(assert_exactly_once(traffic).await.delivered, 3000);
}

/// Leaves `count` frames under way from n2 to n3 when n3 dies: at most four, one in each buffer.
/// A relay with little parking may have n2 keep the last ones.
pub async fn strand_frames(cluster: &TestCluster, count: usize) {
    cluster
        .admin("n1")
        .pause(PauseRequest::default())
        .await
        .unwrap();
    for number in 0..count {
        cluster
            .send("n2", "n3", numbered(number, PAYLOAD_BYTES))
            .await;
        cluster
            .wait_for_status("n2", "it is in a frame, or pushed back", |status| {
                queue(status, QueueKind::Outbox, "n3")
                    .is_none_or(|it| it.reason.contains("backlog"))
            })
            .await;
    }
    let is_shown = |status: &NodeStatus| {
        let mut views = status
            .state
            .iter()
            .flat_map(|it| &it.links)
            .flat_map(|it| &it.view);
        views.any(|view| view.out_frame.is_some())
    };
    cluster
        .wait_for_status("n1", "the first frame is in view", is_shown)
        .await;
    cluster.kill("n3").await.unwrap();
    cluster
        .wait_for_status("n1", "n3 is gone", |status| !link(status, "n3").up)
        .await;
    cluster.admin("n1").resume(ResumeRequest {}).await.unwrap();
}

/// Puts a frame in EXT with no escort to claim it, and waits for its eviction.
pub async fn evict(cluster: &TestCluster, name: &str, payload: Vec<u8>) {
    let evictions = cluster.status(name).await.rules["evict"];
    let message = PlantedMessage {
        source: "n0".to_owned(),
        payload: payload.into(),
        id: 1,
        ..Default::default()
    };
    let frame = Frame {
        destination: "n0".to_owned(),
        colour: 7,
        messages: vec![message],
        ..Default::default()
    };
    let state = Some(ProtocolState {
        ext: Some(frame),
        ..Default::default()
    });
    cluster
        .admin(name)
        .set_state(SetStateRequest {
            state,
            hold_routes_ms: 0,
        })
        .await
        .unwrap();
    cluster
        .wait_for_status(name, "it is evicted", |status| {
            status.rules["evict"] > evictions
        })
        .await;
}

async fn total(cluster: &TestCluster, kind: QueueKind, key: &str) -> u64 {
    let statuses = cluster.nodes.statuses().await.into_values().flatten();
    statuses
        .filter_map(|status| Some(queue(&status, kind, key)?.messages))
        .sum()
}

#[tokio::test]
async fn a_dead_leaf_holds_up_only_its_own_messages_and_status_says_so() {
    let cluster = fork(|_| ()).await;
    cluster.kill("n3").await.unwrap();
    cluster
        .wait_for_status("n2", "n3 is unreachable", |status| {
            status.unreachable == ["n3"]
        })
        .await;
    let (accepted, refusal) = send_until_refused(&cluster, ["n2", "n3"], PAYLOAD_BYTES).await;
    assert!(
        refusal.message().contains("n3") && refusal.message().contains("reach"),
        "{refusal:?}"
    );
    assert_n4_is_served(&cluster).await;

    let status = cluster.status("n2").await;
    let waiting = queue(&status, QueueKind::Outbox, "n3").unwrap();
    assert_eq!(waiting.messages, accepted as u64);
    assert!(
        waiting.oldest_ms > 0 && waiting.reason.contains("reach"),
        "{waiting:?}"
    );
    let shown = cluster.run(&["status"]).await.stdout;
    assert!(shown.contains(&waiting.reason), "{shown}");

    cluster.restart("n3").await.unwrap();
    assert_arrivals(&cluster, ["n2", "n3"], accepted, PAYLOAD_BYTES).await;
}

#[tokio::test]
async fn a_flooded_consumer_that_stops_reading_holds_up_only_its_own_messages() {
    let cluster = fork(|_| ()).await;
    let mut flood = Traffic::without_receivers(&cluster.nodes);
    let request = ReceiveRequest {
        channel: flood.ledger().channel().to_owned(),
        ..Default::default()
    };
    let stalled = cluster.messaging("n3").receive(request).await.unwrap();
    flood
        .send(
            "n2",
            &["n3"],
            Load {
                payload_bytes: PAYLOAD_BYTES,
                batch: 8,
                ..Load::default()
            },
        )
        .unwrap();
    let is_held_back = |status: &NodeStatus| {
        let outbox = queue(status, QueueKind::Outbox, "n3");
        status.full == ["n3"]
            && outbox.is_some_and(|outbox| outbox.bytes > QUEUE_BYTES as u64 * 3 / 4)
    };
    let status = cluster
        .wait_for_status("n2", "the flood is held back", is_held_back)
        .await;
    assert!(
        queue(&status, QueueKind::Outbox, "n3")
            .unwrap()
            .reason
            .contains("full")
    );
    assert_n4_is_served(&cluster).await;

    // What the nodes hold is flat, because they have stopped accepting.
    let accepted_bytes = flood.ledger().tally().sent as usize * PAYLOAD_BYTES;
    assert!(accepted_bytes < 4 * QUEUE_BYTES, "{accepted_bytes}");
    drop(stalled);
    flood.stop_sending();
    flood.receive_at(cluster.node("n3"));
    assert_exactly_once(flood).await;
}

#[tokio::test]
async fn a_flood_that_meets_a_cut_link_leaves_the_others_flowing_and_keeps_its_order() {
    let cluster = fork(|_| ()).await;
    let mut flood = cluster.traffic();
    flood
        .send(
            "n2",
            &["n3"],
            Load {
                payload_bytes: PAYLOAD_BYTES,
                ..Load::default()
            },
        )
        .unwrap();
    for _ in 0..3 {
        let before = flood.ledger().tally().delivered;
        wait_until("the flood flows", async || {
            flood.ledger().tally().delivered > before + 100
        })
        .await;
        faults::cut(&cluster.nodes, "n1", "n3").await.unwrap();
        assert_n4_is_served(&cluster).await;
        faults::heal(&cluster.nodes, "n1", "n3").await.unwrap();
    }
    flood.stop_sending();
    assert_eq!(assert_exactly_once(flood).await.out_of_order, 0);
}

#[tokio::test]
async fn frames_under_way_are_parked_survive_a_kill_and_go_on_in_order() {
    let cluster = fork(|_| ()).await;
    strand_frames(&cluster, 3).await;
    assert_n4_is_served(&cluster).await;
    assert_eq!(total(&cluster, QueueKind::Parking, "n3").await, 3);
    for name in ["n0", "n1"] {
        cluster.restart(name).await.unwrap();
    }
    assert_eq!(total(&cluster, QueueKind::Parking, "n3").await, 3);
    cluster.send("n2", "n3", numbered(3, PAYLOAD_BYTES)).await;
    cluster.restart("n3").await.unwrap();
    assert_arrivals(&cluster, ["n2", "n3"], 4, PAYLOAD_BYTES).await;
}

#[tokio::test]
async fn when_parking_is_full_or_zero_frames_wait_in_their_buffers() {
    for (parking_bytes, most) in [(0, 0), (PAYLOAD_BYTES * 3 / 2, 1)] {
        let cluster = fork(|config| config.parking_bytes = parking_bytes).await;
        strand_frames(&cluster, 3).await;
        cluster.traffic().settle().await;
        for status in cluster.nodes.statuses().await.into_values().flatten() {
            let parked = queue(&status, QueueKind::Parking, "n3").map_or(0, |queue| queue.messages);
            assert!(parked <= most, "{} has parked {parked}", status.name);
        }
        assert!(total(&cluster, QueueKind::Parking, "n3").await >= most);
        cluster.restart("n3").await.unwrap();
        assert_arrivals(&cluster, ["n2", "n3"], 3, PAYLOAD_BYTES).await;
    }
}

#[tokio::test]
async fn purged_parking_stays_purged() {
    let cluster = fork(|_| ()).await;
    strand_frames(&cluster, 1).await;
    cluster
        .wait_for_status("n1", "it parks", |status| {
            queue(status, QueueKind::Parking, "n3").is_some()
        })
        .await;
    let listed = cluster
        .run(&["queue", "list", "parking", "--at", "n1"])
        .await
        .success();
    assert!(
        listed.contains("n3") && listed.contains("<0><0>"),
        "{listed}"
    );
    cluster
        .run(&["queue", "purge", "parking", "--at", "n1"])
        .await
        .success();
    for name in ["n1", "n3"] {
        cluster.restart(name).await.unwrap();
    }
    assert_arrivals(&cluster, ["n2", "n3"], 0, 0).await;
}

#[tokio::test]
async fn dead_letters_drop_and_count_their_oldest_persist_and_can_be_purged() {
    let cluster = TestCluster::start_with("chain:2", |config| {
        config.storage = StorageMode::Write;
        config.dead_letter_bytes = PAYLOAD_BYTES * 7 / 2;
    })
    .await;
    for number in 0..5 {
        evict(&cluster, "n1", numbered(number, PAYLOAD_BYTES)).await;
    }
    assert_eq!(cluster.counters("n1").await.dead_letters_dropped, 2);
    cluster.restart("n1").await.unwrap();
    let listed = cluster
        .run(&["queue", "list", "dead-letters", "--at", "n1"])
        .await
        .success();
    let is_listed = |number: usize| listed.contains(&format!("<{number}><{number}>"));
    assert_eq!(
        [0, 1, 2, 3, 4].map(is_listed),
        [false, false, true, true, true],
        "{listed}"
    );
    cluster
        .run(&["queue", "purge", "dead-letters", "--at", "n1"])
        .await
        .success();
    cluster.restart("n1").await.unwrap();
    assert_eq!(total(&cluster, QueueKind::DeadLetters, "n0").await, 0);
    cluster
        .messaging("n1")
        .send(request("n0", numbered(0, 9)))
        .await
        .unwrap();
    assert_arrivals(&cluster, ["n1", "n0"], 1, 9).await;
}
