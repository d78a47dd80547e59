//! Random joins, moves, leaves and kills, one straight after another, under full load.

use super::{FULL_LOAD, dead_letters, full_load, names};
use crate::support::{PATIENCE, TestCluster, assert_exactly_once, zoo};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use snaptree::{ledger::Visit, membership};
use std::collections::BTreeMap;

const GUESTS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

async fn churn(graph: &str, changes: usize) {
    let (mut cluster, mut rng) = (
        TestCluster::unpinned(graph, |_| ()).await,
        StdRng::seed_from_u64(3),
    );
    let founders = names(&cluster);
    let (mut traffic, mut visits) = (
        full_load(&cluster, &founders),
        BTreeMap::<&str, Visit>::new(),
    );
    let mut made = 0;
    while made < changes {
        let (all, guest) = (names(&cluster), *GUESTS.choose(&mut rng).unwrap());
        let [one, other] = [(); 2].map(|()| all.choose(&mut rng).unwrap());
        if rng.random() {
            match cluster.move_under(one, other).await {
                Ok(()) => {}
                Err(error)
                    if ["hangs under", "own parent"]
                        .iter()
                        .any(|it| error.to_string().contains(it)) =>
                {
                    continue;
                }
                Err(error) => panic!("{error:#}"),
            }
        } else if let Some(mut visit) = visits.remove(guest) {
            visit.stop_sending().await.unwrap();
            let heir = cluster.config(guest).unwrap().parent.unwrap().name;
            for child in cluster.configs().unwrap() {
                if child.parent.is_some_and(|parent| parent.name == guest) {
                    cluster.move_under(&child.name, &heir).await.unwrap();
                }
            }
            let mut obstacles = Vec::new();
            let has_left = membership::leave(&cluster.nodes, guest, PATIENCE, |it| {
                obstacles = it.to_vec()
            });
            assert!(has_left.await.unwrap(), "{guest} waits for {obstacles:?}");
            cluster.forget(guest, false).await.unwrap();
            cluster.list_nodes_again();
        } else {
            cluster.join(guest, one).await.unwrap();
            cluster.list_nodes_again();
            let host = cluster.node(founders.choose(&mut rng).unwrap());
            // A node that was killed just now may not have heard of it yet.
            cluster
                .wait_for_status(host.name(), "it knows the guest", |it| {
                    it.members.iter().any(|it| it == guest)
                })
                .await;
            cluster
                .wait_for_status(guest, "it knows its host", |it| {
                    it.members.iter().any(|it| it == host.name())
                })
                .await;
            visits.insert(
                guest,
                Visit::start(traffic.ledger(), cluster.node(guest), host, FULL_LOAD),
            );
        }
        made += 1;
        if rng.random_ratio(1, 4) {
            cluster
                .restart(names(&cluster).choose(&mut rng).unwrap())
                .await
                .unwrap();
        }
    }
    for visit in visits.values_mut() {
        visit.stop_sending().await.unwrap();
    }
    traffic.stop_sending();
    let tally = assert_exactly_once(traffic).await;
    println!("{tally}");
    cluster.wait_until_ready().await.unwrap();
    for status in cluster.nodes.statuses().await.into_values() {
        assert_eq!(dead_letters(&status.unwrap()), 0);
    }
}

#[tokio::test]
async fn a_small_mesh_goes_through_60_changes() {
    churn("ring:5", 60).await;
}

#[tokio::test]
#[ignore = "needs ../shared/topologies"]
async fn a_real_network_goes_through_200_changes() {
    churn(&zoo("Carnet.graphml"), 200).await;
}
