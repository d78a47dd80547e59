//! Counts and times what arrives while the measurement is on.

use super::Mode;
use crate::{client::Received, ledger::Ledger};
use hdrhistogram::Histogram;
use serde::Serialize;
use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant, SystemTime},
};
use tokio::sync::Notify;

/// Messages that arrive side by side were made together, so one of this many is timed for all.
const MESSAGES_PER_SAMPLE: usize = 64;
const SHORTEST_STALL: Duration = Duration::from_millis(100);
const MAX_STALLS: usize = 1000;
const MAX_LATENCY_NS: u64 = 3600 * 1_000_000_000;

pub(super) struct Meter {
    ledger: Ledger,
    mode: Mode,
    state: Mutex<State>,
    arrival: Notify,
}

struct State {
    /// While it is on: since when, and how many messages had been delivered by then.
    started: Option<(Instant, u64)>,
    last_arrival: Instant,
    reading: Reading,
}

#[derive(Clone)]
pub(super) struct Reading {
    pub messages: u64,
    pub elapsed: Duration,
    pub latencies_ns: Histogram<u64>,
    pub stalls: Vec<Stall>,
}

/// A time in which nothing arrived.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Stall {
    pub duration_ms: u128,
    /// To match it with logs.
    pub ended_unix_ms: u128,
}

impl Meter {
    pub fn new(ledger: Ledger, mode: Mode) -> anyhow::Result<Self> {
        let reading = Reading {
            messages: 0,
            elapsed: Duration::ZERO,
            latencies_ns: Histogram::new_with_max(MAX_LATENCY_NS, 3)?,
            stalls: Vec::new(),
        };
        let state = State {
            started: None,
            last_arrival: Instant::now(),
            reading,
        };
        Ok(Self {
            ledger,
            mode,
            state: Mutex::new(state),
            arrival: Notify::new(),
        })
    }

    pub fn start(&self) {
        let mut state = self.state();
        state.started = Some((Instant::now(), self.ledger.tally().delivered));
        state.last_arrival = Instant::now();
    }

    pub fn stop(&self) {
        let messages = self.messages();
        let mut state = self.state();
        if let Some((since, _)) = state.started.take() {
            (state.reading.messages, state.reading.elapsed) = (messages, since.elapsed());
        }
    }

    /// Delivered since `start`. A repeat or a ghost does not count.
    pub fn messages(&self) -> u64 {
        self.state()
            .started
            .map_or(0, |(_, before)| self.ledger.tally().delivered - before)
    }

    pub fn observe(&self, messages: &[Received]) {
        self.arrival.notify_one();
        let mut state = self.state();
        if state.started.is_none() {
            return;
        }
        // Ghosts may come between the messages of the other modes.
        let is_flood = self.mode == Mode::Throughput;
        for sample in messages.chunks(if is_flood { MESSAGES_PER_SAMPLE } else { 1 }) {
            if let Some(age) = self.ledger.age(sample[0].payload) {
                state
                    .reading
                    .latencies_ns
                    .saturating_record_n(age.as_nanos() as u64, sample.len() as u64);
            }
        }
        let silence = std::mem::replace(&mut state.last_arrival, Instant::now()).elapsed();
        if is_flood && silence >= SHORTEST_STALL && state.reading.stalls.len() < MAX_STALLS {
            let ended_unix_ms = SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_millis();
            state.reading.stalls.push(Stall {
                duration_ms: silence.as_millis(),
                ended_unix_ms,
            });
        }
    }

    pub async fn until_nothing_is_missing(&self) {
        while self.ledger.tally().lost > 0 {
            self.arrival.notified().await;
        }
    }

    pub fn reading(&self) -> Reading {
        self.state().reading.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
