//! A disk that is slow, fills up, fails, and loses what was not synced.

use super::{Case, World};
use bytes::Bytes;
use snaptree_core::{DiskError, Key, Record, kind};
use std::collections::{BTreeMap, VecDeque};

type Changes = Vec<(Key, Option<Record>)>;

#[derive(Clone, Debug)]
pub(crate) enum Job {
    Commit(Changes),
    Fetch(Vec<Key>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Space {
    #[default]
    Plenty,
    /// Only a small commit fits.
    Little,
    None,
    /// Whatever room it has, it finishes no job.
    Hung,
}

/// How the next job fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mishap {
    Refuses,
    /// Its sync fails, after or before the commit has been written.
    DoubtsAndLands,
    DoubtsAndLoses,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Disk {
    synced: BTreeMap<Key, Record>,
    /// Written, and so read back, but gone with the power.
    unsynced: BTreeMap<Key, Option<Record>>,
    pub jobs: VecDeque<Job>,
    pub space: Space,
    pub mishap: Option<Mishap>,
}

impl Disk {
    pub fn is_committing(&self) -> bool {
        matches!(self.jobs.front(), Some(Job::Commit(_)))
    }

    pub fn read(&self, key: Key) -> Option<Bytes> {
        let unsynced = self.unsynced.get(&key).map(Option::as_ref);
        match unsynced.unwrap_or_else(|| self.synced.get(&key))? {
            Record::Bytes(bytes) => Some(bytes.clone()),
            Record::Buffers(_) => None,
        }
    }

    /// What a start finds, in key order.
    pub fn records(&self) -> BTreeMap<Key, Record> {
        let mut copy = self.clone();
        copy.sync();
        copy.synced
    }

    /// Whether any record but a dead letter holds a message.
    pub fn holds_messages(&self) -> bool {
        use kind::{BODY, INBOX, OUTBOX, PARKED, PROGRESS};
        let mut keys = self.records().into_keys();
        keys.any(|key| matches!(key.kind, BODY | OUTBOX | PARKED | INBOX | PROGRESS))
    }

    /// The process dies. The commit that is under way `lands`, or does not.
    pub fn interrupt(&mut self, lands: bool, is_power_cut: bool) {
        if let (Some(Job::Commit(changes)), true) = (self.jobs.pop_front(), lands) {
            self.unsynced.extend(changes);
            if is_power_cut {
                self.sync();
            }
        }
        if is_power_cut {
            self.unsynced.clear();
        }
        self.jobs.clear();
    }

    fn sync(&mut self) {
        for (key, record) in std::mem::take(&mut self.unsynced) {
            match record {
                Some(record) => self.synced.insert(key, record),
                None => self.synced.remove(&key),
            };
        }
    }

    fn commit(&mut self, changes: Changes) -> Result<(), DiskError> {
        let size = |(_, record): &(Key, Option<Record>)| match record {
            Some(Record::Bytes(bytes)) => bytes.len(),
            _ => 0,
        };
        let fits = match self.space {
            Space::Plenty | Space::Hung => true,
            Space::Little => changes.iter().map(size).sum::<usize>() < 64,
            Space::None => false,
        };
        let mishap = (self.mishap.take()).or((!fits).then_some(Mishap::Refuses));
        if matches!(mishap, None | Some(Mishap::DoubtsAndLands)) {
            self.unsynced.extend(changes);
        }
        let Some(mishap) = mishap else {
            self.sync();
            return Ok(());
        };
        Err(DiskError {
            cause: "the disk has failed".to_owned(),
            is_in_doubt: mishap != Mishap::Refuses,
        })
    }
}

impl World {
    /// The disk finishes its oldest job.
    pub(super) fn serve_disk(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let disk = &mut process.disk;
        match disk.jobs.pop_front() {
            None => return,
            Some(Job::Commit(changes)) => {
                let outcome = disk.commit(changes);
                let failure = outcome.as_ref().err().map(|error| error.is_in_doubt);
                process.core.committed(outcome);
                if let Some(is_in_doubt) = failure {
                    self.meet(Case::FailedCommit);
                    let doubt = if is_in_doubt {
                        ", and may have landed"
                    } else {
                        ""
                    };
                    self.note(|it| format!("a commit fails at {}{doubt}", it.tree.name(at)));
                }
            }
            Some(Job::Fetch(keys)) => {
                process.core.fetched(match disk.mishap.take() {
                    Some(_) => Err("the disk cannot be read".to_owned()),
                    None => Ok(keys.into_iter().map(|key| disk.read(key)).collect()),
                });
                self.meet(Case::Fetch);
            }
        }
        self.disturb(at);
    }
}
