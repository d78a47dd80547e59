//! One delivered batch, and where each of its messages stands.

use crate::Time;
use crate::batch::{self, Batch};
use crate::queues::lanes::Waiting;
use std::sync::Arc;

pub const INDEX_BITS: u32 = batch::MAX_MESSAGES.ilog2();
/// Two bits of its stored form say whether the message is doomed.
pub const MAX_REDELIVERIES: u16 = (1 << 14) - 1;

pub type ConsumerId = u32;

/// Where one message stands: with the consumer of this id, or one of those below.
pub type Holder = ConsumerId;
pub const NOBODY: Holder = 0;
/// Acknowledged, expired, or moved to the dead letters.
pub const DONE: Holder = Holder::MAX;
/// Rejected, and not yet due again.
pub const RESTING: Holder = DONE - 1;
/// These two are doomed: they wait to be moved to the dead letters.
pub const REJECTED: Holder = DONE - 2;
pub const EXHAUSTED: Holder = DONE - 3;
pub const LAST_CONSUMER: ConsumerId = DONE - 4;

pub fn is_doomed(holder: Holder) -> bool {
    matches!(holder, REJECTED | EXHAUSTED)
}

/// How a message has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Acknowledged,
    Rejected,
    Expired,
}

/// Where a message's source wants to hear of its ending.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Confirmation {
    pub source: String,
    pub channel: String,
    pub id: u64,
}

impl Confirmation {
    pub fn of(batch: &Batch) -> Option<Self> {
        let channel = Some(batch.terms().confirm_channel).filter(|it| !it.is_empty())?;
        Some(Self {
            source: batch.header.source.to_owned(),
            channel: channel.to_owned(),
            id: batch.header.first_id,
        })
    }
}

/// It leaves when all its messages are done with, and any confirmation is on its way.
#[derive(Clone)]
pub struct Entry {
    pub record: Waiting,
    pub channel: Arc<str>,
    /// One per message that has ever been offered; they are first offered in order.
    pub holders: Vec<Holder>,
    pub unacknowledged: usize,
    /// By message. These two are empty until they are needed.
    redeliveries: Vec<u16>,
    /// When its rest, or its consumer's time, ends. It is not stored.
    pub due: Vec<Time>,
    pub confirmation: Option<Box<Confirmation>>,
    pub ending: Ending,
}

impl Entry {
    pub fn new(batch: &Batch, record: Waiting, channel: Arc<str>) -> Self {
        Self {
            record,
            channel,
            holders: Vec::new(),
            unacknowledged: record.messages,
            redeliveries: Vec::new(),
            due: Vec::new(),
            confirmation: Confirmation::of(batch).map(Box::new),
            ending: Ending::default(),
        }
    }

    /// What each message counts for in a consumer's window.
    pub fn share_bytes(&self) -> usize {
        self.record.size_bytes / self.record.messages
    }

    /// Mostly it has none, and a search without an early end is the quicker.
    pub fn has_doomed(&self) -> bool {
        (self.holders.iter()).fold(false, |found, &it| found | is_doomed(it))
    }

    pub fn receipt_base(&self) -> u64 {
        self.record.key.id << INDEX_BITS
    }

    pub fn deliveries(&self, index: usize) -> u32 {
        let again = self.redeliveries.get(index).copied().unwrap_or(0);
        u32::from(index < self.holders.len()) + u32::from(again)
    }

    pub fn hand_to(&mut self, index: usize, holder: Holder) {
        let Some(slot) = self.holders.get_mut(index) else {
            return self.holders.push(holder);
        };
        *slot = holder;
        self.redeliveries.resize(self.record.messages, 0);
        self.redeliveries[index] = MAX_REDELIVERIES.min(self.redeliveries[index] + 1);
    }

    pub fn set_due(&mut self, index: usize, at: Time) {
        if at < Time::MAX || !self.due.is_empty() {
            self.due.resize(self.record.messages, Time::MAX);
            self.due[index] = at;
        }
    }

    pub fn end(&mut self, index: usize, ending: Ending) {
        (self.holders[index], self.ending) = (DONE, ending);
        self.unacknowledged -= 1;
    }

    /// Its `PROGRESS` record. If there is more to say than the bits do, its ending (u8) follows, and
    /// for each offered message a u16: its redeliveries, and in the top two bits its doom.
    pub fn progress(&self) -> Vec<u8> {
        let bits = self.holders.chunks(8).map(|eight| {
            eight
                .iter()
                .rev()
                .fold(0, |bits, &holder| bits << 1 | u8::from(holder == DONE))
        });
        let offered = self.holders.len() as u32;
        let mut record = Vec::from_iter(offered.to_le_bytes().into_iter().chain(bits));
        if self.confirmation.is_some() || !self.redeliveries.is_empty() || self.has_doomed() {
            record.push(self.ending as u8);
            for (index, &holder) in self.holders.iter().enumerate() {
                let doom =
                    u16::from(holder == REJECTED) << 14 | u16::from(holder == EXHAUSTED) << 15;
                record.extend((doom | (self.deliveries(index) - 1) as u16).to_le_bytes());
            }
        }
        record
    }

    pub fn restore_progress(&mut self, mut record: &[u8]) -> Option<()> {
        let offered = u32::from_le_bytes(batch::take_array(&mut record)?) as usize;
        let holder = |index: usize| match record.get(index / 8) {
            Some(bits) if bits >> (index % 8) & 1 == 1 => DONE,
            _ => NOBODY,
        };
        self.holders = (0..offered.min(self.record.messages)).map(holder).collect();
        if let Some([ending, trials @ ..]) = record.get(offered.div_ceil(8)..) {
            let endings = [Ending::Acknowledged, Ending::Rejected, Ending::Expired];
            self.ending = endings
                .get(usize::from(*ending))
                .copied()
                .unwrap_or_default();
            for (holder, &trial) in self.holders.iter_mut().zip(trials.as_chunks().0) {
                let trial = u16::from_le_bytes(trial);
                *holder = [*holder, REJECTED, EXHAUSTED, *holder][usize::from(trial >> 14)];
                self.redeliveries.push(trial & MAX_REDELIVERIES);
            }
        }
        let done = self.holders.iter().filter(|&&it| it == DONE);
        self.unacknowledged = self.record.messages - done.count();
        Some(())
    }
}
