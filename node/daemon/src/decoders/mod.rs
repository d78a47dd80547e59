//! Runs arbitrary bytes through each of the node's own decoders, and then through the rules.
//! Fuzzers and property tests call these; none may panic. Each says whether it took the input.

use crate::config::{Config, Parent};
use crate::journal::recovery::{Reader, Recovered};
use crate::members::Members;
use crate::store::Key;
use crate::wire::{Decoder, Detail, Encoder};
use bytes::Bytes;
use prost::Message;
use snaptree_proto::v1::{ProtocolState, ReceiveRequest, Snapshot};
use snaptree_protocol::link::Session;
use snaptree_protocol::{Agenda, Frame, HigherLayer, View};
use std::sync::Arc;

/// Node `b` of the chain a - b - c.
fn middle_node() -> (Arc<Members>, Reader) {
    let config = Config {
        name: "b".to_owned(),
        members: ["a", "b", "c"].map(str::to_owned).into(),
        parent: Some(Parent {
            name: "a".to_owned(),
            address: String::new(),
        }),
        children: vec!["c".to_owned()],
        ..Config::default()
    };
    let members = Arc::new(Members::new(&config));
    (members.clone(), Reader::new(&config, &members))
}

/// An encoded `Snapshot`, as the first on a connection.
pub fn snapshot(bytes: &[u8]) -> bool {
    let (members, reader) = middle_node();
    let decoder = Decoder {
        members: &members,
        is_strict: false,
    };
    let Some(mut update) = Snapshot::decode(bytes)
        .ok()
        .and_then(|snapshot| decoder.update(snapshot).ok())
    else {
        return false;
    };
    let mut session = Session::default();
    if session.decode(update.clone()).is_err() {
        // No fuzzer would guess the digest, and all that lies behind it would go untried.
        update.advert_digest = session.received_advert.digest();
    }
    let Ok((view, advert)) = session.decode(update) else {
        return false;
    };
    let mut recovered = reader.finish();
    recovered.node.observe(0, view);
    recovered.node.routing.hear(0, advert);
    recovered.node.refresh_table();
    exercise(&members, recovered);
    true
}

/// An encoded `ProtocolState`, as `SetState` takes it.
pub fn planted_state(bytes: &[u8]) -> bool {
    let (members, reader) = middle_node();
    let recovered = reader.finish();
    let decoder = Decoder {
        members: &members,
        is_strict: true,
    };
    let planted = ProtocolState::decode(bytes)
        .ok()
        .and_then(|state| decoder.planted(&recovered.node, state).ok());
    planted
        .map(|node| exercise(&members, Recovered { node, ..recovered }))
        .is_some()
}

/// Stored records, each as a kind, an id, a little-endian u16 length and its value.
pub fn stored_records(mut bytes: &[u8]) -> bool {
    let mut records = std::collections::BTreeMap::new();
    while let Some([kind, id, low, high]) = crate::batch::take_array(&mut bytes) {
        let (value, rest) = bytes.split_at(bytes.len().min(u16::from_le_bytes([low, high]).into()));
        records.insert(
            Key {
                kind,
                id: id.into(),
            },
            Bytes::copy_from_slice(value),
        );
        bytes = rest;
    }
    let (members, mut reader) = middle_node();
    records
        .iter()
        .for_each(|(key, value)| reader.visit(*key, value.clone()));
    let mut recovered = reader.finish();
    for (key, value) in records
        .into_iter()
        .filter(|(key, _)| key.kind != crate::journal::kind::PROGRESS)
    {
        recovered.queues.journal.uncache(key.id);
        recovered.queues.journal.cache(key, value);
    }
    let is_whole = recovered.problems.is_empty();
    exercise(&members, recovered);
    is_whole
}

/// The body of a frame that has reached its destination.
pub fn frame_body(bytes: &[u8]) -> bool {
    let (members, reader) = middle_node();
    let mut recovered = reader.finish();
    let body = Bytes::copy_from_slice(bytes);
    recovered.queues.deliver(Frame {
        destination: members.identity().id,
        colour: 0,
        body,
    });
    let is_whole = recovered.queues.counters.ghosts_discarded == 0;
    exercise(&members, recovered);
    is_whole
}

fn exercise(
    members: &Members,
    Recovered {
        mut node,
        mut queues,
        ..
    }: Recovered,
) {
    for link in 0..node.degree() {
        let view = node.state.links[link].view.take();
        node.observe(link, view.unwrap_or_else(View::default));
    }
    let (mut agenda, mut next) = (Agenda::new(&node), 1 << 32);
    let mut fresh = || {
        next += 1;
        next
    };
    let steps = std::iter::from_fn(|| agenda.step(&mut node, &mut queues, &mut fresh))
        .take(100_000)
        .count();
    assert!(steps < 100_000, "the rules do not come to rest");
    Encoder {
        members,
        detail: Detail::BodyAndSummary,
    }
    .state(&node);
    queues.inbox.subscribe(&ReceiveRequest {
        auto_ack: true,
        ..Default::default()
    });
    queues
        .inbox
        .make_offers(&mut queues.journal, &mut queues.counters);
    queues.status(|_| String::new());
}

#[cfg(test)]
mod tests;
