//! Shows operators what waits in the queues, and lets them purge it.

use crate::journal::{Key, kind};
use crate::queues::{Letter, Reason, Waiting};
use crate::{CallId, Core, Counters};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueKind {
    Outbox,
    Inbox,
    Parking,
    DeadLetters,
}

/// What one queue holds for one destination, or in the inbox for one channel.
#[derive(Clone, Debug)]
pub struct QueueStatus {
    pub kind: QueueKind,
    pub key: String,
    pub messages: u64,
    pub bytes: u64,
    pub limit_bytes: u64,
    pub oldest: Duration,
    /// Why the messages wait.
    pub reason: String,
    pub consumers: u32,
    pub unacked: u64,
}

/// One record of a queue.
#[derive(Clone, Debug)]
pub struct Listed {
    /// Its destination or channel.
    pub key: String,
    pub messages: u64,
    pub bytes: u64,
    pub age: Duration,
    /// If it is a dead letter, or would be with room.
    pub reason: Option<Reason>,
    pub record: Key,
    /// `None` if it is on disk only.
    pub content: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Purged {
    pub messages: u64,
    pub bytes: u64,
}

/// What counts against each bound.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Of the fullest destination.
    pub outbox_bytes: usize,
    pub inbox_bytes: usize,
    pub parking_bytes: usize,
    pub dead_letter_bytes: usize,
    pub cache_bytes: usize,
    pub fetched_runs: usize,
}

/// A record, with its destination or channel.
type Held<'a> = (&'a str, Waiting, Option<Reason>);

impl QueueKind {
    pub const ALL: [Self; 4] = [Self::Outbox, Self::Inbox, Self::Parking, Self::DeadLetters];

    /// Without room a letter stays where it was. A frame that lost its buffer is as good as parked.
    fn of(letter: &Letter) -> Self {
        match letter.record.key.kind {
            _ if letter.has_room => Self::DeadLetters,
            kind::OUTBOX => Self::Outbox,
            _ => Self::Parking,
        }
    }
}

impl Core {
    /// The oldest `limit` records of a queue, or of one key in it, and how many there are in all.
    pub fn list(&self, kind: QueueKind, key: Option<&str>, limit: usize) -> (Vec<Listed>, usize) {
        let mut matching = Vec::from_iter(self.held(kind, key));
        matching.sort_by_key(|(_, waiting, _)| waiting.key.id);
        let oldest = matching.iter().take(limit);
        let listed = oldest.map(|&(key, waiting, reason)| Listed {
            key: key.to_owned(),
            messages: waiting.messages as u64,
            bytes: waiting.cost_bytes() as u64,
            age: self.queues.now.saturating_sub(waiting.since),
            reason,
            record: waiting.key,
            content: self.queues.journal.get(waiting.key).cloned(),
        });
        (listed.collect(), matching.len())
    }

    /// `Stored` follows.
    pub fn purge(&mut self, kind: QueueKind, key: Option<&str>) -> (Purged, CallId) {
        let matching = self.held(kind, key);
        let doomed = Vec::from_iter(matching.map(|(key, it, _)| (self.members().known(key), it)));
        let (queues, mut purged) = (&mut self.queues, Purged::default());
        for (destination, waiting) in doomed {
            purged.messages += waiting.messages as u64;
            purged.bytes += waiting.cost_bytes() as u64;
            queues.remove(waiting.key, destination.map(|id| (id, waiting)));
        }
        queues.counters.messages_purged += purged.messages;
        (queues.dead_letters).give_room(queues.limits.dead_letter_bytes);
        tracing::warn!(queue = ?kind, messages = purged.messages, "purged");
        self.agenda.wake_all(&self.node);
        (purged, self.when_stored())
    }

    pub fn usage(&self) -> Usage {
        let queues = &self.queues;
        let destinations = queues.outbox.destinations();
        let outbox_bytes = destinations.map(|destination| queues.used_bytes(destination));
        Usage {
            outbox_bytes: outbox_bytes.max().unwrap_or(0),
            inbox_bytes: queues.inbox_used_bytes(),
            parking_bytes: queues.parking.cost_bytes(),
            dead_letter_bytes: queues.dead_letters.cost_bytes(),
            cache_bytes: queues.journal.cache.newest_bytes(),
            fetched_runs: queues.journal.cache.fetched_runs(),
        }
    }

    pub fn has_dead_letters(&self) -> bool {
        self.queues.dead_letters.iter().next().is_some()
    }

    pub fn counters(&self) -> &Counters {
        &self.queues.counters
    }

    /// The queues of `kind` that hold messages or have consumers.
    pub(crate) fn queue_statuses(&self, kind: QueueKind) -> Vec<QueueStatus> {
        let limits = self.limits();
        let limit_bytes = match kind {
            QueueKind::Outbox => limits.outbox_bytes,
            QueueKind::Inbox => limits.inbox_bytes,
            QueueKind::Parking => limits.parking_bytes,
            QueueKind::DeadLetters => limits.dead_letter_bytes,
        };
        let blank = |key: &&str| {
            let queue = QueueStatus {
                kind,
                key: (*key).to_owned(),
                messages: 0,
                bytes: 0,
                limit_bytes: limit_bytes as u64,
                oldest: Duration::ZERO,
                reason: String::new(),
                consumers: 0,
                unacked: 0,
            };
            (queue, BTreeSet::new())
        };
        let mut by_key = BTreeMap::new();
        for (key, waiting, reason) in self.held(kind, None) {
            let (queue, reasons) = by_key.entry(key).or_insert_with_key(blank);
            queue.oldest = (queue.oldest).max(self.queues.now.saturating_sub(waiting.since));
            queue.messages += waiting.messages as u64;
            queue.bytes += waiting.cost_bytes() as u64;
            reasons.insert(reason);
        }
        let consumers = self.queues.inbox.consumers();
        for (channel, unacked) in consumers.take_while(|_| kind == QueueKind::Inbox) {
            let (queue, _) = by_key.entry(channel).or_insert_with_key(blank);
            queue.consumers += 1;
            queue.unacked += unacked as u64;
        }
        let explained = by_key.into_values().map(|(queue, reasons)| {
            let reasons = reasons.into_iter().map(|it| self.explain(&queue, it));
            QueueStatus {
                reason: Vec::from_iter(reasons).join("; "),
                ..queue
            }
        });
        explained.collect()
    }

    fn explain(&self, queue: &QueueStatus, reason: Option<Reason>) -> String {
        match (queue.kind, reason) {
            (QueueKind::DeadLetters, Some(reason)) => reason.to_string(),
            (_, Some(reason)) => format!("{reason}, and the dead letters have no room"),
            (QueueKind::Inbox, None) if let Some(why) = self.queues.inbox.hold_up(&queue.key) => {
                why.into()
            }
            (QueueKind::Inbox, None) if queue.consumers == 0 => "no consumer is connected".into(),
            (QueueKind::Inbox, None) => match self.store_stoppage() {
                Some(stoppage) => stoppage,
                None => "waiting for a consumer to read and acknowledge".into(),
            },
            (_, None) => (self.members().id(&queue.key))
                .map(|destination| self.describe_hold(destination))
                .unwrap_or_default(),
        }
    }

    /// Oldest first for each key and class.
    fn held<'a>(&'a self, kind: QueueKind, key: Option<&'a str>) -> impl Iterator<Item = Held<'a>> {
        let queues = &self.queues;
        let lanes = match kind {
            QueueKind::Outbox => Some(&queues.outbox),
            QueueKind::Parking => Some(&queues.parking),
            QueueKind::Inbox | QueueKind::DeadLetters => None,
        };
        let in_lanes = (lanes.into_iter().flat_map(|lanes| lanes.iter()))
            .map(|(destination, waiting)| (queues.members.name(destination), waiting));
        let in_inbox = (queues.inbox.iter()).take_while(move |_| kind == QueueKind::Inbox);
        let letters = (queues.dead_letters.iter())
            .filter(move |letter| QueueKind::of(letter) == kind)
            .map(|letter| (&*letter.destination, letter.record, Some(letter.reason)));
        let others = in_lanes.chain(in_inbox).map(|(key, it)| (key, it, None));
        (others.chain(letters)).filter(move |held| key.is_none_or(|key| key == held.0))
    }
}
