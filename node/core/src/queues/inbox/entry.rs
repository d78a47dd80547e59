//! One delivered batch, and where each of its messages stands.

use crate::batch;
use crate::queues::lanes::Waiting;
use std::sync::Arc;

pub const INDEX_BITS: u32 = batch::MAX_MESSAGES.ilog2();

pub type ConsumerId = u32;

/// Where one message stands: with the consumer of this id, or one of the two below.
pub type Holder = ConsumerId;
pub const NOBODY: Holder = 0;
pub const ACKNOWLEDGED: Holder = Holder::MAX;

/// It leaves when all its messages are acknowledged.
#[derive(Clone)]
pub struct Entry {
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

    /// Its `PROGRESS` record.
    pub fn progress(&self) -> Vec<u8> {
        let bits = self.holders.chunks(8).map(|eight| {
            eight.iter().rev().fold(0, |bits, &holder| {
                bits << 1 | u8::from(holder == ACKNOWLEDGED)
            })
        });
        let offered = self.holders.len() as u32;
        offered.to_le_bytes().into_iter().chain(bits).collect()
    }

    pub fn restore_progress(&mut self, mut record: &[u8]) -> Option<()> {
        let offered = u32::from_le_bytes(batch::take_array(&mut record)?) as usize;
        let holder = |index: usize| match record.get(index / 8) {
            Some(bits) if bits >> (index % 8) & 1 == 1 => ACKNOWLEDGED,
            _ => NOBODY,
        };
        self.holders = (0..offered.min(self.record.messages)).map(holder).collect();
        let acknowledged = self.holders.iter().filter(|&&it| it == ACKNOWLEDGED);
        self.unacknowledged = self.record.messages - acknowledged.count();
        Some(())
    }
}
