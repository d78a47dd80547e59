//! The same features through the generated client.

use super::stored;
use crate::support::{TestCluster, assert_refused, request};
use snaptree_proto::v1::{ReceiveRequest, RejectRequest, SendBatch, SendRequest, SendResult};
use tonic::{Code, Status};

async fn numbered(
    cluster: &TestCluster,
    producer: &str,
    sequence: u64,
    payloads: &[&str],
) -> Result<Vec<SendResult>, Status> {
    let batch = SendBatch {
        requests: payloads
            .iter()
            .map(|payload| request("n0", payload))
            .collect(),
        producer: producer.to_owned(),
        sequence,
        ..SendBatch::default()
    };
    let answers = cluster
        .messaging("n0")
        .send_stream(tokio_stream::once(batch))
        .await?;
    Ok(answers.into_inner().message().await?.unwrap().results)
}

#[tokio::test]
async fn a_numbered_batch_is_answered_as_it_was_also_after_a_restart() {
    let cluster = stored("chain:1").await;
    let code = async |sequence, payloads| {
        Code::from(numbered(&cluster, "p", sequence, payloads).await.unwrap()[0].code)
    };
    assert_eq!(
        [
            code(1, &["a"]).await,
            code(1, &[]).await,
            code(0, &[]).await
        ],
        [Code::OutOfRange, Code::OutOfRange, Code::Ok]
    );
    let first = numbered(&cluster, "p", 1, &["a", "b"]).await.unwrap();
    cluster.restart("n0").await.unwrap();
    assert_eq!(code(4, &["too early"]).await, Code::Aborted);
    let second = numbered(&cluster, "p", 1, &["a", "b", "c"]).await.unwrap();
    assert_eq!(
        Vec::from_iter(second.iter().map(|it| it.duplicate)),
        [true, true, false]
    );
    assert_eq!([first[0].id, first[1].id], [second[0].id, second[1].id]);
    let payloads = Vec::from_iter(
        cluster
            .receive("n0", 3)
            .await
            .into_iter()
            .map(|it| it.payload),
    );
    assert_eq!(payloads, ["a", "b", "c"]);
}

#[tokio::test]
async fn headers_and_the_time_arrive_and_each_new_field_has_its_bound() {
    let cluster = TestCluster::start("chain:2").await;
    let (mut client, now) = (cluster.messaging("n0"), || {
        std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
    });
    let with = |value: String| SendRequest {
        headers: [("ké".to_owned(), value)].into(),
        ..request("n1", "")
    };
    let before = now();
    client.send(with("v".to_owned())).await.unwrap();
    cluster.send("n0", "n1", "plain").await;
    let received = cluster.receive("n1", 2).await;
    assert_eq!(
        (&*received[0].headers["ké"], received[1].headers.len()),
        ("v", 0)
    );
    assert!(
        received
            .iter()
            .all(|it| (before..=now()).contains(&it.sent_at_ms) && it.delivery_count == 1)
    );

    for (request, cause) in [
        (with("v".repeat(17_000)), "headers"),
        (
            SendRequest {
                ttl_ms: u64::MAX,
                ..request("n1", "")
            },
            "ttl_ms",
        ),
        (
            SendRequest {
                confirm_channel: "c".repeat(256),
                ..request("n1", "")
            },
            "confirm channel",
        ),
    ] {
        assert_refused(client.send(request).await, Code::InvalidArgument, &[cause]);
    }
    for (ack_timeout_ms, max_deliveries, cause) in
        [(1, 0, "ack_timeout_ms"), (0, 10_001, "max_deliveries")]
    {
        let request = ReceiveRequest {
            ack_timeout_ms,
            max_deliveries,
            ..ReceiveRequest::default()
        };
        assert_refused(
            client.receive(request).await,
            Code::InvalidArgument,
            &[cause],
        );
    }
    let late = RejectRequest {
        retry_after_ms: u32::MAX,
        ..RejectRequest::default()
    };
    assert_refused(
        client.reject(late).await,
        Code::InvalidArgument,
        &["retry_after_ms"],
    );
    assert_refused(
        numbered(&cluster, &"p".repeat(65), 0, &[]).await,
        Code::InvalidArgument,
        &["64"],
    );
}
