//! Senders that wait, repeat themselves, mistype or never read.

use super::{assert_arrivals, numbered, send_until_refused};
use crate::support::{TestCluster, request, soon, wait_until};
use futures_util::stream::{self, StreamExt};
use prost::Message;
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::messaging_client::MessagingClient;
use snaptree_proto::v1::{
    AckRequest, NodeStatus, ReceiveRequest, SendBatch, SendRequest, SendResults,
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status, Streaming};

const MIB: u64 = 1 << 20;

type Client = MessagingClient<Channel>;

/// A stock client, with a connection of its own.
async fn connect(cluster: &TestCluster, name: &str) -> Client {
    let address = format!("http://{}", cluster.node(name).address().unwrap());
    Client::new(
        Endpoint::from_shared(address)
            .unwrap()
            .connect()
            .await
            .unwrap(),
    )
}

fn batch(requests: impl IntoIterator<Item = SendRequest>) -> SendBatch {
    SendBatch {
        requests: requests.into_iter().collect(),
        ..SendBatch::default()
    }
}

/// Sends `count` batches of about 1 MiB.
async fn flood(mut client: Client, to: &str, count: usize) -> Streaming<SendResults> {
    let batch = batch(vec![request(to, vec![7; 64 << 10]); 16]);
    let opened = client.send_stream(stream::iter(vec![batch; count]));
    soon(opened).await.unwrap().into_inner()
}

/// How many messages a stream had accepted, and how it ended.
async fn accepted(mut replies: Streaming<SendResults>) -> (u64, Result<(), Status>) {
    let mut count = 0;
    loop {
        match replies.message().await {
            Ok(Some(reply)) => count += reply.results.iter().filter(|it| it.code == 0).count(),
            end => return (count as u64, end.map(drop)),
        }
    }
}

/// Reads `count` messages with `auto_ack`.
async fn consume(cluster: &TestCluster, at: &str, count: u64) {
    let request = ReceiveRequest {
        auto_ack: true,
        limit: count,
        ..ReceiveRequest::default()
    };
    let mut stream = cluster.messaging(at).receive(request).await.unwrap();
    let mut read = 0;
    while let Some(response) = soon(stream.get_mut().message()).await.unwrap() {
        read += response.messages.len() as u64;
    }
    assert_eq!(read, count);
}

async fn wait_for_unread(cluster: &TestCluster, bytes: u64) -> NodeStatus {
    let holds = |status: &NodeStatus| status.unread_bytes >= bytes;
    cluster.wait_for_status("n0", "clients wait", holds).await
}

#[tokio::test]
async fn a_key_belongs_to_its_destination_and_channel_and_a_repeat_is_named() {
    let cluster = TestCluster::start("star:3").await;
    let places = [("n1", ""), ("n2", ""), ("n1", "other")];
    let requests = places.map(|(to, channel)| SendRequest {
        channel: channel.to_owned(),
        idempotency_key: "order 7".to_owned(),
        ..request(to, numbered(0, 20))
    });
    let (mut client, mut ids) = (cluster.messaging("n0"), Vec::new());
    for request in requests.clone() {
        let first = client.send(request.clone()).await.unwrap().into_inner();
        let again = client.send(request).await.unwrap().into_inner();
        assert_eq!(
            (first.duplicate, again.duplicate, again.id),
            (false, true, first.id)
        );
        ids.push((first.id, true));
    }
    let replies = client.send_stream(stream::iter([batch(requests)])).await;
    let reply = replies.unwrap().get_mut().message().await.unwrap().unwrap();
    assert_eq!(
        Vec::from_iter(reply.results.iter().map(|it| (it.id, it.duplicate))),
        ids
    );
    assert_eq!(cluster.counters("n0").await.messages_accepted, 3);
    assert_arrivals(&cluster, ["n0", "n1"], 1, 20).await;
    assert_arrivals(&cluster, ["n0", "n2"], 1, 20).await;
}

#[tokio::test]
async fn streams_that_wait_for_a_dead_node_do_not_hold_up_their_connection() {
    let cluster = TestCluster::planned("chain:2", |config| config.outbox_bytes = 1);
    cluster.restart("n0").await.unwrap();
    let mut client = connect(&cluster, "n0").await;
    let mut waiting = Vec::new();
    for _ in 0..20 {
        waiting.push(flood(client.clone(), "n1", 8).await);
    }
    wait_for_unread(&cluster, 20 * MIB).await;
    soon(client.send(request("n0", "beside them")))
        .await
        .unwrap();
    soon(client.ack(AckRequest::default())).await.unwrap();
    let (count, end) = soon(accepted(flood(client, "n0", 8).await)).await;
    assert_eq!((count, end.ok()), (8 * 16, Some(())));
    assert_eq!(cluster.receive("n0", 1).await[0].payload, "beside them");
}

#[tokio::test]
async fn a_waiting_stream_of_tiny_batches_waits() {
    const BATCHES: usize = 20_000;
    let cluster = TestCluster::planned("chain:2", |config| config.outbox_bytes = 100_000);
    cluster.restart("n0").await.unwrap();
    let (before, _) = send_until_refused(&cluster, ["n0", "n1"], 50_000).await;
    let (batches, queued) = mpsc::channel(1);
    let mut client = connect(&cluster, "n0").await;
    let replies = client.send_stream(ReceiverStream::new(queued)).await;
    let tiny = batch([request("n1", "x")]);
    for _ in 0..BATCHES {
        soon(batches.send(tiny.clone())).await.unwrap();
        // So that each is an HTTP/2 frame of its own.
        tokio::task::yield_now().await;
    }
    wait_for_unread(&cluster, (BATCHES * tiny.encoded_len()) as u64).await;
    drop(batches);
    cluster.restart("n1").await.unwrap();
    let (count, end) = soon(accepted(replies.unwrap().into_inner())).await;
    assert_eq!((count, end.ok()), (BATCHES as u64, Some(())));
    consume(&cluster, "n1", (before + BATCHES) as u64).await;
}

/// Has `producers` streams wait for a dead node until n0 holds `held_bytes`, and then starts that
/// node. Checks that what was accepted arrives, and returns how each stream ended.
async fn wait_in_numbers(
    unread_bytes: Option<usize>,
    producers: usize,
    held_bytes: u64,
) -> Vec<Result<(), Status>> {
    let cluster = TestCluster::planned("chain:2", |config| {
        config.unread_bytes = unread_bytes;
        config.inbox_bytes = 1 << 30;
    });
    cluster.restart("n0").await.unwrap();
    let mut streams = Vec::new();
    for _ in 0..producers {
        let replies = flood(connect(&cluster, "n0").await, "n1", 3).await;
        streams.push(tokio::spawn(accepted(replies)));
    }
    let status = wait_for_unread(&cluster, held_bytes).await;
    let bound = unread_bytes.map_or(96 * MIB, |bytes| bytes as u64);
    assert!(status.unread_bytes <= bound, "{}", status.unread_bytes);
    if unread_bytes.is_some() {
        // Only so many can still be waiting, and only two can have sent all they had.
        let most = (bound / MIB) as usize + 2;
        let open = || streams.iter().filter(|it| !it.is_finished()).count();
        wait_until("the others are dropped", async || open() <= most).await;
    }
    cluster.restart("n1").await.unwrap();
    let (mut total, mut ends) = (0, Vec::new());
    for stream in streams {
        let (count, end) = soon(stream).await.unwrap();
        total += count;
        ends.push(end);
    }
    let status = cluster
        .wait_for_status("n0", "it holds nothing", |status| status.unread_bytes == 0)
        .await;
    assert_eq!(status.counters.unwrap().messages_accepted, total);
    consume(&cluster, "n1", total).await;
    ends
}

#[tokio::test]
async fn sixty_producers_with_large_batches_all_wait_within_the_default_bound() {
    let ends = wait_in_numbers(None, 60, 80 * MIB).await;
    assert!(ends.iter().all(Result::is_ok), "{ends:?}");
}

#[tokio::test]
async fn past_the_bound_waiting_streams_are_ended_and_told_exactly_what_was_taken() {
    let ends = wait_in_numbers(Some(12 << 20), 30, 6 * MIB).await;
    let refusals = Vec::from_iter(ends.into_iter().filter_map(Result::err));
    assert!(refusals.len() >= 16, "{refusals:?}");
    for refusal in refusals {
        assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal}");
        assert!(refusal.message().contains("unread_bytes"), "{refusal}");
    }
}

#[tokio::test]
async fn a_stream_to_its_own_node_goes_on_past_a_full_inbox_with_auto_ack() {
    let cluster = TestCluster::start_with("chain:1", |config| {
        config.storage = StorageMode::Write;
        config.inbox_bytes = 200_000;
    })
    .await;
    let sent = async {
        soon(accepted(
            flood(connect(&cluster, "n0").await, "n0", 10).await,
        ))
        .await
    };
    let ((), (count, end)) = tokio::join!(consume(&cluster, "n0", 160), sent);
    assert_eq!((count, end.ok()), (160, Some(())));
}

#[tokio::test]
async fn the_reply_to_a_batch_of_mistyped_names_is_small_and_unread_replies_are_bounded() {
    let cluster = TestCluster::planned("chain:1", |config| {
        config
            .members
            .extend((0..200).map(|it| format!("site-{it}")));
        config.unread_bytes = Some(12 << 20);
    });
    cluster.restart("n0").await.unwrap();
    let one_slip = batch(vec![request("sitte-17", ""); 40_000]);
    let all_different = batch((0..40_000).map(|it| request(&format!("sitte-{it}"), "")));
    let mut client = connect(&cluster, "n0").await;
    let batches = stream::iter([one_slip.clone(), all_different]);
    let mut replies = client.send_stream(batches).await.unwrap().into_inner();
    for advice in ["did you mean site-17", "did you mean site-0"] {
        let reply = soon(replies.message()).await.unwrap().unwrap();
        assert!(
            reply.encoded_len() < MIB as usize,
            "{}",
            reply.encoded_len()
        );
        assert_eq!(reply.results.len(), 40_000);
        assert!(
            reply.results[0].error.contains(advice),
            "{:?}",
            reply.results[0]
        );
        let mut results = reply.results.iter();
        assert!(results.all(|it| it.code == Code::NotFound as i32 && it.error.contains("member")));
    }

    let endless = stream::repeat(one_slip).take(200);
    let _never_read = client.send_stream(endless).await.unwrap();
    let status = cluster
        .wait_for_status("n0", "it has answered all that it may", |status| {
            status.counters.unwrap().messages_refused >= 34 * 40_000
        })
        .await;
    assert!(status.unread_bytes < 4 * MIB, "{}", status.unread_bytes);
}
