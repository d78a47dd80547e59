//! Runs in which applications ask for more: numbered batches, headers, confirmations and, in some,
//! a time to live, rejections and timeouts. A message's number decides what is asked of it.

use super::ledger::Sighting;
use super::{Case, World};
use crate::message::{CHANNELS, CONFIRMATION_START, GHOST, MessageId};
use crate::{Breach, Failure};
use snaptree_core::{QueueKind, Reason, Rejection};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const ACK_TIMEOUT_MS: u32 = 500;
const MAX_DELIVERIES: u32 = 4;
/// What headers, terms and their framing add to a batch, at most.
pub(super) const TRAILER_BYTES: usize = 80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Demand {
    #[default]
    Plain,
    /// Order is still owed.
    Orderly,
    Fickle,
}

/// What a consumer does with a message.
pub(super) enum Response {
    Acknowledge,
    Reject(Rejection),
    Ignore,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Demands {
    /// Every node's. It ticks whenever any node's time passes.
    pub clock_ms: u64,
    /// By source and id: the accepted messages that want a confirmation.
    wanted: BTreeMap<(usize, u64), MessageId>,
    /// Each with its receipt and outcome.
    confirmed: BTreeMap<(usize, u64), (u64, String)>,
    given_up: BTreeSet<MessageId>,
}

fn draw(message: MessageId, salt: u64, one_in: u64) -> bool {
    ((u64::from(message) << 8 | salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40)
        .is_multiple_of(one_in)
}

impl Demand {
    pub(super) fn headers(self, message: MessageId) -> Vec<u8> {
        Vec::from_iter(
            message
                .to_be_bytes()
                .into_iter()
                .filter(|_| self != Self::Plain && draw(message, 1, 2)),
        )
    }

    pub(super) fn ttl_ms(self, message: MessageId) -> u64 {
        u64::from(self == Self::Fickle && draw(message, 2, 4)) * (1 + u64::from(message) % 4)
    }

    pub(super) fn confirm_channel(self, message: MessageId) -> &'static str {
        if self != Self::Plain && draw(message, 3, 3) {
            CHANNELS[1]
        } else {
            ""
        }
    }

    /// `ack_timeout_ms` and `max_deliveries`.
    pub(super) fn limits(self) -> (u32, u32) {
        if self == Self::Fickle {
            (ACK_TIMEOUT_MS, MAX_DELIVERIES)
        } else {
            (0, 0)
        }
    }

    pub(super) fn response(self, message: MessageId, deliveries: u32) -> Response {
        let retry = Rejection::RetryAfter(Duration::from_millis(u64::from(message) % 2 * 300));
        match deliveries {
            _ if self != Self::Fickle || message == GHOST => Response::Acknowledge,
            _ if draw(message, 4, 12) => Response::Reject(Rejection::DeadLetter),
            _ if draw(message, 5, 12) => Response::Reject(retry),
            1 if draw(message, 6, 6) => Response::Reject(retry),
            1 if draw(message, 7, 6) => Response::Ignore,
            _ => Response::Acknowledge,
        }
    }
}

impl World {
    /// Runs without demands have no clock, so that their batches are as small as can be.
    pub(super) fn tell_clock(&mut self, at: usize) {
        if self.habits.demand != Demand::Plain {
            self.processes[at].core.set_clock(1 + self.demands.clock_ms);
        }
    }

    pub(super) fn note_id(&mut self, at: usize, message: MessageId, id: u64) {
        if !self.habits.demand.confirm_channel(message).is_empty() {
            self.demands.wanted.insert((at, id), message);
        }
    }

    /// `subscribed_at_ms` is no later than the offer.
    pub(super) fn check_details(
        &mut self,
        message: MessageId,
        headers: &[u8],
        sent_at_ms: u64,
        subscribed_at_ms: u64,
    ) -> Result<(), Failure> {
        let demand = self.habits.demand;
        if demand == Demand::Plain || message == GHOST || !self.ledger.has_sender(message) {
            return Ok(());
        }
        self.cases[Case::Headers as usize] += u64::from(!headers.is_empty());
        let ttl_ms = demand.ttl_ms(message);
        let wrong = match () {
            () if headers != demand.headers(message) => "has other headers",
            () if !(1..=1 + self.demands.clock_ms).contains(&sent_at_ms) => "has a wrong time",
            () if ttl_ms > 0 && sent_at_ms + ttl_ms <= 1 + subscribed_at_ms => {
                "was offered after its time"
            }
            () => return Ok(()),
        };
        Err(Breach::Unexpected.because(format!("{} {wrong}", self.notation().message(message))))
    }

    /// Says whether `payload` is a confirmation.
    pub(super) fn take_confirmation(
        &mut self,
        payload: &[u8],
        seen: Sighting,
    ) -> Result<bool, Failure> {
        let Some(rest) = payload.strip_prefix(CONFIRMATION_START) else {
            return Ok(false);
        };
        let text = String::from_utf8_lossy(rest);
        let words = Vec::from_iter(text.split('"'));
        let (id, outcome) = (
            words[0].parse().unwrap_or(0),
            words.get(4).copied().unwrap_or_default(),
        );
        match self
            .demands
            .confirmed
            .insert((seen.at, id), (seen.receipt, outcome.to_owned()))
        {
            Some((receipt, _)) if receipt != seen.receipt => {
                Err(Breach::Duplicated.because("a message was confirmed twice"))
            }
            _ => Ok(true),
        }
    }

    /// An operator reads the dead letters and purges them. Says whether there were any.
    pub fn clear_letters(&mut self) -> Result<bool, Failure> {
        let mut has_any = false;
        let is_fickle = self.habits.demand == Demand::Fickle;
        for at in (0..self.tree.len()).filter(|_| is_fickle) {
            for (listed, messages) in self.queued(at, QueueKind::DeadLetters) {
                has_any = true;
                let content =
                    (listed.content).or_else(|| self.processes[at].disk.read(listed.record));
                let seen = Sighting {
                    at,
                    channel: 0,
                    receipt: listed.record.id,
                    is_flagged: true,
                    stream_since: 0,
                };
                for batch in
                    snaptree_core::batch::Batch::all(content.as_deref().unwrap_or_default())
                {
                    // A confirmation may itself be offered too often, and never read.
                    let _ = batch
                        .payloads()
                        .try_for_each(|it| self.take_confirmation(it, seen).map(drop));
                }
                for message in messages.into_iter().filter(|&it| it != GHOST) {
                    let response = self.habits.demand.response(message, 0);
                    let is_true = listed.reason == Some(Reason::Exhausted)
                        || (listed.reason == Some(Reason::Rejected)
                            && matches!(response, Response::Reject(Rejection::DeadLetter)));
                    if !is_true {
                        return Err(self.wronged(at, message, Breach::Evicted));
                    }
                    if !self.demands.given_up.insert(message) {
                        return Err(self.wronged(at, message, Breach::Duplicated));
                    }
                    self.meet(Case::GivenUp);
                    self.ledger.write_off(message);
                }
            }
            self.processes[at].core.purge(QueueKind::DeadLetters, None);
            self.disturb(at);
        }
        Ok(has_any)
    }

    /// With everything at rest: each that was wanted has come, and is true.
    pub fn judge_confirmations(&mut self) -> Result<(), Failure> {
        let Demands {
            wanted,
            confirmed,
            given_up,
            ..
        } = &self.demands;
        for (key, &message) in wanted {
            let outcome = confirmed.get(key).map(|it| it.1.as_str());
            let is_true = match outcome {
                Some("acknowledged") => {
                    self.ledger.is_delivered(message) && !given_up.contains(&message)
                }
                Some("rejected") => given_up.contains(&message),
                Some("expired") => self.habits.demand.ttl_ms(message) > 0,
                _ => false,
            };
            if !is_true {
                let message = self.notation().message(message);
                return Err(
                    Breach::Lost.because(format!("the confirmation of {message} is {outcome:?}"))
                );
            }
            self.cases[Case::Confirmed as usize] += 1;
            self.cases[Case::Expired as usize] += u64::from(outcome == Some("expired"));
        }
        Ok(())
    }
}
