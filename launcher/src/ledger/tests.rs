use super::*;
use crate::exit::Verdict;
use snaptree_proto::v1::Message;

/// Messages from a to b that the source has accepted.
fn sent(ledger: &Ledger, count: usize) -> Vec<Message> {
    let flow = ledger.flow("a", "b");
    let (sequences, payloads) = flow.issue(count, 10_000);
    flow.accepted(sequences);
    payloads.into_iter().map(arrival).collect()
}

fn arrival(payload: Bytes) -> Message {
    Message {
        source: "a".to_owned(),
        payload,
        ..Message::default()
    }
}

#[test]
fn each_message_once_passes_and_ghosts_do_not_count_against_it() {
    let ledger = Ledger::new();
    ledger.record("b", &sent(&ledger, 200));
    ledger.record("c", &[arrival("ghost 7".into())]);
    let expected = Tally {
        sent: 200,
        delivered: 200,
        ghosts: 1,
        ..Tally::default()
    };
    assert_eq!(ledger.tally(), expected);
    assert_eq!(expected.verdict(), Verdict::Passed);
}

#[test]
fn one_loss_fails() {
    let ledger = Ledger::new();
    ledger.record("b", &sent(&ledger, 200)[1..]);
    assert_eq!(ledger.tally().lost, 1);
    assert_eq!(ledger.missing(), [("a".into(), "b".into(), 1)]);
    assert_eq!(ledger.tally().verdict(), Verdict::Failed);
}

#[test]
fn one_duplicate_fails_and_does_not_make_up_for_a_loss() {
    let ledger = Ledger::new();
    let messages = sent(&ledger, 200);
    ledger.record("b", &messages[..199]);
    ledger.record("b", &messages[..1]);
    assert_eq!((ledger.tally().lost, ledger.tally().duplicated), (1, 1));
    ledger.record("b", &messages[199..]);
    assert_eq!((ledger.tally().lost, ledger.tally().duplicated), (0, 1));
    assert_eq!(ledger.tally().verdict(), Verdict::Failed);
}

#[test]
fn a_copy_at_the_wrong_node_fails() {
    let ledger = Ledger::new();
    let messages = sent(&ledger, 1);
    ledger.record("b", &messages);
    ledger.record("c", &messages);
    assert_eq!(ledger.tally().misdelivered, 1);
    assert_eq!(ledger.tally().verdict(), Verdict::Failed);
}

#[test]
fn any_change_to_a_message_fails() {
    let ledger = Ledger::new();
    let original = sent(&ledger, 1).remove(0);
    let flipped = |index: usize| {
        let mut bytes = original.payload.to_vec();
        bytes[index] ^= 1;
        arrival(bytes.into())
    };
    let mut changed: Vec<_> = (0..30).chain([5_000, 9_999]).map(flipped).collect();
    changed.push(arrival(original.payload.slice(..9_999)));
    changed.push(arrival(Bytes::new()));
    changed.push(Message {
        source: "c".to_owned(),
        ..original.clone()
    });
    ledger.record("b", &changed);
    ledger.record("b", &[original]);
    let tally = ledger.tally();
    assert_eq!((tally.altered, tally.delivered), (35, 1));
    assert_eq!(tally.verdict(), Verdict::Failed);
}

#[test]
fn a_flagged_repeat_is_excused_only_if_its_acknowledgement_may_be_lost() {
    let ledger = Ledger::new();
    let mut messages = sent(&ledger, 1);
    ledger.record("b", &messages);
    messages[0].redelivered = true;
    ledger.record("b", &messages);
    assert_eq!(ledger.tally().redelivered, 1);
    assert_eq!(ledger.tally().verdict(), Verdict::Passed);
    ledger.enter("b", &[(&messages[0]).into()], |_| false);
    assert_eq!(ledger.tally().duplicated, 1);
}

/// Has the first of two messages arrive last, with `meanwhile` between their sending and arrival.
fn overtake(ledger: &Ledger, meanwhile: impl FnOnce(&mut Message)) -> (u64, Verdict) {
    let flow = ledger.flow("a", "b");
    let [mut first, second] = [(); 2].map(|()| arrival(flow.issue_one(0).1));
    meanwhile(&mut first);
    ledger.record("b", &[second, first]);
    (ledger.tally().out_of_order, ledger.tally().verdict())
}

#[test]
fn one_overtaken_message_fails_unless_something_excuses_it() {
    assert_eq!(overtake(&Ledger::new(), |_| ()), (1, Verdict::Failed));
    let ledger = Ledger::new();
    let offered_again = overtake(&ledger, |first| first.redelivered = true);
    let misrouted = overtake(&ledger, |_| ledger.routes_may_be_wrong());
    let made_meanwhile = overtake(&ledger, |_| ledger.routes_are_right());
    assert_eq!(
        [offered_again, misrouted, made_meanwhile],
        [1, 2, 3].map(|count| (count, Verdict::Passed))
    );
    assert_eq!(overtake(&ledger, |_| ()), (4, Verdict::Failed));
}

#[test]
fn an_arrival_may_come_before_its_acceptance() {
    let ledger = Ledger::new();
    let flow = ledger.flow("a", "b");
    let (sequences, mut payloads) = flow.issue(1, 0);
    ledger.record("b", &[arrival(payloads.remove(0))]);
    flow.accepted(sequences);
    assert_eq!((ledger.tally().sent, ledger.tally().lost), (1, 0));
}

#[test]
fn only_messages_made_after_a_fault_has_finished_are_judged() {
    let ledger = Ledger::new();
    let before = sent(&ledger, 3);
    ledger.record("b", &before[..1]);
    let fault = ledger.fault();
    let during = sent(&ledger, 4);
    drop(fault);
    ledger.record("b", &before[..1]);
    ledger.record("c", &during[..1]);
    let tally = ledger.tally();
    assert_eq!((tally.sent, tally.exposed), (1, 6));
    assert_eq!(tally.exposed_arrivals, 2);
    assert_eq!(tally.verdict(), Verdict::Passed);

    sent(&ledger, 1);
    assert_eq!(ledger.tally().verdict(), Verdict::Failed);
}

#[test]
fn text_is_followed_like_any_payload() {
    let ledger = Ledger::new();
    let (_, payload) = ledger.flow("a", "b").issue_text(b"hello");
    assert_eq!(&payload[MIN_PAYLOAD_BYTES..], b"hello");
    let changed = [&payload[..MIN_PAYLOAD_BYTES], b"jello"].concat();
    ledger.record("b", &[arrival(changed.into()), arrival(payload)]);
    assert_eq!((ledger.tally().altered, ledger.tally().delivered), (1, 1));
}
