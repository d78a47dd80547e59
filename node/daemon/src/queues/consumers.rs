//! Offers the inbox's messages to `Receive` streams, in turn and within their windows.

use super::inbox::{ACKNOWLEDGED, Entry, Inbox, NOBODY};
use crate::batch::{Batch, Header};
use crate::journal::Journal;
use bytes::Bytes;
use snaptree_proto::v1::{Counters, ReceiveRequest};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker};

pub type ConsumerId = u32;

const MAX_UNACKED: usize = 1 << 16;
const MAX_UNACKED_BYTES: usize = 8 << 20;
/// A response stays well under the 4 MiB that stock clients accept, unless one message is larger.
const MAX_RESPONSE_BYTES: usize = 512 << 10;
/// What a message takes in a response beside its payload, at most.
const MESSAGE_HEAD_BYTES: usize = 100;

/// Consecutive messages of one batch.
pub struct Offer {
    pub batch: Bytes,
    pub indices: Range<usize>,
    /// A message's receipt is this plus its index.
    pub receipt_base: u64,
    pub redelivered: bool,
    pub payload_bytes: usize,
}

impl Offer {
    /// The batch's header, and each payload with its index.
    pub fn messages(&self) -> Option<(Header<'_>, impl Iterator<Item = (u64, &[u8])>)> {
        let batch = Batch::first(&self.batch)?;
        let payloads = (0..)
            .zip(batch.payloads())
            .take(self.indices.end)
            .skip(self.indices.start);
        Some((batch.header, payloads))
    }

    pub fn response_bytes(&self) -> usize {
        self.payload_bytes + self.indices.len() * MESSAGE_HEAD_BYTES
    }
}

pub(super) struct Consumer {
    channel: Arc<str>,
    auto_ack: bool,
    /// How many more it asked for.
    remaining: u64,
    max_unacked: usize,
    pub unacked: usize,
    unacked_bytes: usize,
    /// The next response.
    ready: Vec<Offer>,
    ready_bytes: usize,
    is_finished: bool,
    waker: Option<Waker>,
}

impl Consumer {
    pub fn release(&mut self, share_bytes: usize) {
        self.unacked -= 1;
        self.unacked_bytes -= share_bytes;
    }

    fn has_room(&self) -> bool {
        self.remaining > 0
            && self.unacked < self.max_unacked
            && self.unacked_bytes < MAX_UNACKED_BYTES
            && self.ready_bytes < MAX_RESPONSE_BYTES
    }

    /// Takes what it has room for, and says whether the entry has no more to offer.
    fn take_from(
        &mut self,
        id: ConsumerId,
        entry: &mut Entry,
        bytes: &Bytes,
        counters: &mut Counters,
    ) -> bool {
        let Some(batch) = Batch::first(bytes) else {
            return true;
        };
        let (share_bytes, holder) = (
            entry.share_bytes(),
            if self.auto_ack { ACKNOWLEDGED } else { id },
        );
        let receipt_base = entry.receipt_base();
        for (index, payload) in batch.payloads().take(entry.record.messages).enumerate() {
            let earlier = entry.holders.get(index).copied();
            if earlier.is_some_and(|holder| holder != NOBODY) {
                continue;
            }
            if !self.has_room() {
                return false;
            }
            match entry.holders.get_mut(index) {
                Some(slot) => *slot = holder,
                None => entry.holders.push(holder),
            }
            if self.auto_ack {
                entry.unacknowledged -= 1;
                counters.messages_acked += 1;
            } else {
                self.unacked += 1;
                self.unacked_bytes += share_bytes;
            }
            counters.messages_redelivered += u64::from(earlier.is_some());
            self.remaining -= 1;
            self.ready_bytes += payload.len() + MESSAGE_HEAD_BYTES;
            let redelivered = earlier.is_some();
            match self.ready.last_mut() {
                Some(offer)
                    if (offer.receipt_base, offer.indices.end, offer.redelivered)
                        == (receipt_base, index, redelivered) =>
                {
                    offer.indices.end += 1;
                    offer.payload_bytes += payload.len();
                }
                _ => self.ready.push(Offer {
                    batch: bytes.clone(),
                    indices: index..index + 1,
                    receipt_base,
                    redelivered,
                    payload_bytes: payload.len(),
                }),
            }
        }
        true
    }

    fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl Inbox {
    pub fn subscribe(&mut self, request: &ReceiveRequest) -> ConsumerId {
        let id = loop {
            self.last_consumer = self.last_consumer % (ACKNOWLEDGED - 1) + 1;
            if !self.consumers.contains_key(&self.last_consumer) {
                break self.last_consumer;
            }
        };
        let (name, channel) = self.stir(&request.channel);
        channel.consumers.push_back(id);
        let consumer = Consumer {
            channel: name,
            auto_ack: request.auto_ack,
            remaining: if request.limit == 0 {
                u64::MAX
            } else {
                request.limit
            },
            max_unacked: match request.max_unacked as usize {
                0 => MAX_UNACKED,
                asked => asked.min(MAX_UNACKED),
            },
            unacked: 0,
            unacked_bytes: 0,
            ready: Vec::new(),
            ready_bytes: 0,
            is_finished: false,
            waker: None,
        };
        self.consumers.insert(id, consumer);
        id
    }

    /// What the consumer has not acknowledged will be offered again.
    pub fn unsubscribe(&mut self, id: ConsumerId) {
        let Some(consumer) = self.consumers.remove(&id) else {
            return;
        };
        let mut returned = Vec::new();
        for (&entry_id, entry) in self.entries.iter_mut().filter(|_| consumer.unacked > 0) {
            for holder in entry.holders.iter_mut().filter(|holder| **holder == id) {
                *holder = NOBODY;
                returned.push(entry_id);
            }
        }
        returned.dedup();
        let (_, channel) = self.stir(&consumer.channel);
        channel.consumers.retain(|&other| other != id);
        channel.offerable.extend(returned);
    }

    pub fn is_stirred(&self) -> bool {
        !self.stirred.is_empty()
    }

    /// Fills the consumers' next responses, and says whether any has something new to reveal.
    pub fn make_offers(&mut self, journal: &mut Journal, counters: &mut Counters) -> bool {
        let mut has_news = false;
        while let Some(name) = self.stirred.pop_first() {
            while self.offer_once(&name, journal, counters).is_some() {
                has_news = true;
            }
            let Some(channel) = self.channels.get(&name) else {
                continue;
            };
            for id in &channel.consumers {
                if let Some(consumer) = self.consumers.get_mut(id)
                    && (consumer.remaining, consumer.unacked, consumer.is_finished) == (0, 0, false)
                {
                    consumer.is_finished = true;
                    consumer.wake();
                    has_news = true;
                }
            }
            if channel.consumers.is_empty() && channel.cost_bytes == 0 {
                self.channels.remove(&name);
            }
        }
        has_news
    }

    /// Offers the channel's oldest entry to the first consumer in turn that has room.
    fn offer_once(
        &mut self,
        name: &str,
        journal: &mut Journal,
        counters: &mut Counters,
    ) -> Option<()> {
        let channel = self.channels.get_mut(name)?;
        let entry_id = *channel.offerable.first()?;
        let has_room = |id: &ConsumerId| self.consumers.get(id).is_some_and(Consumer::has_room);
        let turn = channel.consumers.iter().position(has_room)?;
        let id = channel.consumers[turn];
        channel.consumers.rotate_left(turn + 1);
        let (consumer, entry) = (
            self.consumers.get_mut(&id)?,
            self.entries.get_mut(&entry_id)?,
        );
        let Some(bytes) = journal.read(entry.record.key).ok()? else {
            return self.remove(entry_id, journal).map(drop);
        };
        if consumer.take_from(id, entry, &bytes, counters) {
            channel.offerable.remove(&entry_id);
        }
        consumer.wake();
        self.note_progress(entry_id, journal);
        Some(())
    }

    /// The consumer's next response, or `None` at its end. Unless `may_reveal`, it waits.
    pub fn poll_response(
        &mut self,
        id: ConsumerId,
        may_reveal: bool,
        waker: &Waker,
    ) -> Poll<Option<Vec<Offer>>> {
        let Some(consumer) = self.consumers.get_mut(&id) else {
            return Poll::Ready(None);
        };
        if !may_reveal || (consumer.ready.is_empty() && !consumer.is_finished) {
            consumer.waker = Some(waker.clone());
            return Poll::Pending;
        }
        consumer.ready_bytes = 0;
        if self
            .channels
            .get(&consumer.channel)
            .is_some_and(|channel| !channel.offerable.is_empty())
        {
            self.stirred.insert(consumer.channel.clone());
        }
        Poll::Ready(Some(std::mem::take(&mut consumer.ready)).filter(|ready| !ready.is_empty()))
    }

    pub fn wake_consumers(&mut self) {
        self.consumers.values_mut().for_each(Consumer::wake);
        self.stirred.extend(self.channels.keys().cloned());
    }
}
