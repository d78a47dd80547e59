//! `status` and `queue`: what waits, where, for whom and why.

use crate::support::{TestCluster, wait_for};
use snaptree_proto::v1::{Frame, LinkState, PlantedMessage, ProtocolState, SetStateRequest};

#[tokio::test]
async fn status_shows_what_waits_for_a_dead_node_and_for_a_consumer() {
    let cluster = TestCluster::start("chain:3").await;
    let calm = cluster.run(&["status"]).await.success();
    assert!(
        calm.contains("Links: all up") && calm.contains("Waiting: nothing"),
        "{calm}"
    );

    cluster.kill("n2").await.unwrap();
    cluster
        .wait_for_status("n0", "n2 is missed", |s| s.unreachable == ["n2"])
        .await;
    cluster.send("n0", "n2", "stuck").await;
    cluster
        .run(&[
            "send",
            "--from",
            "n1",
            "--to",
            "n1",
            "--channel",
            "\u{1b}[2J",
            "x",
        ])
        .await
        .success();

    let text = cluster.run(&["status"]).await.success();
    let has_row = |cells: &[&str]| {
        text.lines()
            .any(|row| cells.iter().all(|c| row.contains(c)))
    };
    assert!(
        has_row(&["n2", "DOWN"]) && has_row(&["n1", "n2", "down for"]),
        "{text}"
    );
    assert!(has_row(&["n0", "outbox", "n2", "reach"]), "{text}");
    assert!(
        has_row(&["n1", "inbox", "[2J", "consumer"]) && !text.contains('\u{1b}'),
        "{text}"
    );

    let nodes = &cluster.run(&["status", "--json"]).await.json()["nodes"];
    let queue = &nodes["n0"]["queues"][0];
    assert_eq!(
        (&queue["kind"], &queue["key"]),
        (&"outbox".into(), &"n2".into())
    );
    assert!(
        queue["messages"] == 1 && queue["oldest_ms"].is_u64(),
        "{queue}"
    );
    assert_eq!(nodes["n0"]["rules"]["break_full_cycle"], 0);
    assert_eq!(
        (&nodes["n1"]["links"]["n2"]["up"], &nodes["n2"]["up"]),
        (&false.into(), &false.into())
    );
    cluster
        .run(&["status", "--ready"])
        .await
        .assert_fails(1, "n2");
    cluster.stop().await.unwrap();
    cluster
        .run(&["status"])
        .await
        .assert_fails(1, "no node answers");
}

#[tokio::test]
async fn parking_and_dead_letters_are_listed_and_purged() {
    let cluster = TestCluster::start("chain:3").await;
    cluster.run(&["fault", "cut", "n1", "n2"]).await.success();
    let frame = |payload: &'static str| Frame {
        destination: "n2".to_owned(),
        colour: rand::random(),
        messages: vec![PlantedMessage {
            source: "n0".to_owned(),
            payload: payload.into(),
            ..PlantedMessage::default()
        }],
        ..Frame::default()
    };
    let state = Some(ProtocolState {
        links: vec![LinkState {
            neighbour: "n0".to_owned(),
            in_frame: Some(frame("under way\u{7}")),
            ..LinkState::default()
        }],
        ext: Some(frame("evicted")),
        ..ProtocolState::default()
    });
    let request = SetStateRequest {
        state,
        hold_routes_ms: 0,
    };
    cluster.admin("n1").set_state(request).await.unwrap();
    let text = wait_for("both are set aside", async || {
        let text = cluster.run(&["queue", "list"]).await.success();
        (text.contains("parking") && text.contains("dead-letters")).then_some(text)
    })
    .await;
    assert!(
        text.contains("under way") && !text.contains('\u{7}'),
        "{text}"
    );

    let purge = async |flags: &str| {
        let line = format!("queue purge {flags} --json");
        cluster.run(&line.split(' ').collect::<Vec<_>>()).await
    };
    purge("parking").await.assert_fails(2, "--all");
    assert_eq!(
        purge("parking --at n1 --for n0").await.json()["messages"],
        0
    );
    assert_eq!(
        purge("parking --at n1 --for n2").await.json()["messages"],
        1
    );
    let listed = cluster.run(&["queue", "list", "--json"]).await.json();
    let relay = &listed["nodes"]["n1"];
    assert_eq!(relay["parking"]["total"], 0);
    assert_eq!(
        relay["dead_letters"]["batches"][0]["first"]["preview"],
        "evicted"
    );
    assert_eq!(purge("dead-letters --all").await.json()["messages"], 1);
    assert_eq!(
        cluster.run(&["queue", "list"]).await.success(),
        "Nothing is waiting.\n"
    );
}
