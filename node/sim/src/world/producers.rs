//! Clients that send: in batches or one at a time, with keys or without, and again when they may.

use super::{Case, Demand, Task, World};
use crate::Failure;
use crate::message::{self, CHANNELS, MessageId};
use snaptree_core::{CallId, Numbering, Outcome, Refusal, Request, Requests, Verdict};
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Manner {
    /// A stream for one destination. Without keys, it gives up what is in doubt, unless the run
    /// has it number its messages.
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
    /// If it numbers them: all its messages, in order.
    numbered: Option<Vec<MessageId>>,
    is_registered: bool,
    /// The latest message whose batch was lost on its way to the node.
    passed: MessageId,
}

impl Producer {
    fn has_keys(&self) -> bool {
        self.manner != Manner::Stream { has_keys: false }
    }

    fn retries(&self) -> bool {
        self.has_keys() || self.numbered.is_some()
    }

    fn must_register(&self) -> bool {
        self.numbered.is_some() && !self.is_registered
    }

    /// A numbered batch is at times lost once, so that the next one leaves a gap.
    fn next_batch(&mut self) -> Vec<MessageId> {
        if self.must_register() {
            return Vec::new();
        }
        let first = self.backlog[0].first().copied().unwrap_or(0);
        let is_lost = self.numbered.is_some() && self.backlog.len() > 1 && first > self.passed;
        self.passed = self.passed.max(first);
        self.backlog.remove(is_lost.into()).unwrap_or_default()
    }

    pub fn can_send(&self) -> bool {
        let awaits_registration = self.must_register() && !self.unanswered.is_empty();
        self.blocked.is_none() && !awaits_registration && !self.backlog.is_empty()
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
                numbered: (self.habits.demand != Demand::Plain
                    && load.manner == Manner::Stream { has_keys: false })
                .then(Vec::new),
                is_registered: false,
                passed: 0,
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
        for &message in batch
            .iter()
            .filter(|&&it| self.habits.demand.ttl_ms(it) > 0)
        {
            self.ledger.write_off(message);
        }
        let producer = &mut self.processes[from].producers[index];
        producer
            .numbered
            .iter_mut()
            .for_each(|it| it.extend(&batch));
        producer.backlog.push_back(batch);
        self.produce(from);
    }

    /// Each producer that may sends its next batch. They keep away while the store is in trouble.
    pub(super) fn produce(&mut self, at: usize) {
        self.tell_clock(at);
        let demand = self.habits.demand;
        for index in 0..self.processes[at].producers.len() {
            let process = &mut self.processes[at];
            let producer = &mut process.producers[index];
            if !producer.can_send() || !process.core.is_healthy() {
                continue;
            }
            let batch = producer.next_batch();
            let numbering = producer.numbered.as_ref().map(|all| {
                let place = batch
                    .first()
                    .and_then(|first| all.binary_search(first).ok());
                Numbering::new(&index.to_le_bytes(), place.map_or(0, |it| it as u64 + 1))
            });
            let headers = Vec::from_iter(batch.iter().map(|&it| (it, demand.headers(it))));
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
            let requests = fields.iter().zip(&headers).map(
                |((to, channel, is_urgent, key, payload), (message, headers))| Request {
                    headers,
                    confirm_channel: demand.confirm_channel(*message).as_bytes(),
                    ttl_ms: demand.ttl_ms(*message),
                    destination: self.tree.member_name(*to).as_bytes(),
                    channel: CHANNELS[*channel].as_bytes(),
                    idempotency_key: key.as_ref().map_or(&[], |key| key),
                    is_urgent: *is_urgent,
                    payload,
                },
            );
            let mut requests = Requests::copied(&Vec::from_iter(requests));
            requests.numbering = numbering;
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
        let producer = &mut self.processes[at].producers[index];
        let (has_keys, is_numbered) = (producer.retries(), producer.numbered.is_some());
        if producer.must_register() {
            producer.is_registered = outcomes
                .iter()
                .all(|it| matches!(it.verdict, Verdict::Accepted(_)));
            self.stir(Task::Produce(at));
        }
        let (mut verdicts, mut again) = (Vec::new(), Vec::new());
        for outcome in outcomes {
            verdicts.extend((0..outcome.count.into()).map(|offset: u64| {
                match outcome.verdict.clone() {
                    Verdict::Accepted(id) => Verdict::Accepted(id + offset),
                    Verdict::Duplicate(id @ 1..) => Verdict::Duplicate(id + offset),
                    other => other,
                }
            }));
        }
        for (message, verdict) in batch.into_iter().zip(verdicts) {
            if let Verdict::Accepted(id @ 1..) | Verdict::Duplicate(id @ 1..) = verdict {
                self.note_id(at, message, id);
            }
            let booked = match verdict {
                Verdict::Accepted(_) => self.ledger.accept(message, true),
                Verdict::Duplicate(_) => {
                    self.meet(if is_numbered {
                        Case::Numbered
                    } else {
                        Case::Repeat
                    });
                    self.ledger.accept(message, false)
                }
                Verdict::Refused(Refusal::InDoubt(_)) => {
                    self.meet(Case::InDoubt);
                    again.extend(has_keys.then_some(message));
                    self.ledger.doubt(message, has_keys);
                    Ok(())
                }
                Verdict::Refused(Refusal::Forgotten) => {
                    return Err(crate::Breach::Lost
                        .because(format!("{} has forgotten a producer", self.tree.name(at))));
                }
                Verdict::Refused(refusal) => {
                    let has_gap = matches!(refusal, Refusal::OutOfSequence(_));
                    self.cases[Case::OutOfSequence as usize] += u64::from(has_gap);
                    self.meet(Case::Refused);
                    let retries = has_gap || matches!(refusal, Refusal::NotStored(_));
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
            let has_keys = producer.retries();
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
            let producer = &mut self.processes[at].producers[index];
            producer.backlog.push_front(batch);
            if producer.numbered.is_some() {
                producer.backlog.make_contiguous().sort();
            }
            self.stir(Task::Produce(at));
        }
    }
}
