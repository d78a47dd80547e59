//! `snaptree bench`: what it reports and when it fails, never how fast it is.

use crate::support::{TestCluster, finish};
use serde_json::{Value, json};
use snaptree_proto::v1::{PauseRequest, QueueKind};

async fn bench(cluster: &TestCluster, options: &[&str]) -> Value {
    let arguments = [
        &["bench", "--json", "--warm-up=0s", "--duration=1s"],
        options,
    ]
    .concat();
    let report = cluster.run(&arguments).await.json();
    assert_eq!(report["passed"], true);
    report
}

#[tokio::test]
async fn it_measures_the_longest_path_and_leaves_only_other_peoples_messages() {
    let cluster = TestCluster::start("binary:5").await;
    cluster.send("n2", "n4", "not the benchmark's").await;
    let report = bench(&cluster, &["--size=1000", "--in-flight=100"]).await;
    assert_eq!(
        (&report["sources"], &report["destinations"]),
        (&json!(["n2"]), &json!(["n4"]))
    );
    let figure = |name: &str| report[name].as_f64().unwrap();
    assert!(figure("messages") <= report["ledger"]["delivered"].as_f64().unwrap());
    assert!((figure("megabytes_per_second") * 1e3 - figure("messages_per_second")).abs() < 0.01);
    assert!(report["memory"]["n1"]["peak_bytes"].as_u64().unwrap() > 1 << 20);

    let status = cluster.status("n4").await;
    assert_eq!(
        report["ledger"]["delivered"],
        status.counters.unwrap().messages_delivered - 1
    );
    let left: Vec<_> = status
        .queues
        .iter()
        .filter(|queue| queue.messages > 0)
        .map(|queue| (queue.kind(), &*queue.key, queue.messages))
        .collect();
    assert_eq!(left, [(QueueKind::Inbox, "", 1)]);
}

#[tokio::test]
async fn latency_includes_the_delay_of_a_link() {
    let cluster = TestCluster::start("chain:2").await;
    cluster
        .run(&["fault", "delay", "n0", "n1", "30ms"])
        .await
        .success();
    let report = bench(&cluster, &["--latency"]).await;
    assert!(
        report["latency_us"]["p50"].as_f64().unwrap() >= 30_000.0,
        "{report}"
    );
}

#[tokio::test]
async fn all_to_all_and_recovery_reach_every_node() {
    let cluster = TestCluster::start("star:4").await;
    bench(&cluster, &["--all-to-all", "--in-flight=400", "--batch=10"]).await;
    for status in cluster.nodes.statuses().await.into_values() {
        let counters = status.unwrap().counters.unwrap();
        assert!(counters.messages_accepted > 0 && counters.messages_delivered > 0);
    }
    let report = bench(&cluster, &["--recovery"]).await;
    assert!(
        report["messages"].as_u64().unwrap() > 0 && report["latency_us"].is_object(),
        "{report}"
    );
}

#[tokio::test]
async fn a_loss_fails_it_and_bad_input_is_named() {
    let cluster = TestCluster::start("chain:3").await;
    cluster
        .run(&["bench", "--to", "n22"])
        .await
        .assert_fails(2, "did you mean n2");
    cluster
        .run(&["bench", "--size", "2000000"])
        .await
        .assert_fails(2, "1048576");

    cluster
        .admin("n1")
        .pause(PauseRequest::default())
        .await
        .unwrap();
    let mut command = cluster.command(&[
        "bench",
        "--from=n0",
        "--to=n2",
        "--patience=3s",
        "--in-flight=50",
    ]);
    let failed = finish(&mut command, b"").await;
    assert!(
        failed.code == Some(1) && failed.stdout.contains("FAILED"),
        "{failed:?}"
    );
}
