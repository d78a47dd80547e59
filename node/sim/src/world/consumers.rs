//! Clients that receive: they stall, lose their streams, and acknowledge late.

use super::ledger::Sighting;
use super::{Case, Task, World};
use crate::Failure;
use crate::message::{self, CHANNELS, MessageId};
use snaptree_core::{CallId, ConsumerId, Polled, Subscription};

/// How all of a run's consumers behave.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Habits {
    /// Order is promised only where there is one.
    pub per_channel: usize,
    /// It loses what is on a stream that breaks, so it suits only runs where none does.
    pub auto_ack: bool,
    pub max_unacked: u32,
}

impl Habits {
    pub const PLAIN: Self = Self {
        per_channel: 1,
        auto_ack: false,
        max_unacked: 0,
    };
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Consumer {
    /// Its stream, and the ledger's clock when that was opened.
    stream: Option<(ConsumerId, u64)>,
    has_offers: bool,
    /// Receipts outlast streams and restarts.
    held: Vec<(u64, MessageId)>,
    acknowledging: Vec<(CallId, Vec<MessageId>)>,
}

impl Consumer {
    pub fn can_read(&self) -> bool {
        self.stream.is_none() || self.has_offers
    }

    pub fn can_acknowledge(&self) -> bool {
        !self.held.is_empty()
    }
}

impl World {
    /// Each consumer opens a stream if it has none, or takes a response.
    pub(super) fn consume(&mut self, at: usize) -> Result<(), Failure> {
        for index in 0..self.processes[at].consumers.len() {
            let process = &mut self.processes[at];
            if !process.is_read(index) {
                continue;
            }
            let (consumer, channel) = (&mut process.consumers[index], index % CHANNELS.len());
            let Some((id, since)) = consumer.stream else {
                let id = process.core.subscribe(&Subscription {
                    channel: CHANNELS[channel],
                    auto_ack: self.habits.auto_ack,
                    limit: 0,
                    max_unacked: self.habits.max_unacked,
                });
                consumer.stream = Some((id, self.ledger.tick()));
                self.disturb(at);
                continue;
            };
            let polled = consumer.has_offers.then(|| process.core.poll_offers(id));
            let Some(Polled::Offers(offers)) = polled else {
                consumer.has_offers = false;
                continue;
            };
            for offer in &offers {
                let payloads = offer.messages().into_iter().flat_map(|it| it.1);
                for (offset, payload) in payloads {
                    let sighting = Sighting {
                        at,
                        channel,
                        receipt: offer.receipt_base + offset,
                        is_flagged: offer.redelivered,
                        stream_since: since,
                    };
                    self.sight(index, message::number_of(payload), sighting)?;
                }
            }
            self.disturb(at);
        }
        self.stir(Task::Acknowledge(at));
        Ok(())
    }

    fn sight(&mut self, index: usize, message: MessageId, seen: Sighting) -> Result<(), Failure> {
        self.cases[Case::Redelivered as usize] += u64::from(seen.is_flagged);
        if !self.habits.auto_ack {
            let consumer = &mut self.processes[seen.at].consumers[index];
            consumer.held.push((seen.receipt, message));
        }
        let booked = self.ledger.sight(message, seen);
        booked.map_err(|breach| self.wronged(seen.at, message, breach))
    }

    /// Each consumer acknowledges what it holds, or only the newest of it.
    pub(super) fn acknowledge(&mut self, at: usize, is_partial: bool) {
        let process = &mut self.processes[at];
        for consumer in process
            .consumers
            .iter_mut()
            .filter(|it| it.can_acknowledge())
        {
            let first = if is_partial {
                consumer.held.len() / 2
            } else {
                0
            };
            let (receipts, messages): (Vec<_>, _) = consumer.held.drain(first..).unzip();
            let call = process.core.acknowledge(&receipts);
            consumer.acknowledging.push((call, messages));
        }
        self.disturb(at);
    }

    pub(super) fn note_offer(&mut self, at: usize, id: ConsumerId) {
        for consumer in &mut self.processes[at].consumers {
            consumer.has_offers |= consumer.stream.is_some_and(|stream| stream.0 == id);
        }
        self.stir(Task::Consume(at));
    }

    pub(super) fn note_stored(&mut self, at: usize, call: CallId, is_stored: bool) {
        for consumer in &mut self.processes[at].consumers {
            let answered = consumer.acknowledging.extract_if(.., |it| it.0 == call);
            for message in answered.flat_map(|it| it.1).filter(|_| is_stored) {
                self.ledger.acknowledge(message);
            }
        }
    }

    pub(super) fn drop_consumers(&mut self, at: usize) {
        let process = &mut self.processes[at];
        for consumer in &mut process.consumers {
            if let Some((id, _)) = consumer.stream.take() {
                process.core.unsubscribe(id);
            }
            consumer.has_offers = false;
            consumer.acknowledging.clear();
        }
        self.disturb(at);
        self.stir(Task::Consume(at));
    }
}
