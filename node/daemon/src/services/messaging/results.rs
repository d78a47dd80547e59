//! Puts the core's verdicts on requests into words.

use crate::members;
use crate::shell::Handle;
use parking_lot::Mutex;
use snaptree_core::batch::{MAX_CHANNEL_BYTES, MAX_HEADERS_BYTES};
use snaptree_core::{MAX_KEY_BYTES, MAX_PRODUCERS, MAX_TTL_MS, Members, Outcome, Refusal, Verdict};
use snaptree_proto::sending::{put_accepted, put_all_accepted, put_repeated};
use snaptree_proto::v1::SendResult;
use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use tonic::Code;

/// After this much, a reply's errors are a word or two, so that it stays well under 4 MiB.
const MAX_ERROR_BYTES: usize = 64 << 10;
const MAX_REMEMBERED_NAMES: usize = 16;

pub struct Explainer {
    shell: Handle,
    /// Finding the near matches of a name is slow, and a slip tends to be repeated.
    unknown_names: Mutex<VecDeque<Unknown>>,
}

/// A name, and what was said of it under that roster.
type Unknown = (Arc<str>, Weak<Members>, String);

impl Explainer {
    pub fn new(shell: Handle) -> Self {
        Self {
            shell,
            unknown_names: Mutex::default(),
        }
    }

    /// Appends a `SendResults`.
    pub fn write_results(&self, outcomes: &[Outcome], results: &mut Vec<u8>) {
        let mut room_bytes = MAX_ERROR_BYTES;
        if !outcomes
            .iter()
            .any(|it| matches!(it.verdict, Verdict::Refused(_)))
        {
            put_all_accepted(results);
        }
        for outcome in outcomes {
            let count = outcome.count as usize;
            let refusal = match &outcome.verdict {
                Verdict::Accepted(id) | Verdict::Duplicate(id) => {
                    let is_duplicate = matches!(outcome.verdict, Verdict::Duplicate(_));
                    put_accepted(results, *id, count, is_duplicate);
                    continue;
                }
                Verdict::Refused(refusal) => refusal,
            };
            let (code, brief) = classify(refusal);
            let mut put = |error, count| {
                let result = SendResult {
                    code: code.into(),
                    error,
                    ..SendResult::default()
                };
                put_repeated(results, &result, count);
            };
            let mut explained = 0;
            if room_bytes > 0 {
                let error = self.explain(refusal);
                explained = count.min(room_bytes.div_ceil(error.len().max(1)));
                room_bytes = room_bytes.saturating_sub(explained * error.len());
                put(error, explained);
            }
            put(brief.to_owned(), count - explained);
        }
    }

    pub fn explain(&self, refusal: &Refusal) -> String {
        let too_long =
            |what, size, limit, most| format!("the {what} has {size} bytes; {limit} is {most}");
        match refusal {
            Refusal::NotAMember(Some(name)) => self.not_a_member(name),
            Refusal::NotAMember(None) => "the destination is not a member of this tree".to_owned(),
            Refusal::PayloadTooLong(size) => {
                let most = self.shell.peek(|shell| shell.core.limits().max_payload);
                too_long("payload", size, "max_payload", most)
            }
            Refusal::ChannelTooLong(size) => {
                too_long("channel", size, "the most", MAX_CHANNEL_BYTES)
            }
            Refusal::KeyTooLong(size) => {
                too_long("idempotency key", size, "the most", MAX_KEY_BYTES)
            }
            Refusal::HeadersTooLong(size) => {
                too_long("list of headers", size, "the most", MAX_HEADERS_BYTES)
            }
            Refusal::ConfirmChannelTooLong(size) => {
                too_long("confirm channel", size, "the most", MAX_CHANNEL_BYTES)
            }
            Refusal::TtlTooLong(ttl_ms) => {
                format!("ttl_ms is {ttl_ms}; the most is {MAX_TTL_MS}, or 0 for ever")
            }
            Refusal::Forgotten => format!(
                "this node does not know that producer, or no longer what became of this number; it \
                 keeps the latest {MAX_PRODUCERS} producers, and without a store none across a restart"
            ),
            Refusal::OutOfSequence(next) => format!("this producer must send number {next} next"),
            Refusal::RefusedBefore => "this message was refused when it was first sent".to_owned(),
            Refusal::NoRoster => {
                "this node has not yet learnt who the members are, so nothing was sent; \
                 it does once a neighbour is linked"
                    .to_owned()
            }
            Refusal::NoRoom(why) | Refusal::Departing(why) => why.to_string(),
            Refusal::NotStored(error) => format!("the message cannot be stored: {error}"),
            Refusal::InDoubt(error) => format!(
                "the message may or may not have been stored, so send it again only with the same \
                 idempotency key: {error}"
            ),
        }
    }

    fn not_a_member(&self, name: &Arc<str>) -> String {
        let mut known = self.unknown_names.lock();
        let members = self.shell.peek(|shell| shell.core.members().clone());
        let roster = Arc::downgrade(&members);
        if let Some((.., error)) = known
            .iter()
            .find(|it| it.0 == *name && it.1.ptr_eq(&roster))
        {
            return error.clone();
        }
        let error = members::not_a_member(&members, name);
        known.push_front((name.clone(), roster, error.clone()));
        known.truncate(MAX_REMEMBERED_NAMES);
        error
    }
}

/// Its code, and the least that can be said of it.
pub fn classify(refusal: &Refusal) -> (Code, &'static str) {
    match refusal {
        Refusal::NotAMember(_) => (Code::NotFound, "not a member"),
        Refusal::NoRoster => (Code::Unavailable, "no roster yet"),
        Refusal::Departing(_) => (Code::FailedPrecondition, "leaving"),
        Refusal::PayloadTooLong(_) => (Code::InvalidArgument, "payload too long"),
        Refusal::ChannelTooLong(_) => (Code::InvalidArgument, "channel too long"),
        Refusal::KeyTooLong(_) => (Code::InvalidArgument, "key too long"),
        Refusal::HeadersTooLong(_) => (Code::InvalidArgument, "headers too long"),
        Refusal::ConfirmChannelTooLong(_) => (Code::InvalidArgument, "channel too long"),
        Refusal::TtlTooLong(_) => (Code::InvalidArgument, "ttl too long"),
        Refusal::Forgotten => (Code::OutOfRange, "forgotten"),
        Refusal::OutOfSequence(_) => (Code::Aborted, "out of sequence"),
        Refusal::RefusedBefore => (Code::FailedPrecondition, "refused before"),
        Refusal::NoRoom(_) => (Code::ResourceExhausted, "no room"),
        Refusal::NotStored(_) => (Code::ResourceExhausted, "not stored"),
        Refusal::InDoubt(_) => (Code::Unavailable, "in doubt"),
    }
}
