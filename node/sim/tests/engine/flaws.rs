//! Checks that can fail: each safeguard is switched off in turn, and something must notice.

use crate::checker::{case, corrupted};
use crate::scenarios::{play, read};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_sim::check::{Case, Trace, check};
use snaptree_sim::{Breach, Settings, explain, run};

/// The first seed whose run has `breach`.
fn simulator_finds(flaw: Flaw, breach: Breach) -> u64 {
    let fails = |&seed: &u64| run(&Settings::default(), seed).is_err_and(|it| it.breach == breach);
    flaw::with(flaw, || (0..5000).find(fails)).expect("a run fails")
}

pub fn checker_finds(flaw: Flaw, case: &Case, breach: Breach) -> Trace {
    let report = flaw::with(flaw, || check(case, 2_000_000, |_| ()));
    let trace = report.counterexample.expect("the search fails");
    assert_eq!(trace.failure.breach, breach, "{trace:#?}");
    trace
}

fn scenario_finds(flaw: Flaw, name: &str, breach: Breach) {
    let text = read(&format!("safeguards/{name}"));
    assert_eq!(play(&text), Ok(()));
    // Expectations would stop it before the harm is done.
    let lines: Vec<&str> = text
        .lines()
        .filter(|it| !it.starts_with("expect"))
        .collect();
    let failure = flaw::with(flaw, || play(&lines.join("\n"))).expect_err("the scenario fails");
    assert_eq!(failure.0.breach, breach, "{failure:?}");
}

#[test]
fn without_the_token_buffers_deadlock() {
    simulator_finds(Flaw::NoToken, Breach::Deadlock);
    checker_finds(Flaw::NoToken, &case("two-stale"), Breach::Deadlock);
}

#[test]
fn without_fresh_colours_a_message_is_lost() {
    simulator_finds(Flaw::AdjacentColours, Breach::Lost);
    checker_finds(Flaw::AdjacentColours, &case("two-stale"), Breach::Lost);
}

#[test]
fn without_the_husk_a_message_comes_twice() {
    simulator_finds(Flaw::NoHusk, Breach::Duplicated);
    checker_finds(Flaw::NoHusk, &case("two-stale"), Breach::Duplicated);
}

#[test]
fn without_the_end_check_a_forged_search_rests_for_ever() {
    simulator_finds(Flaw::NoEndCheck, Breach::Deadlock);
}

#[test]
fn without_the_nonce_rules_never_come_to_rest() {
    scenario_finds(Flaw::NoNonce, "nonce", Breach::Restless);
}

#[test]
fn without_the_seal_a_valid_message_is_evicted() {
    scenario_finds(Flaw::NoSeal, "seal", Breach::Evicted);
}

#[test]
fn without_the_offer_id_an_offer_and_its_answer_echo_for_ever() {
    let trace = checker_finds(Flaw::NoOfferId, &corrupted(100), Breach::Livelock);
    assert!(trace.cycle.iter().any(|step| step.starts_with("search")));
}

#[test]
fn without_giving_up_a_forged_holder_blocks_ext() {
    scenario_finds(Flaw::NoGiveUp, "give-up", Breach::Deadlock);
}

#[test]
fn an_escort_that_leaves_a_dead_link_loses_its_frame() {
    simulator_finds(Flaw::EscortLeavesDownLink, Breach::Evicted);
    scenario_finds(
        Flaw::EscortLeavesDownLink,
        "escort-waits-for-its-link",
        Breach::Evicted,
    );
}

#[test]
fn each_shortcut_through_parking_breaks_the_order() {
    simulator_finds(Flaw::ForwardPassesParking, Breach::Reordered);
    scenario_finds(
        Flaw::EscortPassesParking,
        "escort-through-parking",
        Breach::Reordered,
    );
    scenario_finds(
        Flaw::EscortAlwaysExchanges,
        "escort-off-course",
        Breach::Reordered,
    );
}

#[test]
fn each_shortcut_of_a_driver_duplicates_a_message() {
    simulator_finds(Flaw::UnknownViewIsEmpty, Breach::Duplicated);
    simulator_finds(Flaw::LateDataBelieved, Breach::Duplicated);
    simulator_finds(Flaw::RevealBeforeCommit, Breach::Duplicated);
}

#[test]
fn showing_what_is_not_stored_loses_or_repeats_a_message() {
    simulator_finds(Flaw::AnswerBeforeCommit, Breach::Lost);
    simulator_finds(Flaw::OfferBeforeCommit, Breach::Duplicated);
    simulator_finds(Flaw::StartIsTrusted, Breach::Duplicated);
}

#[test]
fn without_reading_ahead_what_is_on_disk_stays_there() {
    simulator_finds(Flaw::NoReadAhead, Breach::Deadlock);
}

#[test]
fn without_turns_a_waiting_sender_starves() {
    simulator_finds(Flaw::NewestSenderFirst, Breach::Starved);
}

#[test]
fn a_frame_need_not_wait_for_what_other_links_have_parked() {
    scenario_finds(
        Flaw::ParkingHoldsEveryIn,
        "parked-by-another-link",
        Breach::Unexpected,
    );
}

/// This seed has two such frames, each behind a stop that waits for the other.
#[test]
fn a_frame_that_turns_back_and_waits_for_parking_closes_a_cycle_without_a_token() {
    let play = || run(&Settings::default(), 48_859).map_err(|failure| failure.breach);
    assert_eq!(
        flaw::with(Flaw::TurnBackWaitsForParking, play),
        Err(Breach::Deadlock)
    );
    assert!(play().is_ok());
}

#[test]
fn garbage_that_is_joined_hides_valid_messages() {
    simulator_finds(Flaw::GarbageIsJoined, Breach::Lost);
}

#[test]
fn a_bundle_needs_an_invitation_and_must_then_be_taken() {
    simulator_finds(Flaw::BundleNeedsNoRoom, Breach::Overfull);
    simulator_finds(Flaw::BundleCanBeRefused, Breach::Deadlock);
}

#[test]
fn a_bundle_that_meets_an_old_node_loses_its_other_parts() {
    simulator_finds(Flaw::BundleMeetsOldNode, Breach::Evicted);
}

#[test]
fn a_slow_link_holds_up_others_unless_frames_step_aside_and_are_pushed_back() {
    simulator_finds(Flaw::NoSteppingAside, Breach::NotIsolated);
    simulator_finds(Flaw::NoPushBack, Breach::NotIsolated);
}

/// The seed starves a source without it, but takes a minute to show that.
#[test]
fn a_frame_that_cannot_be_parked_still_heeds_a_backlog() {
    let text = read("safeguards/pushed-back-without-parking");
    let failure = flaw::with(Flaw::ForwardIgnoresPushBack, || play(&text)).unwrap_err();
    assert_eq!(failure.1, "expect idle b.out(c)");
    run(&Settings::default(), 877_955).unwrap();
}

#[test]
fn stops_that_go_both_ways_or_end_in_silence_last_for_ever() {
    simulator_finds(Flaw::PushBackGoesBothWays, Breach::Deadlock);
    simulator_finds(Flaw::StopEndsInSilence, Breach::Deadlock);
}

#[test]
fn without_shares_an_unread_channel_stops_the_others() {
    simulator_finds(Flaw::ChannelsShareFate, Breach::NotIsolated);
}

#[test]
fn an_urgent_message_that_waits_in_line_is_noticed() {
    simulator_finds(Flaw::UrgentWaits, Breach::Reordered);
}

#[test]
fn pieces_of_another_frame_destroy_a_message() {
    simulator_finds(Flaw::PiecesIgnoreColour, Breach::Lost);
}

#[test]
fn lower_limits_that_apply_to_a_backlog_destroy_it() {
    simulator_finds(Flaw::LimitsApplyToWhatExists, Breach::Evicted);
}

#[test]
fn a_key_without_its_destination_drops_a_message() {
    simulator_finds(Flaw::KeysIgnoreScope, Breach::Lost);
}

#[test]
fn a_commit_in_doubt_that_is_called_refused_arrives_twice() {
    simulator_finds(Flaw::DoubtIsRefusal, Breach::Duplicated);
}

#[test]
fn a_full_disk_that_is_kept_quiet_stops_other_pairs() {
    simulator_finds(Flaw::StallIsSilent, Breach::NotIsolated);
}

#[test]
fn a_sender_to_its_own_node_that_is_not_woken_hangs() {
    simulator_finds(Flaw::RoomGoesUnnoticed, Breach::Deadlock);
}

#[test]
fn a_lineage_that_is_not_repeated_bars_a_link_for_good() {
    simulator_finds(Flaw::LineageIsSentOnce, Breach::Deadlock);
}

#[test]
fn a_heartbeat_that_waits_for_the_disk_is_missed() {
    simulator_finds(Flaw::HeartbeatWaitsForDisk, Breach::Silent);
}

#[test]
fn unpaced_giving_up_chases_its_own_token() {
    scenario_finds(Flaw::GiveUpIsUnpaced, "give-up-is-paced", Breach::Livelock);
}

#[test]
fn an_escort_that_passes_full_parking_breaks_the_order() {
    scenario_finds(
        Flaw::EscortPassesFullParking,
        "escort-through-full-parking",
        Breach::Reordered,
    );
}

#[test]
fn a_failing_run_is_cut_down_to_a_few_steps() {
    let seed = simulator_finds(Flaw::NoHusk, Breach::Duplicated);
    let found = flaw::with(Flaw::NoHusk, || explain(&Settings::default(), seed)).unwrap();
    assert_eq!(found.failure.breach, Breach::Duplicated);
    assert!(
        found.actions_after < found.actions_before && found.steps.len() < 30,
        "{found:#?}"
    );
    assert!(
        found
            .steps
            .iter()
            .filter(|it| it.starts_with("deliver"))
            .count()
            >= 2
    );
    assert!(explain(&Settings::default(), seed).is_none());
}

/// One seed in eight has applications that ask for more.
fn demanding_run_finds(flaw: Flaw, breach: Breach) {
    let fails = |seed: &u64| run(&Settings::default(), *seed).is_err_and(|it| it.breach == breach);
    let found = flaw::with(flaw, || (6..80_000).step_by(8).find(fails));
    assert!(found.is_some(), "{flaw:?} goes unnoticed");
}

#[test]
fn a_producer_must_be_stored_with_its_messages_and_leave_no_gap() {
    demanding_run_finds(Flaw::ProducersAreNotStored, Breach::Lost);
    demanding_run_finds(Flaw::SequenceOutlivesFailure, Breach::Lost);
    demanding_run_finds(Flaw::GapIsTaken, Breach::Lost);
}

#[test]
fn expiry_confirmations_timeouts_and_the_limit_on_deliveries_are_missed() {
    demanding_run_finds(Flaw::ExpiredIsOffered, Breach::Unexpected);
    demanding_run_finds(Flaw::ConfirmationNeedsRoom, Breach::Lost);
    demanding_run_finds(Flaw::NoOverdraft, Breach::Deadlock);
    demanding_run_finds(Flaw::NoAckTimeout, Breach::Deadlock);
    demanding_run_finds(Flaw::NoDeliveryLimit, Breach::Duplicated);
}
