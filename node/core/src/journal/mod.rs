//! Keeps the bytes that queues and buffers refer to, and gathers the changes for the next commit.
//! Without a store it is a map in memory.

pub mod buffers;
mod cache;
mod records;

pub use records::{BuffersRecord, Key, Record, body_of, kind, labelled, split_labelled};

use crate::Settings;
use bytes::Bytes;
use cache::Cache;
use std::collections::BTreeMap;

/// What one record costs in memory beside its bytes. Every limit counts it.
pub const RECORD_OVERHEAD_BYTES: usize = 160;
/// A receipt is a record's id and 12 bits more.
pub const MAX_ID: u64 = 1 << 52;
pub const PROBE_KEY: Key = Key {
    kind: kind::PROBE,
    id: 0,
};
const ID_BLOCK: u64 = 1 << 20;
const ID_BOUND_KEY: Key = Key {
    kind: kind::ID_BOUND,
    id: 0,
};

/// `None` deletes.
type Changes = BTreeMap<Key, Option<Record>>;

#[derive(Clone)]
pub struct Journal {
    has_store: bool,
    pub cache: Cache,
    pending: Changes,
    /// Those of the commit that is under way.
    writing: Changes,
    next_id: u64,
    id_bound: u64,
}

impl Journal {
    pub fn new(settings: &Settings) -> Self {
        Self {
            has_store: settings.has_store,
            cache: Cache::new(match settings.has_store {
                true => settings.limits.cache_bytes,
                false => usize::MAX,
            }),
            pending: Changes::new(),
            writing: Changes::new(),
            next_id: 0,
            id_bound: 0,
        }
    }

    pub fn has_store(&self) -> bool {
        self.has_store
    }

    pub fn count_ids_from(&mut self, id: u64) {
        self.next_id = id;
    }

    pub fn new_key(&mut self, kind: u8) -> Key {
        self.next_id += 1;
        if self.next_id >= self.id_bound {
            self.id_bound = self.next_id + ID_BLOCK;
            let bound = Bytes::copy_from_slice(&self.id_bound.to_le_bytes());
            self.put(ID_BOUND_KEY, Record::Bytes(bound));
        }
        Key {
            kind,
            id: self.next_id,
        }
    }

    /// Adds a record that `get` can give back.
    pub fn keep(&mut self, kind: u8, bytes: Bytes) -> Key {
        let key = self.new_key(kind);
        self.put(key, Record::Bytes(bytes.clone()));
        self.cache.insert(key.id, bytes);
        key
    }

    /// `None` while the record is on disk only.
    pub fn get(&self, key: Key) -> Option<&Bytes> {
        let unstored = || match self.pending.get(&key).or(self.writing.get(&key))? {
            Some(Record::Bytes(bytes)) => Some(bytes),
            _ => None,
        };
        self.cache.get(key.id).or_else(unstored)
    }

    /// Removes a record that `keep` added.
    pub fn remove(&mut self, key: Key) {
        self.cache.remove(key.id);
        self.delete(key);
    }

    pub fn put(&mut self, key: Key, record: Record) {
        if self.has_store {
            self.pending.insert(key, Some(record));
        }
    }

    pub fn delete(&mut self, key: Key) {
        if self.has_store {
            self.pending.insert(key, None);
        }
    }

    /// All that is pending. Later changes belong to the next commit.
    pub fn begin_commit(&mut self) -> Vec<(Key, Option<Record>)> {
        self.writing = std::mem::take(&mut self.pending);
        let changes = self.writing.iter();
        changes
            .map(|(&key, record)| (key, record.clone()))
            .collect()
    }

    /// Changes that were not stored are pending again, unless later ones have replaced them.
    pub fn end_commit(&mut self, is_stored: bool) {
        let written = std::mem::take(&mut self.writing);
        for (key, record) in written.into_iter().filter(|_| !is_stored) {
            self.pending.entry(key).or_insert(record);
        }
    }
}
