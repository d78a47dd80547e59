//! Clients that receive: they stall, lose their streams, and acknowledge late.

use super::demands::{Demand, Response};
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
    pub demand: Demand,
}

impl Habits {
    pub const PLAIN: Self = Self {
        per_channel: 1,
        auto_ack: false,
        max_unacked: 0,
        demand: Demand::Plain,
    };
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Consumer {
    /// Its stream, and the ledger's clock when that was opened.
    stream: Option<(ConsumerId, u64)>,
    subscribed_at_ms: u64,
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
                let (ack_timeout_ms, max_deliveries) = self.habits.demand.limits();
                consumer.subscribed_at_ms = self.demands.clock_ms;
                let id = process.core.subscribe(&Subscription {
                    channel: CHANNELS[channel],
                    auto_ack: self.habits.auto_ack,
                    limit: 0,
                    max_unacked: self.habits.max_unacked,
                    ack_timeout_ms,
                    max_deliveries,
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
            let subscribed_at_ms = consumer.subscribed_at_ms;
            for offer in &offers {
                let Some((batch, messages)) = offer.messages() else {
                    continue;
                };
                for (offset, payload, headers) in messages {
                    let sighting = Sighting {
                        at,
                        channel,
                        receipt: offer.receipt_base + offset,
                        is_flagged: offer.delivery_count > 1,
                        stream_since: since,
                    };
                    let message = message::number_of(payload);
                    self.respond(index, message, offer.delivery_count, sighting)?;
                    if !self.take_confirmation(payload, sighting)? {
                        self.check_details(message, headers, batch.sent_at_ms(), subscribed_at_ms)?;
                        let booked = self.ledger.sight(message, sighting);
                        booked.map_err(|breach| self.wronged(at, message, breach))?;
                    }
                }
            }
            self.disturb(at);
        }
        self.stir(Task::Acknowledge(at));
        Ok(())
    }

    fn respond(
        &mut self,
        index: usize,
        message: MessageId,
        deliveries: u32,
        seen: Sighting,
    ) -> Result<(), Failure> {
        self.cases[Case::Redelivered as usize] += u64::from(seen.is_flagged);
        let process = &mut self.processes[seen.at];
        match self.habits.demand.response(message, deliveries) {
            _ if self.habits.auto_ack => {}
            Response::Acknowledge => process.consumers[index].held.push((seen.receipt, message)),
            Response::Ignore => self.meet(Case::Ignored),
            Response::Reject(rejection) => {
                process.core.reject(&[seen.receipt], rejection);
                self.meet(Case::Rejected);
            }
        }
        let most = self.habits.demand.limits().1;
        match most > 0 && deliveries > most {
            true => Err(crate::Breach::Duplicated
                .because("a message was offered more than max_deliveries times")),
            false => Ok(()),
        }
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
