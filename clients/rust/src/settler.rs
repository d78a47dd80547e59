//! Gathers a consumer's acknowledgements and rejections, and repeats them until the node has them.

use crate::{
    Error,
    connection::{BackOff, Connection},
    error::is_transient,
    lock,
};
use snaptree_proto::v1::{AckRequest, RejectRequest};
use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// Receipts gather for this long, so that one call covers many responses.
const LINGER: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Acknowledged,
    RetryAfterMs(u32),
    DeadLetter,
}

#[derive(Default)]
struct State {
    acknowledged: Vec<u64>,
    rejected: BTreeMap<Verdict, Vec<u64>>,
    /// All so far.
    count: u64,
    /// Counts the streams that have broken.
    generation: u64,
    /// Acknowledged after their stream broke, so the present one may bring them again.
    in_doubt: HashSet<u64>,
    error: Option<Error>,
}

#[derive(Default)]
pub(crate) struct Settler {
    state: Mutex<State>,
    stirred: Notify,
    /// How many the node has answered for.
    answered: watch::Sender<u64>,
    pub dropped: CancellationToken,
}

impl Settler {
    /// `generation` is that of the stream which brought the messages.
    pub fn add(
        &self,
        receipts: impl ExactSizeIterator<Item = u64> + Clone,
        verdict: Verdict,
        generation: u64,
    ) {
        let state = &mut *lock(&self.state);
        if state.acknowledged.is_empty() && state.rejected.is_empty() {
            self.stirred.notify_one();
        }
        state.count += receipts.len() as u64;
        match verdict {
            Verdict::Acknowledged => state.acknowledged.extend(receipts.clone()),
            _ => return state.rejected.entry(verdict).or_default().extend(receipts),
        }
        if generation != state.generation {
            state.in_doubt.extend(receipts);
        }
    }

    /// The stream has broken. A flush must come before the next.
    pub fn begin_generation(&self) -> u64 {
        let mut state = lock(&self.state);
        state.in_doubt.clear();
        state.generation += 1;
        state.generation
    }

    pub fn was_acknowledged_in_doubt(&self, receipt: u64) -> bool {
        lock(&self.state).in_doubt.remove(&receipt)
    }

    pub fn take_error(&self) -> Result<(), Error> {
        lock(&self.state).error.take().map_or(Ok(()), Err)
    }

    pub async fn flush(&self) -> Result<(), Error> {
        let count = lock(&self.state).count;
        // The sender is a part of `self`.
        let _ = self
            .answered
            .subscribe()
            .wait_for(|&answered| answered >= count)
            .await;
        self.take_error()
    }

    /// Once the consumer is dropped, it makes one last attempt.
    pub async fn serve(self: Arc<Self>, connection: Connection, may_linger: bool) {
        let mut is_last = false;
        while !is_last {
            is_last = self
                .dropped
                .run_until_cancelled(self.stirred.notified())
                .await
                .is_none();
            if may_linger && !is_last {
                tokio::time::sleep(LINGER).await;
            }
            let (calls, count) = {
                let state = &mut *lock(&self.state);
                let mut calls = std::mem::take(&mut state.rejected);
                calls.insert(
                    Verdict::Acknowledged,
                    std::mem::take(&mut state.acknowledged),
                );
                (calls, state.count)
            };
            for (verdict, receipts) in calls.into_iter().filter(|it| !it.1.is_empty()) {
                let mut back_off = BackOff::default();
                while let Err(status) = call(&connection, verdict, receipts.clone()).await {
                    if !is_transient(status.code()) || self.dropped.is_cancelled() {
                        lock(&self.state).error.get_or_insert(status.into());
                        break;
                    }
                    back_off.pause().await;
                }
            }
            self.answered.send_replace(count);
        }
    }
}

async fn call(connection: &Connection, verdict: Verdict, receipts: Vec<u64>) -> Result<(), Status> {
    let (retry_after_ms, dead_letter) = match verdict {
        Verdict::Acknowledged => {
            return connection
                .generated()
                .ack(AckRequest { receipts })
                .await
                .map(drop);
        }
        Verdict::RetryAfterMs(delay_ms) => (delay_ms, false),
        Verdict::DeadLetter => (0, true),
    };
    connection
        .generated()
        .reject(RejectRequest {
            receipts,
            retry_after_ms,
            dead_letter,
        })
        .await
        .map(drop)
}
