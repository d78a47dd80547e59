//! Sends a ledger's messages at a pace, and enters the node's answers.

use super::{Arrivals, Flow, MIN_PAYLOAD_BYTES, payload::Stamp};
use crate::client::Node;
use anyhow::Result;
use snaptree_client::{Error, ErrorKind, Tickets};
use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

const MAX_BATCH_BYTES: usize = 1 << 20;
/// More than a request's keys, lengths and idempotency key take.
const REQUEST_OVERHEAD_BYTES: usize = 128;
const PACED_BATCHES_PER_SECOND: u64 = 50;

/// How much one sender sends, and how.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// In all, shared among the sender's flows; `u64::MAX` goes on until it is stopped.
    pub messages: u64,
    pub payload_bytes: usize,
    /// The most messages in a batch. Large payloads make batches shorter.
    pub batch: usize,
    /// The most batches that await an answer.
    pub window: usize,
    /// The most messages that are made and not yet delivered. Lost ones keep their place, so it
    /// does not suit traffic that is corrupted.
    pub in_flight: Option<u64>,
    /// Messages a second; `None` is as fast as the node accepts them.
    pub rate: Option<u64>,
    /// What a broken stream left unanswered is sent again. If the node has forgotten it, that
    /// takes idempotency keys; without them it is given up, and counts only if it arrives.
    pub keys: bool,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            messages: u64::MAX,
            payload_bytes: 128,
            batch: 256,
            window: 4,
            in_flight: None,
            rate: None,
            keys: false,
        }
    }
}

impl Load {
    pub fn of(messages: u64) -> Self {
        Self {
            messages,
            ..Self::default()
        }
    }
}

/// Sends on `flows`, a batch on each in turn, from `node`, which is their source.
///
/// It outlasts restarts of the node, and returns when the load is sent, or `stop` is cancelled,
/// and every batch has been answered. A refusal that cannot pass is an error.
pub async fn send(node: Node, flows: Vec<Flow>, load: Load, stop: CancellationToken) -> Result<()> {
    let client = node.client()?;
    let options = flows
        .first()
        .map_or("", |flow| flow.ledger.channel())
        .into();
    let lines = Vec::from_iter(
        flows
            .iter()
            .map(|flow| client.sender(&flow.destination, &options)),
    );
    let arrivals = Arc::default();
    if load.in_flight.is_some() {
        flows.iter().for_each(|flow| flow.report_to(&arrivals));
    }
    let mut sender = Sender {
        left: if flows.is_empty() { 0 } else { load.messages },
        flows,
        load,
        stop,
        awaited: 0,
        arrivals,
        turn: 0,
        next_due: Instant::now(),
        unanswered: VecDeque::new(),
        payloads: Vec::new(),
    };
    sender
        .run(&lines)
        .await
        .map_err(|error| node.error(error.status()))
}

/// Messages that were made together.
struct Batch {
    flow: usize,
    first: u64,
    tickets: Tickets,
}

struct Sender {
    flows: Vec<Flow>,
    load: Load,
    stop: CancellationToken,
    left: u64,
    /// Messages made so far, less those given up.
    awaited: u64,
    arrivals: Arc<Arrivals>,
    turn: usize,
    next_due: Instant,
    unanswered: VecDeque<Batch>,
    /// Those of the latest batch, end to end.
    payloads: Vec<u8>,
}

impl Sender {
    fn has_more(&self) -> bool {
        self.left > 0 && !self.stop.is_cancelled()
    }

    fn is_done(&self) -> bool {
        !self.has_more() && self.unanswered.is_empty()
    }

    /// Whether a full batch would exceed `in_flight`.
    fn is_too_far_ahead(&self) -> bool {
        let arrived = self.arrivals.count.load(Ordering::Relaxed);
        let with_batch = self.awaited.saturating_sub(arrived) + self.full_batch();
        self.load
            .in_flight
            .is_some_and(|most| with_batch > most.max(1))
    }

    fn full_batch(&self) -> u64 {
        let Load {
            batch,
            in_flight,
            rate,
            payload_bytes,
            ..
        } = self.load;
        (batch.min(MAX_BATCH_BYTES / (payload_bytes + REQUEST_OVERHEAD_BYTES)) as u64)
            .min(rate.map_or(u64::MAX, |rate| rate / PACED_BATCHES_PER_SECOND))
            .min(in_flight.map_or(u64::MAX, |most| most / 2))
            .max(1)
    }

    async fn run(&mut self, lines: &[snaptree_client::Sender]) -> Result<(), Error> {
        while !self.is_done() {
            let has_room = self.has_more() && self.unanswered.len() < self.load.window.max(1);
            let is_held = has_room && self.is_too_far_ahead();
            if has_room && !is_held && (self.load.rate.is_none() || self.next_due <= Instant::now())
            {
                self.send_batch(lines).await;
                continue;
            }
            let oldest = self.unanswered.front().map(|batch| &batch.tickets);
            tokio::select! {
                Some(_) = async { oldest?.results().await.next() } => self.enter().await?,
                () = sleep_until(self.next_due), if has_room && !is_held => {}
                () = self.arrivals.grown.notified(), if is_held => {}
                () = self.stop.cancelled(), if has_room => {}
            }
        }
        Ok(())
    }

    async fn send_batch(&mut self, lines: &[snaptree_client::Sender]) {
        let flows_left_in_round = (self.flows.len() - self.turn) as u64;
        let count = self
            .full_batch()
            .min(self.left.div_ceil(flows_left_in_round));
        self.left -= count;
        self.awaited += count;
        if let Some(rate) = self.load.rate {
            let share = Duration::from_secs_f64(count as f64 / rate.max(1) as f64);
            // A sender that was held up does not make up for it with a burst.
            self.next_due = (self.next_due + share).max(Instant::now());
        }
        let (index, flow) = (self.turn, &self.flows[self.turn]);
        self.turn = (index + 1) % self.flows.len();
        let (first, size) = (
            flow.reserve(count as usize),
            self.load.payload_bytes.max(MIN_PAYLOAD_BYTES),
        );
        let (codec, sequences) = (&flow.ledger.0.codec, first.sequence..first.sequence + count);
        self.payloads.clear();
        for sequence in sequences.clone() {
            codec.write(Stamp { sequence, ..first }, size, &mut self.payloads);
        }
        let (line, payloads) = (&lines[index], Vec::from_iter(self.payloads.chunks(size)));
        let tickets = if self.load.keys {
            let mut tickets = Vec::with_capacity(payloads.len());
            for (sequence, payload) in sequences.zip(payloads) {
                tickets.push(
                    line.send_keyed(payload, &flow.idempotency_key(sequence))
                        .await,
                );
            }
            Tickets::from_iter(tickets)
        } else {
            line.send_batch(&payloads).await
        };
        self.unanswered.push_back(Batch {
            flow: index,
            first: first.sequence,
            tickets,
        });
    }

    /// Enters the answers to the oldest batch.
    async fn enter(&mut self) -> Result<(), Error> {
        let Some(batch) = self.unanswered.pop_front() else {
            return Ok(());
        };
        let (mut accepted, mut failure) = (Vec::new(), None);
        let results = batch.tickets.results().await.enumerate();
        results.for_each(|(index, result)| match result {
            Ok(_) => accepted.push(batch.first + index as u64),
            Err(error) if error.kind() == ErrorKind::InDoubt => self.awaited -= 1,
            Err(error) => failure = failure.take().or(Some(error)),
        });
        self.flows[batch.flow].accepted(accepted);
        failure.map_or(Ok(()), Err)
    }
}
