use snaptree_sim::measure::measure;
use snaptree_sim::{CrashPoint, Settings, Tally, Topology, explain, run, run_many, trace};
use std::sync::Arc;

pub fn passing(settings: &Settings, first_seed: u64, runs: u64, threads: usize) -> Tally {
    run_many(settings, first_seed, runs, threads, || ())
        .unwrap_or_else(|seed| panic!("{:#?}", explain(settings, seed)))
}

#[test]
fn thousands_of_runs_pass_and_meet_every_rule_and_case() {
    let tally = passing(&Settings::default(), 0, 5000, 2);
    for (rule, times) in tally.firings() {
        assert!(times > 0, "{rule} never fired");
    }
    for (case, times) in tally.cases() {
        assert!(times > 0, "there were no {}", case.meaning());
    }
    let cases = [
        tally.delivered_in_order,
        tally.ghosts_delivered,
        tally.ghosts_dropped,
        tally.late_packets,
        tally.crashes,
        tally.floods,
        tally.isolations_at_a_limit,
    ];
    assert!(!cases.contains(&0), "{tally:?}");
    assert!(
        tally.isolations > 5 * tally.isolations_at_a_limit,
        "{tally:?}"
    );
}

/// A corrupted size limit lies unnoticed until the first frame, and then ends the connection.
#[test]
fn a_link_that_drops_while_it_crawls_is_truly_called_down() {
    passing(&Settings::default(), 74_393, 1, 1);
}

#[test]
fn a_seed_decides_everything() {
    let settings = Settings::default();
    assert_eq!(passing(&settings, 7, 40, 1), passing(&settings, 7, 40, 3));
    assert_eq!(trace(&settings, 7), trace(&settings, 7));
    assert_ne!(trace(&settings, 7), trace(&settings, 8));
}

#[test]
fn a_crash_before_or_after_any_commit_is_only_a_pause() {
    let mut settings = Settings {
        tree: Some(Arc::new(Topology::chain(3))),
        ..Settings::default()
    };
    let mut crash_points = 0;
    for seed in 0..60 {
        settings.crash_point = None;
        for commit in 0..run(&settings, seed).unwrap().storm_commits {
            for is_written in [false, true] {
                settings.crash_point = Some(CrashPoint { commit, is_written });
                assert!(passing(&settings, seed, 1, 1).crashes > 0);
                crash_points += 1;
            }
        }
    }
    assert!(crash_points > 3000, "{crash_points}");
}

#[test]
fn trees_of_one_node_and_of_hundreds_pass() {
    for (size, runs) in [(1, 50), (70, 4), (200, 4)] {
        let settings = Settings {
            tree: Some(Arc::new(Topology::grown(size, |node| node / 3))),
            ..Settings::default()
        };
        assert_eq!(passing(&settings, 0, runs, 1).runs, runs);
    }
}

#[test]
fn a_longer_deadlock_takes_more_to_break() {
    let [short, long] = [2, 8].map(|size| measure(Arc::new(Topology::chain(size)), 0, 3).unwrap());
    assert_eq!((long.nodes, long.depth, long.diameter), (8, 7, 7));
    assert!(long.routing.rounds > short.routing.rounds);
    let recovery = long.recovery.unwrap();
    assert!(recovery.rounds_to_last_delivery.mean > recovery.rounds_to_first_delivery.mean);
    assert!(recovery.ghosts_delivered.mean > 0.0);
    let [short, long] = [short.deadlock.unwrap(), long.deadlock.unwrap()];
    assert_eq!((short.buffers, long.buffers), (4, 28));
    // Search, Validate, Confirm and Escort each visit nearly every buffer.
    assert!(long.token_steps > 4 * 27 && long.rounds_to_break > short.rounds_to_break);
}

#[test]
fn a_confirmation_to_its_own_node_does_not_grow_a_full_inbox() {
    for seed in [91_014, 138_070, 200_830] {
        passing(&Settings::default(), seed, 1, 1);
    }
}
