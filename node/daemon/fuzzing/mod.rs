//! Runs arbitrary bytes through each of the node's own decoders, and then through the rules.
//! Fuzzers and property tests call these; none may panic. Each says whether it took the input.

use crate::config::{Config, Parent, StorageMode};
use crate::members;
use crate::wire::{Decoder, Detail, Encoder, news::names_in, records};
use bytes::{Buf, Bytes};
use prost::Message;
use snaptree_core::{Core, Effect, Key, MAX_BODY_BYTES, Recovery, Remote, Subscription, batch};
use snaptree_proto::routine::Routine;
use snaptree_proto::v1::{ProtocolState, Snapshot};
use snaptree_protocol::link::Session;
use snaptree_protocol::{Frame, Input};
use std::collections::BTreeMap;
use std::sync::Arc;

type Records = BTreeMap<Key, Bytes>;

/// Node `b` of the chain a - b - c, started on `stored`.
fn middle_node(stored: &Records) -> Core {
    let config = Config {
        name: "b".to_owned(),
        initial_members: ["a", "b", "c"].map(str::to_owned).into(),
        parent: Some(Parent {
            name: "a".to_owned(),
            address: String::new(),
        }),
        children: vec!["c".to_owned()],
        storage: StorageMode::Write,
        ..Config::default()
    };
    let members = Arc::new(members::of(&config));
    let mut recovery = Recovery::new(&config.settings(), members);
    recovery.rewire(&config.wiring());
    for (&key, value) in stored {
        recovery.visit(key, records::decode(key, value.clone()));
    }
    recovery.finish([1, 2])
}

/// An encoded `Snapshot`, as the first on a connection.
pub fn snapshot(bytes: &[u8]) -> bool {
    let mut core = middle_node(&Records::new());
    let Some(mut snapshot) = as_routine(bytes, &core).or_else(|| as_any(bytes, &mut core)) else {
        return false;
    };
    let mut session = Session::default();
    if snapshot.news.is_none() && session.decode(snapshot.update.clone()).is_err() {
        // No fuzzer would guess the digest, and all that lies behind it would go untried.
        snapshot.update.advert_digest = session.received_advert.digest();
    }
    run(&mut core, &Records::new());
    let remote = Remote {
        process_id: 1,
        address: String::new(),
        heartbeat_ms: 1000,
        max_body_bytes: MAX_BODY_BYTES,
        is_current: true,
        knows_changes: snapshot.news.is_some(),
        kept: None,
        introduction: core.introduction("a"),
    };
    let dial = core.begin_dial("a");
    let Ok(opened) = core.admit("a", remote, dial) else {
        return false;
    };
    core.note_arrival(opened, &snapshot.signs);
    core.observe(opened, snapshot);
    exercise(&mut core, &Records::new());
    core.poll_snapshot(opened).is_some()
}

fn as_routine(bytes: &[u8], core: &Core) -> Option<snaptree_core::Snapshot> {
    let mut message = Vec::new();
    prost::encoding::bytes::encode(2, &bytes.to_vec(), &mut message);
    let pieces = Bytes::new().chain(message.into());
    Decoder::lenient(core.members()).routine(Routine::read(&pieces)?)
}

fn as_any(bytes: &[u8], core: &mut Core) -> Option<snaptree_core::Snapshot> {
    let snapshot = Snapshot::decode(bytes).ok()?;
    core.hear_of(names_in(&snapshot));
    Decoder::lenient(core.members()).snapshot(snapshot).ok()
}

/// An encoded `ProtocolState`, as `SetState` takes it.
pub fn planted_state(bytes: &[u8]) -> bool {
    let mut core = middle_node(&Records::new());
    let decoder = Decoder::strict(core.members(), core.limits().max_body_bytes());
    let state = ProtocolState::decode(bytes).ok();
    let Some(node) = state.and_then(|state| decoder.planted(core.node(), state).ok()) else {
        return false;
    };
    *core.tamper() = node;
    core.hold_routes(std::time::Duration::MAX);
    exercise(&mut core, &Records::new());
    true
}

/// Stored records, each as a kind, an id, a little-endian u16 length and its value.
pub fn stored_records(mut bytes: &[u8]) -> bool {
    let mut records = Records::new();
    while let Some([kind, id, low, high]) = batch::take_array(&mut bytes) {
        let (value, rest) = bytes.split_at(bytes.len().min(u16::from_le_bytes([low, high]).into()));
        let id = id.into();
        records.insert(Key { kind, id }, Bytes::copy_from_slice(value));
        bytes = rest;
    }
    let mut core = middle_node(&records);
    let is_whole = core.problems().iter().all(|it| it.contains("escort"));
    exercise(&mut core, &records);
    is_whole
}

/// The body of a frame that has reached its destination.
pub fn frame_body(bytes: &[u8]) -> bool {
    let mut core = middle_node(&Records::new());
    let frame = Frame {
        destination: core.node().identity().id,
        colour: 0,
        body: Bytes::copy_from_slice(bytes),
    };
    core.tamper().state.links[0].input = Input::Loaded(frame);
    exercise(&mut core, &Records::new());
    core.status().counters.ghosts_discarded == 0
}

/// Has every rule, a consumer and an operator look at what the node holds.
fn exercise(core: &mut Core, stored: &Records) {
    for link in Vec::from_iter(core.members().links()) {
        let link = &mut core.tamper().state.links[link];
        link.view.get_or_insert_default();
        link.up = true;
    }
    core.subscribe(&Subscription {
        auto_ack: true,
        ..Subscription::default()
    });
    run(core, stored);
    core.resend(None, None);
    run(core, stored);
    let encoder = Encoder {
        members: core.members(),
        detail: Detail::BodyAndSummary,
    };
    encoder.state(core.node());
    core.status();
}

fn run(core: &mut Core, stored: &Records) {
    let mut values = 1 << 32..;
    let mut fresh = || values.next().unwrap_or(0);
    let is_at_rest = |_| {
        core.turn(&mut fresh, |_| ());
        let was_idle = core.is_disk_idle();
        while let Some(effect) = core.poll_effect() {
            match effect {
                Effect::Commit(changes) => {
                    let written = changes.into_iter().filter_map(|(_, record)| record);
                    written.for_each(|record| drop(records::encode(record)));
                    core.committed(Ok(()));
                }
                Effect::Fetch(keys) => {
                    core.fetched(Ok(keys
                        .iter()
                        .map(|key| stored.get(key).cloned())
                        .collect()));
                }
                _ => {}
            }
        }
        was_idle && !core.has_work()
    };
    assert!(
        (0..100_000).any(is_at_rest),
        "the node does not come to rest"
    );
}

#[cfg(test)]
mod tests;
