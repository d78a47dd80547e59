//! `Corrupt`, `GetState` and `SetState`.

use super::*;

#[tokio::test]
async fn messages_sent_after_each_corruption_arrive_once() {
    let cluster = TestCluster::start("binary:5").await;
    let mut traffic = cluster.traffic();
    let names = ["n0", "n1", "n2", "n3", "n4"];
    for seed in 0..10 {
        let corruption = Corruption {
            seed,
            hold_routes: Duration::from_millis(100),
            targets: Vec::new(),
            channel: traffic.ledger().channel().to_owned(),
        };
        let fault = traffic.ledger().fault();
        faults::corrupt(&cluster.nodes, &corruption).await.unwrap();
        drop(fault);
        for from in names {
            traffic
                .send(
                    from,
                    &names,
                    Load {
                        batch: 5,
                        ..Load::of(100)
                    },
                )
                .unwrap();
        }
        let tally = traffic.drain(PATIENCE).await.unwrap();
        assert!(tally.is_exactly_once(), "seed {seed}: {tally:?}");
    }
    let tally = assert_exactly_once(traffic).await;
    assert_eq!((tally.delivered, tally.exposed), (5000, 0));
    assert!(tally.ghosts > 0);
}

#[tokio::test]
async fn corrupt_overwrites_its_targets_and_nothing_else() {
    let cluster = TestCluster::start_with("star:5", |config| config.heartbeat_ms = 600_000).await;
    for node in cluster.nodes.iter() {
        pause(&cluster, node.name()).await;
    }
    let parts = |state: &ProtocolState| {
        let of_links = |part: fn(&LinkState) -> String| state.links.iter().map(part).collect();
        [
            (
                Target::Buffers,
                of_links(|l| format!("{:?}", (&l.in_frame, l.in_husk, &l.out_frame))),
            ),
            (Target::Ext, format!("{:?}", state.ext)),
            (
                Target::Marks,
                of_links(|l| format!("{:?}", (&l.in_mark, &l.out_mark))),
            ),
            (Target::Pointers, of_links(|l| l.fair_pointer.to_string())),
            (Target::Routes, format!("{:?}", state.routes)),
            (Target::Views, of_links(|l| format!("{:?}", l.view))),
        ]
    };
    for (target, _) in parts(&ProtocolState::default()) {
        let mut changed = std::collections::BTreeSet::new();
        for seed in 0..10 {
            let before = parts(&state(&cluster, "n0").await);
            let request = CorruptRequest {
                seed,
                hold_routes_ms: 600_000,
                targets: vec![target.into()],
                channel: String::new(),
            };
            cluster.admin("n0").corrupt(request).await.unwrap();
            let after = parts(&state(&cluster, "n0").await);
            changed.extend(
                before
                    .iter()
                    .zip(&after)
                    .filter(|(a, b)| a != b)
                    .map(|(a, _)| a.0),
            );
        }
        assert_eq!(changed, [target].into());
    }
}

#[tokio::test]
async fn routes_stay_wrong_while_held_and_then_mend() {
    let cluster = TestCluster::start("star:5").await;
    // Longer than a heartbeat, at which a table is checked.
    let (hold, began) = (Duration::from_secs(2), Instant::now());
    let damage = faults::corrupt(&cluster.nodes[..1], &Corruption::of_routes(1, hold)).await;
    assert!(damage.unwrap()["n0"].wrong_routes > 0);
    cluster
        .wait_for_status("n0", "routes mend", |s| s.wrong_routes.is_empty())
        .await;
    assert!(began.elapsed() >= hold);
    cluster.assert_all_pairs_deliver(5).await;
}

#[tokio::test]
async fn a_planted_state_reads_back_and_then_runs() {
    let cluster = TestCluster::start("chain:3").await;
    pause(&cluster, "n1").await;
    let routes = state(&cluster, "n1").await.routes;
    let from_n0 = LinkState {
        in_frame: frame("n2", "planted"),
        ..link("n0")
    };
    let planted = ProtocolState {
        links: vec![from_n0.clone()],
        ext: frame("n2", "a ghost in EXT"),
        ..ProtocolState::default()
    };
    cluster
        .admin("n1")
        .set_state(planting(planted))
        .await
        .unwrap();
    let read = state(&cluster, "n1").await;
    let held = read.links[0].in_frame.as_ref().unwrap();
    assert_eq!(
        (held.colour, held.message_count),
        (from_n0.in_frame.unwrap().colour, 1)
    );
    assert_eq!(read.routes, routes);
    assert!(read.links[0].view.is_some());

    cluster
        .admin("n1")
        .set_state(planting(read.clone()))
        .await
        .unwrap();
    assert_eq!(state(&cluster, "n1").await, read);

    resume(&cluster, "n1").await;
    let message = cluster.receive("n2", 1).await.remove(0);
    assert_eq!((message.id, &*message.payload), (7, &b"planted"[..]));
    let evicted = wait_for("EXT is evicted", async || {
        list(&cluster, "n1", QueueKind::DeadLetters)
            .await
            .batches
            .pop()
    });
    assert_eq!(evicted.await.first.unwrap().payload, "a ghost in EXT");
}

#[tokio::test]
async fn frames_for_no_member_or_with_a_bad_checksum_are_discarded_and_counted() {
    let cluster = TestCluster::start("chain:3").await;
    let damaged = Frame {
        destination: "n1".to_owned(),
        colour: 1,
        body: "not a batch of messages".into(),
        ..Frame::default()
    };
    let holding = |neighbour, in_frame| LinkState {
        in_frame,
        ..link(neighbour)
    };
    let links = vec![
        holding("n0", frame("", "for nobody")),
        holding("n2", Some(damaged)),
    ];
    let planted = planting(ProtocolState {
        links,
        ..ProtocolState::default()
    });
    cluster.admin("n1").set_state(planted).await.unwrap();
    let has_both = |status: &NodeStatus| status.counters.unwrap().ghosts_discarded == 2;
    let status = cluster
        .wait_for_status("n1", "both are discarded", has_both)
        .await;
    assert_eq!(status.counters.unwrap().messages_delivered, 0);
}
