//! The higher layer: outbox, inbox, parking and dead letters, each bounded in bytes.

mod counters;
mod dead_letters;
mod higher_layer;
mod inbox;
mod lanes;
mod read_ahead;

pub use counters::Counters;
pub use dead_letters::{Letter, Reason};
pub use inbox::{ConsumerId, Offer, Polled, Subscription};
pub use lanes::Waiting;

use crate::batch::Batch;
use crate::journal::{Journal, Key, buffers::StoredBody, kind};
use crate::{Limits, Members, Settings, Time};
use dead_letters::DeadLetters;
use inbox::Inbox;
use lanes::Lanes;
use snaptree_protocol::{NodeId, Queue};
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone)]
pub struct Queues {
    pub members: Arc<Members>,
    pub limits: Limits,
    pub now: Time,
    pub journal: Journal,
    pub outbox: Lanes,
    pub parking: Lanes,
    pub dead_letters: DeadLetters,
    pub inbox: Inbox,
    pub counters: Counters,
    /// Bodies that have left the outbox, and whose records the buffers will take over.
    pub generated: Vec<StoredBody>,
    /// By destination: the room that is kept for messages on their way to the store.
    reserved_bytes: BTreeMap<NodeId, usize>,
    is_advertised_full: bool,
}

impl Queues {
    pub fn new(settings: &Settings, members: Arc<Members>) -> Self {
        Self {
            members,
            limits: settings.limits,
            now: Time::ZERO,
            journal: Journal::new(settings),
            outbox: Lanes::default(),
            parking: Lanes::default(),
            dead_letters: DeadLetters::default(),
            inbox: Inbox::default(),
            counters: Counters::default(),
            generated: Vec::new(),
            reserved_bytes: BTreeMap::new(),
            is_advertised_full: false,
        }
    }

    pub fn is_here(&self, destination: NodeId) -> bool {
        destination == self.members.identity().id
    }

    /// The kind of record that holds a new batch for `destination`.
    pub fn kind_for(&self, destination: NodeId) -> u8 {
        match self.is_here(destination) {
            true => kind::INBOX,
            false => kind::OUTBOX,
        }
    }

    /// Puts a batch in the outbox or, if it is for this node, in the inbox.
    pub fn enqueue(&mut self, destination: NodeId, key: Key, batch: &Batch) {
        let record = Waiting::new(key, batch.bytes, self.now);
        if !self.is_here(destination) {
            return self.outbox.push(destination, record);
        }
        self.counters.messages_delivered += batch.count as u64;
        self.counters.bytes_delivered += batch.payload_bytes() as u64;
        self.inbox.add(batch.header.channel, record);
    }

    /// What the queue of new messages for `destination` holds, or has promised.
    pub fn used_bytes(&self, destination: NodeId) -> usize {
        let queued = match self.is_here(destination) {
            true => self.inbox.cost_bytes(),
            false => self.outbox.cost_bytes_for(destination),
        };
        queued + self.reserved_bytes.get(&destination).unwrap_or(&0)
    }

    pub fn room_bytes(&self, destination: NodeId) -> usize {
        let limit = match self.is_here(destination) {
            true => self.limits.inbox_bytes,
            false => self.limits.outbox_bytes,
        };
        limit.saturating_sub(self.used_bytes(destination))
    }

    pub fn reserve(&mut self, destination: NodeId, bytes: usize) {
        *self.reserved_bytes.entry(destination).or_default() += bytes;
    }

    pub fn unreserve(&mut self, destination: NodeId, bytes: usize) {
        match self.reserved_bytes.get_mut(&destination) {
            Some(reserved) if *reserved > bytes => *reserved -= bytes,
            _ => drop(self.reserved_bytes.remove(&destination)),
        }
    }

    pub fn inbox_used_bytes(&self) -> usize {
        self.used_bytes(self.members.identity().id)
    }

    /// Whether to advertise this node as full. It stays so until a quarter of the inbox is free,
    /// so that a slow consumer does not flood the tree with adverts.
    pub fn should_advertise_full(&mut self) -> bool {
        let (used, limit) = (self.inbox_used_bytes(), self.limits.inbox_bytes);
        self.is_advertised_full =
            used >= limit || (self.is_advertised_full && used > limit / 4 * 3);
        self.is_advertised_full
    }

    pub fn is_advertised_full(&self) -> bool {
        self.is_advertised_full
    }

    /// What the inbox holds beyond its limit is this node's own share of parking.
    fn parked_bytes(&self) -> usize {
        let overflow = (self.inbox_used_bytes()).saturating_sub(self.limits.inbox_bytes);
        self.parking.cost_bytes() + overflow
    }

    fn lanes(&self, queue: Queue) -> &Lanes {
        match queue {
            Queue::Outbox => &self.outbox,
            Queue::Parking => &self.parking,
        }
    }

    /// Removes a record from whichever queue has it, and says whether one did. Knowing its
    /// destination saves a search.
    pub fn remove(&mut self, key: Key, destination: Option<NodeId>) -> bool {
        if key.kind == kind::INBOX {
            return self.inbox.remove(key.id, &mut self.journal);
        }
        let lanes = match key.kind {
            kind::OUTBOX => &mut self.outbox,
            _ => &mut self.parking,
        };
        let is_removed = self.dead_letters.remove(key.id).is_some() || {
            let search = || Some(lanes.iter().find(|(_, waiting)| waiting.key == key)?.0);
            let destination = destination.or_else(search);
            destination.is_some_and(|id| lanes.remove(id, key).is_some())
        };
        if is_removed {
            self.journal.remove(key);
        }
        is_removed
    }
}
