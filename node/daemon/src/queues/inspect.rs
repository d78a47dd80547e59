//! Shows operators what waits in the queues, and lets them purge it.

use super::lanes::{Lanes, Waiting};
use super::{Queues, split_labelled};
use crate::batch::Batch;
use crate::journal::kind;
use bytes::Bytes;
use snaptree_proto::v1::{
    ListQueueResponse, PlantedMessage, PurgeResponse, QueueKind, QueueStatus, QueuedBatch,
};
use snaptree_protocol::NodeId;
use std::collections::BTreeMap;

const PREVIEW_BYTES: usize = 64;

impl Queues {
    /// `why_waiting` explains what holds up frames for a destination.
    pub fn status(&self, why_waiting: impl Fn(NodeId) -> String) -> Vec<QueueStatus> {
        let mut queues = Vec::new();
        for (kind, limit_bytes) in [
            (QueueKind::Outbox, self.limits.outbox_bytes),
            (QueueKind::Inbox, self.limits.inbox_bytes),
            (QueueKind::Parking, self.limits.parking_bytes),
            (QueueKind::DeadLetters, self.limits.dead_letter_bytes),
        ] {
            let mut by_key: BTreeMap<&str, QueueStatus> = BTreeMap::new();
            if kind == QueueKind::Inbox {
                by_key.extend(
                    self.inbox
                        .channels
                        .keys()
                        .map(|name| (&**name, QueueStatus::default())),
                );
            }
            for (key, waiting) in self.waiting(kind) {
                let queue = by_key.entry(key).or_default();
                if queue.bytes == 0 {
                    queue.oldest_ms = waiting.since.elapsed().as_millis() as u64;
                }
                queue.messages += waiting.messages as u64;
                queue.bytes += waiting.cost_bytes() as u64;
            }
            for (key, mut queue) in by_key {
                match kind {
                    QueueKind::Inbox => self.describe_channel(key, &mut queue),
                    QueueKind::DeadLetters => queue.reason = "left behind by a fault".to_owned(),
                    _ => queue.reason = self.members.id(key).map(&why_waiting).unwrap_or_default(),
                }
                let limit_bytes = limit_bytes as u64;
                queues.push(QueueStatus {
                    kind: kind.into(),
                    key: key.to_owned(),
                    limit_bytes,
                    ..queue
                });
            }
        }
        queues
    }

    fn describe_channel(&self, name: &str, queue: &mut QueueStatus) {
        let ids = self
            .inbox
            .channels
            .get(name)
            .into_iter()
            .flat_map(|channel| &channel.consumers);
        for consumer in ids.filter_map(|id| self.inbox.consumers.get(id)) {
            queue.consumers += 1;
            queue.unacked += consumer.unacked as u64;
        }
        let reason = match (queue.messages, queue.consumers) {
            (0, _) => "",
            (_, 0) => "no consumer is connected",
            _ => "waiting for a consumer to read and acknowledge",
        };
        queue.reason = reason.to_owned();
    }

    /// Why the queue for `destination` takes no more.
    pub fn describe_full(&self, destination: NodeId, why_waiting: &str) -> String {
        let name = self.members.name(destination);
        match self.is_here(destination) {
            true => format!(
                "the inbox of {name} is full (inbox_bytes is {})",
                self.limits.inbox_bytes
            ),
            false => format!(
                "the outbox for {name} is full (outbox_bytes is {}): {why_waiting}",
                self.limits.outbox_bytes
            ),
        }
    }

    pub fn list(&mut self, kind: QueueKind, key: Option<&str>, limit: usize) -> ListQueueResponse {
        let mut matching: Vec<_> = self
            .waiting(kind)
            .filter(|(own, _)| key.is_none_or(|key| key == *own))
            .collect();
        let total = matching.len() as u64;
        matching.sort_by_key(|(_, waiting)| waiting.key.id);
        let oldest = matching
            .into_iter()
            .take(limit)
            .map(|(key, waiting)| (key.to_owned(), waiting));
        let batches = oldest
            .collect::<Vec<_>>()
            .into_iter()
            .map(|(key, waiting)| QueuedBatch {
                key,
                messages: waiting.messages as u64,
                bytes: waiting.cost_bytes() as u64,
                age_ms: waiting.since.elapsed().as_millis() as u64,
                first: self.preview(waiting),
            });
        ListQueueResponse {
            batches: batches.collect(),
            total,
        }
    }

    fn preview(&mut self, waiting: Waiting) -> Option<PlantedMessage> {
        let record = self.journal.read(waiting.key).ok()??;
        let batch = Batch::first(match waiting.key.kind {
            kind::PARKED | kind::DEAD_LETTER => split_labelled(&record)?.1,
            _ => &record,
        })?;
        let payload = batch.payloads().next()?;
        Some(PlantedMessage {
            source: batch.header.source.to_owned(),
            channel: batch.header.channel.to_owned(),
            payload: Bytes::copy_from_slice(&payload[..payload.len().min(PREVIEW_BYTES)]),
            id: batch.header.first_id,
        })
    }

    pub fn purge(&mut self, kind: QueueKind, key: Option<&str>) -> PurgeResponse {
        let matching = self
            .waiting(kind)
            .filter(|(own, _)| key.is_none_or(|key| key == *own));
        let doomed: Vec<_> = matching
            .map(|(own, waiting)| (self.members.id(own), waiting))
            .collect();
        let mut purged = PurgeResponse::default();
        for (destination, waiting) in doomed {
            purged.messages += waiting.messages as u64;
            purged.bytes += waiting.cost_bytes() as u64;
            let lanes = match kind {
                QueueKind::Outbox => &mut self.outbox,
                QueueKind::Parking => &mut self.parking,
                QueueKind::DeadLetters => &mut self.dead_letters,
                QueueKind::Inbox | QueueKind::Unspecified => {
                    self.inbox.remove(waiting.key.id, &mut self.journal);
                    continue;
                }
            };
            if let Some(removed) = lanes.pop(destination.unwrap_or(NodeId::STRANGER)) {
                self.journal.remove(removed.key);
            }
        }
        self.counters.messages_purged += purged.messages;
        purged
    }

    /// Each record with its destination or channel; oldest first for each of those.
    fn waiting(&self, kind: QueueKind) -> Box<dyn Iterator<Item = (&str, Waiting)> + '_> {
        let lanes: &Lanes = match kind {
            QueueKind::Outbox => &self.outbox,
            QueueKind::Parking => &self.parking,
            QueueKind::DeadLetters => &self.dead_letters,
            QueueKind::Inbox | QueueKind::Unspecified => {
                let entries = self.inbox.entries.values();
                return Box::new(entries.map(|entry| {
                    (
                        &*entry.channel,
                        Waiting {
                            messages: entry.unacknowledged,
                            ..entry.record
                        },
                    )
                }));
            }
        };
        Box::new(lanes.iter().flat_map(move |(id, lane)| {
            lane.iter()
                .map(move |waiting| (self.members.name(id), *waiting))
        }))
    }
}
