//! One `Receive` stream: its window, and the responses that wait to be stored or read.

use super::Moment;
use super::entry::{ConsumerId, EXHAUSTED, Ending, Entry, NOBODY};
use crate::Time;
use crate::batch::Batch;
use crate::queues::counters::Counters;
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

const MAX_UNACKED: usize = 1 << 16;
const MAX_UNACKED_BYTES: usize = 8 << 20;
/// A response stays well under the 4 MiB that stock clients accept, unless one message is larger.
pub const MAX_RESPONSE_BYTES: usize = 512 << 10;
/// One can fill while another is being stored.
const MAX_RESPONSES: usize = 2;
/// What a message takes in a response beside its payload and headers, at most.
const MESSAGE_HEAD_BYTES: usize = 120;

/// A `ReceiveRequest`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subscription<'a> {
    pub channel: &'a str,
    pub auto_ack: bool,
    /// 0 for no limit.
    pub limit: u64,
    /// 0 for the most.
    pub max_unacked: u32,
    /// For both, 0 is no limit.
    pub ack_timeout_ms: u32,
    pub max_deliveries: u32,
}

/// Consecutive messages of one batch.
#[derive(Clone, Debug)]
pub struct Offer {
    batch: Bytes,
    indices: Range<usize>,
    /// A message's receipt is this plus its index.
    pub receipt_base: u64,
    pub delivery_count: u32,
    /// With their headers, at most.
    payload_bytes: usize,
}

#[derive(Debug)]
pub enum Polled {
    Offers(Vec<Offer>),
    /// Until the next `Effect::Offer`.
    Nothing,
    Finished,
}

/// A message's index in its batch, its payload and its headers.
type Offered<'a> = (u64, &'a [u8], &'a [u8]);

impl Offer {
    pub fn messages(&self) -> Option<(Batch<'_>, impl Iterator<Item = Offered<'_>>)> {
        let batch = Batch::first(&self.batch)?;
        let messages = (0..)
            .zip(batch.payloads())
            .zip(batch.headers())
            .take(self.indices.end);
        let messages = messages.map(|((index, payload), headers)| (index, payload, headers));
        Some((batch, messages.skip(self.indices.start)))
    }

    pub fn response_bytes(&self) -> usize {
        self.payload_bytes + self.indices.len() * MESSAGE_HEAD_BYTES
    }
}

#[derive(Clone, Default)]
struct Response {
    offers: Vec<Offer>,
    size_bytes: usize,
    /// It is not shown before this commit is stored.
    commit: u64,
}

#[derive(Clone)]
pub struct Consumer {
    id: ConsumerId,
    pub channel: Arc<str>,
    auto_ack: bool,
    /// How many more it asked for.
    remaining: u64,
    max_unacked: usize,
    pub ack_timeout: Option<Time>,
    max_deliveries: u32,
    /// It gets nothing more until it holds nothing.
    must_drain: bool,
    /// It has let its time pass, so until then the channel's other consumers come first.
    pub suspect_until: Time,
    pub unacked: usize,
    unacked_bytes: usize,
    responses: VecDeque<Response>,
    /// The commit that holds its last acknowledgement.
    finished_in: Option<u64>,
}

impl Consumer {
    pub fn new(id: ConsumerId, channel: Arc<str>, request: &Subscription) -> Self {
        Self {
            id,
            channel,
            auto_ack: request.auto_ack,
            remaining: match request.limit {
                0 => u64::MAX,
                limit => limit,
            },
            max_unacked: match request.max_unacked as usize {
                0 => MAX_UNACKED,
                asked => asked.min(MAX_UNACKED),
            },
            ack_timeout: (request.ack_timeout_ms > 0 && !flaw::is_on(Flaw::NoAckTimeout))
                .then(|| Time::from_millis(request.ack_timeout_ms.into())),
            max_deliveries: match request.max_deliveries {
                most @ 1.. if !flaw::is_on(Flaw::NoDeliveryLimit) => most,
                _ => u32::MAX,
            },
            must_drain: false,
            suspect_until: Time::ZERO,
            unacked: 0,
            unacked_bytes: 0,
            responses: VecDeque::new(),
            finished_in: None,
        }
    }

    pub fn release(&mut self, share_bytes: usize) {
        self.unacked -= 1;
        self.unacked_bytes -= share_bytes;
        self.must_drain &= self.unacked > 0;
    }

    pub fn has_room(&self, commit: u64) -> bool {
        self.remaining > 0
            && !self.must_drain
            && self.unacked < self.max_unacked
            && self.unacked_bytes < MAX_UNACKED_BYTES
            && (self.responses.len() < MAX_RESPONSES || self.has_open_response(commit))
    }

    fn has_open_response(&self, commit: u64) -> bool {
        let last = self.responses.back();
        last.is_some_and(|last| last.commit == commit && last.size_bytes < MAX_RESPONSE_BYTES)
    }

    /// Takes what it has room for, and says whether the entry has no more to offer.
    pub fn take_from(
        &mut self,
        entry: &mut Entry,
        bytes: &Bytes,
        Moment { commit, now, .. }: Moment,
        counters: &mut Counters,
    ) -> bool {
        let Some(batch) = Batch::first(bytes) else {
            return true;
        };
        if self.can_take_whole(entry, commit) {
            self.take_whole(entry, bytes, commit, counters);
            return true;
        }
        let receipt_base = entry.receipt_base();
        let due = (self.ack_timeout).map_or(Time::MAX, |timeout| now + timeout);
        let messages = batch
            .payloads()
            .zip(batch.headers())
            .take(entry.record.messages);
        for (index, (payload, headers)) in messages.enumerate() {
            if entry
                .holders
                .get(index)
                .is_some_and(|&holder| holder != NOBODY)
            {
                continue;
            }
            let delivery_count = entry.deliveries(index) + 1;
            if delivery_count > self.max_deliveries {
                entry.holders[index] = EXHAUSTED;
                continue;
            }
            // A last try goes alone, so that a message that kills its consumer takes no other along.
            let is_alone = delivery_count == self.max_deliveries && delivery_count > 1;
            self.must_drain |= is_alone && self.unacked > 0;
            if !self.has_room(commit) {
                return false;
            }
            entry.hand_to(index, self.id);
            self.note_taken(entry, index..index + 1, counters);
            if !self.auto_ack {
                entry.set_due(index, due);
                self.must_drain = is_alone;
            }
            counters.messages_redelivered += u64::from(delivery_count > 1);
            let (response, payload_bytes) =
                (self.open_response(commit), payload.len() + headers.len());
            response.size_bytes += payload_bytes + MESSAGE_HEAD_BYTES;
            match response.offers.last_mut() {
                Some(offer)
                    if (offer.receipt_base, offer.indices.end, offer.delivery_count)
                        == (receipt_base, index, delivery_count) =>
                {
                    offer.indices.end += 1;
                    offer.payload_bytes += payload_bytes;
                }
                _ => response.offers.push(Offer {
                    batch: bytes.clone(),
                    indices: index..index + 1,
                    receipt_base,
                    delivery_count,
                    payload_bytes,
                }),
            }
        }
        true
    }

    /// Whether nothing has to be decided message by message, as is usual.
    fn can_take_whole(&self, entry: &Entry, commit: u64) -> bool {
        let count = entry.record.messages;
        entry.holders.is_empty()
            && self.ack_timeout.is_none()
            && self.has_room(commit)
            && count as u64 <= self.remaining
            && self.unacked + count <= self.max_unacked
            && self.unacked_bytes + entry.record.size_bytes <= MAX_UNACKED_BYTES
    }

    fn take_whole(
        &mut self,
        entry: &mut Entry,
        bytes: &Bytes,
        commit: u64,
        counters: &mut Counters,
    ) {
        let count = entry.record.messages;
        entry.holders = vec![self.id; count];
        self.note_taken(entry, 0..count, counters);
        let offer = Offer {
            batch: bytes.clone(),
            indices: 0..count,
            receipt_base: entry.receipt_base(),
            delivery_count: 1,
            payload_bytes: bytes.len(),
        };
        let response = self.open_response(commit);
        response.size_bytes += offer.response_bytes();
        response.offers.push(offer);
    }

    fn note_taken(&mut self, entry: &mut Entry, indices: Range<usize>, counters: &mut Counters) {
        let count = indices.len();
        self.remaining -= count as u64;
        if self.auto_ack {
            indices.for_each(|index| entry.end(index, Ending::Acknowledged));
            counters.messages_acked += count as u64;
        } else {
            self.unacked += count;
            self.unacked_bytes += count * entry.share_bytes();
        }
    }

    fn open_response(&mut self, commit: u64) -> &mut Response {
        if !self.has_open_response(commit) {
            self.responses.push_back(Response {
                commit,
                ..Response::default()
            });
        }
        let last = self.responses.len() - 1;
        &mut self.responses[last]
    }

    /// Says whether it has just had all that it asked for acknowledged.
    pub fn finish(&mut self, commit: u64) -> bool {
        let finishes = (self.remaining, self.unacked, self.finished_in) == (0, 0, None);
        if finishes {
            self.finished_in = Some(commit);
        }
        finishes
    }

    /// Whether it has something that must wait for a later commit than `stored`.
    pub fn waits_beyond(&self, stored: u64) -> bool {
        let last = self.responses.back().map(|response| response.commit);
        last.max(self.finished_in) > Some(stored)
    }

    pub fn poll(&mut self, stored: u64) -> Polled {
        match self.responses.pop_front_if(|first| first.commit <= stored) {
            Some(response) => Polled::Offers(response.offers),
            None if self.finished_in.is_some() && !self.waits_beyond(stored) => Polled::Finished,
            None => Polled::Nothing,
        }
    }
}
