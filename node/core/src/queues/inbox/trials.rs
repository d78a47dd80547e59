//! Messages that are not simply acknowledged: rejected, overdue, expired, or given up.

use super::entry::{
    Ending, Entry, INDEX_BITS, LAST_CONSUMER, NOBODY, REJECTED, RESTING, is_doomed,
};
use super::{Confirmation, Inbox};
use crate::Time;
use crate::batch::{self, Batch, Details, Header};
use crate::journal::Journal;
use crate::queues::{Counters, Reason, Waiting};
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};

/// Looking for what is due costs a pass over all that consumers hold.
const LEAST_PAUSE: Time = Time::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub enum Rejection {
    RetryAfter(Time),
    DeadLetter,
}

impl Inbox {
    /// Returns how many of `receipts` were for messages that had been offered, and were still open.
    pub fn reject(
        &mut self,
        receipts: &[u64],
        rejection: Rejection,
        now: Time,
        journal: &mut Journal,
    ) -> u64 {
        let mut count = 0;
        for run in receipts.chunk_by(|a, b| a >> INDEX_BITS == b >> INDEX_BITS) {
            let id = run[0] >> INDEX_BITS;
            let Some(entry) = self.entries.get_mut(&id) else {
                continue;
            };
            let (holder, due) = match rejection {
                Rejection::RetryAfter(Time::ZERO) => (NOBODY, Time::MAX),
                Rejection::RetryAfter(delay) => (RESTING, now + delay),
                Rejection::DeadLetter => (REJECTED, Time::MAX),
            };
            for index in run
                .iter()
                .map(|&receipt| receipt as usize % batch::MAX_MESSAGES)
            {
                let is_open =
                    |it: &u32| *it <= LAST_CONSUMER || (*it, holder) == (RESTING, REJECTED);
                let Some(earlier) = entry.holders.get(index).copied().filter(is_open) else {
                    continue;
                };
                if let Some(consumer) = self.consumers.get_mut(&earlier) {
                    consumer.release(entry.share_bytes());
                }
                entry.holders[index] = holder;
                entry.set_due(index, due);
                count += 1;
            }
            if holder == RESTING {
                self.note_due(id, due);
            }
            self.reopen(id);
            self.note_progress(id, journal);
        }
        count
    }

    fn reopen(&mut self, id: u64) {
        if let Some((name, rank)) =
            (self.entries.get(&id)).map(|it| (it.channel.clone(), it.record.rank()))
        {
            self.stir(&name).1.offerable.insert(rank);
        }
    }

    pub(super) fn note_due(&mut self, id: u64, at: Time) {
        self.timed.insert(id);
        self.next_due = Some(self.next_due.map_or(at, |next| next.min(at)));
    }

    /// Ends the rests, and the consumers' times, that are over.
    pub fn handle_timeout(&mut self, now: Time, counters: &mut Counters) {
        if self.next_due.take_if(|at| *at <= now).is_none() {
            return;
        }
        for id in std::mem::take(&mut self.timed) {
            let Some(entry) = self.entries.get_mut(&id) else {
                continue;
            };
            let (share_bytes, mut next, mut has_returned) = (entry.share_bytes(), Time::MAX, false);
            for (holder, &due) in entry.holders.iter_mut().zip(&entry.due) {
                let consumer = self.consumers.get_mut(holder);
                if consumer.is_none() && *holder != RESTING {
                    continue;
                }
                if due > now {
                    next = next.min(due);
                    continue;
                }
                if let Some(consumer) = consumer {
                    consumer.release(share_bytes);
                    consumer.suspect_until = now + consumer.ack_timeout.unwrap_or_default();
                    counters.messages_timed_out += 1;
                }
                (*holder, has_returned) = (NOBODY, true);
            }
            if next < Time::MAX {
                self.note_due(id, next.max(now + LEAST_PAUSE));
            }
            if has_returned {
                self.reopen(id);
            }
        }
    }

    /// Says whether the entry has expired. What a consumer holds of it stays until it is returned.
    pub(super) fn expire(
        &mut self,
        id: u64,
        clock_ms: u64,
        journal: &mut Journal,
        counters: &mut Counters,
    ) -> bool {
        let has_expired = |it: &&mut Entry| {
            it.record.expires_at_ms <= clock_ms && !flaw::is_on(Flaw::ExpiredIsOffered)
        };
        let Some(entry) = self.entries.get_mut(&id).filter(has_expired) else {
            return false;
        };
        entry.holders.resize(entry.record.messages, NOBODY);
        let before = entry.unacknowledged;
        for index in 0..entry.holders.len() {
            if matches!(entry.holders[index], NOBODY | RESTING) {
                entry.end(index, Ending::Expired);
            }
        }
        counters.messages_expired += (before - entry.unacknowledged) as u64;
        if let Some(channel) = self.channels.get_mut(&entry.channel) {
            channel.offerable.remove(&entry.record.rank());
        }
        if entry.unacknowledged < before {
            self.note_progress(id, journal);
        }
        true
    }

    pub fn expire_all(&mut self, clock_ms: u64, journal: &mut Journal, counters: &mut Counters) {
        let expired = self
            .entries
            .iter()
            .filter(|it| it.1.record.expires_at_ms <= clock_ms);
        for id in Vec::from_iter(expired.map(|it| *it.0)) {
            self.expire(id, clock_ms, journal, counters);
        }
    }

    pub fn first_doomed(&self) -> Option<Waiting> {
        Some(self.entries.get(self.doomed.first()?)?.record)
    }

    /// Takes the next message for the dead letters, as a batch of its own, if that `fits`.
    pub fn take_doomed(
        &mut self,
        fits: impl Fn(usize) -> bool,
        journal: &mut Journal,
    ) -> Option<(Reason, Bytes)> {
        let id = *self.doomed.first()?;
        let entry = self.entries.get_mut(&id)?;
        let batch = Batch::first(journal.get(entry.record.key)?)?;
        let index = entry.holders.iter().copied().position(is_doomed)?;
        let header = Header {
            first_id: batch.header.first_id.wrapping_add(index as u64),
            ..batch.header
        };
        // Its terms have run their course. Should it be sent again, it is wanted.
        let details = Details {
            sent_at_ms: batch.sent_at_ms(),
            headers: Vec::from_iter(batch.headers().nth(index).filter(|it| !it.is_empty())),
            ..Details::default()
        };
        let letter = header.encode_with(&[batch.payloads().nth(index)?], &details);
        let reason = if entry.holders[index] == REJECTED {
            Reason::Rejected
        } else {
            Reason::Exhausted
        };
        fits(letter.len()).then(|| entry.end(index, Ending::Rejected))?;
        self.note_progress(id, journal);
        Some((reason, letter))
    }

    /// Whether a message is to become a dead letter, or to be confirmed.
    #[inline]
    pub fn has_endings(&self) -> bool {
        !self.doomed.is_empty() || !self.owing.is_empty()
    }

    /// The next confirmation that is owed, with its entry. Those for the source and channel of
    /// `skipped`, and all before them, are passed over.
    pub fn next_owed(&self, skipped: Option<&Confirmation>) -> Option<(Confirmation, u64, Ending)> {
        let mut owed = match skipped {
            Some(it) => self.owing.range(
                (
                    Confirmation {
                        id: u64::MAX,
                        ..it.clone()
                    },
                    u64::MAX,
                )..,
            ),
            None => self.owing.range(..),
        };
        let (confirmation, id) = owed.next()?;
        Some((confirmation.clone(), *id, self.entries.get(id)?.ending))
    }

    /// Why messages of `channel` stay although no consumer will get them.
    pub fn hold_up(&self, channel: &str) -> Option<&'static str> {
        let is_on_it = |id: &u64| {
            self.entries
                .get(id)
                .is_some_and(|it| *it.channel == *channel)
        };
        match self.doomed.iter().any(is_on_it) {
            true => Some("some have been given up, and the dead letters have no room"),
            false => (self.owing.iter().any(|it| is_on_it(&it.1))).then_some(
                "some are done with, and the outbox has no room for their confirmations",
            ),
        }
    }
}
