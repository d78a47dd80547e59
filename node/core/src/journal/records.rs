//! What a store holds.

use crate::{Members, batch};
use bytes::Bytes;
use ring::digest::{SHA256, digest};
use snaptree_protocol::{Link, LinkId};
use std::sync::Arc;

/// Names a record. `kind` is from 1 to 127, and `id` is below 2^56.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: u8,
    pub id: u64,
}

impl Key {
    pub(crate) fn of_name(kind: u8, name: &str) -> Self {
        let hash = digest(&SHA256, name.as_bytes());
        let id_bytes = hash.as_ref().iter().take(7);
        let id = id_bytes.fold(0, |id, &byte| id << 8 | u64::from(byte));
        Self { kind, id }
    }
}

/// The kinds of record. A store is read back in this order.
pub mod kind {
    /// One link's buffers and marks, or EXT: a `BuffersRecord`.
    pub const BUFFERS: u8 = 1;
    /// A frame's body, which a `BUFFERS` record names.
    pub const BODY: u8 = 2;
    /// A batch. Once a `BUFFERS` record names it, it is part of a body, and out of the outbox.
    pub const OUTBOX: u8 = 3;
    /// The destination as a u8 length and UTF-8, then a frame's body.
    pub const PARKED: u8 = 4;
    /// A frame that the rules evicted, as `PARKED`.
    pub const DEAD_LETTER: u8 = 5;
    /// A batch.
    pub const INBOX: u8 = 6;
    /// For the `INBOX` record of the same id: how many were offered (u32), then a bit per
    /// message, set if it is done with. `queues/inbox/entry.rs` may add more.
    pub const PROGRESS: u8 = 7;
    /// Pairs of a key's 16-byte hash and its message's id (u64). A pair with id 0 holds the hash
    /// of the destination and channel that the keys after it belong to.
    pub const KEYS: u8 = 8;
    /// A bound (u64) above every id used so far.
    pub const ID_BOUND: u8 = 9;
    /// Filler that tests whether a failed store has room again.
    pub const PROBE: u8 = 10;
    /// What `intake/producers.rs` knows of one producer, under any id but the filler's 0. Every
    /// release ignores this kind, so a store that has such records can still go back.
    pub const PRODUCER: u8 = PROBE;
    /// The first that format 1 lacks.
    pub const FIRST_OF_FORMAT_2: u8 = ROSTER;
    /// An entry: the name as a u8 length and UTF-8, its counter (u64) and stage (u32), and the id
    /// (u64) below which its mail was for a node that has been removed. The record with id 0 has the
    /// counter (u64) that this node joined under.
    pub const ROSTER: u8 = 11;
    /// What a removal has left in doubt, as `PARKED`.
    pub const IN_DOUBT: u8 = 12;
    /// Batches that a consumer has given up, and that were offered too often.
    pub const REJECTED: u8 = 13;
    pub const EXHAUSTED: u8 = 14;
}

#[derive(Clone, Debug)]
pub enum Record {
    Bytes(Bytes),
    /// The shell gives it its bytes, which are protobuf.
    Buffers(Box<BuffersRecord>),
}

#[derive(Clone, Debug)]
pub struct BuffersRecord {
    /// Gives its ids and links their names.
    pub members: Arc<Members>,
    /// Its link. EXT has none, and is stored as an IN.
    pub place: Option<LinkId>,
    /// Its view and its frames' bodies are not stored with it.
    pub link: Link,
    /// The records that make up IN's body.
    pub in_parts: Vec<Key>,
    pub out_parts: Vec<Key>,
}

/// A frame with its destination's name before it, since a ghost's body may not say.
pub fn labelled(destination: &str, body: &[u8]) -> Bytes {
    let mut record = Vec::with_capacity(1 + destination.len() + body.len());
    batch::put_text(&mut record, destination);
    record.extend_from_slice(body);
    record.into()
}

pub fn split_labelled(mut record: &[u8]) -> Option<(&str, &[u8])> {
    Some((batch::take_text(&mut record)?, record))
}

/// The batches in a record of any queue.
pub fn body_of(key: Key, record: &[u8]) -> &[u8] {
    match key.kind {
        kind::PARKED | kind::DEAD_LETTER | kind::IN_DOUBT => {
            split_labelled(record).map_or(&[], |(_, body)| body)
        }
        _ => record,
    }
}
