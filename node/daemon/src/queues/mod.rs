//! The higher layer: outbox, inbox, parking and dead letters, each bounded in bytes.

mod consumers;
pub mod inbox;
mod inspect;
pub mod intake;
mod keys;
mod lanes;

pub use consumers::{ConsumerId, Offer};

use crate::batch::{self, Batch};
use crate::config::Config;
use crate::journal::buffers::StoredBody;
use crate::journal::{Journal, RECORD_OVERHEAD_BYTES, kind};
use crate::members::Members;
use crate::store::Key;
use bytes::Bytes;
use inbox::Inbox;
use keys::Keys;
use lanes::Lanes;
use snaptree_proto::v1::Counters;
use snaptree_protocol::{Frame, HigherLayer, NodeId, Queue};
use std::sync::Arc;

struct Limits {
    max_payload: usize,
    max_frame_bytes: usize,
    outbox_bytes: usize,
    inbox_bytes: usize,
    parking_bytes: usize,
    dead_letter_bytes: usize,
}

pub struct Queues {
    members: Arc<Members>,
    limits: Limits,
    pub journal: Journal,
    pub outbox: Lanes,
    pub parking: Lanes,
    pub dead_letters: Lanes,
    pub inbox: Inbox,
    pub keys: Keys,
    pub counters: Counters,
    /// Bodies that have left the outbox, and whose records the buffers will take over.
    pub generated: Vec<StoredBody>,
    staged: intake::Staged,
    next_message_id: u64,
    inbox_is_full: bool,
}

impl Queues {
    pub fn new(config: &Config, members: Arc<Members>, journal: Journal) -> Self {
        Self {
            members,
            limits: Limits {
                max_payload: config.max_payload,
                max_frame_bytes: config.max_frame_bytes,
                outbox_bytes: config.outbox_bytes,
                inbox_bytes: config.inbox_bytes,
                parking_bytes: config.parking_bytes,
                dead_letter_bytes: config.dead_letter_bytes,
            },
            journal,
            outbox: Lanes::default(),
            parking: Lanes::default(),
            dead_letters: Lanes::default(),
            inbox: Inbox::default(),
            keys: Keys::new(config.idempotency_keys),
            counters: Counters::default(),
            generated: Vec::new(),
            staged: intake::Staged::default(),
            // At random, so that ids do not repeat after a restart, whatever the store remembers.
            next_message_id: rand::random_range(0..1 << 62),
            inbox_is_full: false,
        }
    }

    /// Whether to advertise this node as full. It stays so until a quarter of the inbox is free,
    /// so that a slow consumer does not flood the tree with adverts.
    pub fn should_advertise_full(&mut self) -> bool {
        let (used, limit) = (self.inbox.cost_bytes(), self.limits.inbox_bytes);
        self.inbox_is_full = used >= limit || (self.inbox_is_full && used > limit / 4 * 3);
        self.inbox_is_full
    }

    pub fn is_advertised_full(&self) -> bool {
        self.inbox_is_full
    }

    pub fn inbox_has_room(&self) -> bool {
        self.inbox.cost_bytes() < self.limits.inbox_bytes
    }

    fn is_here(&self, destination: NodeId) -> bool {
        destination == self.members.identity().id
    }

    fn add_to_inbox(&mut self, key: Key, batch: &Batch) {
        self.counters.messages_delivered += batch.count as u64;
        self.counters.bytes_delivered += batch.payload_bytes() as u64;
        self.inbox.add(key.id, batch);
    }

    /// Journals a frame with its destination's name before it, since a ghost's body may not say.
    fn keep_labelled(&mut self, kind: u8, frame: &Frame) -> Key {
        let name = self.members.name(frame.destination);
        let mut record = Vec::with_capacity(1 + name.len() + frame.body.len());
        batch::put_text(&mut record, name);
        record.extend_from_slice(&frame.body);
        self.journal.keep(kind, record.into())
    }

    /// As many batches as fill a frame.
    fn take_from_outbox(&mut self, destination: NodeId) -> Option<Bytes> {
        let (mut parts, mut keys, mut size_bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(next) = self.outbox.front(destination)
            && (parts.is_empty() || size_bytes + next.size_bytes <= self.limits.max_frame_bytes)
            && let Ok(bytes) = self.journal.read(next.key)
        {
            self.outbox.pop(destination);
            self.journal.uncache(next.key.id);
            if let Some(bytes) = bytes {
                size_bytes += bytes.len();
                parts.push(bytes);
                keys.push(next.key);
            }
        }
        let body = (!parts.is_empty()).then(|| batch::join(parts))?;
        if self.journal.is_durable() {
            self.generated.push(StoredBody {
                body: body.clone(),
                parts: keys,
            });
        }
        Some(body)
    }

    fn take_from_parking(&mut self, destination: NodeId) -> Option<Bytes> {
        let key = self.parking.front(destination)?.key;
        let record = self.journal.read(key).ok()?;
        self.parking.pop(destination);
        self.journal.remove(key);
        let record = record?;
        Some(record.slice_ref(split_labelled(&record)?.1))
    }

    /// What the inbox holds beyond its limit is this node's own share of parking.
    fn parked_bytes(&self) -> usize {
        self.parking.cost_bytes()
            + self
                .inbox
                .cost_bytes()
                .saturating_sub(self.limits.inbox_bytes)
    }
}

/// A parked frame's or a dead letter's record: its destination and its body.
pub fn split_labelled(mut record: &[u8]) -> Option<(&str, &[u8])> {
    Some((batch::take_text(&mut record)?, record))
}

impl HigherLayer for Queues {
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        match queue {
            Queue::Outbox => self.outbox.oldest(wanted),
            Queue::Parking => self.parking.oldest(wanted),
        }
    }

    fn take(&mut self, queue: Queue, destination: NodeId) -> Option<Bytes> {
        match queue {
            Queue::Outbox => self.take_from_outbox(destination),
            Queue::Parking => self.take_from_parking(destination),
        }
    }

    fn can_deliver(&self, frame: &Frame) -> bool {
        self.inbox_has_room() || self.can_park(frame)
    }

    fn deliver(&mut self, frame: Frame) {
        let mut delivered_bytes = 0;
        for batch in Batch::all(&frame.body) {
            if batch.header.destination != self.members.own_name() || !batch.is_intact() {
                continue;
            }
            delivered_bytes += batch.bytes.len();
            // A slice pins the whole buffer that it was received in.
            let bytes = match self.inbox.is_soon_consumed(&batch) {
                true => frame.body.slice_ref(batch.bytes),
                false => Bytes::copy_from_slice(batch.bytes),
            };
            let key = self.journal.keep(kind::INBOX, bytes);
            self.add_to_inbox(key, &batch);
        }
        if delivered_bytes < frame.body.len().max(1) {
            self.discard(frame);
        }
    }

    fn discard(&mut self, frame: Frame) {
        tracing::debug!(bytes = frame.body.len(), "discarded a ghost");
        self.counters.ghosts_discarded += 1;
    }

    fn evict(&mut self, frame: Frame) {
        let destination = self.members.name(frame.destination);
        tracing::info!(
            destination,
            bytes = frame.body.len(),
            "a frame went to the dead letters"
        );
        let key = self.keep_labelled(kind::DEAD_LETTER, &frame);
        self.dead_letters.push(frame.destination, key, &frame.body);
        while self.dead_letters.cost_bytes() > self.limits.dead_letter_bytes
            && let Some(oldest) = self
                .dead_letters
                .oldest(|_| true)
                .and_then(|id| self.dead_letters.pop(id))
        {
            self.journal.remove(oldest.key);
            self.counters.dead_letters_dropped += 1;
        }
    }

    fn can_park(&self, frame: &Frame) -> bool {
        self.parked_bytes() + frame.body.len() + RECORD_OVERHEAD_BYTES <= self.limits.parking_bytes
    }

    fn park(&mut self, frame: Frame) {
        let key = self.keep_labelled(kind::PARKED, &frame);
        self.parking.push(frame.destination, key, &frame.body);
    }

    fn has_parked(&self, destination: NodeId) -> bool {
        self.parking.front(destination).is_some()
    }

    fn exchange(&mut self, frame: Frame) -> Frame {
        // Trading small frames for large ones may pass the limit, but only by one frame.
        if self.parking.cost_bytes() > self.limits.parking_bytes {
            return frame;
        }
        let Some(body) = self.take_from_parking(frame.destination) else {
            return frame;
        };
        let oldest = Frame { body, ..frame };
        self.park(frame);
        oldest
    }
}
