//! The latest idempotency keys. The window is a count, so that no clock can shorten it.

use crate::batch::take_array;
use crate::store::Key;
use bytes::{BufMut, Bytes};
use ring::digest::{SHA256, digest};
use std::collections::{VecDeque, hash_map::Entry};

pub const MAX_KEY_BYTES: usize = 255;

/// Half of a SHA-256: every key then costs the same.
pub type KeyHash = [u8; 16];

pub fn hash(key: &str) -> KeyHash {
    take_array(&mut digest(&SHA256, key.as_bytes()).as_ref()).unwrap_or_default()
}

pub struct Keys {
    window: usize,
    ids: foldhash::HashMap<KeyHash, u64>,
    oldest_first: VecDeque<(KeyHash, u64)>,
    /// The stored records, each with how many of its keys are still in the window.
    records: VecDeque<(Key, usize)>,
    /// Keys of messages that are not stored yet.
    staged: Vec<(KeyHash, u64)>,
}

impl Keys {
    pub fn new(window: usize) -> Self {
        Self {
            window,
            ids: Default::default(),
            oldest_first: VecDeque::new(),
            records: VecDeque::new(),
            staged: Vec::new(),
        }
    }

    pub fn id_of(&self, key: &KeyHash) -> Option<u64> {
        self.ids.get(key).copied()
    }

    pub fn stage(&mut self, key: KeyHash, id: u64) {
        self.ids.insert(key, id);
        self.staged.push((key, id));
    }

    pub fn staged_record(&self) -> Option<Bytes> {
        let mut record = Vec::with_capacity(self.staged.len() * 24);
        for (key, id) in &self.staged {
            record.put_slice(key);
            record.put_u64_le(*id);
        }
        (!record.is_empty()).then(|| record.into())
    }

    pub fn drop_staged(&mut self) {
        for (key, _) in self.staged.drain(..) {
            self.ids.remove(&key);
        }
    }

    /// Moves the staged keys, stored as `record`, into the window. Records that this pushes out
    /// are added to `spent`.
    pub fn confirm_staged(&mut self, record: Option<Key>, spent: &mut Vec<Key>) {
        self.records
            .extend(record.map(|record| (record, self.staged.len())));
        self.oldest_first.extend(self.staged.drain(..));
        while self.oldest_first.len() > self.window
            && let Some((key, id)) = self.oldest_first.pop_front()
        {
            // A restored record may bring back a key that had expired and was used again.
            if let Entry::Occupied(known) = self.ids.entry(key)
                && *known.get() == id
            {
                known.remove();
            }
            if let Some((_, live)) = self.records.front_mut() {
                *live -= 1;
            }
            spent.extend(
                self.records
                    .pop_front_if(|(_, live)| *live == 0)
                    .map(|(record, _)| record),
            );
        }
    }

    pub fn restore(&mut self, record: Key, mut bytes: &[u8], spent: &mut Vec<Key>) {
        while let (Some(key), Some(id)) = (take_array(&mut bytes), take_array(&mut bytes)) {
            self.stage(key, u64::from_le_bytes(id));
        }
        match self.staged.is_empty() {
            true => spent.push(record),
            false => self.confirm_staged(Some(record), spent),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(id: u64) -> Key {
        Key {
            kind: crate::journal::kind::KEYS,
            id,
        }
    }

    #[test]
    fn a_key_used_again_after_it_expired_survives_a_restart() {
        let (mut keys, mut restored) = (Keys::new(3), Keys::new(3));
        let mut spent = Vec::new();
        let commits = [
            &[("a", 1), ("b", 2), ("c", 3)][..],
            &[("d", 4)],
            &[("a", 5)],
        ];
        for (number, commit) in (1..).zip(commits) {
            for (key, id) in commit {
                assert_eq!(keys.id_of(&hash(key)), None);
                keys.stage(hash(key), *id);
            }
            let bytes = keys.staged_record().unwrap();
            keys.confirm_staged(Some(record(number)), &mut spent);
            restored.restore(record(number), &bytes, &mut Vec::new());
        }
        assert_eq!(spent, []);
        for keys in [&keys, &restored] {
            assert_eq!(
                ["a", "b", "c", "d"].map(|key| keys.id_of(&hash(key))),
                [Some(5), None, Some(3), Some(4)]
            );
        }
        keys.stage(hash("e"), 6);
        keys.confirm_staged(Some(record(4)), &mut spent);
        assert_eq!(spent, [record(1)]);
    }
}
