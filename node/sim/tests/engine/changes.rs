//! Trees that change, and meshes.

use crate::checker::{case, clean};
use crate::flaws::checker_finds;
use crate::runs::passing;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_sim::{Breach, Settings, Topology, measure, run};
use std::sync::Arc;

fn on(tree: Topology) -> Settings {
    Settings {
        tree: Some(Arc::new(tree)),
        ..Settings::default()
    }
}

/// The search starts at a seed that is known to be near a failure, to save time.
fn finds(flaws: &[(Flaw, Breach, u64)]) {
    let settings = on(Topology::changing(true));
    for &(flaw, breach, first) in flaws {
        let fails = |&seed: &u64| run(&settings, seed).is_err_and(|it| it.breach == breach);
        let seed = flaw::with(flaw, || (first..first + 10_000).find(fails));
        let seed = seed.unwrap_or_else(|| panic!("{flaw:?} goes unnoticed"));
        passing(&settings, seed, 1, 1);
    }
}

#[test]
fn runs_with_changes_pass_and_meet_every_case() {
    passing(&on(Topology::changing(false)), 0, 500, 2);
    let tally = passing(&on(Topology::changing(true)), 0, 2000, 2);
    for (case, times) in tally.cases().filter(|(case, _)| case.needs_changes()) {
        assert!(times > 0, "there were no {}", case.meaning());
    }
    assert!(
        tally.delivered_in_order > 0 && tally.crashes > 0,
        "{tally:?}"
    );
}

#[test]
fn a_given_mesh_passes() {
    passing(
        &on(Topology::chain(7).changing_from(&[(0, 6), (2, 5)]).unwrap()),
        0,
        50,
        2,
    );
}

#[test]
fn paths_need_their_check_and_spare_links_must_stand_by() {
    finds(&[
        (Flaw::PathMayHoldSelf, Breach::Livelock, 0),
        (Flaw::NoStandingBy, Breach::Livelock, 0),
    ]);
}

#[test]
fn each_shortcut_in_settling_a_link_repeats_a_message() {
    finds(&[
        (Flaw::FrameIsWithdrawn, Breach::Duplicated, 0),
        (Flaw::HuskIsBlank, Breach::Duplicated, 0),
        (Flaw::AnswerNeedsNoNonce, Breach::Duplicated, 0),
        (Flaw::ConnectionKeepsNonce, Breach::Duplicated, 0),
        (Flaw::AnswerSparesDial, Breach::Duplicated, 0),
        (Flaw::ConnectedEndReads, Breach::Duplicated, 0),
    ]);
}

#[test]
fn without_each_part_of_reading_a_link_never_settles() {
    use Flaw::*;
    finds(
        &[
            NoReads,
            NoAskingInReturn,
            NonceIsNotSpent,
            ReadsNeedBuffers,
            NoForgetting,
        ]
        .map(|it| (it, Breach::Deadlock, 0)),
    );
}

#[test]
fn each_safeguard_of_the_roster_is_missed() {
    finds(&[
        (Flaw::RemovedIsStranger, Breach::Lost, 0),
        (Flaw::BodyWithoutEntry, Breach::Lost, 300),
        (Flaw::EntriesAreNotStored, Breach::Lost, 0),
        (Flaw::NoRosterDigest, Breach::WrongRoster, 0),
        (Flaw::PassedCounterLinks, Breach::WrongRoutes, 0),
        (Flaw::JumpIsNoRemoval, Breach::Duplicated, 300),
    ]);
}

#[test]
fn each_safeguard_of_a_removal_is_missed() {
    finds(&[
        (Flaw::DoubtIsResent, Breach::Duplicated, 0),
        (Flaw::EvictionIsNeverInDoubt, Breach::Evicted, 1100),
        (Flaw::NoWaves, Breach::Stranded, 0),
        (Flaw::LeavesWithFrames, Breach::Deadlock, 0),
        (Flaw::LeaverIsSentTo, Breach::Stranded, 5700),
    ]);
}

#[test]
fn settling_a_link_on_three_nodes_is_sound_and_needs_its_safeguards() {
    let case = case("three-settling");
    clean(&case);
    for flaw in [
        Flaw::HuskIsBlank,
        Flaw::NonceIsNotSpent,
        Flaw::AnswerSparesDial,
    ] {
        checker_finds(flaw, &case, Breach::Duplicated);
    }
    checker_finds(Flaw::NoAskingInReturn, &case, Breach::Deadlock);
}

#[test]
fn what_a_join_costs_a_link_does_not_grow_with_the_roster() {
    let [small, large] = [100, 1000].map(|size| {
        let join = measure::join(Arc::new(Topology::grown(size + 1, |node| (node - 1) / 4)));
        join.unwrap().bytes_per_link.max
    });
    assert!(
        0 < small && large < 1000 && large < small + 20,
        "{small}, {large}"
    );
}
