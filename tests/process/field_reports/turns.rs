//! Clients and channels that share a queue.

use super::{assert_arrivals, flood, noise, numbered, proxy::Proxy, wait_until_held_back};
use crate::support::{TestCluster, request, soon};
use snaptree_proto::v1::{QueueKind, ReceiveRequest, SendRequest};

const QUEUE_BYTES: usize = 1 << 20;

fn on_flood(to: &str, payload: impl AsRef<[u8]>) -> SendRequest {
    SendRequest {
        channel: "flood".to_owned(),
        ..request(to, payload)
    }
}

async fn small_queues(tree: &str) -> TestCluster {
    TestCluster::start_with(tree, |it| {
        (it.outbox_bytes, it.inbox_bytes) = (QUEUE_BYTES, QUEUE_BYTES)
    })
    .await
}

#[tokio::test]
async fn small_sends_get_room_beside_a_bulk_stream() {
    let (cluster, proxy) = Proxy::start("chain:2", "n1", |it| it.outbox_bytes = QUEUE_BYTES).await;
    proxy.throttle(256_000);
    let _flood = flood(&cluster, ["n1", "n0"]);
    wait_until_held_back(&cluster, ["n1", "n0"], "the link to n0 is slow").await;
    let mut client = cluster.messaging("n1");
    for number in 0..60 {
        client
            .send(on_flood("n0", numbered(number, 100)))
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn a_producer_that_fills_its_own_inbox_does_not_shut_out_other_nodes() {
    let cluster = small_queues("chain:2").await;
    let _flood = flood(&cluster, ["n0", "n0"]);
    wait_until_held_back(&cluster, ["n0", "flood"], "no consumer").await;
    let held = cluster.status("n0").await.queues[0].messages;
    cluster
        .messaging("n1")
        .send(on_flood("n0", "from afar"))
        .await
        .unwrap();
    cluster
        .wait_for_status("n0", "it has come", |it| {
            it.queues[0].messages == held + 1 && it.links[0].frames_received == 1
        })
        .await;
}

#[tokio::test]
async fn a_channel_that_nobody_reads_holds_up_only_itself_and_the_inbox_stays_bounded() {
    let cluster = small_queues("chain:3").await;
    let _flood = flood(&cluster, ["n0", "n2"]);
    wait_until_held_back(&cluster, ["n0", "n2"], "one of their channels").await;
    // More than the whole inbox passes through the other channel.
    for _ in 0..50 {
        for number in 0..3 {
            cluster.send("n0", "n2", numbered(number, 10_000)).await;
        }
        assert_arrivals(&cluster, ["n0", "n2"], 3, 10_000).await;
    }
    let status = cluster.status("n2").await;
    let inbox = status
        .queues
        .iter()
        .filter(|it| it.kind() == QueueKind::Inbox);
    let bytes: u64 = inbox.map(|it| it.bytes).sum();
    // Two frames may have been under way when the channel was stopped.
    assert!(bytes <= 3 * QUEUE_BYTES as u64 + (64 << 10), "{bytes}");
}

#[tokio::test]
async fn urgent_messages_overtake_in_the_outbox_in_parking_and_in_the_inbox() {
    let (cluster, proxy) = Proxy::start("chain:3", "n2", |_| ()).await;
    proxy.throttle(2_000_000);
    for _ in 0..100 {
        cluster.send("n0", "n2", noise(60_000)).await;
    }
    let delivered =
        |status: &snaptree_proto::v1::NodeStatus| status.counters.unwrap().bytes_delivered;
    cluster
        .wait_for_status("n2", "some are in", |it| delivered(it) > 0)
        .await;
    let mut client = cluster.messaging("n0");
    for alarm in ["1", "2"] {
        let alarm = SendRequest {
            urgent: true,
            ..request("n2", alarm)
        };
        client.send(alarm).await.unwrap();
    }
    cluster
        .run(&["send", "--from=n0", "--to=n2", "--urgent", "3"])
        .await
        .success();
    let status = cluster
        .wait_for_status("n2", "the alarms are in", |it| delivered(it) % 60_000 == 3)
        .await;
    assert!(delivered(&status) < 3_000_000, "{}", delivered(&status));
    let request = ReceiveRequest {
        limit: 3,
        ..ReceiveRequest::default()
    };
    let mut stream = cluster
        .messaging("n2")
        .receive(request)
        .await
        .unwrap()
        .into_inner();
    let first = soon(stream.message()).await.unwrap().unwrap().messages;
    assert_eq!(
        Vec::from_iter(first.iter().map(|it| &it.payload[..])),
        [b"1", b"2", b"3"]
    );
}

#[tokio::test]
async fn a_channel_that_is_left_just_below_the_limit_does_not_stay_full() {
    let cluster = small_queues("chain:2").await;
    for number in 0..11 {
        cluster.send("n0", "n1", numbered(number, 100_000)).await;
    }
    cluster
        .wait_for_status("n0", "n1 is full", |it| it.full == ["n1"])
        .await;
    cluster.receive("n1", 1).await;
    cluster
        .wait_for_status("n0", "n1 has room", |it| it.full.is_empty())
        .await;
}
