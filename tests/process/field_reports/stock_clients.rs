//! What stock gRPC clients take for granted, and what a corrupted node says of itself.

use crate::support::{TestCluster, request, soon, wait_for};
use snaptree_proto::v1::{
    CorruptRequest, GetStateRequest, PauseRequest, ReceiveRequest, SendBatch, StepRequest,
};
use std::time::Duration;
use tonic::{Code, Request, codec::CompressionEncoding::Gzip};

#[tokio::test]
async fn gzip_is_read_up_to_the_usual_bound() {
    let cluster = TestCluster::start("chain:1").await;
    let mut client = cluster.messaging("n0").send_compressed(Gzip);
    let batch = |payload: &[u8]| {
        tokio_stream::iter([SendBatch {
            requests: vec![request("n0", payload)],
            ..SendBatch::default()
        }])
    };
    client.send(request("n0", "one")).await.unwrap();
    let mut results = client
        .send_stream(batch(b"two"))
        .await
        .unwrap()
        .into_inner();
    assert!(soon(results.message()).await.unwrap().unwrap().all_accepted);
    let arrived = cluster.receive("n0", 2).await;
    assert_eq!([&arrived[0].payload, &arrived[1].payload], ["one", "two"]);

    let huge = vec![0; 5 << 20];
    let mut results = client.send_stream(batch(&huge)).await.unwrap().into_inner();
    assert!(
        soon(results.message())
            .await
            .unwrap_err()
            .message()
            .contains("expands to over")
    );
    let refusal = client.send(request("n0", huge)).await.unwrap_err();
    assert!(refusal.message().contains("decompress"), "{refusal}");
    let mut admin = cluster.admin("n0").send_compressed(Gzip);
    admin.get_state(GetStateRequest::default()).await.unwrap();
}

#[tokio::test]
async fn the_node_ends_a_stream_at_its_deadline() {
    let cluster = TestCluster::start("chain:1").await;
    // tonic's client keeps no deadline of its own once the response has begun.
    let mut request = Request::new(ReceiveRequest::default());
    request.set_timeout(Duration::from_secs(2));
    let stream = cluster.messaging("n0").receive(request).await;
    let ended = soon(stream.unwrap().into_inner().message()).await;
    assert_eq!(ended.unwrap_err().code(), Code::DeadlineExceeded);
}

#[tokio::test]
async fn a_state_too_large_for_a_stock_client_can_be_had_without_bodies() {
    let cluster = TestCluster::start_with("chain:2", |it| it.max_payload = 6 << 20).await;
    let mut admin = cluster.admin("n0").max_decoding_message_size(4 << 20);
    admin.pause(PauseRequest::default()).await.unwrap();
    cluster
        .admin("n1")
        .pause(PauseRequest::default())
        .await
        .unwrap();
    cluster.send("n0", "n1", vec![7; 5 << 20]).await;
    admin.step(StepRequest::default()).await.unwrap();
    assert!(admin.get_state(GetStateRequest::default()).await.is_err());
    let state = admin
        .get_state(GetStateRequest {
            without_bodies: true,
        })
        .await;
    let frame = state.unwrap().into_inner().links[0]
        .out_frame
        .clone()
        .unwrap();
    assert!(frame.body.is_empty() && frame.size_bytes > 5 << 20);
}

#[tokio::test]
async fn a_corrupted_belief_is_shown_as_one() {
    let cluster = TestCluster::start_with("star:8", |it| it.heartbeat_ms = 600_000).await;
    let mut seed = 0;
    wait_for("a wrong belief", async || {
        seed += 1;
        let fault = CorruptRequest {
            seed,
            hold_routes_ms: 600_000,
            ..CorruptRequest::default()
        };
        cluster.admin("n1").corrupt(fault).await.unwrap();
        for node in 2..8 {
            cluster.send("n1", &format!("n{node}"), "hello").await;
        }
        let reasons = Vec::from_iter(
            cluster
                .status("n1")
                .await
                .queues
                .into_iter()
                .map(|it| it.reason),
        );
        let is_untrue = |it: &String| it.contains("no live link") || it.ends_with("is full");
        assert!(!reasons.iter().any(is_untrue), "{reasons:?}");
        reasons
            .into_iter()
            .find(|it| it.contains("believe, wrongly"))
    })
    .await;
}
