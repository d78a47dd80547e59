use super::{connect, next, stored};
use crate::isolation::queue;
use crate::support::{PATIENCE, TestCluster, soon};
use snaptree_client::{ConnectOptions, ErrorKind, ReceiveOptions, SendOptions};
use snaptree_daemon::config::Grant;
use snaptree_proto::v1::{NodeStatus, QueueKind};
use std::time::{Duration, Instant};

fn letters(status: &NodeStatus) -> u64 {
    queue(status, QueueKind::DeadLetters, &status.name).map_or(0, |it| it.messages)
}

#[tokio::test]
async fn a_hung_workers_message_is_offered_to_another() {
    let cluster = TestCluster::start("chain:1").await;
    let client = connect(&cluster, "n0").await;
    let options = ReceiveOptions {
        ack_timeout: Some(Duration::from_millis(200)),
        ..ReceiveOptions::default()
    };
    let mut hung = client.receive(options).await.unwrap();
    client.send("n0", "job").await;
    let held = next(&mut hung).await;
    let mut other = client.receive("").await.unwrap();
    let again = next(&mut other).await;
    assert!(again.id == held.id && again.delivery_count > 1 && again.redelivered);
    assert!(cluster.counters("n0").await.messages_timed_out > 0);
}

#[tokio::test]
async fn a_message_that_kills_each_worker_is_set_aside_alone_and_can_be_sent_again() {
    let cluster = stored("chain:1").await;
    let client = connect(&cluster, "n0").await;
    let options = SendOptions {
        headers: [("k".to_owned(), "v".to_owned())].into(),
        ..SendOptions::default()
    };
    for payload in ["poison", "good", "good too"] {
        client.send_with("n0", payload, &options).await;
    }
    client.flush().await.unwrap();
    let options = ReceiveOptions {
        max_deliveries: Some(3),
        ..ReceiveOptions::default()
    };
    for attempt in 1..=3 {
        let mut worker = client.receive(options.clone()).await.unwrap();
        let message = next(&mut worker).await;
        assert_eq!(
            (&message.payload[..], message.delivery_count),
            (&b"poison"[..], attempt)
        );
        drop(worker);
        cluster.restart("n0").await.unwrap();
        crate::support::wait_until("it answers", async || client.check().await.is_ok()).await;
    }
    let mut worker = client.receive(options).await.unwrap();
    for payload in ["good", "good too"] {
        let message = next(&mut worker).await;
        assert_eq!(message.payload, payload);
        message.ack();
    }
    worker.flush().await.unwrap();
    cluster.restart("n0").await.unwrap();
    let status = cluster.status("n0").await;
    assert!(
        letters(&status) == 1 && status.problems[0].contains("max_deliveries"),
        "{status:?}"
    );
    cluster
        .run(&["queue", "resend", "dead-letters", "--at", "n0"])
        .await
        .success();
    let message = next(&mut worker).await;
    assert_eq!(
        (
            &message.payload[..],
            message.delivery_count,
            &*message.headers["k"]
        ),
        (&b"poison"[..], 1, "v")
    );
}

#[tokio::test]
async fn a_rejected_message_rests_and_one_given_up_waits_for_room_among_the_dead_letters() {
    let cluster = TestCluster::start_with("chain:1", |it| it.dead_letter_bytes = 300).await;
    let client = connect(&cluster, "n0").await;
    let mut consumer = client.receive("").await.unwrap();
    client.send("n0", "one").await;
    let (delay, message) = (Duration::from_millis(300), next(&mut consumer).await);
    let rejected_at = Instant::now();
    message.reject(delay);
    let message = next(&mut consumer).await;
    assert!(message.delivery_count == 2 && rejected_at.elapsed() >= delay);
    message.dead_letter();
    client.send("n0", "two").await;
    next(&mut consumer).await.dead_letter();
    consumer.flush().await.unwrap();
    let status = cluster.status("n0").await;
    assert!(
        letters(&status) == 1
            && queue(&status, QueueKind::Inbox, "")
                .unwrap()
                .reason
                .contains("no room")
    );
    cluster
        .run(&["queue", "purge", "dead-letters", "--at", "n0"])
        .await
        .success();
    let has_moved = |it: &NodeStatus| {
        letters(it) == 1 && queue(it, QueueKind::Inbox, "").is_none_or(|it| it.messages == 0)
    };
    cluster
        .wait_for_status("n0", "the second has moved", has_moved)
        .await;
}

#[tokio::test]
async fn requests_get_their_own_replies_and_one_call_reaches_every_site() {
    let cluster = TestCluster::start("star:3").await;
    let (asker, server) = (connect(&cluster, "n1").await, connect(&cluster, "n2").await);
    let mut requests = server.receive("rpc").await.unwrap();
    let serve = async {
        let both = [next(&mut requests).await, next(&mut requests).await];
        for request in both.iter().rev() {
            request
                .reply([&request.payload[..], b"!"].concat())
                .await
                .unwrap();
            request.ack();
        }
    };
    let (a, b, ()) = tokio::join!(
        asker.request("n2", "a", "rpc", PATIENCE),
        asker.request("n2", "b", "rpc", PATIENCE),
        serve
    );
    assert_eq!([a.unwrap().payload, b.unwrap().payload], ["a!", "b!"]);
    let unheard = asker
        .request("n0", "", "rpc", Duration::from_millis(50))
        .await;
    assert_eq!(unheard.unwrap_err().kind(), ErrorKind::TimedOut);

    assert_eq!(
        asker
            .send_to_all("news", &SendOptions::default())
            .await
            .unwrap()
            .len(),
        2
    );
    for name in ["n0", "n2"] {
        assert_eq!(cluster.receive(name, 1).await[0].payload, "news");
    }
}

#[tokio::test]
async fn a_refusal_has_its_kind_and_cause_and_spares_the_messages_around_it() {
    let cluster = TestCluster::start_with("chain:2", |it| it.max_payload = 100).await;
    let client = connect(&cluster, "n0").await;
    let mut tickets = Vec::new();
    for size in [1, 101, 2, 5 << 20, 3] {
        tickets.push(client.send("n1", vec![0; size]).await);
    }
    assert_eq!(
        soon(client.flush()).await.unwrap_err().kind(),
        ErrorKind::Invalid
    );
    for index in [1, 3] {
        assert!(
            tickets[index]
                .result()
                .await
                .unwrap_err()
                .to_string()
                .contains("max_payload")
        );
    }
    let received = cluster.receive("n1", 3).await;
    assert_eq!(
        Vec::from_iter(received.iter().map(|it| it.payload.len())),
        [1, 2, 3]
    );
    assert_eq!(tickets[4].result().await.unwrap().id, received[2].id);
    let error = client.send("n11", "").await.result().await.unwrap_err();
    assert!(error.kind() == ErrorKind::NotAMember && error.to_string().contains("n1"));
    cluster.kill("n1").await.unwrap();
    let refused = snaptree_client::connect(cluster.node("n1").address().unwrap()).await;
    assert_eq!(refused.err().unwrap().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn tenants_share_a_node_over_tls_and_keep_to_their_channels() {
    let secrets = crate::security::Secrets::new().await;
    let cluster = TestCluster::start_with("chain:1", |config| {
        config.messaging.tls = Some(snaptree_daemon::config::Tls {
            ca: None,
            ..secrets.tls("n0")
        });
        for tenant in ["shop", "bank"] {
            let (file, own) = (secrets.path(tenant), vec![format!("{tenant}.*")]);
            std::fs::write(&file, format!("the-token-of-the-{tenant}")).unwrap();
            config.messaging.tokens.push(Grant {
                file,
                send: own.clone(),
                receive: own,
            });
        }
    })
    .await;
    let address = cluster.node("n0").address().unwrap();
    let connect = async |tenant: &str| {
        let (token, ca_file) = (
            Some(format!("the-token-of-the-{tenant}")),
            Some(secrets.path("ca.pem")),
        );
        ConnectOptions {
            token,
            ca_file,
            tls_name: Some("n0".to_owned()),
        }
        .connect(address)
        .await
    };
    assert_eq!(
        connect("thief").await.err().unwrap().kind(),
        ErrorKind::Unauthenticated
    );
    let (shop, bank) = (
        connect("shop").await.unwrap(),
        connect("bank").await.unwrap(),
    );
    bank.send_with("n0", "secret", &"bank.in".into())
        .await
        .result()
        .await
        .unwrap();
    let posing = SendOptions {
        confirm_channel: "bank.in".to_owned(),
        .."shop.in".into()
    };
    for options in ["bank.in".into(), "shop".into(), posing] {
        let error = shop
            .send_with("n0", "", &options)
            .await
            .result()
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{error}");
    }
    assert_eq!(
        shop.receive("bank.in").await.err().unwrap().kind(),
        ErrorKind::PermissionDenied
    );

    let (mut theirs, mut own) = (
        bank.receive("bank.in").await.unwrap(),
        shop.receive("shop.in").await.unwrap(),
    );
    shop.send_with("n0", "order", &"shop.in".into()).await;
    let mut forged = next(&mut own).await;
    forged.receipt = next(&mut theirs).await.receipt;
    forged.ack();
    assert_eq!(
        own.flush().await.unwrap_err().kind(),
        ErrorKind::PermissionDenied
    );
    assert_eq!(cluster.counters("n0").await.messages_acked, 0);
}
