//! `snaptree sim` and `snaptree check`. The engine's own tests are in `node/sim/tests`.

use crate::support::{Finished, command, finish, run};

async fn scenario(text: &str) -> Finished {
    let mut sim = command(&["sim", "--scenario", "/dev/stdin"]);
    finish(&mut sim, text.as_bytes()).await
}

#[tokio::test]
async fn runs_are_counted_and_repeat_from_their_seed() {
    let arguments = ["sim", "--runs", "50", "--seed", "3", "--json"];
    let (first, second) = (run(&arguments).await.json(), run(&arguments).await.json());
    assert_eq!(first["tally"], second["tally"]);
    assert_eq!(first["tally"]["runs"], 50);
    assert!(first["tally"]["rules"]["deliver"].as_u64() > Some(0));
    let text = run(&[
        "sim", "--runs", "5", "--tree", "star:5", "--start", "forged",
    ])
    .await;
    assert!(text.success().contains("5 runs passed"));
    let trace = run(&["sim", "--trace", "--tree", "chain:2", "--start", "jam"]).await;
    assert!(trace.success().contains("n1.in(n0) = "));
}

#[tokio::test]
async fn bad_flags_are_refused_with_their_cause() {
    for (arguments, cause) in [
        (&["sim", "--start", "dirty"][..], "near-legal"),
        (&["sim", "--runs", "0"], "would check nothing"),
        (&["sim", "--tree", "chain:0"], "N must be"),
        (
            &["sim", "--scenario", "missing.scenario"],
            "missing.scenario",
        ),
        (&["check", "four"], "two-stale"),
    ] {
        run(arguments).await.assert_fails(2, cause);
    }
}

#[tokio::test]
async fn a_scenario_passes_fails_or_is_refused_at_its_line() {
    let ring = include_str!("../../node/sim/scenarios/overview/full-cycle.scenario");
    let story = scenario(ring).await.success();
    assert!(story.contains("passed: 4 valid messages"), "{story}");
    let failed = scenario("chain a b\nsend a m>b\nexpect delivered m\n").await;
    assert_eq!(failed.code, Some(1));
    assert!(failed.stdout.contains("FAILED at line 3: m is stuck at a"));
    scenario("chain a b\n\nsend a m>c\n")
        .await
        .assert_fails(2, "line 3");
}

#[tokio::test]
async fn recovery_and_routing_are_measured() {
    let report = run(&["sim", "--measure", "--tree", "binary:7", "--json"])
        .await
        .json();
    let tree = &report["trees"][0];
    assert_eq!((&tree["nodes"], &tree["depth"]), (&7.into(), &2.into()));
    assert!(tree["routing"]["adverts_per_node"]["mean"].as_f64() > Some(1.0));
    assert!(tree["recovery"]["ghosts_delivered"]["max"].as_u64() > Some(0));
    assert_eq!(tree["deadlock"]["buffers"], 16);
}

#[tokio::test]
async fn a_search_says_whether_it_finished() {
    let report = run(&["check", "two-stale", "--json"]).await.json();
    assert_eq!(report["cases"][0]["is_complete"], true);
    let stopped = run(&["check", "two-stale", "--max-states", "500"]).await;
    assert_eq!(stopped.code, Some(1));
    assert!(stopped.stdout.contains("STOPPED at the limit"));
}

#[tokio::test]
async fn the_built_in_scenarios_are_listed_and_run_by_name() {
    let listed = run(&["sim", "--scenarios", "--json"]).await.json();
    let listed = listed["scenarios"].as_array().unwrap();
    let names = std::collections::BTreeSet::from_iter(listed.iter().map(|it| it["name"].as_str()));
    assert!(names.len() == listed.len() && names.contains(&Some("sub-cycle")));
    assert!(listed.iter().all(|it| it["about"] != ""));
    for name in ["full-cycle", "full-cycle.scenario"] {
        let story = run(&["sim", "--scenario", name]).await.success();
        assert!(story.contains("passed: 4 valid messages"), "{story}");
    }
}
