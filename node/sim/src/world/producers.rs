//! Clients that send: in batches or one at a time, with keys or without, and again when they may.

use super::{Case, Task, World};
use crate::Failure;
use crate::message::{self, CHANNELS, MessageId};
use snaptree_core::{CallId, Outcome, Refusal, Request, Requests, Verdict};
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Manner {
    /// A stream for one destination. Without keys, it gives up what is in doubt.
    Stream { has_keys: bool },
    /// One stream, with keys, whose batches go to every node in turn.
    Mixed,
    /// `Send`, with a key. It gives up if there is no room.
    Single,
}

/// What an application hands to its client at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Load {
    pub manner: Manner,
    pub count: u8,
    /// Of each payload, in 255ths of the node's `max_payload`.
    pub size: u8,
    pub channel: u8,
    pub is_urgent: bool,
}

impl Load {
    pub const ONE: Self = Self {
        manner: Manner::Stream { has_keys: true },
        count: 1,
        size: 0,
        channel: 0,
        is_urgent: false,
    };
}

#[derive(Clone, Debug)]
pub(crate) struct Producer {
    manner: Manner,
    destination: Option<usize>,
    backlog: VecDeque<Vec<MessageId>>,
    /// The call that waits for room, and keeps the backlog waiting.
    blocked: Option<CallId>,
    unanswered: Vec<(CallId, Vec<MessageId>)>,
}

impl Producer {
    fn has_keys(&self) -> bool {
        self.manner != Manner::Stream { has_keys: false }
    }

    pub fn can_send(&self) -> bool {
        self.blocked.is_none() && !self.backlog.is_empty()
    }

    pub fn is_done(&self) -> bool {
        self.backlog.is_empty() && self.unanswered.is_empty()
    }
}

impl World {
    pub(super) fn hand_over(&mut self, from: usize, to: usize, load: Load) {
        let process = &mut self.processes[from];
        let destination = Some(to).filter(|_| load.manner != Manner::Mixed);
        let is_it = |it: &Producer| (it.manner, it.destination) == (load.manner, destination);
        let index = process.producers.iter().position(is_it).unwrap_or_else(|| {
            process.producers.push(Producer {
                manner: load.manner,
                destination,
                backlog: VecDeque::new(),
                blocked: None,
                unanswered: Vec::new(),
            });
            process.producers.len() - 1
        });
        let size_bytes = process.core.limits().max_payload * usize::from(load.size) / 255;
        let count = if load.manner == Manner::Single {
            1
        } else {
            load.count
        };
        let mut batch = Vec::new();
        for offset in 0..usize::from(count) {
            let (to, channel) = match destination {
                Some(to) => (to, usize::from(load.channel)),
                None => ((to + offset) % self.tree.len(), offset / 2),
            };
            let channel = channel % CHANNELS.len();
            let is_urgent = load.is_urgent && offset != 1;
            batch.extend(
                self.ledger
                    .issue((from, index), to, (channel, is_urgent), size_bytes),
            );
            self.cases[Case::SentToSelf as usize] += u64::from(from == to);
        }
        self.processes[from].producers[index]
            .backlog
            .push_back(batch);
        self.produce(from);
    }

    /// Each producer that may sends its next batch. They keep away while the store is in trouble.
    pub(super) fn produce(&mut self, at: usize) {
        for index in 0..self.processes[at].producers.len() {
            let process = &mut self.processes[at];
            let producer = &mut process.producers[index];
            if !producer.can_send() || !process.core.is_healthy() {
                continue;
            }
            let batch = producer.backlog.pop_front().unwrap_or_default();
            let fields = Vec::from_iter(batch.iter().map(|&message| {
                let entry = self.ledger.offer(message);
                let key = producer.has_keys().then_some(entry.key.to_be_bytes());
                let payload = message::payload(message, entry.size_bytes);
                (
                    entry.destination,
                    entry.channel,
                    entry.is_urgent,
                    key,
                    payload,
                )
            }));
            let requests = fields
                .iter()
                .map(|(to, channel, is_urgent, key, payload)| Request {
                    destination: self.tree.member_name(*to).as_bytes(),
                    channel: CHANNELS[*channel].as_bytes(),
                    idempotency_key: key.as_ref().map_or(&[], |key| key),
                    is_urgent: *is_urgent,
                    payload,
                });
            let requests = Requests::copied(&Vec::from_iter(requests));
            let (call, must_wait) =
                (process.core).send(requests, producer.manner != Manner::Single);
            producer.blocked = must_wait.then_some(call);
            producer.unanswered.push((call, batch));
            self.cases[Case::Wait as usize] += u64::from(must_wait);
            self.disturb(at);
        }
        self.stir(Task::Produce(at));
    }

    pub(super) fn note_admitted(&mut self, at: usize, call: CallId) {
        for producer in &mut self.processes[at].producers {
            producer.blocked.take_if(|blocked| *blocked == call);
        }
        self.stir(Task::Produce(at));
    }

    pub(super) fn take_answer(
        &mut self,
        at: usize,
        call: CallId,
        outcomes: &[Outcome],
    ) -> Result<(), Failure> {
        let producers = self.processes[at].producers.iter_mut().enumerate();
        let Some((index, batch)) = { producers }.find_map(|(index, producer)| {
            let place = producer.unanswered.iter().position(|it| it.0 == call)?;
            Some((index, producer.unanswered.remove(place).1))
        }) else {
            return Ok(());
        };
        let has_keys = self.processes[at].producers[index].has_keys();
        let each = |it: &'_ Outcome| std::iter::repeat_n(it.verdict.clone(), it.count as usize);
        let mut again = Vec::new();
        for (message, verdict) in batch.into_iter().zip(outcomes.iter().flat_map(each)) {
            let booked = match verdict {
                Verdict::Accepted(_) => self.ledger.accept(message, true),
                Verdict::Duplicate(_) => {
                    self.meet(Case::Repeat);
                    self.ledger.accept(message, false)
                }
                Verdict::Refused(Refusal::InDoubt(_)) => {
                    self.meet(Case::InDoubt);
                    again.extend(has_keys.then_some(message));
                    self.ledger.doubt(message, has_keys);
                    Ok(())
                }
                Verdict::Refused(refusal) => {
                    self.meet(Case::Refused);
                    let retries = matches!(refusal, Refusal::NotStored(_));
                    again.extend(retries.then_some(message));
                    self.ledger.refuse(message, retries)
                }
            };
            booked.map_err(|breach| self.wronged(at, message, breach))?;
        }
        self.retry(at, index, again);
        Ok(())
    }

    /// The producers' connections break, so they never learn what became of their open calls.
    pub(super) fn drop_producers(&mut self, at: usize) {
        for index in 0..self.processes[at].producers.len() {
            let process = &mut self.processes[at];
            let producer = &mut process.producers[index];
            if let Some(call) = producer.blocked.take() {
                process.core.withdraw(call);
            }
            let has_keys = producer.has_keys();
            for (_, batch) in std::mem::take(&mut producer.unanswered).into_iter().rev() {
                batch.iter().for_each(|&it| self.ledger.doubt(it, has_keys));
                self.retry(at, index, if has_keys { batch } else { Vec::new() });
            }
        }
        self.disturb(at);
    }

    /// They give up all that has not been accepted, since their keys are gone with the store.
    pub(super) fn abandon_producers(&mut self, at: usize) {
        for producer in std::mem::take(&mut self.processes[at].producers) {
            let unanswered = producer.unanswered.into_iter().map(|it| it.1);
            let batches = producer.backlog.into_iter().chain(unanswered);
            batches
                .flatten()
                .for_each(|it| self.ledger.doubt(it, false));
        }
    }

    fn retry(&mut self, at: usize, index: usize, batch: Vec<MessageId>) {
        if !batch.is_empty() {
            self.processes[at].producers[index]
                .backlog
                .push_front(batch);
            self.stir(Task::Produce(at));
        }
    }
}
