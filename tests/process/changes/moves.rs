use super::{dead_letters, pids};
use crate::field_reports::{assert_arrivals, both_ways, link, numbered, wait_for_progress};
use crate::support::{TestCluster, assert_exactly_once, wait_until};
use snaptree::ledger::Load;
use snaptree_daemon::config::Parent;
use snaptree_proto::v1::PauseRequest;

fn as_parent(cluster: &TestCluster, name: &str) -> Option<Parent> {
    let address = cluster
        .config(name)
        .unwrap()
        .links
        .listen
        .unwrap()
        .to_string();
    let name = name.to_owned();
    Some(Parent { name, address })
}

#[tokio::test]
async fn a_site_that_restarts_under_another_parent_gets_all_of_20_000_messages_once() {
    let cluster = TestCluster::unpinned("binary:5", |_| ()).await;
    let mut traffic = cluster.traffic();
    traffic.ledger().routes_may_be_wrong();
    let pause = PauseRequest::default();
    cluster.admin("n3").pause(pause).await.unwrap();
    for (from, to) in [("n0", "n3"), ("n3", "n0")] {
        traffic.send(from, &[to], Load::of(10_000)).unwrap();
    }
    wait_until("all are accepted", async || {
        traffic.ledger().tally().sent == 20_000
    })
    .await;
    cluster.kill("n3").await.unwrap();
    let waits = |status: &_| link(status, "n3").waiting_messages > 0;
    cluster
        .wait_for_status("n1", "a frame waits in its OUT", waits)
        .await;

    let parent = as_parent(&cluster, "n2");
    cluster
        .reconfigure("n3", |config| config.parent = parent)
        .unwrap();
    cluster.restart("n3").await.unwrap();
    assert_eq!(assert_exactly_once(traffic).await.delivered, 20_000);
    let has_forgotten = |status: &snaptree_proto::v1::NodeStatus| status.links.len() == 2;
    cluster
        .wait_for_status("n1", "the old link is forgotten", has_forgotten)
        .await;
}

#[tokio::test]
async fn a_subtree_moves_and_the_root_changes_under_traffic_with_no_restart() {
    let cluster = TestCluster::unpinned("binary:7", |_| ()).await;
    let all = ["n0", "n1", "n2", "n3", "n4", "n5", "n6"];
    let (before, mut traffic) = (pids(&cluster, &all), both_ways(&cluster, ["n3", "n6"]));
    traffic.ledger().routes_may_be_wrong();
    for line in [
        "move n1 --to n5",
        "move n1 --to n0",
        "move n4 --as-root",
        "move n2 --to n3",
    ] {
        wait_for_progress(&traffic).await;
        cluster
            .run(&Vec::from_iter(line.split(' ')))
            .await
            .success();
    }
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    assert_eq!(pids(&cluster, &all), before);
    let status = cluster
        .wait_for_status("n2", "n4 is the root", |it| it.root == "n4")
        .await;
    assert_eq!(status.tree_parent, "n3");
    for (line, cause) in [
        ("move n3 --to n6", "hangs under n3"),
        ("move n3 --to n3", "its own parent"),
        ("move n3 --to n33", "did you mean n3"),
    ] {
        cluster
            .run(&Vec::from_iter(line.split(' ')))
            .await
            .assert_fails(2, cause);
    }
}

#[tokio::test]
async fn what_was_under_way_to_a_dead_parent_waits_for_it_and_shows_in_status() {
    let cluster = TestCluster::unpinned("chain:3", |_| ()).await;
    cluster
        .admin("n1")
        .pause(PauseRequest::default())
        .await
        .unwrap();
    cluster.send("n2", "n0", numbered(0, 20)).await;
    let is_in_out = |status: &snaptree_proto::v1::NodeStatus| {
        status.state.as_ref().unwrap().links[0].out_frame.is_some()
    };
    cluster
        .wait_for_status("n2", "the frame is in OUT", is_in_out)
        .await;
    cluster.kill("n1").await.unwrap();
    cluster.run(&["move", "n2", "--to", "n0"]).await.success();
    assert_arrivals(&cluster, ["n2", "n0"], 0, 0).await;
    let status = cluster.run(&["status"]).await.success();
    assert!(status.contains("only n1 knows whether"), "{status}");

    cluster.restart("n1").await.unwrap();
    assert_arrivals(&cluster, ["n2", "n0"], 1, 20).await;
    assert_eq!(dead_letters(&cluster.status("n2").await), 0);
}
