//! Takes messages from clients. They are staged, and join a queue only once they are stored, so
//! that a refusal never leaves half a message behind.

use super::Queues;
use super::keys::{self, MAX_KEY_BYTES};
use crate::batch::{self, Batch, Header, MAX_CHANNEL_BYTES, MESSAGE_OVERHEAD_BYTES};
use crate::journal::{RECORD_OVERHEAD_BYTES, kind};
use crate::store::{Change, Key};
use bytes::Bytes;
use snaptree_proto::v1::{SendRequest, SendResult};
use snaptree_protocol::NodeId;
use std::collections::BTreeMap;
use tonic::Code;

/// Small enough that the inbox frees memory as a consumer works through a frame.
const MAX_BATCH_BYTES: usize = 256 << 10;

/// A `SendRequest`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Submission<'a> {
    pub destination: &'a str,
    pub payload: &'a [u8],
    pub channel: &'a str,
    pub idempotency_key: &'a str,
}

impl<'a> From<&'a SendRequest> for Submission<'a> {
    fn from(request: &'a SendRequest) -> Self {
        Self {
            destination: &request.destination,
            payload: &request.payload,
            channel: &request.channel,
            idempotency_key: &request.idempotency_key,
        }
    }
}

#[derive(Default)]
pub struct Staged {
    batches: Vec<(NodeId, Key, Bytes)>,
    cost_bytes: BTreeMap<NodeId, usize>,
}

/// The messages of one call for one destination.
struct Draft<'a> {
    channel: &'a str,
    first_id: u64,
    payloads: Vec<&'a [u8]>,
    size_bytes: usize,
    /// What the destination's queue may still take.
    room_bytes: usize,
}

pub fn refusal(code: Code, error: String) -> SendResult {
    SendResult {
        id: 0,
        code: code.into(),
        error,
    }
}

impl Queues {
    /// Stages `requests` in order and adds a result for each. It stops before the first whose
    /// queue is full, and names that destination.
    pub fn accept(
        &mut self,
        requests: &[Submission],
        results: &mut Vec<SendResult>,
    ) -> Option<NodeId> {
        let mut drafts = BTreeMap::new();
        let mut last_named: Option<(&str, NodeId)> = None;
        let mut full = None;
        for request in requests {
            let destination = match last_named {
                Some((name, id)) if name == request.destination => Some(id),
                _ => self.members.id(request.destination),
            };
            last_named = destination.map(|id| (request.destination, id));
            let id = match self.check(request, destination) {
                Ok(destination) => self.draft(request, destination, &mut drafts),
                Err(refusal) => {
                    self.counters.messages_refused += 1;
                    results.push(refusal);
                    continue;
                }
            };
            let Some(id) = id else {
                full = destination;
                break;
            };
            results.push(SendResult {
                id,
                code: 0,
                error: String::new(),
            });
        }
        for (destination, mut draft) in drafts {
            self.stage(destination, &mut draft);
        }
        full
    }

    fn check(
        &self,
        request: &Submission,
        destination: Option<NodeId>,
    ) -> Result<NodeId, SendResult> {
        let destination = destination.ok_or_else(|| {
            refusal(
                Code::NotFound,
                self.members.not_a_member(request.destination),
            )
        })?;
        for (what, size, limit, most) in [
            (
                "payload",
                request.payload.len(),
                "max_payload",
                self.limits.max_payload,
            ),
            (
                "channel",
                request.channel.len(),
                "the most",
                MAX_CHANNEL_BYTES,
            ),
            (
                "idempotency key",
                request.idempotency_key.len(),
                "the most",
                MAX_KEY_BYTES,
            ),
        ] {
            if size > most {
                let error = format!("the {what} has {size} bytes; {limit} is {most}");
                return Err(refusal(Code::InvalidArgument, error));
            }
        }
        self.journal
            .error()
            .map_or(Ok(destination), |error| Err(not_stored(error)))
    }

    /// The message's id, or `None` if there is no room for it.
    fn draft<'a>(
        &mut self,
        request: &Submission<'a>,
        destination: NodeId,
        drafts: &mut BTreeMap<NodeId, Draft<'a>>,
    ) -> Option<u64> {
        let key =
            (!request.idempotency_key.is_empty()).then(|| keys::hash(request.idempotency_key));
        if let Some(id) = key.and_then(|key| self.keys.id_of(&key)) {
            self.counters.messages_repeated += 1;
            return Some(id);
        }
        let draft = drafts.entry(destination).or_insert_with(|| Draft {
            channel: "",
            first_id: 0,
            payloads: Vec::new(),
            size_bytes: 0,
            room_bytes: self.room_bytes(destination),
        });
        // Any room will do for any message, so that small ones cannot starve a large one.
        if draft.room_bytes == 0 {
            return None;
        }
        let mut size_bytes = MESSAGE_OVERHEAD_BYTES + request.payload.len();
        let fits =
            draft.size_bytes + size_bytes <= MAX_BATCH_BYTES.min(self.limits.max_frame_bytes);
        if !fits || draft.channel != request.channel || draft.payloads.len() == batch::MAX_MESSAGES
        {
            self.stage(destination, draft);
        }
        if draft.payloads.is_empty() {
            self.next_message_id += batch::MAX_MESSAGES as u64;
            (draft.channel, draft.first_id) = (request.channel, self.next_message_id);
            size_bytes += self.header(destination, draft).size_bytes();
            draft.room_bytes = draft.room_bytes.saturating_sub(RECORD_OVERHEAD_BYTES);
        }
        let id = draft.first_id + draft.payloads.len() as u64;
        draft.payloads.push(request.payload);
        draft.size_bytes += size_bytes;
        draft.room_bytes = draft.room_bytes.saturating_sub(size_bytes);
        if let Some(key) = key {
            self.keys.stage(key, id);
        }
        Some(id)
    }

    fn header<'a>(&'a self, destination: NodeId, draft: &Draft<'a>) -> Header<'a> {
        Header {
            destination: self.members.name(destination),
            source: self.members.own_name(),
            channel: draft.channel,
            first_id: draft.first_id,
        }
    }

    fn stage(&mut self, destination: NodeId, draft: &mut Draft) {
        if draft.payloads.is_empty() {
            return;
        }
        let bytes = self.header(destination, draft).encode(&draft.payloads);
        draft.payloads.clear();
        draft.size_bytes = 0;
        let key = self.journal.new_key(if self.is_here(destination) {
            kind::INBOX
        } else {
            kind::OUTBOX
        });
        *self.staged.cost_bytes.entry(destination).or_default() +=
            bytes.len() + RECORD_OVERHEAD_BYTES;
        self.staged.batches.push((destination, key, bytes));
    }

    fn room_bytes(&self, destination: NodeId) -> usize {
        let (limit, used) = match self.is_here(destination) {
            true => (self.limits.inbox_bytes, self.inbox.cost_bytes()),
            false => (
                self.limits.outbox_bytes,
                self.outbox.cost_bytes_for(destination),
            ),
        };
        limit.saturating_sub(used + self.staged.cost_bytes.get(&destination).unwrap_or(&0))
    }

    /// Stores the journal's pending changes and the staged messages in one commit, then queues
    /// those messages and tells `on_queued` of each batch's destination.
    pub fn commit(&mut self, mut on_queued: impl FnMut(NodeId)) -> Result<(), String> {
        let staged = std::mem::take(&mut self.staged);
        let mut keys_key = None;
        if self.journal.is_durable() {
            let batches = staged
                .batches
                .iter()
                .map(|(_, key, bytes)| Change::Put(*key, bytes.clone()));
            let mut new: Vec<_> = batches.collect();
            if let Some(record) = self.keys.staged_record() {
                new.push(Change::Put(
                    *keys_key.insert(self.journal.new_key(kind::KEYS)),
                    record,
                ));
            }
            self.journal.commit(new).inspect_err(|_| {
                self.keys.drop_staged();
                let messages = staged
                    .batches
                    .iter()
                    .map(|(_, _, bytes)| batch::message_count(bytes));
                self.counters.messages_refused += messages.sum::<usize>() as u64;
            })?;
        }
        let mut spent = Vec::new();
        self.keys.confirm_staged(keys_key, &mut spent);
        spent.into_iter().for_each(|key| self.journal.delete(key));
        for (destination, key, bytes) in staged.batches {
            let Some(batch) = Batch::first(&bytes) else {
                continue;
            };
            self.counters.messages_accepted += batch.count as u64;
            self.counters.bytes_accepted += batch.payload_bytes() as u64;
            match self.is_here(destination) {
                true => self.add_to_inbox(key, &batch),
                false => self.outbox.push(destination, key, &bytes),
            }
            self.journal.cache(key, bytes);
            on_queued(destination);
        }
        Ok(())
    }
}

pub fn not_stored(error: &str) -> SendResult {
    refusal(
        Code::ResourceExhausted,
        format!("the message cannot be stored: {error}"),
    )
}
