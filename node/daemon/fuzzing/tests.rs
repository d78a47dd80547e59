//! Damages well-formed inputs at random, from fixed seeds. Bytes made from nothing would seldom
//! get past the first field.

use super::*;
use rand::{Rng, SeedableRng, rngs::StdRng};
use snaptree_core::batch::{Header, put_text};
use snaptree_core::{Members, kind};
use snaptree_proto::store::Buffers;
use snaptree_protocol::fault::{Targets, corrupt};
use snaptree_protocol::{Node, NodeId};

const SEEDS: u64 = 600;

fn batch(destination: &str) -> Bytes {
    Header {
        destination,
        source: "a",
        channel: "",
        first_id: 1,
    }
    .encode(&[b"one", b"two"])
}

fn arbitrary_node(members: &Members, rng: &mut StdRng) -> Node {
    let mut node = Node::new(members.identity().clone());
    corrupt(
        &mut node,
        Targets::ALL,
        rng,
        &mut |id: NodeId, _: &mut StdRng| batch(members.name(id)),
    );
    node
}

/// Whole inputs must be taken, some damaged ones refused, and none may panic.
fn assert_copes(decode: fn(&[u8]) -> bool, make: impl Fn(&Members, &mut StdRng) -> Vec<u8>) {
    let members = middle_node(&Records::new()).members().clone();
    let mut refused = 0;
    for seed in 0..SEEDS {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut bytes = make(&members, &mut rng);
        assert!(decode(&bytes), "seed {seed}");
        for _ in 0..4 {
            let at = rng.random_range(0..bytes.len());
            match rng.random_range(0..4) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, rng.random()),
                _ => bytes[at] ^= 1 << rng.random_range(0..8),
            }
            let outcome = std::panic::catch_unwind(|| decode(&bytes));
            refused += u64::from(!outcome.unwrap_or_else(|_| panic!("seed {seed}")));
        }
    }
    assert!(refused > SEEDS);
}

#[test]
fn damaged_snapshots() {
    assert_copes(snapshot, |members, rng| {
        let node = arbitrary_node(members, rng);
        let update = Session::default().encode(&node.snapshot(0), &node.routing.told[0]);
        Encoder {
            members,
            detail: Detail::Body,
        }
        .snapshot(&snaptree_core::Snapshot {
            news: None,
            update,
            body_offset: 0,
            notice: Some(snaptree_core::Notice {
                stops: [snaptree_core::Stop {
                    destination: NodeId(0),
                    channel: Some(7),
                    includes_urgent: true,
                }]
                .into(),
                has_room: true,
                frame_bytes: Some(100),
            }),
            lineage: Some(vec![NodeId(0)]),
            is_stalled: rng.random(),
            signs: Default::default(),
        })
        .encode_to_vec()
    });
}

#[test]
fn damaged_routine_snapshots() {
    assert_copes(snapshot, |_, rng| {
        let routine = Routine {
            has_body: true,
            heartbeat_ms: 1000,
            in_colour: Some(rng.random()),
            out_frame: Some(snaptree_proto::routine::Frame {
                destination: "c",
                colour: rng.random(),
                body: batch("c"),
            }),
            ..Routine::default()
        };
        let message = routine.encode().0;
        // Past gRPC's prefix, and the key and length of `LinkMessage.snapshot`.
        let bytes = message[snaptree_proto::framing::PREFIX_BYTES + 2..].to_vec();
        assert!(as_routine(&bytes, &middle_node(&Records::new())).is_some());
        bytes
    });
}

#[test]
fn damaged_planted_states() {
    assert_copes(planted_state, |members, rng| {
        Encoder {
            members,
            detail: Detail::Body,
        }
        .state(&arbitrary_node(members, rng))
        .encode_to_vec()
    });
}

#[test]
fn damaged_bodies() {
    assert_copes(frame_body, |_, _| [batch("b"), batch("b")].concat());
}

#[test]
fn damaged_records() {
    assert_copes(stored_records, |members, rng| {
        let node = arbitrary_node(members, rng);
        let link = Encoder {
            members,
            detail: Detail::Summary,
        }
        .link("a", &node.state.links[0]);
        let part = |kind: u8, id: u64| vec![u64::from(kind) << 56 | id];
        let buffers = Buffers {
            link: Some(link),
            in_parts: part(kind::BODY, 2),
            out_parts: part(kind::OUTBOX, 3),
        };
        let mut labelled = Vec::new();
        put_text(&mut labelled, "c");
        labelled.extend(batch("c"));
        let records: [(u8, u8, &[u8]); 10] = [
            (kind::BUFFERS, 1, &buffers.encode_to_vec()),
            (kind::BODY, 2, &batch("b")),
            (kind::OUTBOX, 3, &batch("a")),
            (kind::OUTBOX, 4, &batch("c")),
            (kind::PARKED, 5, &labelled),
            (kind::DEAD_LETTER, 6, &labelled),
            (kind::INBOX, 7, &batch("b")),
            (kind::PROGRESS, 7, &[2, 0, 0, 0, 1]),
            (kind::KEYS, 8, &[9; 48]),
            (kind::ID_BOUND, 0, &100u64.to_le_bytes()),
        ];
        let framed = records.map(|(kind, id, value)| {
            [&[kind, id], &(value.len() as u16).to_le_bytes(), value].concat()
        });
        framed.concat()
    });
}

#[test]
fn any_state_survives_the_trip_through_its_wire_form() {
    let members = middle_node(&Records::new()).members().clone();
    let encoder = Encoder {
        members: &members,
        detail: Detail::BodyAndSummary,
    };
    for seed in 0..SEEDS {
        let state = encoder.state(&arbitrary_node(&members, &mut StdRng::seed_from_u64(seed)));
        let blank = Node::new(members.identity().clone());
        let planted = Decoder::strict(&members, MAX_BODY_BYTES).planted(&blank, state.clone());
        assert_eq!(encoder.state(&planted.unwrap()), state, "seed {seed}");
    }
}
