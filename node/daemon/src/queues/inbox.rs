//! Delivered messages, from their arrival until they are acknowledged.

use super::consumers::{Consumer, ConsumerId};
use super::lanes::Waiting;
use crate::batch::{self, Batch};
use crate::journal::{Journal, kind};
use crate::store::Key;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

const INDEX_BITS: u32 = batch::MAX_MESSAGES.ilog2();

/// Where one message stands: with the consumer of this id, or one of the two below.
pub(super) type Holder = ConsumerId;
pub(super) const NOBODY: Holder = 0;
pub(super) const ACKNOWLEDGED: Holder = Holder::MAX;

/// One batch. It leaves when all its messages are acknowledged.
pub(super) struct Entry {
    pub record: Waiting,
    pub channel: Arc<str>,
    /// One per message that has ever been offered; they are first offered in order.
    pub holders: Vec<Holder>,
    pub unacknowledged: usize,
}

impl Entry {
    /// What each message counts for in a consumer's window.
    pub fn share_bytes(&self) -> usize {
        self.record.size_bytes / self.record.messages
    }

    pub fn receipt_base(&self) -> u64 {
        self.record.key.id << INDEX_BITS
    }

    fn progress(&self) -> Vec<u8> {
        let bits = self.holders.chunks(8).map(|eight| {
            eight.iter().rev().fold(0, |bits, &holder| {
                bits << 1 | u8::from(holder == ACKNOWLEDGED)
            })
        });
        (self.holders.len() as u32)
            .to_le_bytes()
            .into_iter()
            .chain(bits)
            .collect()
    }
}

#[derive(Default)]
pub(super) struct Channel {
    /// The entries that may have a message for a consumer, oldest first.
    pub offerable: BTreeSet<u64>,
    /// Whose turn it is comes first.
    pub consumers: VecDeque<ConsumerId>,
    pub cost_bytes: usize,
}

#[derive(Default)]
pub struct Inbox {
    pub(super) entries: BTreeMap<u64, Entry>,
    /// Only those with entries or consumers.
    pub(super) channels: BTreeMap<Arc<str>, Channel>,
    pub(super) consumers: BTreeMap<ConsumerId, Consumer>,
    pub(super) last_consumer: ConsumerId,
    /// Channels on which an offer may have become possible.
    pub(super) stirred: BTreeSet<Arc<str>>,
    /// Entries whose progress has changed since it was journalled.
    pub(super) progressed: BTreeSet<u64>,
    cost_bytes: usize,
}

impl Inbox {
    pub fn cost_bytes(&self) -> usize {
        self.cost_bytes
    }

    pub fn add(&mut self, id: u64, batch: &Batch) {
        let record = Waiting {
            key: Key {
                kind: kind::INBOX,
                id,
            },
            size_bytes: batch.bytes.len(),
            messages: batch.count,
            since: Instant::now(),
        };
        let (name, channel) = self.stir(batch.header.channel);
        channel.offerable.insert(id);
        channel.cost_bytes += record.cost_bytes();
        self.cost_bytes += record.cost_bytes();
        self.entries.insert(
            id,
            Entry {
                record,
                channel: name,
                holders: Vec::new(),
                unacknowledged: batch.count,
            },
        );
    }

    /// Whether `batch` is large, and a consumer is keeping up with its channel.
    pub fn is_soon_consumed(&self, batch: &Batch) -> bool {
        let keeps_up =
            |channel: &Channel| !channel.consumers.is_empty() && channel.cost_bytes < 8 << 20;
        batch.bytes.len() >= 64 << 10
            && self
                .channels
                .get(batch.header.channel)
                .is_some_and(keeps_up)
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
            for receipt in run {
                let index = *receipt as usize % batch::MAX_MESSAGES;
                let Some(holder) = entry
                    .holders
                    .get_mut(index)
                    .filter(|holder| **holder != ACKNOWLEDGED)
                else {
                    continue;
                };
                if let Some(consumer) = self.consumers.get_mut(holder) {
                    consumer.release(share_bytes);
                }
                *holder = ACKNOWLEDGED;
                entry.unacknowledged -= 1;
                count += 1;
            }
            self.stirred.insert(entry.channel.clone());
            self.note_progress(id, journal);
        }
        count
    }

    pub(super) fn note_progress(&mut self, id: u64, journal: &mut Journal) {
        if self
            .entries
            .get(&id)
            .is_some_and(|entry| entry.unacknowledged == 0)
        {
            self.remove(id, journal);
        } else if journal.is_durable() {
            self.progressed.insert(id);
        }
    }

    /// Removes an entry, whatever has become of its messages.
    pub(super) fn remove(&mut self, id: u64, journal: &mut Journal) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        journal.remove(entry.record.key);
        journal.delete(Key {
            kind: kind::PROGRESS,
            id,
        });
        if entry.unacknowledged > 0 {
            for holder in &entry.holders {
                if let Some(consumer) = self.consumers.get_mut(holder) {
                    consumer.release(entry.share_bytes());
                }
            }
        }
        self.cost_bytes -= entry.record.cost_bytes();
        let (_, channel) = self.stir(&entry.channel);
        channel.offerable.remove(&id);
        channel.cost_bytes -= entry.record.cost_bytes();
        Some(entry)
    }

    pub fn save_progress(&mut self, journal: &mut Journal) {
        for id in std::mem::take(&mut self.progressed) {
            if let Some(entry) = self.entries.get(&id) {
                journal.put(
                    Key {
                        kind: kind::PROGRESS,
                        id,
                    },
                    entry.progress().into(),
                );
            }
        }
    }

    /// Says whether the record belongs to an entry.
    pub fn restore_progress(&mut self, id: u64, mut record: &[u8]) -> bool {
        let (Some(entry), Some(offered)) =
            (self.entries.get_mut(&id), batch::take_array(&mut record))
        else {
            return false;
        };
        let offered = (u32::from_le_bytes(offered) as usize).min(entry.record.messages);
        let is_acknowledged = |index: usize| {
            record
                .get(index / 8)
                .is_some_and(|bits| bits >> (index % 8) & 1 == 1)
        };
        entry.holders = (0..offered)
            .map(|index| {
                if is_acknowledged(index) {
                    ACKNOWLEDGED
                } else {
                    NOBODY
                }
            })
            .collect();
        entry.unacknowledged =
            entry.record.messages - (0..offered).filter(|&index| is_acknowledged(index)).count();
        true
    }

    /// Notes that `name` needs a look, and makes the channel if it is new.
    pub(super) fn stir(&mut self, name: &str) -> (Arc<str>, &mut Channel) {
        let name = self
            .channels
            .get_key_value(name)
            .map_or_else(|| name.into(), |(known, _)| known.clone());
        self.stirred.insert(Arc::clone(&name));
        (name.clone(), self.channels.entry(name).or_default())
    }
}
