//! What a benchmark found, as JSON and in words.

use super::{
    Bench, Mode,
    meter::{Reading, Stall},
};
use crate::{client::Node, ledger::Tally, output};
use serde::Serialize;
use std::{collections::BTreeMap, fmt, time::Duration};

#[derive(Serialize)]
pub(crate) struct Report {
    pub passed: bool,
    mode: Mode,
    sources: Vec<String>,
    destinations: Vec<String>,
    payload_bytes: usize,
    /// The rates count what arrived in this time, which leaves out warming up and draining.
    elapsed_ms: u128,
    messages: u64,
    messages_per_second: f64,
    /// Of payload, in millions of bytes.
    megabytes_per_second: f64,
    /// From making a payload to receiving it. `None` if nothing arrived in time.
    latency_us: Option<Latency>,
    stalls: Vec<Stall>,
    memory: BTreeMap<String, Memory>,
    ledger: Tally,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

/// A node's resident set. The peak is that of the samples taken.
#[derive(Serialize)]
pub(super) struct Memory {
    pub before_bytes: u64,
    pub peak_bytes: u64,
}

impl Report {
    pub(super) fn new(
        bench: &Bench,
        reading: &Reading,
        memory: BTreeMap<String, Memory>,
        ledger: Tally,
    ) -> Self {
        let names = |nodes: &[Node]| nodes.iter().map(|node| node.name().to_owned()).collect();
        let rate = reading.messages as f64 / reading.elapsed.as_secs_f64().max(f64::MIN_POSITIVE);
        let at = |quantile| reading.latencies_ns.value_at_quantile(quantile) as f64 / 1e3;
        Self {
            passed: ledger.keeps_the_promise() && ledger.delivered > 0,
            mode: bench.mode,
            sources: names(&bench.sources),
            destinations: names(&bench.destinations),
            payload_bytes: bench.load.payload_bytes,
            elapsed_ms: reading.elapsed.as_millis(),
            messages: reading.messages,
            messages_per_second: rate,
            megabytes_per_second: rate * bench.load.payload_bytes as f64 / 1e6,
            latency_us: (!reading.latencies_ns.is_empty()).then(|| Latency {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            }),
            stalls: reading.stalls.clone(),
            memory,
            ledger,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let route = match (&self.sources[..], &self.destinations[..]) {
            ([source], [destination]) => format!("from {source} to {destination}"),
            (sources, _) => format!("among {} nodes", sources.len()),
        };
        let (manner, latency_note) = match self.mode {
            Mode::Throughput => ("", "  (with time in queues; see --latency)"),
            Mode::Latency => (", one at a time", ""),
            Mode::Recovery => (", each right after every node was corrupted", ""),
        };
        let messages = output::count(self.messages, "message");
        let size = output::bytes(self.payload_bytes as u64);
        let elapsed = output::duration(Duration::from_millis(self.elapsed_ms as u64));
        writeln!(f, "{messages} of {size} {route} in {elapsed}{manner}.\n")?;
        if self.mode == Mode::Throughput {
            let rate = output::number(self.messages_per_second.round() as u64);
            writeln!(
                f,
                "  throughput   {rate} messages/s, {:.1} MB/s",
                self.megabytes_per_second
            )?;
        }
        if let Some(Latency {
            p50, p90, p99, max, ..
        }) = &self.latency_us
        {
            let [p50, p90, p99, max] = [p50, p90, p99, max].map(|&us| short_time(us));
            writeln!(
                f,
                "  latency      p50 {p50}, p90 {p90}, p99 {p99}, max {max}{latency_note}"
            )?;
        }
        if let Some(longest_ms) = self.stalls.iter().map(|stall| stall.duration_ms).max() {
            writeln!(
                f,
                "  stalls       {}, the longest {longest_ms} ms",
                self.stalls.len()
            )?;
        }
        match self
            .memory
            .iter()
            .max_by_key(|(_, memory)| memory.peak_bytes)
        {
            Some((name, memory)) => {
                let [before, peak] = [memory.before_bytes, memory.peak_bytes].map(output::bytes);
                writeln!(
                    f,
                    "  memory       at most {peak}, at {name} ({before} before)"
                )?;
            }
            None => writeln!(f, "  memory       unknown: no node's Admin told it")?,
        }
        let verdict = match self.ledger.sent {
            _ if self.passed => "Every message was delivered exactly once.",
            0 => "FAILED: no message was accepted.",
            _ => "FAILED.",
        };
        write!(f, "\n{}\n\n{verdict}", self.ledger)
    }
}

fn short_time(microseconds: f64) -> String {
    match microseconds {
        ..1e3 => format!("{microseconds:.0} µs"),
        ..1e6 => format!("{:.1} ms", microseconds / 1e3),
        _ => format!("{:.1} s", microseconds / 1e6),
    }
}
