//! Turns requests into batches. They are staged, and join a queue only once they are stored, so
//! that a refusal never leaves half a message behind.

use super::keys::{self, Keys, MAX_KEY_BYTES, NewKey, Scope};
use super::outcomes::{Outcomes, Refusal, Verdict};
use super::producers::{Numbering, Producer, Producers, Undo};
use super::requests::{Request, Requests};
use crate::Members;
use crate::batch::{
    self, Batch, Details, Header, MAX_CHANNEL_BYTES, MAX_HEADERS_BYTES, MESSAGE_OVERHEAD_BYTES,
    URGENT_ID_BIT,
};
use crate::journal::{Key, RECORD_OVERHEAD_BYTES, Record, kind};
use crate::queues::{Claim, Class, Origin, Queues};
use crate::small_map::SmallMap;
use bytes::Bytes;
use snaptree_protocol::NodeId;
use snaptree_protocol::flaw::{self, Flaw};
use std::sync::Arc;

/// How many unknown names one call is told of, and how much of each.
const MAX_UNKNOWN_NAMES: usize = 8;
const MAX_UNKNOWN_NAME_BYTES: usize = 80;

/// Ten years.
pub const MAX_TTL_MS: u64 = 3650 * 24 * 3_600_000;

/// New messages that belong to one commit.
#[derive(Clone, Default)]
pub struct Staged {
    batches: Vec<(Claim, Key, Bytes)>,
    payload_bytes: usize,
    keys: Vec<NewKey>,
    keys_record: Option<Key>,
    producers: Undo,
}

#[derive(Clone)]
pub struct Staging {
    pub keys: Keys,
    pub producers: Producers,
    /// For the next commit.
    pub staged: Staged,
    pub next_message_id: u64,
}

/// What stands in a call's way.
pub(super) struct Terms<'a, F> {
    /// The commit that its messages will be in.
    pub commit: Option<u64>,
    pub store_error: Option<&'a Arc<str>>,
    pub origin: Origin,
    /// Whether others wait for that room, and come first.
    pub must_yield: F,
}

/// Consecutive messages of one call for one destination, channel and urgency.
struct Draft<'a> {
    claim: Claim,
    channel: &'a [u8],
    first_id: u64,
    payloads: Vec<&'a [u8]>,
    details: Details<'a>,
    size_bytes: usize,
    /// What the destination's queue may still take.
    room_bytes: usize,
}

/// Where the last request went. The next mostly goes the same way.
struct Address<'a> {
    destination: &'a [u8],
    channel: &'a [u8],
    id: Result<NodeId, Refusal>,
    /// Why it takes no new message, although it may have taken this one before.
    closure: Option<Refusal>,
    scope: Option<Scope>,
}

impl Staging {
    pub fn new(keys_window: usize) -> Self {
        Self {
            keys: Keys::new(keys_window),
            producers: Producers::default(),
            staged: Staged::default(),
            next_message_id: 0,
        }
    }

    /// The first of `count` ids in a row.
    pub fn take_ids(&mut self, count: usize) -> u64 {
        self.next_message_id += count as u64;
        self.next_message_id - count as u64 + 1
    }

    /// Answers a numbered call without requests as if it had one.
    fn greet(
        &mut self,
        numbering: Numbering,
        store_error: Option<&Arc<str>>,
        queues: &mut Queues,
    ) -> Verdict {
        if let Some(error) = store_error {
            return Verdict::Refused(Refusal::NotStored(error.clone()));
        }
        let (producers, undo) = (&mut self.producers, &mut self.staged.producers);
        if numbering.sequence == 0 {
            producers.register(numbering, undo, &mut queues.journal);
        }
        let known = producers
            .take_out(numbering, undo)
            .map(|it| producers.put_back(numbering, it));
        known.map_or(Verdict::Refused(Refusal::Forgotten), |()| {
            Verdict::Accepted(0)
        })
    }

    /// Adds an outcome for each request that has none. It stops before the first whose queue has
    /// no room, and says what that one claims.
    pub(super) fn accept(
        &mut self,
        requests: &Requests,
        outcomes: &mut Outcomes,
        terms: &Terms<impl Fn(Claim, &Queues) -> bool>,
        queues: &mut Queues,
    ) -> Option<Claim> {
        let numbering = requests.numbering;
        if let Some(numbering) = numbering.filter(|_| requests.is_empty()) {
            let verdict = self.greet(numbering, terms.store_error, queues);
            outcomes.push(
                verdict,
                1,
                terms.commit.filter(|_| terms.store_error.is_none()),
            );
            return None;
        }
        let mut producer =
            numbering.and_then(|it| self.producers.take_out(it, &mut self.staged.producers));
        let (mut drafts, mut unknown_names) = (SmallMap::default(), Vec::new());
        let (mut last, mut full) = (None, None);
        while let Some(request) = requests.get(outcomes.count) {
            let number = numbering.map(|it| it.sequence.saturating_add(outcomes.count as u64));
            if let Some(verdict) =
                number.and_then(|it| recall(producer.as_ref(), it, terms.store_error))
            {
                count(&verdict, queues);
                outcomes.push(
                    verdict,
                    1,
                    terms.commit.filter(|_| terms.store_error.is_none()),
                );
                continue;
            }
            let is_same = |it: &Address| {
                is_same_bytes(it.destination, request.destination)
                    && is_same_bytes(it.channel, request.channel)
            };
            if !last.as_ref().is_some_and(is_same) {
                last = None;
            }
            let address =
                last.get_or_insert_with(|| Address::of(request, queues, &mut unknown_names));
            let mut taken = 1;
            let verdict = match self.judge(request, address, terms.store_error, queues) {
                Err(verdict) => verdict,
                Ok((destination, key)) => {
                    let new = |queues: &Queues| Draft::new(request, destination, terms, queues);
                    let draft = drafts.get_or_insert_with(destination, || new(queues));
                    if !is_same_bytes(draft.channel, request.channel)
                        || draft.claim.class.is_urgent != request.is_urgent
                    {
                        self.stage(draft, queues);
                        *draft = new(queues);
                    }
                    // Any room will do for any message, so that small ones cannot starve a large.
                    if draft.room_bytes == 0 {
                        full = Some(draft.claim);
                        break;
                    }
                    let id = self.draft(request, key, draft, queues);
                    taken += draft.fill(requests.followers(outcomes.count), queues);
                    Verdict::Accepted(id)
                }
            };
            count(&verdict, queues);
            let mut must_be_stored = !matches!(verdict, Verdict::Refused(_));
            if let (Some(producer), Some(number)) = (&mut producer, number)
                && verdict != Verdict::Refused(Refusal::NoRoster)
            {
                producer.use_up(number, taken as u64, &verdict);
                must_be_stored = true;
            }
            outcomes.push(verdict, taken, terms.commit.filter(|_| must_be_stored));
        }
        if let (Some(numbering), Some(producer)) = (numbering, producer) {
            self.producers.put_back(numbering, producer);
        }
        while let Some((_, mut draft)) = drafts.pop_first() {
            self.stage(&mut draft, queues);
        }
        full
    }

    /// A new message's destination and key, or the verdict on a request that makes none.
    fn judge(
        &self,
        request: Request,
        address: &mut Address,
        store_error: Option<&Arc<str>>,
        queues: &Queues,
    ) -> Result<(NodeId, Option<NewKey>), Verdict> {
        let destination = address.id.clone().map_err(Verdict::Refused)?;
        let Request {
            idempotency_key: key,
            headers,
            confirm_channel,
            ..
        } = request;
        let size = request.payload.len() + headers.len() + confirm_channel.len();
        let refuse = |refusal| Err(Verdict::Refused(refusal));
        if key.len() > MAX_KEY_BYTES {
            return refuse(Refusal::KeyTooLong(key.len()));
        }
        // A repeat is known as one even if the limits or the disk would refuse it by now.
        let found = (!key.is_empty()).then(|| {
            let scope = || Scope::new(request.destination, request.channel);
            (self.keys).find(key, *address.scope.get_or_insert_with(scope))
        });
        match (found, store_error) {
            (Some(Ok(id)), _) => Err(Verdict::Duplicate(id)),
            _ if let Some(refusal) = &address.closure => refuse(refusal.clone()),
            _ if headers.len() > MAX_HEADERS_BYTES => {
                refuse(Refusal::HeadersTooLong(headers.len()))
            }
            _ if confirm_channel.len() > MAX_CHANNEL_BYTES => {
                refuse(Refusal::ConfirmChannelTooLong(confirm_channel.len()))
            }
            _ if request.ttl_ms > MAX_TTL_MS => refuse(Refusal::TtlTooLong(request.ttl_ms)),
            _ if size > queues.limits.max_payload => refuse(Refusal::PayloadTooLong(size)),
            (_, Some(error)) => refuse(Refusal::NotStored(error.clone())),
            _ => Ok((destination, found.and_then(Result::err))),
        }
    }

    /// Returns the message's id.
    fn draft<'a>(
        &mut self,
        request: Request<'a>,
        key: Option<NewKey>,
        draft: &mut Draft<'a>,
        queues: &mut Queues,
    ) -> u64 {
        let terms = batch::Terms {
            ttl_ms: request.ttl_ms,
            confirm_channel: match request.confirm_channel {
                [] => "",
                name => str::from_utf8(name).unwrap_or_default(),
            },
        };
        // Only those with headers are kept from older nodes, and a confirmation is for one message.
        let has_headers = !request.headers.is_empty();
        let is_alike = (draft.details.terms.ttl_ms, draft.details.headers.is_empty())
            == (terms.ttl_ms, !has_headers)
            && terms.confirm_channel.is_empty()
            && draft.details.terms.confirm_channel.is_empty();
        let mut size_bytes = MESSAGE_OVERHEAD_BYTES * (1 + usize::from(has_headers))
            + request.payload.len()
            + request.headers.len();
        if !is_alike || !draft.fits(size_bytes, queues) {
            self.stage(draft, queues);
        }
        if has_headers {
            draft.details.headers.push(request.headers);
        }
        if draft.payloads.is_empty() {
            draft.details.terms = terms;
            draft.first_id = self.take_ids(batch::MAX_MESSAGES)
                | if request.is_urgent { URGENT_ID_BIT } else { 0 };
            let header = draft.header(queues);
            size_bytes += header.size_bytes() + draft.details.size_bytes(header.channel);
            draft.room_bytes = draft.room_bytes.saturating_sub(RECORD_OVERHEAD_BYTES);
        }
        let id = draft.first_id + draft.payloads.len() as u64;
        draft.push(request.payload, size_bytes);
        if let Some(mut key) = key {
            key.id = id;
            self.keys.stage(key);
            self.staged.keys.push(key);
        }
        id
    }

    fn stage(&mut self, draft: &mut Draft, queues: &mut Queues) {
        if draft.payloads.is_empty() {
            return;
        }
        let bytes = draft
            .header(queues)
            .encode_with(&draft.payloads, &draft.details);
        // Ids that run on from batch to batch are the cheapest to answer, and to remember.
        if (draft.first_id & !URGENT_ID_BIT) + batch::MAX_MESSAGES as u64
            == self.next_message_id + 1
        {
            self.next_message_id -= (batch::MAX_MESSAGES - draft.payloads.len()) as u64;
        }
        self.staged.payload_bytes += draft.payloads.drain(..).map(<[u8]>::len).sum::<usize>();
        draft.details.headers.clear();
        draft.size_bytes = 0;
        let key = queues
            .journal
            .new_key(queues.kind_for(draft.claim.destination));
        (queues.reserved).add(draft.claim, bytes.len() + RECORD_OVERHEAD_BYTES);
        self.staged.batches.push((draft.claim, key, bytes));
    }

    /// Queues messages that are stored, and tells `on_queued` of each batch's destination.
    pub fn confirm(
        &mut self,
        staged: Staged,
        queues: &mut Queues,
        mut on_queued: impl FnMut(NodeId),
    ) {
        (self.keys).confirm(staged.keys, staged.keys_record, |spent| {
            queues.journal.delete(spent);
        });
        queues.counters.bytes_accepted += staged.payload_bytes as u64;
        for (claim, key, bytes) in staged.batches {
            (queues.reserved).subtract(claim, bytes.len() + RECORD_OVERHEAD_BYTES);
            if let Some(batch) = Batch::first(&bytes) {
                queues.counters.messages_accepted += batch.count as u64;
                queues.enqueue(claim.destination, key, &batch, claim.origin);
            }
            queues.journal.cache.insert(key.id, bytes);
            on_queued(claim.destination);
        }
    }

    /// Gives up messages whose commit failed. The next one deletes whatever of them has landed.
    pub fn abandon(&mut self, staged: Staged, queues: &mut Queues) {
        self.keys.forget(&staged.keys);
        self.producers.undo(staged.producers, &mut queues.journal);
        (staged.keys_record.into_iter()).for_each(|key| queues.journal.delete(key));
        for (claim, key, bytes) in staged.batches {
            (queues.reserved).subtract(claim, bytes.len() + RECORD_OVERHEAD_BYTES);
            queues.journal.delete(key);
        }
    }

    /// What a commit must write for `staged`, which is all that has been staged so far.
    pub fn records(&self, staged: &mut Staged, queues: &mut Queues) -> Vec<(Key, Option<Record>)> {
        let keys = (!staged.keys.is_empty()).then(|| {
            let key = staged
                .keys_record
                .insert(queues.journal.new_key(kind::KEYS));
            (*key, keys::encode(&staged.keys))
        });
        let batches = (staged.batches.iter()).map(|(_, key, bytes)| (*key, bytes.clone()));
        let records = batches
            .chain(keys)
            .map(|(key, bytes)| (key, Some(Record::Bytes(bytes))));
        Vec::from_iter(records.chain(self.producers.records(&staged.producers)))
    }
}

impl Staged {
    pub fn size_bytes(&self) -> usize {
        let batches = self.batches.iter().map(|(_, _, bytes)| bytes.len());
        batches.sum::<usize>() + self.producers.len() * RECORD_OVERHEAD_BYTES
    }
}

impl<'a> Draft<'a> {
    fn new(
        request: Request<'a>,
        destination: NodeId,
        terms: &Terms<impl Fn(Claim, &Queues) -> bool>,
        queues: &Queues,
    ) -> Self {
        let claim = Claim {
            destination,
            class: Class::new(request.channel, request.is_urgent),
            origin: terms.origin,
        };
        Self {
            claim,
            channel: request.channel,
            first_id: 0,
            payloads: Vec::new(),
            details: Details {
                sent_at_ms: queues.clock_ms,
                ..Details::default()
            },
            size_bytes: 0,
            room_bytes: match (terms.must_yield)(claim, queues) {
                true => 0,
                false => queues.room_bytes(claim),
            },
        }
    }

    fn fits(&self, size_bytes: usize, queues: &Queues) -> bool {
        let most_bytes = batch::USUAL_BYTES.min(queues.limits.max_frame_bytes);
        self.size_bytes + size_bytes <= most_bytes && self.payloads.len() < batch::MAX_MESSAGES
    }

    fn push(&mut self, payload: &'a [u8], size_bytes: usize) {
        self.payloads.push(payload);
        self.size_bytes += size_bytes;
        self.room_bytes = self.room_bytes.saturating_sub(size_bytes);
    }

    /// Adds messages that differ from the latest only by their payloads, as long as there is nothing
    /// else to decide. Says how many.
    fn fill(&mut self, payloads: impl Iterator<Item = &'a [u8]>, queues: &Queues) -> usize {
        let before = self.payloads.len();
        for payload in payloads {
            let size_bytes = MESSAGE_OVERHEAD_BYTES + payload.len();
            let has_room = self.room_bytes > 0 && self.fits(size_bytes, queues);
            if !has_room || payload.len() > queues.limits.max_payload {
                break;
            }
            self.push(payload, size_bytes);
        }
        self.payloads.len() - before
    }

    fn header(&self, queues: &'a Queues) -> Header<'a> {
        Header {
            destination: queues.members.name(self.claim.destination),
            source: queues.members.own_name(),
            channel: str::from_utf8(self.channel).unwrap_or_default(),
            first_id: self.first_id,
        }
    }
}

impl<'a> Address<'a> {
    fn of(request: Request<'a>, queues: &Queues, unknown_names: &mut Vec<Arc<str>>) -> Self {
        let name = str::from_utf8(request.destination).unwrap_or_default();
        let mut unknown = || match queues.knows_roster {
            true => Refusal::NotAMember(remember(name, unknown_names)),
            false => Refusal::NoRoster,
        };
        let id = match (queues.members.listed(name), request.channel.len()) {
            (None, _) => Err(unknown()),
            (Some(id), ..=MAX_CHANNEL_BYTES) => Ok(id),
            (Some(_), size) => Err(Refusal::ChannelTooLong(size)),
        };
        // A greeting lists its sender before anything says whether that is leaving.
        let is_known = |id| queues.knows_roster || queues.is_here(id);
        let closure =
            (id.as_ref().ok()).filter(|&&id| !is_open(&queues.members, id) || !is_known(id));
        Self {
            destination: request.destination,
            channel: request.channel,
            closure: closure.map(|&id| departure(&queues.members, id).unwrap_or_else(unknown)),
            id,
            scope: None,
        }
    }
}

/// The verdict on a number, unless it is the next of its producer.
fn recall(
    producer: Option<&Producer>,
    number: u64,
    store_error: Option<&Arc<str>>,
) -> Option<Verdict> {
    match (store_error, producer) {
        (Some(error), _) => Some(Verdict::Refused(Refusal::NotStored(error.clone()))),
        (None, Some(producer)) => producer.recall(number),
        (None, None) => Some(Verdict::Refused(Refusal::Forgotten)),
    }
}

fn count(verdict: &Verdict, queues: &mut Queues) {
    queues.counters.messages_refused += u64::from(matches!(verdict, Verdict::Refused(_)));
    queues.counters.messages_repeated += u64::from(matches!(verdict, Verdict::Duplicate(_)));
}

/// Whether this node takes new messages for `destination`.
pub(super) fn is_open(members: &Members, destination: NodeId) -> bool {
    members.is_member(destination) && departure(members, destination).is_none()
}

fn departure(members: &Members, destination: NodeId) -> Option<Refusal> {
    let own = members.identity().id;
    let is_leaving = |id: &NodeId| {
        members.leaving().contains(*id) && (*id == own || !flaw::is_on(Flaw::LeaverIsSentTo))
    };
    let why = match [own, destination].into_iter().find(is_leaving) {
        _ if members.is_out() => format!("{} is no longer a member", members.own_name()),
        leaver => format!(
            "{} is leaving, and takes no new messages",
            members.name(leaver?)
        ),
    };
    Some(Refusal::Departing(why.into()))
}

fn remember(name: &str, names: &mut Vec<Arc<str>>) -> Option<Arc<str>> {
    let name = &name[..name.floor_char_boundary(MAX_UNKNOWN_NAME_BYTES)];
    let find = |names: &[Arc<str>]| names.iter().find(|known| ***known == *name).cloned();
    if names.len() < MAX_UNKNOWN_NAMES && find(names).is_none() {
        names.push(name.into());
    }
    find(names)
}

/// Requests that take a batch's default share its very bytes.
fn is_same_bytes(one: &[u8], other: &[u8]) -> bool {
    std::ptr::eq(one, other) || one == other
}
