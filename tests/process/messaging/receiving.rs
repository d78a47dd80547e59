//! `Receive` and `Ack`.

use super::*;

#[tokio::test]
async fn channels_are_kept_apart() {
    let cluster = TestCluster::start("chain:2").await;
    let (batches, _answers) = send_stream(cluster.messaging("n0")).await;
    let on = |channel: &str| SendRequest {
        channel: channel.to_owned(),
        ..request("n1", format!("on {channel}"))
    };
    batches.send(batch(["a", "", "b", "a"].map(on))).unwrap();
    for (channel, count) in [("b", 1), ("", 1), ("a", 2)] {
        let request = ReceiveRequest {
            channel: channel.to_owned(),
            ..ReceiveRequest::default()
        };
        let mut stream = subscribe(&mut cluster.messaging("n1"), request).await;
        assert_eq!(
            texts(&take(&mut stream, count).await),
            vec![format!("on {channel}"); count]
        );
    }
}

#[tokio::test]
async fn each_message_goes_to_one_consumer_within_its_window() {
    let cluster = node_with(&["a", "b", "c", "d", "e"]).await;
    let mut client = cluster.messaging("n1");
    let narrow = ReceiveRequest {
        max_unacked: 2,
        ..ReceiveRequest::default()
    };
    let mut first = subscribe(&mut client, narrow.clone()).await;
    let held = take(&mut first, 2).await;
    let mut second = subscribe(&mut client, narrow).await;
    assert_eq!(texts(&held), ["a", "b"]);
    assert_eq!(texts(&take(&mut second, 2).await), ["c", "d"]);
    let queue = inbox(&cluster, "n1").await;
    assert_eq!((queue.consumers, queue.unacked), (2, 4));

    acknowledge(&mut client, &held[1..]).await;
    assert_eq!(texts(&take(&mut first, 1).await), ["e"]);
}

#[tokio::test]
async fn what_was_not_acknowledged_is_offered_again_and_flagged() {
    let cluster = node_with(&["a", "b", "c", "d"]).await;
    let mut client = cluster.messaging("n1");
    let mut stream = subscribe(&mut client, ReceiveRequest::default()).await;
    let offered = take(&mut stream, 4).await;
    acknowledge(&mut client, &offered[1..2]).await;
    drop(stream);
    wait_until("the consumer is gone", async || {
        inbox(&cluster, "n1").await.consumers == 0
    })
    .await;
    // A receipt outlives its stream, and a repeated or unknown one does no harm.
    acknowledge(&mut client, &offered[1..3]).await;
    let receipts = vec![0, u64::MAX];
    client.ack(AckRequest { receipts }).await.unwrap();

    cluster.send("n0", "n1", "e").await;
    let again = cluster.receive("n1", 3).await;
    assert_eq!(texts(&again), ["a", "d", "e"]);
    let flags: Vec<_> = again.iter().map(|message| message.redelivered).collect();
    assert_eq!(flags, [true, true, false]);
    assert_eq!(
        (again[0].id, again[0].receipt),
        (offered[0].id, offered[0].receipt)
    );
    assert_eq!(inbox(&cluster, "n1").await.messages, 0);
}

#[tokio::test]
async fn auto_ack_offers_nothing_twice_and_a_limit_leaves_the_rest_untouched() {
    let cluster = node_with(&["a", "b", "c", "d"]).await;
    let mut client = cluster.messaging("n1");
    for (auto_ack, limit, expected) in [(true, 2, &["a", "b"][..]), (false, 1, &["c"])] {
        let request = ReceiveRequest {
            auto_ack,
            limit,
            ..ReceiveRequest::default()
        };
        let mut stream = subscribe(&mut client, request).await;
        let messages = take(&mut stream, expected.len()).await;
        assert_eq!(texts(&messages), expected);
        if !auto_ack {
            acknowledge(&mut client, &messages).await;
        }
        assert!(soon(stream.message()).await.unwrap().is_none());
    }
    let last = cluster.receive("n1", 1).await;
    assert_eq!((texts(&last), last[0].redelivered), (vec!["d"], false));
}

#[tokio::test]
async fn a_stream_pauses_at_8_mib_unacknowledged() {
    let cluster = TestCluster::start("chain:2").await;
    let mut client = cluster.messaging("n1");
    let mut stream = subscribe(&mut client, ReceiveRequest::default()).await;
    for _ in 0..12 {
        cluster.send("n1", "n1", vec![0; MIB]).await;
    }
    let held = take(&mut stream, 8).await;
    assert_eq!(inbox(&cluster, "n1").await.unacked, 8);
    acknowledge(&mut client, &held).await;
    take(&mut stream, 4).await;
}
