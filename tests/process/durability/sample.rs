//! Every release must open each store in `tests/stores/samples`, so none is ever written again.
//!
//! Format 1 is that of n1 in `binary:5`, stopped with something in each queue, an IN and an OUT.
//! Format 2 is that of n1 in `chain:3`, with a roster, a link to settle and a frame in doubt.

use super::{
    damage::{data_dir, read_files, write_files},
    peek, send_keyed, wait_for_inbox,
};
use crate::{
    field_reports::{assert_arrivals, numbered},
    isolation::{evict, queue, strand_frames},
    support::{TestCluster, wait_for, wait_until},
};
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{AckRequest, NodeStatus, PauseRequest, QueueKind, StepRequest};
use std::path::{Path, PathBuf};

fn sample_dir(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../tests/stores/samples/format-{format}"))
}

fn planned(is_pinned: bool) -> TestCluster {
    TestCluster::planned("binary:5", |config| {
        config.storage = StorageMode::Sync;
        if !is_pinned {
            config.initial_members = std::mem::take(&mut config.members);
        }
    })
}

/// Which of IN and OUT hold a frame, on the link to `neighbour`.
fn frames(status: &NodeStatus, neighbour: &str) -> (bool, bool) {
    let mut links = status.state.as_ref().unwrap().links.iter();
    let link = links.find(|link| link.neighbour == neighbour).unwrap();
    (link.in_frame.is_some(), link.out_frame.is_some())
}

async fn assert_opens_whole(sample: &Path, is_pinned: bool) {
    let cluster = planned(is_pinned);
    write_files(&data_dir(&cluster, "n1"), &read_files(sample));
    // An unpinned node migrates the store at its first start.
    for _ in 0..if is_pinned { 1 } else { 2 } {
        cluster.restart("n1").await.unwrap();
        cluster
            .wait_for_status("n1", "it has stored something", |it| {
                it.storage.as_ref().unwrap().commits > 0
            })
            .await;
    }
    let status = cluster.status("n1").await;
    assert!(status.problems.is_empty(), "{:?}", status.problems);
    let held = [
        (QueueKind::Outbox, "n3"),
        (QueueKind::Inbox, ""),
        (QueueKind::Parking, "n3"),
        (QueueKind::DeadLetters, "n0"),
    ];
    let held = held.map(|(kind, key)| queue(&status, kind, key).map_or(0, |queue| queue.messages));
    assert_eq!(held, [1, 2, 1, 1]);
    assert_eq!(frames(&status, "n4"), (false, true));
    let is_parked = |status: &NodeStatus| queue(status, QueueKind::Parking, "n4").is_some();
    cluster
        .wait_for_status("n1", "the frame that was in IN is parked", is_parked)
        .await;

    send_keyed(&cluster, ["n1", "n3"], "a key", b"its key is remembered").await;
    let inbox = cluster.receive("n1", 2).await;
    let inbox: Vec<_> = inbox
        .iter()
        .map(|m| (&*m.source, &m.payload[..], m.redelivered))
        .collect();
    assert_eq!(
        inbox,
        [
            ("n0", &b"offered"[..], true),
            ("n0", b"never offered", false)
        ]
    );
    cluster.spawn(&["n0", "n2", "n3", "n4"], |_| ()).unwrap();
    cluster.wait_until_ready().await.unwrap();
    let mut at_n3: Vec<_> = cluster
        .receive("n3", 2)
        .await
        .into_iter()
        .map(|message| message.payload)
        .collect();
    at_n3.sort();
    assert!(at_n3 == [numbered(0, 10_000), b"in the outbox".to_vec()]);
    assert_arrivals(&cluster, ["n1", "n3"], 0, 0).await;
    assert_arrivals(&cluster, ["n1", "n4"], 2, 20).await;
}

/// Has a real node write every kind of record, and returns it stopped.
async fn write_sample() -> TestCluster {
    let cluster = planned(true);
    cluster.start().await.unwrap();
    for payload in ["acknowledged", "offered", "never offered"] {
        cluster.send("n0", "n1", payload).await;
    }
    wait_for_inbox(&cluster, "n1", 3).await;
    let receipts = vec![peek(&cluster, "n1", 2).await[0].receipt];
    cluster
        .messaging("n1")
        .ack(AckRequest { receipts })
        .await
        .unwrap();
    evict(&cluster, "n1", b"evicted".to_vec()).await;
    strand_frames(&cluster, 1).await;
    cluster
        .wait_for_status("n1", "it parks", |status| {
            queue(status, QueueKind::Parking, "n3").is_some()
        })
        .await;
    send_keyed(&cluster, ["n1", "n3"], "a key", b"in the outbox").await;
    cluster
        .admin("n4")
        .pause(PauseRequest::default())
        .await
        .unwrap();
    cluster.send("n1", "n4", numbered(0, 20)).await;
    cluster
        .wait_for_status("n1", "a frame is in OUT", |status| frames(status, "n4").1)
        .await;
    // Or it would park the next frame, which has a busy OUT before it.
    let mut admin = cluster.admin("n1");
    admin.pause(PauseRequest::default()).await.unwrap();
    cluster.send("n0", "n4", numbered(1, 20)).await;
    wait_until("a frame is in IN", async || {
        admin.step(StepRequest {}).await.unwrap();
        frames(&cluster.status("n1").await, "n0").0
    })
    .await;
    cluster.signal("n1", nix::sys::signal::SIGTERM).unwrap();
    wait_for("n1 exits", async || cluster.exit_status("n1")).await;
    cluster
}

#[tokio::test]
async fn a_store_with_every_kind_of_record_opens_whole() {
    let cluster = write_sample().await;
    assert_opens_whole(&data_dir(&cluster, "n1"), true).await;
}

#[tokio::test]
async fn the_sample_of_format_1_opens_whole_pinned_or_not() {
    for is_pinned in [true, false] {
        assert_opens_whole(&sample_dir(1), is_pinned).await;
    }
}

async fn assert_format_2_opens_whole(sample: &Path) {
    let mut cluster = TestCluster::unpinned("chain:2", |_| ()).await;
    cluster.kill("n1").await.unwrap();
    let dir = data_dir(&cluster, "n1");
    std::fs::remove_dir_all(&dir).unwrap();
    write_files(&dir, &read_files(sample));
    cluster.restart("n1").await.unwrap();
    let roster = cluster
        .run(&["members", "--at", "n1", "--all", "--json"])
        .await
        .json();
    let counters = roster["members"].as_array().unwrap().iter();
    let counters = Vec::from_iter(counters.map(|it| {
        (
            it["name"].as_str().unwrap(),
            it["counter"].as_u64().unwrap(),
        )
    }));
    assert_eq!(counters, [("away", 0), ("n0", 0), ("n1", 0), ("n2", 1)]);
    let status = cluster.status("n1").await;
    assert!(
        queue(&status, QueueKind::DeadLetters, "n2")
            .unwrap()
            .reason
            .contains("doubt")
    );

    cluster.join("away", "n0").await.unwrap();
    cluster.list_nodes_again();
    assert_eq!(cluster.receive("away", 1).await[0].payload, "for away");
    cluster
        .run(&[
            "queue",
            "resend",
            "dead-letters",
            "--at",
            "n1",
            "--to",
            "n0",
        ])
        .await
        .success();
    assert_eq!(cluster.receive("n0", 1).await[0].payload, "for n2");
}

/// To make the sample of a new format, set `WRITE_SAMPLE_TO` to a directory that does not exist.
#[tokio::test]
async fn a_store_with_a_roster_opens_whole() {
    let mut cluster = TestCluster::unpinned("chain:3", |_| ()).await;
    cluster.join("away", "n1").await.unwrap();
    cluster.list_nodes_again();
    for name in ["n2", "away"] {
        cluster
            .admin(name)
            .pause(PauseRequest::default())
            .await
            .unwrap();
        cluster.send("n1", name, format!("for {name}")).await;
        cluster
            .wait_for_status("n1", "a frame is in OUT", |it| frames(it, name).1)
            .await;
        cluster.kill(name).await.unwrap();
    }
    cluster.run(&["remove", "n2", "--force"]).await.success();
    cluster.signal("n1", nix::sys::signal::SIGTERM).unwrap();
    wait_for("n1 exits", async || cluster.exit_status("n1")).await;
    let dir = data_dir(&cluster, "n1");
    assert_format_2_opens_whole(&dir).await;
    if let Some(target) = std::env::var_os("WRITE_SAMPLE_TO") {
        std::fs::create_dir(&target).unwrap();
        write_files(Path::new(&target), &read_files(&dir));
    }
}

#[tokio::test]
async fn the_sample_of_format_2_opens_whole() {
    assert_format_2_opens_whole(&sample_dir(2)).await;
}
