use snaptree_protocol::Rule;
use snaptree_sim::check::{Case, Reads, Report, Starts, check};

pub fn case(name: &str) -> Case {
    Case::named(name).expect("the case exists")
}

pub fn corrupted(seeds: u64) -> Case {
    Case {
        starts: Starts::Corrupted { seeds },
        ..case("two-corrupted")
    }
}

pub fn clean(case: &Case) -> Report {
    let report = check(case, 2_000_000, |_| ());
    assert!(
        report.is_complete && report.counterexample.is_none(),
        "{report:#?}"
    );
    report
}

#[test]
fn two_nodes_with_stale_views_are_sound() {
    let report = clean(&case("two-stale"));
    assert_eq!(report.starts, 81);
    assert!(!report.rules_never_fired.contains(&Rule::DrainExt.name()));
}

#[test]
fn two_nodes_are_sound_from_corrupted_starts() {
    assert!(
        !clean(&corrupted(20))
            .rules_never_fired
            .contains(&Rule::Evict.name())
    );
}

#[test]
fn slower_reads_reach_more_states() {
    let states = [Reads::Atomic, Reads::Stale, Reads::Delayed].map(|reads| {
        let case = Case {
            reads,
            has_requests: false,
            ..case("two-stale")
        };
        clean(&case).states
    });
    assert!(states.is_sorted_by(|a, b| a < b), "{states:?}");
}

#[test]
fn a_frame_circles_on_wrong_routes_only_while_their_repair_is_neglected() {
    let starts = Starts::Fillings {
        frames: 1,
        wrong_routes: true,
    };
    assert!(
        clean(&Case {
            starts,
            ..case("three-stale")
        })
        .unfair_cycles
            > 0
    );
}

#[test]
fn a_search_that_stops_at_its_limit_says_so() {
    let report = check(&case("three-jam"), 5000, |_| ());
    assert!(!report.is_complete && report.counterexample.is_none());
    assert!(report.depth > 0 && (5000..5100).contains(&report.states));
}
