//! The bytes of the one kind of stored record that is protobuf.

use super::{Decoder, Detail, Encoder};
use bytes::Bytes;
use prost::Message;
use snaptree_core::{BuffersRecord, Key, Members, Place, Record, kind};
use snaptree_proto::store::Buffers;

const ID_BITS: u32 = 56;

pub fn encode(record: Record, members: &Members) -> Bytes {
    let record = match record {
        Record::Bytes(bytes) => return bytes,
        Record::Buffers(record) => record,
    };
    let encoder = Encoder {
        members,
        detail: Detail::Summary,
    };
    let neighbour = match &record.place {
        Place::Link(link) => members.neighbour(*link),
        Place::Ext => "",
        Place::Gone(name) => name,
    };
    let part = |key: &Key| u64::from(key.kind) << ID_BITS | key.id;
    let buffers = Buffers {
        link: Some(encoder.link(neighbour, &record.link)),
        in_parts: record.in_parts.iter().map(part).collect(),
        out_parts: record.out_parts.iter().map(part).collect(),
    };
    buffers.encode_to_vec().into()
}

pub fn decode(key: Key, value: Bytes, members: &Members) -> Option<Record> {
    if key.kind != kind::BUFFERS {
        return Some(Record::Bytes(value));
    }
    let buffers = Buffers::decode(value).ok()?;
    let state = buffers.link?;
    let place = match members.link(&state.neighbour) {
        Some(link) => Place::Link(link),
        None if state.neighbour.is_empty() => Place::Ext,
        None => Place::Gone(state.neighbour.clone()),
    };
    let key = |part: &u64| Key {
        kind: (part >> ID_BITS) as u8,
        id: part & ((1 << ID_BITS) - 1),
    };
    Some(Record::Buffers(Box::new(BuffersRecord {
        place,
        link: Decoder::lenient(members).link(state).ok()?,
        in_parts: buffers.in_parts.iter().map(key).collect(),
        out_parts: buffers.out_parts.iter().map(key).collect(),
    })))
}
