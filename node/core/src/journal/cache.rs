//! The queued records that are in memory: the newest, and those that were fetched to go next.

use super::RECORD_OVERHEAD_BYTES;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone)]
pub struct Cache {
    /// By id, which is also by age. The oldest make way.
    newest: BTreeMap<u64, Bytes>,
    newest_bytes: usize,
    pub max_bytes: usize,
    /// Each with the id of the first record of its run. A run stays while it is wanted, whatever
    /// the limit, or a busy link could push out another's again and again.
    fetched: BTreeMap<u64, (u64, Bytes)>,
    runs: BTreeSet<u64>,
    /// Whether some queued record may be on disk only.
    pub has_spilled: bool,
}

impl Cache {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            newest: BTreeMap::new(),
            newest_bytes: 0,
            max_bytes,
            fetched: BTreeMap::new(),
            runs: BTreeSet::new(),
            has_spilled: false,
        }
    }

    pub fn get(&self, id: u64) -> Option<&Bytes> {
        let fetched = || self.fetched.get(&id).map(|(_, bytes)| bytes);
        self.newest.get(&id).or_else(fetched)
    }

    pub fn insert(&mut self, id: u64, bytes: Bytes) {
        self.newest_bytes += bytes.len() + RECORD_OVERHEAD_BYTES;
        self.newest.insert(id, bytes);
        while self.newest_bytes > self.max_bytes
            && let Some((&oldest, _)) = self.newest.first_key_value()
        {
            self.remove(oldest);
            self.has_spilled = true;
        }
    }

    pub fn insert_fetched(&mut self, run: u64, id: u64, bytes: Bytes) {
        self.runs.insert(run);
        self.fetched.insert(id, (run, bytes));
    }

    pub fn remove(&mut self, id: u64) {
        self.fetched.remove(&id);
        if let Some(bytes) = self.newest.remove(&id) {
            self.newest_bytes -= bytes.len() + RECORD_OVERHEAD_BYTES;
        }
    }

    /// Drops the fetched runs that hold none of `ids`.
    pub fn keep_runs_of(&mut self, ids: impl Iterator<Item = u64>) {
        let wanted: BTreeSet<_> = ids
            .filter_map(|id| Some(self.fetched.get(&id)?.0))
            .collect();
        if wanted != self.runs {
            self.fetched.retain(|_, (run, _)| wanted.contains(run));
            self.runs = wanted;
        }
    }

    pub fn newest_bytes(&self) -> usize {
        self.newest_bytes
    }

    pub fn fetched_runs(&self) -> usize {
        self.runs.len()
    }
}
