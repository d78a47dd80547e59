//! The `Messaging` service, as `messaging.proto` and docs/api.md describe it.

#[allow(dead_code)]
#[path = "../../docs/examples/client.rs"]
mod example;
mod receiving;

use crate::support::{
    TestCluster, assert_exactly_once, assert_refused, request, soon, wait_for, wait_until,
};
use nix::sys::signal::Signal;
use snaptree::{client::Messaging, faults, ledger::Load};
use snaptree_proto::v1::{
    AckRequest, Message, QueueKind, QueueStatus, ReceiveRequest, ReceiveResponse, SendBatch,
    SendRequest, SendResults, WatchEventsRequest,
};
use std::collections::BTreeSet;
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Streaming};

const MIB: usize = 1 << 20;

async fn subscribe(client: &mut Messaging, request: ReceiveRequest) -> Streaming<ReceiveResponse> {
    client.receive(request).await.unwrap().into_inner()
}

async fn take(stream: &mut Streaming<ReceiveResponse>, count: usize) -> Vec<Message> {
    let mut messages = Vec::new();
    while messages.len() < count {
        messages.extend(soon(stream.message()).await.unwrap().unwrap().messages);
    }
    assert_eq!(messages.len(), count);
    messages
}

async fn acknowledge(client: &mut Messaging, messages: &[Message]) {
    let receipts = messages.iter().map(|message| message.receipt).collect();
    client.ack(AckRequest { receipts }).await.unwrap();
}

async fn send_stream(
    mut client: Messaging,
) -> (UnboundedSender<SendBatch>, Streaming<SendResults>) {
    let (batches, queued) = mpsc::unbounded_channel();
    let opened = client.send_stream(UnboundedReceiverStream::new(queued));
    (batches, soon(opened).await.unwrap().into_inner())
}

fn batch(requests: impl IntoIterator<Item = SendRequest>) -> SendBatch {
    let requests = requests.into_iter().collect();
    SendBatch {
        requests,
        ..SendBatch::default()
    }
}

fn texts(messages: &[Message]) -> Vec<&str> {
    let payloads = messages.iter().map(|message| &message.payload);
    payloads.map(|p| str::from_utf8(p).unwrap()).collect()
}

async fn inbox(cluster: &TestCluster, node: &str) -> QueueStatus {
    let mut queues = cluster.status(node).await.queues.into_iter();
    let is_default = |queue: &QueueStatus| queue.kind() == QueueKind::Inbox && queue.key.is_empty();
    queues.find(is_default).unwrap_or_default()
}

/// A node that holds these messages in the inbox of its default channel.
async fn node_with(payloads: &[&str]) -> TestCluster {
    let cluster = TestCluster::start("chain:2").await;
    for payload in payloads {
        cluster.send("n0", "n1", payload).await;
    }
    let all = payloads.len() as u64;
    wait_until("all arrive", async || {
        inbox(&cluster, "n1").await.messages == all
    })
    .await;
    cluster
}

#[tokio::test]
async fn a_message_keeps_its_id_source_and_bytes() {
    let cluster = TestCluster::start("chain:3").await;
    let every_byte: Vec<u8> = (0..=255).collect();
    for (from, payload) in [("n0", &every_byte[..]), ("n0", b""), ("n2", b"to itself")] {
        let id = cluster.send(from, "n2", payload).await;
        let message = cluster.receive("n2", 1).await.remove(0);
        assert_ne!(id, 0);
        assert_eq!((message.id, &*message.source), (id, from));
        assert_eq!((&*message.payload, message.redelivered), (payload, false));
    }
}

#[tokio::test]
async fn all_pairs_deliver_once_and_in_order() {
    let cluster = TestCluster::start("random:8:3").await;
    let tally = cluster.assert_all_pairs_deliver(300).await;
    assert_eq!(
        (tally.out_of_order, tally.redelivered, tally.ghosts),
        (0, 0, 0)
    );
}

#[tokio::test]
async fn a_send_succeeds_while_the_destination_is_down() {
    let cluster = TestCluster::planned("chain:3", |_| ());
    cluster.restart("n2").await.unwrap();
    cluster.send("n2", "n0", "early").await;
    cluster.restart("n1").await.unwrap();
    cluster.restart("n0").await.unwrap();
    assert_eq!(texts(&cluster.receive("n0", 1).await), ["early"]);
}

#[tokio::test]
async fn bad_requests_are_refused_with_the_cause_and_the_limits_are_inclusive() {
    let cluster = TestCluster::start("chain:2").await;
    let mut client = cluster.messaging("n0");
    assert_refused(
        client.send(request("N1", "x")).await,
        Code::NotFound,
        &["N1", "n1"],
    );
    assert_refused(client.send(request("", "x")).await, Code::NotFound, &[]);
    // One too large to decode is refused with the size of the whole request.
    for (size, named) in [(MIB + 1, "1048577"), (5 * MIB, "5242889")] {
        let reply = client.send(request("n1", vec![0; size])).await;
        assert_refused(reply, Code::InvalidArgument, &[named, "1048576"]);
    }
    let with = |channel_bytes, key_bytes| SendRequest {
        channel: "c".repeat(channel_bytes),
        idempotency_key: "k".repeat(key_bytes),
        ..request("n1", vec![7; MIB])
    };
    let on_channel = |bytes| ReceiveRequest {
        channel: "c".repeat(bytes),
        ..ReceiveRequest::default()
    };
    assert_refused(
        client.send(with(256, 0)).await,
        Code::InvalidArgument,
        &["channel", "255"],
    );
    assert_refused(
        client.send(with(0, 256)).await,
        Code::InvalidArgument,
        &["key", "255"],
    );
    assert_refused(
        client.receive(on_channel(256)).await,
        Code::InvalidArgument,
        &["channel"],
    );

    client.send(with(255, 255)).await.unwrap();
    let mut stream = subscribe(&mut cluster.messaging("n1"), on_channel(255)).await;
    assert!(take(&mut stream, 1).await[0].payload == vec![7; MIB]);
    assert_eq!(cluster.counters("n0").await.messages_accepted, 1);
}

#[tokio::test]
async fn max_payload_may_exceed_the_usual_grpc_limit() {
    let cluster = TestCluster::start_with("chain:3", |config| config.max_payload = 9 * MIB).await;
    let mut traffic = cluster.traffic();
    let load = Load {
        payload_bytes: 9 * MIB,
        ..Load::of(2)
    };
    traffic.send("n0", &["n2"], load).unwrap();
    assert_eq!(assert_exactly_once(traffic).await.delivered, 2);
}

/// A write wakes another process, which may take the processor before the next write.
#[tokio::test]
#[ignore = "needs strace"]
async fn a_message_leaves_before_its_sender_is_answered() {
    let cluster = TestCluster::start("chain:2").await;
    let (batches, mut answers) = send_stream(cluster.messaging("n0")).await;
    let path = cluster.dir().join("trace");
    let output = format!("--output={}", path.display());
    let options = ["--trace=writev", "--string-limit=900", "-xx", &output];
    let _strace = cluster.strace("n0", &options).await;
    batches.send(batch([request("n1", "marker")])).unwrap();
    let results = soon(answers.message()).await.unwrap().unwrap();
    let written_at = async |bytes: &[u8]| {
        let hex = String::from_iter(bytes.iter().map(|it| format!("\\x{it:02x}")));
        let find = async || std::fs::read_to_string(&path).ok()?.find(&hex);
        wait_for("it is in the trace", find).await
    };
    // A `SendResult` that is only an id.
    let answer = [&[0x0a, 9, 9], &results.results[0].id.to_le_bytes()[..]].concat();
    assert!(written_at(b"marker").await < written_at(&answer).await);
}

#[tokio::test]
async fn a_stream_answers_each_request_in_order_and_outlasts_refusals() {
    let cluster = TestCluster::start("chain:2").await;
    let (batches, mut answers) = send_stream(cluster.messaging("n0")).await;
    let mixed = [
        request("n1", "a"),
        request("n7", "b"),
        request("n1", vec![0; MIB + 1]),
        request("n1", "c"),
    ];
    for requests in [&mixed[..], &[], &[request("n1", "d")]] {
        batches.send(batch(requests.to_vec())).unwrap();
    }
    drop(batches);
    let mut replies = Vec::new();
    while let Some(reply) = soon(answers.message()).await.unwrap() {
        replies.push(reply.results);
    }
    assert_eq!(replies.iter().map(Vec::len).collect::<Vec<_>>(), [4, 0, 1]);
    let results = replies.concat();
    let codes: Vec<_> = results.iter().map(|r| Code::from(r.code)).collect();
    assert_eq!(
        codes,
        [
            Code::Ok,
            Code::NotFound,
            Code::InvalidArgument,
            Code::Ok,
            Code::Ok
        ]
    );
    assert!(results[1].error.contains("n7"));

    let messages = cluster.receive("n1", 3).await;
    assert_eq!(texts(&messages), ["a", "c", "d"]);
    let ids: Vec<_> = results.iter().map(|result| result.id).collect();
    assert_eq!(ids, [messages[0].id, 0, 0, messages[1].id, messages[2].id]);
}

#[tokio::test]
async fn a_batch_over_its_limits_is_refused_whole() {
    let cluster = TestCluster::start("chain:2").await;
    let too_many = vec![request("n1", ""); 65_537];
    let too_large = vec![request("n1", vec![0; MIB]); 70];
    for requests in [too_many, too_large] {
        let (batches, mut answers) = send_stream(cluster.messaging("n0")).await;
        batches.send(batch(requests)).unwrap();
        let status = soon(answers.message()).await.unwrap_err();
        let is_too_much = matches!(status.code(), Code::InvalidArgument | Code::OutOfRange);
        assert!(is_too_much, "{status}");
    }
    cluster.send("n0", "n1", "first").await;
    assert_eq!(texts(&cluster.receive("n1", 1).await), ["first"]);
}

#[tokio::test]
async fn a_full_outbox_refuses_send_slows_a_stream_and_spares_other_destinations() {
    let cluster = TestCluster::start_with("star:3", |config| config.outbox_bytes = 10_000).await;
    faults::cut(&cluster.nodes, "n0", "n1").await.unwrap();
    let mut client = cluster.messaging("n0");
    let mut accepted = 0;
    let refusal = loop {
        match client.send(request("n1", [0; 1000])).await {
            Ok(_) => accepted += 1,
            refused => break refused,
        }
        assert!(accepted < 20, "the outbox has no bound");
    };
    assert_refused(refusal, Code::ResourceExhausted, &["n1"]);

    let (batches, mut answers) = send_stream(cluster.messaging("n0")).await;
    batches
        .send(batch(vec![request("n1", [0; 1000]); 50]))
        .unwrap();
    cluster.send("n0", "n2", "unhindered").await;
    assert_eq!(texts(&cluster.receive("n2", 1).await), ["unhindered"]);
    let counters = cluster.counters("n0").await;
    assert!(counters.messages_accepted < accepted + 50, "{counters:?}");

    faults::heal(&cluster.nodes, "n0", "n1").await.unwrap();
    let results = soon(answers.message()).await.unwrap().unwrap().results;
    assert!(results.len() == 50 && results.iter().all(|result| result.code == 0));
    let messages = cluster.receive("n1", accepted as usize + 50).await;
    let ids: BTreeSet<_> = messages.iter().map(|message| message.id).collect();
    assert_eq!(ids.len(), messages.len());
}

#[tokio::test]
async fn only_a_repeated_key_at_the_same_node_makes_a_repeat() {
    let cluster = TestCluster::start_with("chain:3", |config| config.idempotency_keys = 4).await;
    let keyed = |key: &str, payload: &str| SendRequest {
        idempotency_key: key.to_owned(),
        ..request("n2", payload)
    };
    let send = async |from, request| {
        let sent = cluster.messaging(from).send(request).await;
        sent.unwrap().into_inner().id
    };
    let first = send("n0", keyed("k", "keyed")).await;
    assert_eq!(send("n0", keyed("k", "ignored")).await, first);
    let (batches, mut answers) = send_stream(cluster.messaging("n0")).await;
    let repeats = [
        keyed("k", "ignored"),
        keyed("j", "twin"),
        keyed("j", "ignored"),
    ];
    batches.send(batch(repeats)).unwrap();
    let results = soon(answers.message()).await.unwrap().unwrap().results;
    assert_eq!((results[0].id, results[1].id), (first, results[2].id));
    assert_ne!(
        send("n0", keyed("", "equal")).await,
        send("n0", keyed("", "equal")).await
    );
    assert_eq!(
        texts(&cluster.receive("n2", 4).await),
        ["keyed", "twin", "equal", "equal"]
    );
    assert_eq!(cluster.counters("n0").await.messages_repeated, 3);

    send("n1", keyed("k", "elsewhere")).await;
    assert_eq!(texts(&cluster.receive("n2", 1).await), ["elsewhere"]);

    for key in ["a", "b"] {
        send("n0", keyed(key, "")).await;
    }
    assert_eq!(send("n0", keyed("k", "within the window")).await, first);
    for key in 0..20 {
        send("n0", keyed(&key.to_string(), "")).await;
    }
    assert_ne!(send("n0", keyed("k", "beyond the window")).await, first);
}

#[tokio::test]
async fn a_refused_send_does_not_use_up_its_key() {
    let cluster = TestCluster::start("chain:2").await;
    let keyed = |destination| SendRequest {
        idempotency_key: "k".to_owned(),
        ..request(destination, "second try")
    };
    let mut client = cluster.messaging("n0");
    assert_refused(client.send(keyed("n9")).await, Code::NotFound, &[]);
    client.send(keyed("n1")).await.unwrap();
    assert_eq!(texts(&cluster.receive("n1", 1).await), ["second try"]);
}

#[tokio::test]
async fn sigterm_ends_a_node_with_every_kind_of_stream_open() {
    let cluster = TestCluster::start_with("chain:3", |config| config.outbox_bytes = 10_000).await;
    faults::cut(&cluster.nodes, "n1", "n2").await.unwrap();
    let mut consumer = subscribe(&mut cluster.messaging("n1"), ReceiveRequest::default()).await;
    let _watcher = cluster
        .admin("n1")
        .watch_events(WatchEventsRequest {})
        .await
        .unwrap();
    let _idle = send_stream(cluster.messaging("n1")).await;
    let (batches, _stalled) = send_stream(cluster.messaging("n1")).await;
    for _ in 0..10 {
        batches
            .send(batch(vec![request("n2", [0; 1000]); 5]))
            .unwrap();
    }
    let address = cluster.node("n1").address().unwrap();
    let _silent = tokio::net::TcpStream::connect(address).await.unwrap();
    cluster
        .wait_for_status("n1", "the stream has begun", |s| {
            s.counters.unwrap().messages_accepted > 0
        })
        .await;

    cluster.signal("n1", Signal::SIGTERM).unwrap();
    let status = wait_for("n1 ends", async || cluster.exit_status("n1")).await;
    assert!(status.success(), "{status}");
    assert_refused(soon(consumer.message()).await, Code::Unavailable, &[]);
}

#[tokio::test]
async fn the_rust_example_runs() {
    let cluster = TestCluster::start("binary:7").await;
    let mut printed = Vec::new();
    soon(example::exchange(cluster.dir(), &mut printed))
        .await
        .unwrap();
    let expected = "n3 says order 1\nn3 says order 2\nn3 says order 3\n";
    assert_eq!(String::from_utf8(printed).unwrap(), expected);
}
