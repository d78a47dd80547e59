//! Planted deadlocks, and the token that breaks them.

use super::*;

#[tokio::test]
async fn the_token_breaks_a_full_cycle_and_a_sub_cycle_through_ext() {
    // Both directions, since names decide which token wins a search.
    let cases = [
        (Shape::FullCycle, &["n0", "n1"][..], [1, 0], 4),
        (Shape::FullCycle, &["n2", "n1"], [1, 0], 4),
        (Shape::SubCycle, &["n0", "n1", "n2"], [0, 1], 7),
        (Shape::SubCycle, &["n2", "n1", "n0"], [0, 1], 7),
    ];
    for (shape, path, [full_cycles, sub_cycles], frames) in cases {
        let cluster = TestCluster::start("chain:3").await;
        let traffic = cluster.traffic();
        let planted = Deadlock::plant(&cluster.nodes, shape, path, traffic.ledger()).await;
        let broken = planted.unwrap().broken(PATIENCE).await.unwrap().unwrap();
        assert_eq!(assert_exactly_once(traffic).await.delivered, frames);
        assert_eq!(
            cluster.firings("break_full_cycle").await,
            full_cycles,
            "{broken:?}"
        );
        assert_eq!(
            cluster.firings("break_sub_cycle").await,
            sub_cycles,
            "{broken:?}"
        );
        assert_eq!(cluster.firings("drain_ext").await, 1);
        assert_eq!(cluster.firings("evict").await, 0);
    }
}

#[tokio::test]
async fn a_deadlock_can_be_stepped_through_and_no_frame_moves_before_ext_takes_one() {
    let cluster = TestCluster::start("chain:2").await;
    let (traffic, path) = (cluster.traffic(), ["n0", "n1"]);
    for node in path {
        pause(&cluster, node).await;
    }
    Deadlock::plant(&cluster.nodes, Shape::FullCycle, &path, traffic.ledger())
        .await
        .unwrap();
    let mut turns = path.into_iter().cycle();
    let breaker = wait_for("the cycle is broken", async || {
        let node = turns.next()?;
        let step = cluster.admin(node).step(StepRequest {}).await;
        let rule = step.unwrap().into_inner().event?.rule;
        assert!(
            !["copy", "turn_back", "forward", "deliver"].contains(&&*rule),
            "{rule}"
        );
        (rule == "break_full_cycle").then_some(node)
    })
    .await;
    assert!(state(&cluster, breaker).await.ext.is_some());
    for node in path {
        resume(&cluster, node).await;
    }
    assert_eq!(assert_exactly_once(traffic).await.delivered, 4);
}

#[tokio::test]
async fn planting_a_deadlock_spares_a_frame_that_is_in_its_way() {
    let cluster = TestCluster::start("chain:2").await;
    pause(&cluster, "n1").await;
    cluster.send("n0", "n1", "in the way").await;
    wait_until("it is in OUT", async || {
        state(&cluster, "n0").await.links[0].out_frame.is_some()
    })
    .await;
    let refused = cluster.run(&["fault", "deadlock"]).await;
    refused.assert_fails(1, "in use");
    assert!(!cluster.status("n0").await.paused);
    resume(&cluster, "n1").await;
    assert_eq!(cluster.receive("n1", 1).await[0].payload, "in the way");
}
