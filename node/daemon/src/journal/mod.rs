//! Keeps the bytes that queues and buffers refer to, and gathers changes into group commits.
//! Without a store it is a map in memory, and a commit is nothing.

pub mod buffers;
pub mod recovery;

use crate::store::{Change, Key, Store};
use bytes::Bytes;
use snaptree_proto::v1::StorageStatus;
use std::{collections::BTreeMap, time::Instant};

/// The kinds of record in format 1. A store is read back in this order.
pub mod kind {
    /// One link's buffers and marks, or EXT: `buffers::Record`.
    pub const BUFFERS: u8 = 1;
    /// A frame's body, which a `BUFFERS` record names.
    pub const BODY: u8 = 2;
    /// A batch. Once a `BUFFERS` record names it, it is part of a body, and out of the outbox.
    pub const OUTBOX: u8 = 3;
    /// The destination as a u8 length and UTF-8, then a frame's body.
    pub const PARKED: u8 = 4;
    /// As `PARKED`.
    pub const DEAD_LETTER: u8 = 5;
    /// A batch.
    pub const INBOX: u8 = 6;
    /// For the `INBOX` record of the same id: how many were offered (u32), then a bit per
    /// message, set if it was acknowledged.
    pub const PROGRESS: u8 = 7;
    /// Pairs of a key's 16-byte hash and its message's id (u64).
    pub const KEYS: u8 = 8;
    /// A bound (u64) above every id used so far.
    pub const ID_BOUND: u8 = 9;
    /// Filler that tests whether a failed store has room again.
    pub const PROBE: u8 = 10;
}

/// A receipt is a record's id and 12 bits more.
const MAX_ID: u64 = 1 << 52;
const ID_BLOCK: u64 = 1 << 20;
const ID_BOUND_KEY: Key = Key {
    kind: kind::ID_BOUND,
    id: 0,
};
const PROBE_KEY: Key = Key {
    kind: kind::PROBE,
    id: 0,
};
/// What one record costs in memory beside its bytes. Every limit counts it.
pub const RECORD_OVERHEAD_BYTES: usize = 160;
const COMMIT_BUCKETS_US: [u64; 8] = [100, 250, 1_000, 2_500, 10_000, 25_000, 100_000, 1_000_000];

pub struct Journal {
    store: Option<Store>,
    /// By id, which is also by age. With a store, the oldest make way.
    cache: BTreeMap<u64, Bytes>,
    cached_bytes: usize,
    max_cached_bytes: usize,
    pending: BTreeMap<Key, Option<Bytes>>,
    next_id: u64,
    id_bound: u64,
    trouble: Option<Trouble>,
    /// Found damaged or missing since the start.
    pub lost_records: u64,
    commit_count: u64,
    commit_total_us: u64,
    commits_within: [u64; COMMIT_BUCKETS_US.len()],
}

struct Trouble {
    error: String,
    /// Whether steps have been taken that could not be stored. If only new messages did not fit,
    /// the rules go on, since draining the queues is what makes room.
    stops_rules: bool,
    /// New messages are refused until this much can be written.
    probe_bytes: usize,
}

/// The store could not be read just now. Leave the record where it is.
pub struct Unreadable;

impl Journal {
    /// Ids start at random, so that a receipt from an earlier life acknowledges nothing.
    pub fn in_memory() -> Self {
        Self {
            store: None,
            cache: BTreeMap::new(),
            cached_bytes: 0,
            max_cached_bytes: usize::MAX,
            pending: BTreeMap::new(),
            next_id: rand::random_range(1..MAX_ID / 4),
            id_bound: 0,
            trouble: None,
            lost_records: 0,
            commit_count: 0,
            commit_total_us: 0,
            commits_within: Default::default(),
        }
    }

    pub fn is_durable(&self) -> bool {
        self.store.is_some()
    }

    pub fn error(&self) -> Option<&str> {
        self.trouble.as_ref().map(|trouble| trouble.error.as_str())
    }

    /// While this holds, memory is ahead of the store, and nothing may be revealed.
    pub fn is_stuck(&self) -> bool {
        self.trouble
            .as_ref()
            .is_some_and(|trouble| trouble.stops_rules)
    }

    pub fn new_key(&mut self, kind: u8) -> Key {
        self.next_id += 1;
        if self.next_id >= self.id_bound {
            self.id_bound = self.next_id + ID_BLOCK;
            self.put(
                ID_BOUND_KEY,
                Bytes::copy_from_slice(&self.id_bound.to_le_bytes()),
            );
        }
        Key {
            kind,
            id: self.next_id,
        }
    }

    /// Adds a record that `read` can give back.
    pub fn keep(&mut self, kind: u8, bytes: Bytes) -> Key {
        let key = self.new_key(kind);
        self.put(key, bytes.clone());
        self.cache(key, bytes);
        key
    }

    /// Makes a committed record quick to `read`.
    pub fn cache(&mut self, key: Key, bytes: Bytes) {
        self.cached_bytes += bytes.len() + RECORD_OVERHEAD_BYTES;
        self.cache.insert(key.id, bytes);
        while self.cached_bytes > self.max_cached_bytes
            && let Some((&id, _)) = self.cache.first_key_value()
        {
            self.uncache(id);
        }
    }

    pub fn uncache(&mut self, id: u64) {
        if let Some(bytes) = self.cache.remove(&id) {
            self.cached_bytes -= bytes.len() + RECORD_OVERHEAD_BYTES;
        }
    }

    /// `None` if the record was damaged; the store has then set it aside and reported it.
    pub fn read(&mut self, key: Key) -> Result<Option<Bytes>, Unreadable> {
        if let Some(bytes) = self
            .cache
            .get(&key.id)
            .or(self.pending.get(&key).and_then(Option::as_ref))
        {
            return Ok(Some(bytes.clone()));
        }
        let stored = self.store.as_mut().map_or(Ok(None), |store| store.get(key));
        self.lost_records += u64::from(matches!(stored, Ok(None)));
        stored.map_err(|error| {
            self.fail(error.to_string(), 0);
            Unreadable
        })
    }

    /// Removes a record that `keep` added.
    pub fn remove(&mut self, key: Key) {
        self.uncache(key.id);
        self.delete(key);
    }

    pub fn put(&mut self, key: Key, bytes: Bytes) {
        if self.is_durable() {
            self.pending.insert(key, Some(bytes));
        }
    }

    pub fn delete(&mut self, key: Key) {
        if self.is_durable() {
            self.pending.insert(key, None);
        }
    }

    /// Stores all that is pending, with `new` records. On failure the pending changes stay
    /// pending, and `new` is not kept.
    pub fn commit(&mut self, new: Vec<Change>) -> Result<(), String> {
        let new_bytes = new.iter().map(|change| match change {
            Change::Put(_, bytes) => bytes.len(),
            Change::Delete(_) => 0,
        });
        let new_bytes = new_bytes.sum();
        let pending = self.pending.iter().map(|(&key, bytes)| match bytes {
            Some(bytes) => Change::Put(key, bytes.clone()),
            None => Change::Delete(key),
        });
        let changes: Vec<_> = pending.chain(new).collect();
        let Some(store) = self.store.as_mut().filter(|_| !changes.is_empty()) else {
            return Ok(());
        };
        let started = Instant::now();
        if let Err(error) = store.commit(&changes) {
            self.fail(error.to_string(), new_bytes);
            return Err(error.to_string());
        }
        self.pending.clear();
        let took_us = started.elapsed().as_micros() as u64;
        self.commit_count += 1;
        self.commit_total_us += took_us;
        for (count, bound_us) in self.commits_within.iter_mut().zip(COMMIT_BUCKETS_US) {
            *count += u64::from(took_us <= bound_us);
        }
        Ok(())
    }

    /// Tries a store that has failed: first with what is pending, then for new messages.
    pub fn retry(&mut self) {
        if self.trouble.is_none() || self.commit(Vec::new()).is_err() {
            return;
        }
        let (Some(trouble), Some(store)) = (&mut self.trouble, &mut self.store) else {
            return;
        };
        trouble.stops_rules = false;
        let filler = Change::Put(PROBE_KEY, vec![0; trouble.probe_bytes].into());
        if store.commit(&[filler]).is_ok() {
            tracing::info!("the store can be written again");
            self.trouble = None;
            self.delete(PROBE_KEY);
        }
    }

    pub fn tidy(&mut self) {
        if let Some(store) = &mut self.store {
            store.tidy();
        }
    }

    pub fn status(&self, mode: String) -> StorageStatus {
        StorageStatus {
            mode,
            error: self.error().unwrap_or_default().to_owned(),
            disk_bytes: self.store.as_ref().map_or(0, Store::disk_bytes),
            commits: self.commit_count,
            commit_total_us: self.commit_total_us,
            commits_within_us: COMMIT_BUCKETS_US
                .into_iter()
                .zip(self.commits_within)
                .collect(),
            damaged_records: self.store.as_ref().map_or(0, Store::damaged_records),
        }
    }

    fn fail(&mut self, error: String, new_bytes: usize) {
        // More than a trickle must fit, or health would flap on a disk that is all but full.
        const MIN_PROBE_BYTES: usize = 64 << 10;
        const MAX_PROBE_BYTES: usize = 4 << 20;
        let earlier = self.trouble.as_ref().map(|trouble| trouble.probe_bytes);
        if earlier.is_none() {
            tracing::error!(
                "the store has failed, and new messages are refused until it works: {error}"
            );
        }
        let probe_bytes = earlier
            .unwrap_or(new_bytes)
            .clamp(MIN_PROBE_BYTES, MAX_PROBE_BYTES);
        self.trouble = Some(Trouble {
            error,
            stops_rules: true,
            probe_bytes,
        });
    }
}
