use super::{connect, next, stored};
use crate::field_reports::proxy::Proxy;
use crate::support::{TestCluster, soon, wait_until};
use snaptree_client::{ErrorKind, SendOptions};
use std::cell::Cell;

#[tokio::test]
async fn a_million_messages_arrive_once_and_in_order_through_20_kills() {
    const COUNT: u64 = 1_000_000;
    let cluster = stored("chain:3").await;
    let (source, destination) = (connect(&cluster, "n0").await, connect(&cluster, "n2").await);
    let (received, kills) = (Cell::new(0), Cell::new(0));
    let send = async {
        for number in 0..COUNT {
            // So that the last kills still meet messages on their way in.
            while number > (kills.get() + 2) * COUNT / 21 {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            source.send("n2", number.to_le_bytes()).await;
        }
        source.flush().await.unwrap();
    };
    let receive = async {
        let mut consumer = destination.receive("").await.unwrap();
        while received.get() < COUNT {
            let message = next(&mut consumer).await;
            assert_eq!(message.payload[..], received.get().to_le_bytes());
            message.ack();
            received.set(received.get() + 1);
        }
        consumer.flush().await.unwrap();
        consumer
    };
    let kill = async {
        while kills.get() < 20 {
            wait_until("more have come", async || {
                received.get() > kills.get() * COUNT / 21
            })
            .await;
            cluster
                .kill(["n0", "n2"][kills.get() as usize % 2])
                .await
                .unwrap();
            cluster
                .restart(["n0", "n2"][kills.get() as usize % 2])
                .await
                .unwrap();
            kills.set(kills.get() + 1);
        }
    };
    let ((), mut consumer, ()) = tokio::join!(send, receive, kill);
    source.send("n2", "the end").await;
    assert_eq!(next(&mut consumer).await.payload, "the end");
}

/// Has the node take a message whose answer never reaches the client, and then restarts it.
async fn lose_an_answer(
    cluster: &TestCluster,
    key: &str,
) -> Result<snaptree_client::Accepted, snaptree_client::Error> {
    let (address, proxy) = Proxy::before(cluster.node("n0").address().unwrap().to_owned()).await;
    let client = snaptree_client::connect(&address).await.unwrap();
    let sender = client.sender("n0", &SendOptions::default());
    sender.send("first").await.result().await.unwrap();
    proxy.set_black_hole(true);
    let ticket = sender.send_keyed("second", key).await;
    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    cluster.restart("n0").await.unwrap();
    proxy.cut();
    proxy.set_black_hole(false);
    let result = soon(ticket.result()).await;
    soon(sender.send("third").await.result()).await.unwrap();
    result
}

#[tokio::test]
async fn a_node_that_has_forgotten_a_producer_gives_an_error_and_no_guess() {
    let cluster = TestCluster::start("chain:1").await;
    let error = lose_an_answer(&cluster, "").await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::InDoubt && error.to_string().contains("remember"),
        "{error}"
    );
    assert_eq!(cluster.receive("n0", 1).await[0].payload, "third");
    lose_an_answer(&cluster, "a key makes a retry safe")
        .await
        .unwrap();
}

#[tokio::test]
async fn what_is_acknowledged_after_a_break_is_not_handed_out_again() {
    let cluster = stored("chain:1").await;
    let client = connect(&cluster, "n0").await;
    let mut consumer = client.receive("").await.unwrap();
    client.send("n0", "left open").await;
    client.send("n0", "acknowledged late").await;
    let held = [next(&mut consumer).await, next(&mut consumer).await];
    cluster.restart("n0").await.unwrap();
    let again = next(&mut consumer).await;
    assert_eq!(
        (&again.payload, again.delivery_count),
        (&held[0].payload, 2)
    );
    held[1].ack();
    client.send("n0", "next").await;
    assert_eq!(next(&mut consumer).await.payload, "next");
}

#[tokio::test]
async fn a_dead_destination_holds_up_only_its_own_line_and_memory_is_bounded() {
    let cluster = TestCluster::start_with("star:3", |config| config.outbox_bytes = 100_000).await;
    cluster.kill("n1").await.unwrap();
    let (client, sent) = (connect(&cluster, "n0").await, Cell::new(0));
    let flood = async {
        loop {
            client.send("n1", [0; 1000]).await;
            sent.set(sent.get() + 1);
        }
    };
    let others = async {
        wait_until("the line is full", async || sent.get() > 4000).await;
        // More lines than a connection has streams.
        for channel in 0..400 {
            client
                .send_with("n2", "hello", &channel.to_string().as_str().into())
                .await
                .result()
                .await
                .unwrap();
        }
    };
    tokio::select! { () = flood => (), () = soon(others) => () }
    assert!(sent.get() < 5000, "{}", sent.get());
}
