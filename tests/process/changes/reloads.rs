use super::{has_problem, pids};
use crate::field_reports::{assert_arrivals, both_ways, link, numbered, wait_for_progress};
use crate::security::Secrets;
use crate::support::{TestCluster, assert_exactly_once, assert_refused, request, run, wait_until};
use nix::sys::signal::SIGHUP;
use serde_json::json;
use std::fs;
use tonic::Code;

#[tokio::test]
async fn sighup_applies_limits_and_the_log_level_and_breaks_no_link() {
    let cluster = TestCluster::start_with("chain:3", |it| it.log.level = "warn".to_owned()).await;
    let (before, mut traffic) = (pids(&cluster, &["n1"]), both_ways(&cluster, ["n0", "n2"]));
    let edit = cluster.reconfigure("n1", |it| {
        (it.max_payload, it.log.level) = (1000, "info".to_owned())
    });
    edit.unwrap();
    cluster.signal("n1", SIGHUP).unwrap();
    cluster
        .wait_for_status("n1", "the limit is new", |it| it.max_payload == 1000)
        .await;
    cluster.wait_for_log("n1", "INFO").await;
    let refused = cluster
        .messaging("n1")
        .send(request("n0", numbered(0, 1001)))
        .await;
    assert_refused(refused, Code::InvalidArgument, &["1000"]);
    // It still relays what its neighbours allow.
    cluster.send("n0", "n2", numbered(0, 500_000)).await;
    assert_arrivals(&cluster, ["n0", "n2"], 1, 500_000).await;
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    assert_eq!(pids(&cluster, &["n1"]), before);
    assert!(
        cluster
            .status("n1")
            .await
            .links
            .iter()
            .all(|it| it.connections == 1)
    );
}

#[tokio::test]
async fn a_bad_file_is_refused_with_its_cause_and_keys_that_need_a_restart_are_named() {
    let cluster = TestCluster::start("chain:2").await;
    let path = cluster.config_path("n1").unwrap();
    let good = fs::read_to_string(&path).unwrap();
    fs::write(&path, format!("max_paylod = 5\n{good}")).unwrap();
    cluster.run(&["reload"]).await.assert_fails(1, "max_paylod");
    assert!(has_problem(&cluster.status("n1").await, "max_paylod"));
    cluster.assert_all_pairs_deliver(5).await;

    fs::write(&path, good).unwrap();
    let edit = cluster.reconfigure("n1", |it| {
        (it.cluster, it.max_payload) = ("other".to_owned(), 2000)
    });
    edit.unwrap();
    let report = cluster.run(&["reload", "n1", "--json"]).await.json();
    assert_eq!(report["nodes"]["n1"]["needs_restart"], json!(["cluster"]));
    let status = cluster.status("n1").await;
    assert_eq!((status.max_payload, &*status.cluster), (2000, "snaptree"));
    assert!(has_problem(&status, "cluster") && !has_problem(&status, "max_paylod"));
}

#[tokio::test]
async fn a_token_is_replaced_by_a_reload() {
    let home = tempfile::TempDir::new().unwrap();
    let file = home.path().join("token");
    fs::write(&file, "the-old-token-of-this-test").unwrap();
    let mut cluster =
        TestCluster::start_with("chain:1", |it| it.messaging.token_file = Some(file.clone())).await;
    fs::write(&file, "the-new-token-of-this-test").unwrap();
    cluster.send("n0", "n0", "before").await;
    cluster.run(&["reload"]).await.success();
    assert_refused(
        cluster.messaging("n0").send(request("n0", "")).await,
        Code::Unauthenticated,
        &[],
    );
    cluster.list_nodes_again();
    cluster.send("n0", "n0", "after").await;
}

#[tokio::test]
async fn a_certificate_is_warned_of_ahead_and_its_renewal_is_used_unasked() {
    let secrets = Secrets::new().await;
    let out = secrets.path("");
    let renew = async |days| {
        let out = out.to_str().unwrap();
        run(&[
            "certs", "--node", "n1", "--renew", "--days", days, "--out", out,
        ])
        .await
        .success()
    };
    renew("10").await;
    let cluster =
        TestCluster::start_with("chain:2", |it| it.links.tls = Some(secrets.tls(&it.name))).await;
    assert!(has_problem(&cluster.status("n1").await, "expires in"));
    assert!(cluster.status("n0").await.problems.is_empty());
    let config = cluster.config_path("n1").unwrap();
    let checked = run(&["node", "--check", "--config", config.to_str().unwrap()]).await;
    assert!(
        checked.code == Some(0) && checked.stderr.contains("expires in"),
        "{checked:?}"
    );

    let (own, before) = (secrets.tls("n1").cert, pids(&cluster, &["n1"]));
    renew("100").await;
    cluster
        .wait_for_status("n1", "the warning ends", |it| it.problems.is_empty())
        .await;
    fs::write(&own, "not a certificate").unwrap();
    cluster
        .wait_for_status("n1", "a bad file is reported", |it| {
            has_problem(it, "node.pem")
        })
        .await;
    fs::copy(secrets.tls("n2").cert, &own).unwrap();
    cluster.restart("n0").await.unwrap();
    wait_until("it links with the last good one", async || {
        link(&cluster.status("n1").await, "n0").connections == 2
    })
    .await;
    assert_eq!(pids(&cluster, &["n1"]), before);
}

#[tokio::test]
async fn a_new_authority_is_taken_up_without_a_restart() {
    let (old, new) = (Secrets::new().await, Secrets::new().await);
    let cluster =
        TestCluster::start_with("chain:2", |it| it.links.tls = Some(old.tls(&it.name))).await;
    for file in [
        "ca.pem",
        "nodes/n0/node.pem",
        "nodes/n0/node.key",
        "nodes/n1/node.pem",
        "nodes/n1/node.key",
    ] {
        fs::copy(new.path(file), old.path(file)).unwrap();
    }
    // One end starts with the new files, so the other must have read them too.
    for name in ["n0", "n1"] {
        cluster.restart(name).await.unwrap();
        cluster.wait_until_ready().await.unwrap();
    }
    cluster.assert_all_pairs_deliver(5).await;
}
