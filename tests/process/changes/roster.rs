use super::{dead_letters, has_problem, pids};
use crate::field_reports::{assert_arrivals, both_ways, link, numbered, wait_for_progress};
use crate::security::Secrets;
use crate::support::{
    TestCluster, assert_exactly_once, assert_refused, command, request, run, wait_for, wait_until,
};
use serde_json::{Value, json};
use snaptree::cluster::free_addresses;
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{AddMemberRequest, NodeStatus};
use std::{fs, path::Path};
use tokio::process::Child;
use tonic::Code;

async fn member(cluster: &TestCluster, at: &str, name: &str) -> Value {
    let roster = cluster
        .run(&["members", "--at", at, "--all", "--json"])
        .await
        .json();
    let mut members = roster["members"].as_array().unwrap().iter();
    members
        .find(|it| it["name"] == name)
        .cloned()
        .unwrap_or_default()
}

/// Has `snaptree invite` write a folder whose listeners have free ports.
async fn invite(cluster: &TestCluster, secrets: &Secrets, name: &str, folder: &Path) {
    let parent = format!("n1={}", cluster.config("n1").unwrap().links.listen.unwrap());
    let mut invite = cluster.command(&["invite", name, "--parent", &parent]);
    invite
        .arg("--out")
        .arg(folder)
        .arg("--secrets")
        .arg(secrets.path(""));
    for (listener, address) in ["messaging", "admin", "links"]
        .iter()
        .zip(free_addresses(3).unwrap())
    {
        invite.args(["--set", &format!("{listener}.listen={address}")]);
    }
    crate::support::finish(&mut invite, b"").await.success();
}

fn start(folder: &Path) -> Child {
    let mut node = command(&["node", "--config"]);
    node.arg(folder.join("node.toml"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap()
}

async fn status_in(folder: &Path, what: &str, passes: impl Fn(&NodeStatus) -> bool) -> NodeStatus {
    let nodes = snaptree::client::Nodes::in_dir(folder).unwrap();
    wait_for(what, async || nodes[0].status().await.ok().filter(&passes)).await
}

#[tokio::test]
async fn a_site_joins_with_nobody_touched_and_one_that_was_away_learns_of_it() {
    let mut cluster = TestCluster::unpinned("chain:3", |_| ()).await;
    let files = |cluster: &TestCluster| {
        ["n0", "n1", "n2"].map(|it| fs::read(cluster.config_path(it).unwrap()).unwrap())
    };
    let before = (files(&cluster), pids(&cluster, &["n0", "n1"]));
    cluster.kill("n2").await.unwrap();
    cluster.run(&["members", "add", "Zürich"]).await.success();
    cluster.send("n0", "Zürich", numbered(0, 20)).await;
    cluster
        .run(&["join", "Zürich", "--parent", "n1"])
        .await
        .success();
    cluster.list_nodes_again();
    assert_arrivals(&cluster, ["n0", "Zürich"], 1, 20).await;

    cluster.restart("n2").await.unwrap();
    cluster.wait_until_ready().await.unwrap();
    cluster.assert_all_pairs_deliver(10).await;
    assert_eq!((files(&cluster), pids(&cluster, &["n0", "n1"])), before);
    cluster
        .run(&["join", "n2", "--parent", "n1"])
        .await
        .assert_fails(2, "already");
    cluster
        .run(&["join", "a/b", "--parent", "n1"])
        .await
        .assert_fails(2, "a/b");
}

#[tokio::test]
async fn a_site_leaves_only_when_nothing_can_be_lost_and_can_be_called_back() {
    let cluster = TestCluster::unpinned("chain:3", |_| ()).await;
    cluster.send("n0", "n1", "unread").await;
    let remove = async || {
        cluster
            .run(&["remove", "n1", "--timeout", "100ms", "--json"])
            .await
    };
    wait_until("it names both obstacles", async || {
        let report = remove().await;
        assert_eq!(report.code, Some(1));
        report.stdout.contains("another parent for n2") && report.stdout.contains("inbox")
    })
    .await;
    wait_until("n0 knows", async || {
        member(&cluster, "n0", "n1").await["leaving"] == true
    })
    .await;
    let refused = cluster.messaging("n0").send(request("n1", "late")).await;
    assert_refused(refused, Code::FailedPrecondition, &["n1 is leaving"]);
    assert_arrivals(&cluster, ["n0", "n2"], 0, 0).await;

    cluster.run(&["remove", "n1", "--cancel"]).await.success();
    wait_until("n0 knows", async || {
        member(&cluster, "n0", "n1").await["leaving"] == false
    })
    .await;
    cluster.send("n0", "n1", "welcome back").await;
    cluster.receive("n1", 2).await;
    cluster.run(&["move", "n2", "--to", "n0"]).await.success();
    cluster.run(&["remove", "n1"]).await.success();
    assert!(cluster.entry("n1").is_err());
    wait_until("n2 knows", async || {
        member(&cluster, "n2", "n1").await["removed"] == true
    })
    .await;
    assert_refused(
        cluster.messaging("n2").send(request("n1", "")).await,
        Code::NotFound,
        &["n1"],
    );
}

#[tokio::test]
async fn the_mail_of_a_site_that_is_renamed_is_in_the_dead_letters_and_can_follow_it() {
    let mut cluster = TestCluster::unpinned("chain:3", |_| ()).await;
    cluster.kill("n2").await.unwrap();
    cluster
        .wait_for_status("n0", "n2 is away", |it| it.unreachable == ["n2"])
        .await;
    for number in 0..3 {
        cluster.send("n0", "n2", numbered(number, 20)).await;
    }
    cluster
        .run(&["remove", "n2"])
        .await
        .assert_fails(1, "--force");
    let report = cluster
        .run(&["remove", "n2", "--force", "--json"])
        .await
        .json();
    assert!(
        Path::new(report["kept_in"].as_str().unwrap())
            .join("data")
            .exists()
    );
    cluster.restart("n0").await.unwrap();
    let status = cluster.status("n0").await;
    assert!(
        dead_letters(&status) == 3 && has_problem(&status, "no longer a member"),
        "{status:?}"
    );

    cluster
        .run(&["join", "depot", "--parent", "n0"])
        .await
        .success();
    cluster.list_nodes_again();
    cluster
        .run(&[
            "queue",
            "resend",
            "dead-letters",
            "--at",
            "n0",
            "--to",
            "depot",
        ])
        .await
        .success();
    assert_arrivals(&cluster, ["n0", "depot"], 3, 20).await;
}

#[tokio::test]
async fn an_invited_site_links_over_tls_and_its_removal_shuts_its_key_out() {
    let secrets = Secrets::new().await;
    let cluster =
        TestCluster::unpinned("chain:2", |it| it.links.tls = Some(secrets.tls(&it.name))).await;
    let [folder, second] = ["first", "second"].map(|it| cluster.dir().join(it));
    invite(&cluster, &secrets, "depot", &folder).await;
    wait_until("n0 knows", async || {
        member(&cluster, "n0", "depot").await["reachable"] == false
    })
    .await;
    cluster.send("n0", "depot", "early").await;
    let mut site = start(&folder);
    status_in(&folder, "it links", |it| it.links[0].up).await;
    let received = run(&["recv", "--dir", folder.to_str().unwrap(), "--count", "1"]).await;
    assert_eq!(received.success(), "early\n");

    cluster.run(&["remove", "depot", "--force"]).await.success();
    status_in(&folder, "it learns of its removal", |it| {
        it.removed && it.links.iter().all(|it| !it.up)
    })
    .await;
    // A thief has the key, and is free to change the config and the store.
    site.kill().await.unwrap();
    fs::remove_dir_all(folder.join("data")).unwrap();
    let config = fs::read_to_string(folder.join("node.toml")).unwrap();
    fs::write(
        folder.join("node.toml"),
        format!("join_counter = 2\n{config}"),
    )
    .unwrap();
    let mut thief = start(&folder);
    status_in(&folder, "it is refused", |it| {
        link(it, "n1").reason.contains("has been removed")
    })
    .await;
    assert_eq!(member(&cluster, "n1", "depot").await["removed"], true);
    thief.kill().await.unwrap();

    invite(&cluster, &secrets, "depot", &second).await;
    let _site = start(&second);
    let back = json!({"name": "depot", "reachable": true, "leaving": false, "removed": false, "counter": 2});
    wait_until("it is back", async || {
        member(&cluster, "n0", "depot").await == back
    })
    .await;
}

#[tokio::test]
async fn two_running_nodes_of_one_name_are_reported() {
    let cluster = TestCluster::unpinned("chain:3", |it| it.heartbeat_ms = 200).await;
    let (mut twin, addresses) = (cluster.config("n2").unwrap(), free_addresses(3).unwrap());
    (twin.storage, twin.parent) = (StorageMode::Memory, cluster.config("n1").unwrap().parent);
    for (listener, address) in [&mut twin.messaging, &mut twin.admin, &mut twin.links]
        .into_iter()
        .zip(addresses)
    {
        listener.listen = Some(address);
    }
    fs::write(
        cluster.dir().join("node.toml"),
        toml::to_string(&twin).unwrap(),
    )
    .unwrap();
    let _twin = start(cluster.dir());
    cluster
        .wait_for_status("n2", "it says so", |it| {
            has_problem(it, "two running nodes are named n2")
        })
        .await;
}

#[tokio::test]
async fn a_pinned_cluster_refuses_changes_until_it_is_unpinned_one_node_at_a_time() {
    let mut cluster = TestCluster::start_with("chain:3", |it| it.storage = StorageMode::Sync).await;
    let mut traffic = both_ways(&cluster, ["n0", "n2"]);
    for name in ["n0", "n2", "n1"] {
        cluster
            .run(&["join", "depot", "--parent", "n0"])
            .await
            .assert_fails(2, "pinned");
        wait_for_progress(&traffic).await;
        let add = AddMemberRequest {
            name: "depot".to_owned(),
        };
        assert_refused(
            cluster.admin("n0").add_member(add).await,
            Code::FailedPrecondition,
            &["pinned"],
        );
        let unpin = cluster.reconfigure(name, |it| {
            it.initial_members = std::mem::take(&mut it.members)
        });
        unpin.unwrap();
        cluster.restart(name).await.unwrap();
        cluster.wait_until_ready().await.unwrap();
    }
    cluster
        .run(&["join", "depot", "--parent", "n0"])
        .await
        .success();
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    cluster.list_nodes_again();
    cluster.assert_all_pairs_deliver(10).await;
}

#[tokio::test]
async fn a_changed_cluster_without_stores_starts_again_as_it_was_left() {
    let mut cluster = TestCluster::unpinned("star:3", |it| it.storage = StorageMode::Memory).await;
    for line in ["join a --parent n1", "join b --parent a", "remove n2"] {
        cluster
            .run(&Vec::from_iter(line.split(' ')))
            .await
            .success();
    }
    cluster.stop().await.unwrap();
    cluster.start().await.unwrap();
    cluster.list_nodes_again();
    assert_eq!(cluster.status("b").await.members.len(), 4);
    cluster.assert_all_pairs_deliver(10).await;
}
