//! Messages that go no further until an operator acts, each with the reason.
//!
//! A letter keeps the record that it had, so nothing needs writing to make one, and the reason can
//! be told again at every start.

use super::lanes::Waiting;
use crate::journal::Key;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Evicted,
    Oversized,
    Orphaned,
    NotAMember,
    InDoubt,
    Rejected,
    Exhausted,
}

impl Reason {
    /// Whether the rules gave the frame up, which they do only to ghosts. No other may be dropped.
    pub fn is_eviction(self) -> bool {
        matches!(self, Self::Evicted | Self::Oversized)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Evicted => "evicted: left behind by a fault",
            Self::Oversized => "evicted: a fault made it larger than any link carries",
            Self::Orphaned => "the store lost the buffer that held it, so it may have arrived",
            Self::NotAMember => "its destination is no longer a member",
            Self::InDoubt => "in doubt: a node on its way was removed, so it may have arrived",
            Self::Rejected => "a consumer has rejected it for good",
            Self::Exhausted => "it was offered `max_deliveries` times, and never acknowledged",
        })
    }
}

#[derive(Clone)]
pub struct Letter {
    pub destination: String,
    pub reason: Reason,
    pub record: Waiting,
    /// If not, it still counts as part of the queue that it was in.
    pub has_room: bool,
}

#[derive(Clone, Default)]
pub struct DeadLetters {
    letters: BTreeMap<u64, Letter>,
    evicted: BTreeSet<u64>,
    /// Of those that have room.
    cost_bytes: usize,
}

impl DeadLetters {
    /// An evicted frame always enters. Any other waits for [`Self::give_room`].
    pub fn add(&mut self, destination: &str, reason: Reason, record: Waiting) {
        let letter = Letter {
            destination: destination.to_owned(),
            reason,
            record,
            has_room: reason.is_eviction(),
        };
        if letter.has_room {
            self.evicted.insert(record.key.id);
            self.cost_bytes += record.cost_bytes();
        }
        self.letters.insert(record.key.id, letter);
    }

    pub fn give_room(&mut self, limit_bytes: usize) {
        let roomless = self.letters.values().filter(|letter| !letter.has_room);
        for id in Vec::from_iter(roomless.map(|letter| letter.record.key.id)) {
            self.give_room_to(id, limit_bytes);
        }
    }

    pub fn give_room_to(&mut self, id: u64, limit_bytes: usize) {
        if let Some(letter) = self.letters.get_mut(&id).filter(|it| !it.has_room)
            && self.cost_bytes + letter.record.cost_bytes() <= limit_bytes
        {
            letter.has_room = true;
            self.cost_bytes += letter.record.cost_bytes();
        }
    }

    /// Removes the oldest evicted frame, if the limit is passed.
    pub fn drop_excess(&mut self, limit_bytes: usize) -> Option<Key> {
        let &oldest = self.evicted.first()?;
        let dropped = (self.cost_bytes > limit_bytes).then(|| self.remove(oldest))??;
        Some(dropped.record.key)
    }

    pub fn remove(&mut self, id: u64) -> Option<Letter> {
        let letter = self.letters.remove(&id)?;
        self.evicted.remove(&id);
        if letter.has_room {
            self.cost_bytes -= letter.record.cost_bytes();
        }
        Some(letter)
    }

    pub fn get(&self, id: u64) -> Option<&Letter> {
        self.letters.get(&id)
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Letter> {
        self.letters.values()
    }

    pub fn cost_bytes(&self) -> usize {
        self.cost_bytes
    }
}
