//! Delivered messages, from their arrival until they are acknowledged.

mod consumer;
mod entry;
mod offers;
mod trials;

pub use consumer::{MAX_RESPONSE_BYTES, Offer, Polled, Subscription};
pub use entry::{Confirmation, ConsumerId, Ending};
pub use trials::Rejection;

use super::class::{Class, Origin};
use super::lanes::Waiting;
use super::sums::Sums;
use crate::Time;
use crate::batch::{self, Batch};
use crate::journal::{Journal, Key, Record, kind};
use crate::small_map::SmallSet;
use consumer::Consumer;
use entry::{DONE, Entry, INDEX_BITS};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// When offers are made.
#[derive(Clone, Copy)]
pub struct Moment {
    /// They are not shown before this one is stored.
    pub commit: u64,
    pub now: Time,
    pub clock_ms: u64,
}

#[derive(Clone, Default)]
struct Channel {
    /// The entries that may have a message for a consumer, by rank: urgent first, then by id.
    offerable: SmallSet<(bool, u64)>,
    /// Whose turn it is comes first.
    consumers: VecDeque<ConsumerId>,
    cost_bytes: usize,
}

#[derive(Clone, Default)]
pub struct Inbox {
    entries: BTreeMap<u64, Entry>,
    /// Only those with entries or consumers.
    channels: BTreeMap<Arc<str>, Channel>,
    consumers: BTreeMap<ConsumerId, Consumer>,
    last_consumer: ConsumerId,
    /// Channels on which an offer may have become possible.
    stirred: SmallSet<Arc<str>>,
    /// Consumers with something that waits for a commit.
    unrevealed: SmallSet<ConsumerId>,
    /// Entries whose progress has changed since it was journalled.
    progressed: BTreeSet<u64>,
    /// Entries with a message that may fall due, and the soonest that one does.
    timed: BTreeSet<u64>,
    pub next_due: Option<Time>,
    /// Entries with a message for the dead letters.
    doomed: BTreeSet<u64>,
    /// Entries that are done with, but for their confirmations.
    owing: BTreeSet<(Confirmation, u64)>,
    pub by_claim: Sums<(Class, Origin)>,
    cost_bytes: usize,
}

fn progress_key(id: u64) -> Key {
    Key {
        kind: kind::PROGRESS,
        id,
    }
}

impl Inbox {
    pub fn cost_bytes(&self) -> usize {
        self.cost_bytes
    }

    pub fn add(&mut self, batch: &Batch, record: Waiting) {
        let (name, channel) = self.stir(batch.header.channel);
        channel.offerable.insert(record.rank());
        channel.cost_bytes += record.cost_bytes();
        self.cost_bytes += record.cost_bytes();
        (self.by_claim).add((record.class, record.origin), record.cost_bytes());
        (self.entries).insert(record.key.id, Entry::new(batch, record, name));
    }

    /// Whether `batch` is large, and a consumer is keeping up with its channel.
    pub fn is_soon_consumed(&self, batch: &Batch) -> bool {
        let keeps_up =
            |channel: &Channel| !channel.consumers.is_empty() && channel.cost_bytes < 8 << 20;
        batch.bytes.len() >= batch::USUAL_BYTES / 2
            && (self.channels.get(batch.header.channel)).is_some_and(keeps_up)
    }

    /// Returns how many of `receipts` were for offered, unacknowledged messages.
    pub fn acknowledge(&mut self, receipts: &[u64], journal: &mut Journal) -> u64 {
        let mut count = 0;
        for run in receipts.chunk_by(|a, b| a >> INDEX_BITS == b >> INDEX_BITS) {
            let id = run[0] >> INDEX_BITS;
            let Some(entry) = self.entries.get_mut(&id) else {
                continue;
            };
            let share_bytes = entry.share_bytes();
            let (mut latest, mut consumer) = (DONE, None);
            for receipt in run {
                let index = *receipt as usize % batch::MAX_MESSAGES;
                let holder = entry.holders.get_mut(index);
                let Some(holder) = holder.filter(|holder| **holder != DONE) else {
                    continue;
                };
                if *holder != latest {
                    (latest, consumer) = (*holder, self.consumers.get_mut(holder));
                }
                if let Some(consumer) = &mut consumer {
                    consumer.release(share_bytes);
                }
                entry.end(index, Ending::Acknowledged);
                count += 1;
            }
            self.stirred.insert(entry.channel.clone());
            self.note_progress(id, journal);
        }
        count
    }

    pub fn channel_of(&self, receipt: u64) -> Option<&str> {
        Some(&self.entries.get(&(receipt >> INDEX_BITS))?.channel)
    }

    fn note_progress(&mut self, id: u64, journal: &mut Journal) {
        let is_spent = |entry: &Entry| entry.unacknowledged == 0 && entry.confirmation.is_none();
        if self.entries.get(&id).is_some_and(is_spent) {
            self.remove(id, journal);
            return;
        }
        self.note_debts(id);
        self.progressed.extend(journal.has_store().then_some(id));
    }

    fn note_debts(&mut self, id: u64) {
        let Some(entry) = self.entries.get(&id) else {
            return;
        };
        match entry.has_doomed() {
            true => self.doomed.insert(id),
            false => self.doomed.remove(&id),
        };
        let owed = entry
            .confirmation
            .as_deref()
            .filter(|_| entry.unacknowledged == 0);
        self.owing.extend(owed.map(|it| (it.clone(), id)));
    }

    /// Removes an entry, whatever has become of its messages. Says whether there was one.
    pub fn remove(&mut self, id: u64, journal: &mut Journal) -> bool {
        let Some(entry) = self.entries.remove(&id) else {
            return false;
        };
        journal.remove(entry.record.key);
        journal.delete(progress_key(id));
        self.timed.remove(&id);
        self.doomed.remove(&id);
        if let Some(confirmation) = entry.confirmation.clone() {
            self.owing.remove(&(*confirmation, id));
        }
        for holder in entry
            .holders
            .iter()
            .take_while(|_| entry.unacknowledged > 0)
        {
            if let Some(consumer) = self.consumers.get_mut(holder) {
                consumer.release(entry.share_bytes());
            }
        }
        let record = entry.record;
        self.cost_bytes -= record.cost_bytes();
        (self.by_claim).subtract((record.class, record.origin), record.cost_bytes());
        let (_, channel) = self.stir(&entry.channel);
        channel.offerable.remove(&record.rank());
        channel.cost_bytes -= record.cost_bytes();
        true
    }

    pub fn save_progress(&mut self, journal: &mut Journal) {
        for id in std::mem::take(&mut self.progressed) {
            if let Some(entry) = self.entries.get(&id) {
                journal.put(progress_key(id), Record::Bytes(entry.progress().into()));
            }
        }
    }

    /// `None` unless the record belongs to an entry.
    pub fn restore_progress(&mut self, id: u64, record: &[u8]) -> Option<()> {
        self.entries.get_mut(&id)?.restore_progress(record)?;
        self.note_debts(id);
        Some(())
    }

    /// Each entry, oldest first, with its channel and its unacknowledged messages.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Waiting)> {
        self.entries.values().map(|entry| {
            let record = Waiting {
                messages: entry.unacknowledged.max(1),
                ..entry.record
            };
            (&*entry.channel, record)
        })
    }

    /// Each consumer's channel, and how many messages it has not acknowledged.
    pub fn consumers(&self) -> impl Iterator<Item = (&str, usize)> {
        let consumers = self.consumers.values();
        consumers.map(|consumer| (&*consumer.channel, consumer.unacked))
    }

    /// Notes that `name` needs a look, and makes the channel if it is new.
    fn stir(&mut self, name: &str) -> (Arc<str>, &mut Channel) {
        let known = self.channels.get_key_value(name);
        let name = known.map_or_else(|| name.into(), |(known, _)| known.clone());
        self.stirred.insert(Arc::clone(&name));
        (name.clone(), self.channels.entry(name).or_default())
    }
}
