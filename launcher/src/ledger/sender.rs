//! Sends a ledger's messages through `SendStream`, with several batches under way.

use super::{
    Arrivals, Flow,
    batch::{Batch, REQUEST_OVERHEAD_BYTES},
};
use crate::client::{Bulk, Node, is_transient};
use anyhow::Result;
use snaptree_proto::v1::SendResults;
use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(10);
/// Well within the least that a node takes in one batch.
const MAX_BATCH_BYTES: usize = 1 << 20;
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
    /// With idempotency keys, what a broken stream left unanswered is sent again. Without them
    /// it is given up, and counts only if it arrives.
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
    let client = node.bulk();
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
    };
    while !sender.is_done() {
        match sender.stream(&client).await {
            Ok(()) => {}
            Err(status) if is_transient(status.code()) => {
                (sender.unanswered.iter()).for_each(|it| it.flow.displaced(&it.sequences));
                if !load.keys {
                    let given_up = sender
                        .unanswered
                        .drain(..)
                        .map(|b| b.sequences.len() as u64);
                    sender.awaited -= given_up.sum::<u64>();
                }
                sleep(RETRY_PAUSE).await;
            }
            Err(status) => return Err(node.error(&status)),
        }
    }
    Ok(())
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

    async fn stream(&mut self, client: &Bulk) -> Result<(), Status> {
        // Bounded by the window.
        let (requests, queued) = mpsc::unbounded_channel();
        let opened = client.send_stream(UnboundedReceiverStream::new(queued));
        let mut answers = opened.await?;
        let mut to_send = std::mem::take(&mut self.unanswered);
        loop {
            for batch in to_send.drain(..) {
                // If the stream has broken, `answers` says why.
                let _ = requests.send(batch.clone());
                self.unanswered.push_back(batch);
            }
            if self.is_done() {
                return Ok(());
            }
            let has_room = self.has_more() && self.unanswered.len() < self.load.window.max(1);
            let is_held = has_room && self.is_too_far_ahead();
            if has_room && !is_held && (self.load.rate.is_none() || self.next_due <= Instant::now())
            {
                to_send.push_back(self.next_batch());
                continue;
            }
            tokio::select! {
                answer = answers.message() => {
                    let answer = answer?.ok_or_else(|| Status::unavailable("the stream ended"))?;
                    if let Some(refused) = self.enter(answer.0)? {
                        sleep(RETRY_PAUSE).await;
                        to_send.push_back(refused);
                    }
                }
                () = sleep_until(self.next_due), if has_room && !is_held => {}
                () = self.arrivals.grown.notified(), if is_held => {}
                () = self.stop.cancelled(), if has_room => {}
            }
        }
    }

    fn next_batch(&mut self) -> Batch {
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
        let flow = self.turn;
        self.turn = (flow + 1) % self.flows.len();
        Batch::new(&self.flows[flow], count as usize, &self.load)
    }

    /// Enters the answer to the oldest batch, and returns what must be sent again.
    fn enter(&mut self, answer: SendResults) -> Result<Option<Batch>, Status> {
        let batch = self.unanswered.pop_front();
        let mut batch = batch
            .filter(|batch| batch.sequences.len() == answer.results.len())
            .ok_or_else(|| Status::data_loss("an answer does not match its batch"))?;
        let answered = batch.sequences.iter().zip(&answer.results);
        let accepted = answered.filter(|(_, result)| result.code == 0);
        batch.flow.accepted(accepted.map(|(sequence, _)| *sequence));

        let mut refusals = answer.results.iter().filter(|result| result.code != 0);
        if let Some(refusal) = refusals.find(|r| !is_transient(Code::from(r.code))) {
            return Err(Status::new(refusal.code.into(), &refusal.error));
        }
        let mut codes = answer.results.iter().map(|result| result.code);
        batch.sequences.retain(|_| codes.next() != Some(0));
        batch.flow.displaced(&batch.sequences);
        Ok((!batch.sequences.is_empty()).then_some(batch))
    }
}
