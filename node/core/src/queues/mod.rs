//! The higher layer: outbox, inbox, parking and dead letters, each bounded in bytes.

mod class;
mod counters;
mod dead_letters;
mod gather;
mod higher_layer;
mod inbox;
mod lanes;
mod parking;
mod read_ahead;
mod room;
mod sums;
mod undeliverable;

pub use class::{Class, Origin, Stop, Stops};
pub use counters::Counters;
pub use dead_letters::{Letter, Reason};
pub use gather::Way;
pub use inbox::{Confirmation, ConsumerId, Ending, Moment, Offer, Polled, Rejection, Subscription};
pub use lanes::Waiting;
pub use parking::records_of;
pub use room::{Claim, Fullness};

use crate::batch::Batch;
use crate::journal::{Journal, Key, buffers::StoredBody, kind};
use crate::{Limits, Members, Settings, Time};
use dead_letters::DeadLetters;
use inbox::Inbox;
use lanes::Lanes;
use room::Reserved;
use snaptree_protocol::{LinkId, NodeId, Queue};
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone)]
pub struct Queues {
    pub members: Arc<Members>,
    pub limits: Limits,
    pub now: Time,
    /// Since 1970. Unlike `now`, it may jump.
    pub clock_ms: u64,
    pub journal: Journal,
    pub outbox: Lanes,
    pub parking: Lanes,
    pub dead_letters: DeadLetters,
    pub inbox: Inbox,
    pub counters: Counters,
    /// Bodies that have left the outbox, and whose records the buffers will take over.
    pub generated: Vec<StoredBody>,
    pub reserved: Reserved,
    /// What the next hops have asked this node to keep. Whoever changes it must wake the rules.
    pub stops: Stops,
    /// By link.
    pub ways: Vec<Way>,
    /// By link: whether its last frame left early, for the sake of urgent messages.
    was_cut_short: Vec<bool>,
    /// The INs that the last step took from, beside the one that it picked.
    pub emptied: Vec<LinkId>,
    /// If not, a name without an entry may well be a member's.
    pub knows_roster: bool,
    /// By destination: records with lower ids were for an earlier node of that name.
    pub retired_below: BTreeMap<NodeId, u64>,
    /// A node has been removed while this one had marks, so an evicted frame may be valid.
    pub escort_may_be_broken: bool,
}

impl Queues {
    pub fn new(settings: &Settings, members: Arc<Members>) -> Self {
        Self {
            members,
            limits: settings.limits,
            now: Time::ZERO,
            clock_ms: 0,
            journal: Journal::new(settings),
            outbox: Lanes::default(),
            parking: Lanes::default(),
            dead_letters: DeadLetters::default(),
            inbox: Inbox::default(),
            counters: Counters::default(),
            generated: Vec::new(),
            reserved: Reserved::default(),
            stops: Stops::new(),
            ways: Vec::new(),
            was_cut_short: Vec::new(),
            emptied: Vec::new(),
            knows_roster: false,
            retired_below: BTreeMap::new(),
            escort_may_be_broken: false,
        }
    }

    pub fn resize_links(&mut self, degree: usize) {
        self.ways.resize(degree, Way::default());
        self.was_cut_short.resize(degree, false);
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
    pub fn enqueue(&mut self, destination: NodeId, key: Key, batch: &Batch, origin: Origin) {
        let record = Waiting::new(key, batch.bytes, self.now, origin);
        if !self.is_here(destination) {
            return self.line_up(Queue::Outbox, destination, record);
        }
        self.counters.messages_delivered += batch.count as u64;
        self.counters.bytes_delivered += batch.payload_bytes() as u64;
        self.inbox.add(batch, record);
    }

    fn lanes(&self, queue: Queue) -> &Lanes {
        match queue {
            Queue::Outbox => &self.outbox,
            Queue::Parking => &self.parking,
        }
    }

    /// Removes a record from whichever queue has it, and says whether one did. Knowing its
    /// place saves a search.
    pub fn remove(&mut self, key: Key, place: Option<(NodeId, Waiting)>) -> bool {
        if key.kind == kind::INBOX {
            return self.inbox.remove(key.id, &mut self.journal);
        }
        let lanes = match key.kind {
            kind::OUTBOX => &mut self.outbox,
            _ => &mut self.parking,
        };
        let is_removed = self.dead_letters.remove(key.id).is_some() || {
            let place = place.or_else(|| lanes.iter().find(|(_, waiting)| waiting.key == key));
            place.is_some_and(|(destination, it)| lanes.remove(destination, &it).is_some())
        };
        if is_removed {
            self.journal.remove(key);
        }
        is_removed
    }
}
