//! `fault` and `soak`.

use super::lifecycle::signal;
use crate::support::{Finished, TestCluster, soon, wait_for, wait_until};
use nix::sys::signal::Signal;
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{QueueKind, ReceiveRequest, SendRequest};
use tokio::process::Child;

/// Nodes that a command restarted are not this process's children.
struct StopOnDrop<'a>(&'a TestCluster);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.command(&["down"]).as_std_mut().output().unwrap();
    }
}

async fn run(cluster: &TestCluster, line: &str) -> Finished {
    cluster.run(&line.split(' ').collect::<Vec<_>>()).await
}

/// Starts a soak, and returns it with its channel once it receives at n1.
async fn start_soak(cluster: &TestCluster, flags: &str) -> (Child, String) {
    let mut soak = cluster.command(&["soak", "--json", "--duration", "2m"]);
    let soak = soak.args(flags.split(' ')).spawn().unwrap();
    let channel = wait_for("the soak receives", async || {
        let mut queues = cluster.status("n1").await.queues.into_iter();
        queues
            .find(|queue| queue.consumers > 0)
            .map(|queue| queue.key)
    });
    (soak, channel.await)
}

async fn verdict(soak: Child) -> (Option<i32>, serde_json::Value) {
    let ended = Finished::from(soon(soak.wait_with_output()).await.unwrap());
    (
        ended.code,
        serde_json::from_str(&ended.stdout).expect(&ended.stderr),
    )
}

#[tokio::test]
async fn each_fault_takes_effect() {
    let cluster = TestCluster::start("chain:3").await;
    let _stop = StopOnDrop(&cluster);
    for (flags, rule, frames) in [
        ("n1 n2", "break_full_cycle", 4),
        ("--shape sub-cycle", "break_sub_cycle", 7),
    ] {
        let report = run(&cluster, &format!("fault deadlock {flags} --json"))
            .await
            .json();
        assert_eq!(report["ledger"]["delivered"], frames);
        assert_eq!(cluster.firings(rule).await, 1);
    }

    run(&cluster, "fault cut n0 n1").await.success();
    run(&cluster, "fault delay n2 n1 20ms").await.success();
    let links = cluster.status("n1").await.links;
    assert!(links[0].cut && links[1].delay_ms == 20);
    assert_eq!(
        run(&cluster, "fault heal").await.success(),
        "Healed n0 - n1, n1 - n2.\n"
    );

    let pid = cluster.pid("n1").unwrap();
    run(&cluster, "fault kill n1").await.success();
    assert_eq!(cluster.pid("n1").unwrap(), None);
    run(&cluster, "fault restart n1").await.success();
    let new_pid = Some(cluster.status("n1").await.pid);
    assert!(new_pid != pid && new_pid == cluster.entry("n1").unwrap().pid);

    let routes = run(
        &cluster,
        "fault routes n1 --hold-routes 100ms --seed 5 --json",
    )
    .await
    .json();
    assert_eq!(
        routes["nodes"]
            .as_object()
            .unwrap()
            .keys()
            .collect::<Vec<_>>(),
        ["n1"]
    );
    assert!(
        run(&cluster, "fault corrupt --seed 5")
            .await
            .success()
            .contains("3 nodes")
    );
    cluster.assert_all_pairs_deliver(10).await;
}

#[tokio::test]
async fn a_mistaken_fault_is_refused_and_does_nothing() {
    let cluster = TestCluster::start("chain:3").await;
    for (line, cause) in [
        ("fault cut n0 n2", "neighbour"),
        ("fault cut n0 n7", "n7"),
        ("fault delay n0 n1 2m", "60"),
        ("fault corrupt n0 n7", "n7"),
        ("fault corrupt --hold-routes 1h", "600"),
        ("fault deadlock n0 n2", "not neighbours"),
        ("fault deadlock n0 n1 n0", "different"),
        ("fault kill n0 n7", "n7"),
    ] {
        run(&cluster, line).await.assert_fails(2, cause);
    }
    assert_eq!(cluster.assert_all_pairs_deliver(1).await.ghosts, 0);
}

#[tokio::test]
async fn a_soak_survives_every_fault_and_leaves_the_cluster_as_it_was() {
    let cluster = TestCluster::start_with("binary:4", |c| c.storage = StorageMode::Write).await;
    let _stop = StopOnDrop(&cluster);
    cluster.send("n1", "n1", "somebody else's").await;
    for kind in ["corrupt", "routes", "deadlock", "cut", "delay", "kill"] {
        let soaked = run(
            &cluster,
            &format!("soak --faults {kind} --duration 0 --seed 1 --json"),
        )
        .await;
        assert!(soaked.stderr.contains("round 1"), "{soaked:?}");
        let report = soaked.json();
        assert_eq!(report["faults"][kind], 1);
        assert!(report["ledger"]["delivered"].as_u64() > Some(0), "{report}");
        assert!(
            kind == "corrupt" || report["ledger"]["exposed"] == 0,
            "{report}"
        );
    }
    assert!(
        run(&cluster, "soak --duration 3s")
            .await
            .success()
            .contains("exactly once")
    );

    assert_eq!(cluster.receive("n1", 1).await[0].payload, "somebody else's");
    for status in cluster
        .nodes
        .statuses()
        .await
        .into_values()
        .map(Result::unwrap)
    {
        let mut queues = status
            .queues
            .iter()
            .filter(|q| q.kind() != QueueKind::DeadLetters);
        assert!(
            queues.all(|queue| queue.messages == 0),
            "{:?}",
            status.queues
        );
        assert!(!status.paused && status.links.iter().all(|l| !l.cut && l.delay_ms == 0));
    }
}

/// Takes one message from the soak's channel, as a rival consumer.
async fn intercept(cluster: &TestCluster, channel: &str) -> snaptree_proto::v1::Message {
    let request = ReceiveRequest {
        channel: channel.to_owned(),
        auto_ack: true,
        limit: 1,
        max_unacked: 0,
        ..ReceiveRequest::default()
    };
    let mut stream = cluster
        .messaging("n1")
        .receive(request)
        .await
        .unwrap()
        .into_inner();
    soon(stream.message())
        .await
        .unwrap()
        .unwrap()
        .messages
        .remove(0)
}

#[tokio::test]
async fn a_soak_that_loses_one_message_exits_with_1() {
    let cluster = TestCluster::start("chain:2").await;
    let (soak, channel) = start_soak(&cluster, "--faults none --patience 3s").await;
    let stolen = intercept(&cluster, &channel).await;
    let (code, report) = verdict(soak).await;
    assert_eq!(
        (code, &report["ledger"]["lost"]),
        (Some(1), &1.into()),
        "{report}"
    );
    assert_eq!(
        report["missing"],
        serde_json::json!([[stolen.source, "n1", 1]])
    );
}

#[tokio::test]
async fn a_soak_that_gets_one_message_twice_exits_with_1() {
    let cluster = TestCluster::start("chain:2").await;
    let (soak, channel) = start_soak(&cluster, "--faults none").await;
    let stolen = intercept(&cluster, &channel).await;
    let copy = SendRequest {
        destination: "n1".to_owned(),
        payload: stolen.payload,
        channel,
        idempotency_key: String::new(),
        ..SendRequest::default()
    };
    for _ in 0..2 {
        cluster
            .messaging(&stolen.source)
            .send(copy.clone())
            .await
            .unwrap();
    }
    let (code, report) = verdict(soak).await;
    let ledger = &report["ledger"];
    assert_eq!(
        (code, &ledger["duplicated"], &ledger["lost"]),
        (Some(1), &1.into(), &0.into())
    );
}

#[tokio::test]
async fn ctrl_c_ends_a_soak_with_its_links_healed_and_a_verdict() {
    let cluster = TestCluster::start("chain:2").await;
    let (soak, _) = start_soak(&cluster, "--faults cut").await;
    wait_until("a link is cut", async || {
        cluster.status("n0").await.links[0].cut
    })
    .await;
    signal(&soak, Signal::SIGINT);
    let (code, report) = verdict(soak).await;
    assert_eq!((code, &report["passed"]), (Some(0), &true.into()));
    assert!(!cluster.status("n0").await.links[0].cut);
}
