//! Paces, numbers and times messages the way `snaptree bench` does: warm up, measure, drain.

use anyhow::{Context, Result, ensure};
use std::time::{Duration, Instant};

const WARM_UP: Duration = Duration::from_millis(250);
/// The number of the messages that are sent until the first comes through the whole chain.
const PROBE: u64 = u64::MAX;
/// How long a driver waits for input before it calls [`Meter::idle`].
pub const TICK: Duration = Duration::from_millis(50);
/// The exit code that tells `compare.py` a stall from any other failure.
const STALLED: i32 = 3;
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Meter {
    payload: Vec<u8>,
    /// The most messages between the publisher and the subscriber, so that none is dropped.
    window: u64,
    batch: u64,
    duration: Duration,
    is_probe_due: bool,
    /// When the first probe arrived.
    began: Option<Instant>,
    last_sent: Instant,
    last_received: Instant,
    sent: u64,
    received: u64,
    measured: u64,
    latencies: Vec<Duration>,
}

impl Meter {
    pub fn new(payload_bytes: usize, window: u64, batch: u64, duration: Duration) -> Self {
        Self {
            payload: vec![0x5a; payload_bytes],
            window,
            batch: batch.min(window),
            duration,
            is_probe_due: true,
            began: None,
            last_sent: Instant::now(),
            last_received: Instant::now(),
            sent: 0,
            received: 0,
            measured: 0,
            latencies: Vec::new(),
        }
    }

    pub fn payload_bytes(&self) -> usize {
        self.payload.len()
    }

    /// Publishes the next batch, if the window has room for it, and says whether it had.
    pub fn send(&mut self, mut publish: impl FnMut(&[u8])) -> bool {
        let numbers = if std::mem::take(&mut self.is_probe_due) {
            PROBE..=PROBE
        } else if self.is_sending() && self.sent + self.batch <= self.received + self.window {
            self.sent += self.batch;
            self.sent - self.batch..=self.sent - 1
        } else {
            return false;
        };
        self.last_sent = Instant::now();
        for number in numbers {
            self.payload[..8].copy_from_slice(&number.to_le_bytes());
            publish(&self.payload);
        }
        true
    }

    /// A lost, repeated or misplaced message is an error: its figures would mean nothing.
    pub fn receive(&mut self, payload: &[u8], now: Instant) -> Result<()> {
        let number = u64::from_le_bytes(*payload.first_chunk().context("a payload is cut")?);
        let began = *self.began.get_or_insert(now);
        self.last_received = now;
        if number == PROBE {
            return Ok(());
        }
        ensure!(
            number == self.received,
            "message {number} came where {} was due",
            self.received
        );
        ensure!(
            payload.len() == self.payload.len(),
            "a payload changed its size"
        );
        self.received += 1;
        if (WARM_UP..WARM_UP + self.duration).contains(&(now - began)) {
            self.measured += 1;
            if self.window == 1 {
                self.latencies.push(now - self.last_sent);
            }
        }
        Ok(())
    }

    pub fn idle(&mut self) -> Result<()> {
        self.is_probe_due = self.began.is_none();
        if self.last_received.elapsed() >= PATIENCE {
            eprintln!("nothing has arrived for {PATIENCE:?}");
            std::process::exit(STALLED);
        }
        Ok(())
    }

    pub fn is_done(&self) -> bool {
        self.began.is_some() && !self.is_sending() && self.received == self.sent
    }

    pub fn into_json(mut self) -> String {
        self.latencies.sort_unstable();
        let percentile_us = |percent: usize| {
            let latency = self.latencies.get(self.latencies.len() * percent / 100);
            latency.map_or(0.0, |latency| latency.as_secs_f64() * 1e6)
        };
        let rate = self.measured as f64 / self.duration.as_secs_f64();
        format!(
            r#"{{"messages_per_second": {rate}, "megabytes_per_second": {}, "latency_us": {{"p50": {}, "p99": {}}}}}"#,
            rate * self.payload.len() as f64 / 1e6,
            percentile_us(50),
            percentile_us(99),
        )
    }

    fn is_sending(&self) -> bool {
        self.began
            .is_some_and(|began| began.elapsed() < WARM_UP + self.duration)
    }
}
