use super::{full_load, names};
use crate::field_reports::{both_ways, link, proxy::Proxy, wait_for_progress};
use crate::support::{TestCluster, assert_exactly_once, wait_for, wait_until, zoo};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use snaptree::faults;
use snaptree_daemon::config::Peer;
use snaptree_proto::v1::NodeStatus;

/// The links in use and those that stand by, once all agree on one spanning tree.
async fn wait_for_tree(cluster: &TestCluster) -> [Vec<(String, String)>; 2] {
    wait_for("the nodes agree on a tree", async || {
        let statuses = cluster.nodes.statuses().await.into_values();
        let statuses: Vec<NodeStatus> = statuses.collect::<Result<_, _>>().ok()?;
        let [used, spare] = [false, true].map(|stands_by| {
            let ends = statuses
                .iter()
                .flat_map(|own| own.links.iter().map(move |link| (own, link)));
            let ends = ends.filter(|(own, link)| {
                link.up && link.stands_by == stands_by && own.name < link.neighbour
            });
            Vec::from_iter(ends.map(|(own, link)| (own.name.clone(), link.neighbour.clone())))
        });
        let is_whole = statuses
            .iter()
            .all(|it| it.root == statuses[0].root && it.unreachable.is_empty());
        (is_whole && used.len() + 1 == statuses.len()).then_some([used, spare])
    })
    .await
}

/// Whether the links join all `count` nodes.
fn is_connected(links: &[&(String, String)], count: usize) -> bool {
    let mut reached = std::collections::BTreeSet::from([&links[0].0]);
    for _ in 0..count {
        let touched = links
            .iter()
            .filter(|(a, b)| reached.contains(a) || reached.contains(b));
        reached.extend(Vec::from_iter(touched.flat_map(|(a, b)| [a, b])));
    }
    reached.len() == count
}

async fn cut_down_to_a_tree(graph: &str, spares: usize) {
    let cluster = TestCluster::unpinned(graph, |_| ()).await;
    let (mut traffic, mut rng) = (
        full_load(&cluster, &names(&cluster)),
        StdRng::seed_from_u64(1),
    );
    let mut whole = wait_for_tree(&cluster).await.concat();
    assert_eq!(whole.len() + 1, cluster.nodes.len() + spares);
    for _ in 0..spares {
        wait_for_progress(&traffic).await;
        let [mut used, _] = wait_for_tree(&cluster).await;
        used.retain(|cut| {
            is_connected(
                &Vec::from_iter(whole.iter().filter(|it| *it != cut)),
                cluster.nodes.len(),
            )
        });
        let cut = used.choose(&mut rng).unwrap();
        faults::cut(&cluster.nodes, &cut.0, &cut.1).await.unwrap();
        whole.retain(|it| it != cut);
    }
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    let [used, spare] = wait_for_tree(&cluster).await;
    assert!(spare.is_empty() && used.iter().all(|it| whole.contains(it)));
}

async fn kill_relays_and_the_root(graph: &str) {
    let cluster = TestCluster::unpinned(graph, |_| ()).await;
    let (mut traffic, mut rng) = (
        full_load(&cluster, &names(&cluster)),
        StdRng::seed_from_u64(2),
    );
    for _ in 0..100 {
        let statuses = Vec::from_iter(cluster.nodes.statuses().await.into_values().flatten());
        let other = statuses.choose(&mut rng).unwrap();
        let is_root = other.tree_parent.is_empty() || rng.random_ratio(1, 4);
        let victim = if is_root {
            &other.root
        } else {
            &other.tree_parent
        };
        cluster.kill(victim).await.unwrap();
        if rng.random() {
            cluster
                .wait_for_status(
                    statuses
                        .iter()
                        .map(|it| &it.name)
                        .find(|it| *it != victim)
                        .unwrap(),
                    "the tree does without it",
                    |it| it.unreachable.contains(victim),
                )
                .await;
        }
        cluster.restart(victim).await.unwrap();
        wait_for_progress(&traffic).await;
    }
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    wait_for_tree(&cluster).await;
}

#[tokio::test]
async fn a_grid_is_cut_down_to_a_tree_under_full_load() {
    cut_down_to_a_tree("grid:5x5", 16).await;
}

#[tokio::test]
#[ignore = "needs ../shared/topologies"]
async fn a_real_network_is_cut_down_to_a_tree_under_full_load() {
    cut_down_to_a_tree(&zoo("Abilene.graphml"), 4).await;
}

#[tokio::test]
async fn a_grid_survives_100_kills_under_full_load() {
    kill_relays_and_the_root("grid:5x5").await;
}

#[tokio::test]
#[ignore = "needs ../shared/topologies"]
async fn a_real_network_survives_100_kills_under_full_load() {
    kill_relays_and_the_root(&zoo("Abilene.graphml")).await;
}

#[tokio::test]
async fn a_silent_line_is_left_for_the_spare_and_taken_again_once_it_is_steady() {
    let cluster = TestCluster::unpinned("ring:3", |it| it.heartbeat_ms = 200).await;
    let (address, proxy) =
        Proxy::before(cluster.config("n2").unwrap().parent.unwrap().address).await;
    cluster
        .reconfigure("n2", |it| it.parent.as_mut().unwrap().address = address)
        .unwrap();
    cluster.restart("n2").await.unwrap();
    let mut traffic = both_ways(&cluster, ["n0", "n2"]);
    traffic.ledger().routes_may_be_wrong();
    for (is_silent, parent) in [(false, "n0"), (true, "n1"), (false, "n0")] {
        proxy.set_black_hole(is_silent);
        cluster
            .wait_for_status("n2", "the tree re-forms", |it| it.tree_parent == parent)
            .await;
        wait_for_progress(&traffic).await;
    }
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    let status = cluster.run(&["status", "--json"]).await.json();
    assert_eq!(status["nodes"]["n2"]["root"], "n0");
    assert!(
        cluster
            .run(&["status"])
            .await
            .success()
            .contains("stands by")
    );
}

#[tokio::test]
async fn two_peers_that_dial_each_other_keep_one_link_and_priority_chooses_the_root() {
    let cluster = TestCluster::unpinned("ring:3", |_| ()).await;
    let address = cluster
        .config("n2")
        .unwrap()
        .links
        .listen
        .unwrap()
        .to_string();
    let peer = Peer {
        name: "n2".to_owned(),
        address,
        cost: Some(1),
    };
    cluster
        .reconfigure("n1", |it| (it.peers, it.priority) = (vec![peer], Some(0)))
        .unwrap();
    cluster.run(&["reload", "n1"]).await.success();
    cluster.kill("n2").await.unwrap();
    cluster.restart("n2").await.unwrap();
    wait_until("n1 is the root, and n2 hangs under it", async || {
        let status = cluster.status("n2").await;
        status.root == "n1" && status.tree_parent == "n1" && link(&status, "n0").stands_by
    })
    .await;
    let connections = link(&cluster.status("n2").await, "n1").connections;
    cluster.assert_all_pairs_deliver(1000).await;
    assert_eq!(
        link(&cluster.status("n2").await, "n1").connections,
        connections
    );
}

#[tokio::test]
async fn corrupted_paths_and_reads_harm_no_message() {
    let cluster = TestCluster::unpinned("grid:3x2", |it| it.heartbeat_ms = 200).await;
    let mut traffic = full_load(&cluster, &names(&cluster));
    faults::cut(&cluster.nodes, "n0", "n1").await.unwrap();
    for seed in 0..10 {
        wait_for_progress(&traffic).await;
        cluster
            .run(&[
                "fault",
                "corrupt",
                "--only",
                "paths,reads",
                "--seed",
                &seed.to_string(),
            ])
            .await
            .success();
    }
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    wait_for_tree(&cluster).await;
}
