//! Sending and acknowledging many messages with one call.

use super::connect;
use crate::support::{TestCluster, soon};
use snaptree_client::{ErrorKind, Message};

#[tokio::test]
async fn each_message_of_a_batch_has_its_own_result_and_its_place() {
    let cluster = TestCluster::start_with("chain:2", |it| it.max_payload = 300).await;
    let sender = connect(&cluster, "n0").await.sender("n1", &"".into());
    let mut consumer = connect(&cluster, "n1").await.receive("").await.unwrap();
    // More than a line holds, in number and in bytes.
    let mut payloads = Vec::from_iter((0..20_000).map(|it| format!("{it:300}")));
    let too_large = [0, 9000, 19_999];
    too_large.iter().for_each(|&it| payloads[it].push('!'));

    assert_eq!(
        sender
            .send_batch(&payloads[..0])
            .await
            .results()
            .await
            .count(),
        0
    );
    let tickets = soon(sender.send_batch(&payloads)).await;
    let (mut accepted, mut refused) = (Vec::new(), Vec::new());
    for (index, result) in soon(tickets.results()).await.enumerate() {
        match result {
            Ok(it) => accepted.push((it.id, payloads[index].as_bytes())),
            Err(error) => refused.push((index, error.kind())),
        }
    }
    assert_eq!(refused, too_large.map(|it| (it, ErrorKind::Invalid)));

    let mut received = Vec::new();
    while received.len() < payloads.len() - too_large.len() {
        received.extend(soon(consumer.next_batch()).await.unwrap());
    }
    assert!((received.iter().map(|it| (it.id, &it.payload[..]))).eq(accepted));
    Message::ack_all(&received[1..]);
    soon(consumer.flush()).await.unwrap();
    drop(consumer);
    let left = cluster.receive("n1", 1).await;
    assert_eq!(left[0].id, received[0].id);
    let counters = cluster.counters("n1").await;
    assert_eq!(counters.messages_acked, received.len() as u64);
    let counters = cluster.counters("n0").await;
    assert_eq!(counters.bytes_accepted, 300 * received.len() as u64);
}
