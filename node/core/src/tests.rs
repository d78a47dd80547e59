//! What the simulator's runs do not reach: damaged stores, time that really passes, and the order
//! of effects.

use crate::batch::Header;
use crate::*;
use snaptree_protocol::link::{Session, Update};
use snaptree_protocol::{Advert, Frame, Identity, NodeId, NodeSet, View};
use std::sync::Arc;
use std::time::Duration;

const LIMITS: Limits = Limits {
    max_payload: 100,
    max_frame_bytes: 100,
    outbox_bytes: 1000,
    inbox_bytes: 1000,
    parking_bytes: 0,
    dead_letter_bytes: 1000,
    cache_bytes: 0,
    idempotency_keys: 10,
};

pub const SETTINGS: Settings = Settings {
    limits: LIMITS,
    has_store: true,
    heartbeat_ms: 1000,
};

/// Node `a`, the parent of `b`, past its first commit.
fn started(records: &[(Key, Record)]) -> Core {
    let identity = Identity {
        id: NodeId(0),
        member_count: 2,
        neighbours: vec![NodeId(1)],
        max_body_bytes: MAX_BODY_BYTES,
    };
    let members = Members::new(["a", "b"].map(String::from).into(), identity, None);
    let mut recovery = Recovery::new(&SETTINGS, Arc::new(members));
    for (key, record) in records {
        recovery.visit(*key, Some(record.clone()));
    }
    let mut core = recovery.finish([1, 2]);
    turn(&mut core);
    core.committed(Ok(()));
    core
}

fn turn(core: &mut Core) -> Vec<Effect> {
    core.turn(&mut || 7, |_| ());
    std::iter::from_fn(|| core.poll_effect()).collect()
}

fn connect(core: &mut Core) -> Opened {
    let remote = Remote {
        process_id: 1,
        address: String::new(),
        heartbeat_ms: 600_000,
        max_body_bytes: MAX_BODY_BYTES,
        is_current: true,
        knows_changes: false,
        kept: None,
        introduction: core.introduction("b"),
    };
    core.admit("b", remote, None).unwrap()
}

fn released_snapshot(update: Update) -> Snapshot {
    Snapshot {
        update,
        body_offset: 0,
        notice: None,
        news: None,
        lineage: None,
        is_stalled: false,
        signs: Signs::default(),
    }
}

fn orphan() -> (Key, Record) {
    let header = Header {
        destination: "b",
        source: "a",
        channel: "",
        first_id: 1,
    };
    let key = Key {
        kind: kind::BODY,
        id: 5,
    };
    (key, Record::Bytes(header.encode(&[b"one", b"two"])))
}

#[test]
fn a_frame_whose_buffer_the_store_lost_is_a_dead_letter_and_a_problem() {
    let core = started(&[orphan()]);
    let (listed, total) = core.list(QueueKind::DeadLetters, None, 9);
    assert_eq!((total, listed[0].reason), (1, Some(Reason::Orphaned)));
    let status = core.status();
    assert_eq!(status.undeliverable, 2);
    assert!(
        status.problems[0].contains("may have arrived"),
        "{status:?}"
    );
}

#[test]
fn a_read_that_fails_is_tried_again_and_a_damaged_record_is_reported() {
    let mut core = started(&[orphan()]);
    let fetches = |core: &mut Core| turn(core).iter().any(|it| matches!(it, Effect::Fetch(_)));
    core.resend(None, None);
    assert!(fetches(&mut core));
    core.fetched(Err("no answer".to_owned()));
    assert!(!fetches(&mut core) && !core.is_healthy());
    core.set_time(core.deadline());
    core.handle_timeout();
    assert!(fetches(&mut core));
    core.fetched(Ok(vec![None]));
    assert_eq!(core.status().counters.records_lost, 1);
    assert!(
        turn(&mut core)
            .iter()
            .any(|it| matches!(it, Effect::Resent(..)))
    );
}

#[test]
fn a_disk_that_hangs_is_first_called_slow_and_then_announced_as_a_stall() {
    let mut core = started(&[]);
    let opened = connect(&mut core);
    let request = Request {
        destination: b"b",
        ..Request::default()
    };
    core.send(Requests::copied(&[request]), true);
    assert!(
        turn(&mut core)
            .iter()
            .any(|it| matches!(it, Effect::Commit(_)))
    );
    for (seconds, is_slow, is_stalled) in [(1, false, false), (5, true, false), (30, true, true)] {
        core.set_time(Duration::from_secs(seconds));
        core.handle_timeout();
        let is_in_doubt = turn(&mut core).iter().any(|effect| {
            matches!(effect, Effect::Answer(_, outcomes)
                if matches!(outcomes[0].verdict, Verdict::Refused(Refusal::InDoubt(_))))
        });
        assert_eq!(
            core.problems().iter().any(|it| it.contains("slow")),
            is_slow
        );
        assert_eq!(
            core.poll_snapshot(opened).unwrap().snapshot.is_stalled,
            is_stalled
        );
        assert_eq!((core.is_healthy(), is_in_doubt), (!is_stalled, is_stalled));
    }
    core.committed(Ok(()));
    turn(&mut core);
    assert!(!core.poll_snapshot(opened).unwrap().snapshot.is_stalled);
    assert_eq!(core.list(QueueKind::Outbox, None, 1).1, 1);
}

#[test]
fn a_frame_that_an_older_node_parked_whole_keeps_each_channel_in_order() {
    let batch = |channel, first_id| {
        let header = Header {
            destination: "b",
            source: "a",
            channel,
            first_id,
        };
        header.encode(&[b""])
    };
    let parked = |id, batches: &[bytes::Bytes]| {
        let key = Key {
            kind: kind::PARKED,
            id,
        };
        (
            key,
            Record::Bytes(journal::labelled("b", &batches.concat())),
        )
    };
    let records = [
        parked(1, &[batch("x", 1), batch("y", 2)]),
        parked(2, &[batch("y", 3)]),
    ];
    let core = started(&records);
    let classes = core
        .list(QueueKind::Parking, None, 9)
        .0
        .into_iter()
        .map(|listed| {
            let mut waiting = core.queues.parking.iter().map(|it| it.1);
            waiting
                .find(|it| it.key == listed.record)
                .map(|it| (it.class, it.messages))
        });
    let of = |channel| Some((queues::Class::new(channel, false), 1));
    assert_eq!(Vec::from_iter(classes), [of(b"x"), of(b"y"), of(b"y")]);
}

#[test]
fn what_was_read_for_a_destination_is_kept_while_that_is_full() {
    let (key, record) = orphan();
    let Record::Bytes(batch) = record.clone() else {
        unreachable!()
    };
    let mut core = started(&[(
        Key {
            kind: kind::OUTBOX,
            ..key
        },
        record,
    )]);
    let (opened, mut session) = (connect(&mut core), Session::default());
    let mut hear = |core: &mut Core, is_full: bool| {
        let b = NodeSet::from_iter([NodeId(1)]);
        let advert = Advert {
            full: if is_full {
                b.clone()
            } else {
                NodeSet::default()
            },
            reachable: b,
        };
        core.observe(
            opened,
            released_snapshot(session.encode(&View::default(), &advert)),
        );
        turn(core).iter().any(|it| matches!(it, Effect::Fetch(_)))
    };
    assert!(hear(&mut core, false));
    assert!(!hear(&mut core, true));
    core.fetched(Ok(vec![Some(batch)]));
    assert!(!hear(&mut core, true));
    assert!(!hear(&mut core, false));
    assert_eq!(core.node().frames().count(), 1);
}

#[test]
fn a_consumer_hears_before_the_neighbour_does_unless_that_sends_bulk() {
    for (payload_bytes, expected) in [(1, ["offer", "reply"]), (20_000, ["reply", "offer"])] {
        let mut core = started(&[]);
        let opened = connect(&mut core);
        core.subscribe(&Subscription::default());
        let header = Header {
            destination: "a",
            source: "b",
            channel: "",
            first_id: 1,
        };
        let view = View {
            output: Some(Frame {
                destination: NodeId(0),
                colour: 3,
                body: header.encode(&[&vec![0; payload_bytes]]),
            }),
            ..View::default()
        };
        let update = Session::default().encode(&view, &Advert::default());
        core.observe(opened, released_snapshot(update));
        turn(&mut core);
        core.committed(Ok(()));
        let effects = std::iter::from_fn(|| core.poll_effect());
        let writes = effects.filter_map(|effect| match effect {
            Effect::Offer(_) => Some("offer"),
            Effect::Transmit(_) => Some("reply"),
            _ => None,
        });
        assert_eq!(Vec::from_iter(writes), expected);
    }
}
