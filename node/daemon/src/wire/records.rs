//! The bytes of the one kind of stored record that is protobuf.

use super::news::names_in_marks;
use super::{Decoder, Detail, Encoder};
use bytes::Bytes;
use prost::Message;
use snaptree_core::{BuffersRecord, Key, Members, Record, kind};
use snaptree_proto::store::Buffers;
use std::sync::Arc;

const ID_BITS: u32 = 56;

pub fn encode(record: Record) -> Bytes {
    let record = match record {
        Record::Bytes(bytes) => return bytes,
        Record::Buffers(record) => record,
    };
    let members = &record.members;
    let encoder = Encoder {
        members,
        detail: Detail::Summary,
    };
    let neighbour = record.place.map_or("", |link| members.neighbour(link));
    let part = |key: &Key| u64::from(key.kind) << ID_BITS | key.id;
    let buffers = Buffers {
        link: Some(encoder.link(neighbour, &record.link)),
        in_parts: record.in_parts.iter().map(part).collect(),
        out_parts: record.out_parts.iter().map(part).collect(),
    };
    buffers.encode_to_vec().into()
}

pub fn decode(key: Key, value: Bytes) -> Option<Record> {
    if key.kind != kind::BUFFERS {
        return Some(Record::Bytes(value));
    }
    let buffers = Buffers::decode(value).ok()?;
    let state = buffers.link?;
    // The record's own names, which the core then finds among those that it knows.
    let mut members = Members::of("", &[], 0);
    let frames = state.in_frame.iter().chain(&state.out_frame);
    let marks = [&state.in_mark, &state.out_mark];
    for name in frames
        .map(|it| &it.destination)
        .chain(names_in_marks(marks))
    {
        members.intern(name);
    }
    for mark in marks.into_iter().flatten() {
        members.open_link(&mark.link);
    }
    let place = members.open_link(&state.neighbour);
    let key = |part: &u64| Key {
        kind: (part >> ID_BITS) as u8,
        id: part & ((1 << ID_BITS) - 1),
    };
    Some(Record::Buffers(Box::new(BuffersRecord {
        place,
        link: Decoder::lenient(&members).link(state).ok()?,
        members: Arc::new(members),
        in_parts: buffers.in_parts.iter().map(key).collect(),
        out_parts: buffers.out_parts.iter().map(key).collect(),
    })))
}
