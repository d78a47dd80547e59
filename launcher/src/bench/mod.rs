//! Measures a running cluster from outside, with a ledger judging every message.

mod meter;
mod report;

pub(crate) use report::Report;

use crate::{
    client::{Node, Nodes, Received},
    exit::Unavailable,
    faults::{self, Corruption},
    ledger::{self, Load, Traffic},
    output,
};
use anyhow::{Result, bail};
use meter::Meter;
use report::Memory;
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

/// Asking for status costs the nodes time, so a larger cluster is asked less often.
const STATUS_INTERVAL_PER_NODE: Duration = Duration::from_millis(50);
const STOP_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    /// As fast as the nodes accept messages, or at a given rate.
    Throughput,
    /// Each message waits for the one before it to arrive.
    Latency,
    /// The same, with every node corrupted before each message.
    Recovery,
}

pub(crate) struct Bench {
    pub nodes: Nodes,
    /// Each source sends to each destination but itself, unless it is the only one.
    pub sources: Vec<Node>,
    pub destinations: Vec<Node>,
    pub mode: Mode,
    /// Of each source.
    pub load: Load,
    pub warm_up: Duration,
    pub duration: Duration,
    pub patience: Duration,
}

impl Bench {
    /// Cancelling `stop` ends the measurement early; what was sent is still waited for.
    pub async fn run(&self, stop: &CancellationToken) -> Result<Report> {
        let mut traffic = Traffic::without_receivers(&self.nodes);
        let meter = Arc::new(Meter::new(traffic.ledger().clone(), self.mode)?);
        let stop_receivers = CancellationToken::new();
        let mut receivers = JoinSet::new();
        for node in &self.destinations {
            let (ledger, meter) = (traffic.ledger().clone(), meter.clone());
            let observe = move |messages: &[Received]| meter.observe(messages);
            receivers.spawn(ledger::receive(
                node.clone(),
                ledger,
                stop_receivers.clone(),
                observe,
            ));
        }
        let mut memory = BTreeMap::new();
        self.sample_memory(&mut memory).await;
        let measured = tokio::select! {
            measured = self.measure(&mut traffic, &meter, stop) => measured,
            Some(ended) = receivers.join_next() => ended?.and_then(|()| bail!("a receiver ended early")),
            never = self.watch_memory(&mut memory) => match never {},
        };
        self.sample_memory(&mut memory).await;
        traffic.stop_sending();
        if measured.is_ok() {
            traffic.settle().await;
        }
        stop_receivers.cancel();
        let _ = timeout(STOP_PATIENCE, receivers.join_all()).await;
        let tally = traffic.finish(Duration::ZERO).await;
        measured?;
        Ok(Report::new(self, &meter.reading(), memory, tally?))
    }

    async fn measure(
        &self,
        traffic: &mut Traffic,
        meter: &Meter,
        stop: &CancellationToken,
    ) -> Result<()> {
        let done = stop.child_token();
        let clock = async {
            done.run_until_cancelled(async {
                sleep(self.warm_up).await;
                meter.start();
                self.show_progress(meter).await;
            })
            .await;
            done.cancel();
            // A message that is being timed counts, however long it takes.
            if self.mode == Mode::Throughput {
                meter.stop();
            }
            Ok(())
        };
        let drive = async {
            match self.mode {
                Mode::Throughput => self.flood(traffic, &done).await,
                Mode::Latency | Mode::Recovery => self.one_at_a_time(traffic, meter, &done).await,
            }
        };
        tokio::try_join!(clock, drive)?;
        meter.stop();
        Ok(())
    }

    async fn flood(&self, traffic: &mut Traffic, done: &CancellationToken) -> Result<()> {
        for (index, source) in self.sources.iter().enumerate() {
            let mut to: Vec<_> = self.destinations.iter().map(Node::name).collect();
            if to.len() > 1 {
                // Or all sources would turn to the same destination at the same time.
                to.rotate_left(index % self.destinations.len());
                to.retain(|name| *name != source.name());
            }
            traffic.send(source.name(), &to, self.load)?;
        }
        // With endless senders, this ends only when they fail or nothing moves.
        if let Some(stuck) = done.run_until_cancelled(traffic.drain(self.patience)).await {
            done.cancel();
            return stuck.map(drop);
        }
        traffic.stop_sending();
        traffic.drain(self.patience).await.map(drop)
    }

    async fn one_at_a_time(
        &self,
        traffic: &Traffic,
        meter: &Meter,
        done: &CancellationToken,
    ) -> Result<()> {
        let (source, ledger) = (&self.sources[0], traffic.ledger());
        let flow = ledger.flow(source.name(), self.destinations[0].name());
        let client = source.client()?;
        source.ask(client.check()).await?;
        let sender = client.sender(flow.destination(), &ledger.channel().into());
        while !done.is_cancelled() {
            if self.mode == Mode::Recovery {
                let _fault = ledger.fault();
                let corruption = Corruption {
                    seed: faults::random_seed(),
                    channel: ledger.channel().to_owned(),
                    ..Corruption::default()
                };
                faults::corrupt(&self.nodes, &corruption).await?;
            }
            let (sequence, payload) = flow.issue_one(self.load.payload_bytes);
            let key = self.load.keys.then(|| flow.idempotency_key(sequence));
            let ticket = sender.send_keyed(payload, &key.unwrap_or_default()).await;
            let silence = |_| Unavailable(format!("{}: a send got no answer", source.name()));
            let answer = timeout(self.patience, ticket.result())
                .await
                .map_err(silence)?;
            answer.map_err(|error| source.error(error.status()))?;
            flow.accepted([sequence]);
            if timeout(self.patience, meter.until_nothing_is_missing())
                .await
                .is_err()
            {
                done.cancel();
            }
            if self.mode == Mode::Recovery {
                traffic.settle().await;
            }
        }
        Ok(())
    }

    /// Returns when `duration` has passed.
    async fn show_progress(&self, meter: &Meter) {
        let bar = output::progress(
            Some(self.duration.as_millis() as u64),
            "{bar:20} {elapsed:>3}  {msg}",
        );
        let began = Instant::now();
        while let Some(left) = self.duration.checked_sub(began.elapsed()) {
            bar.set_position(began.elapsed().as_millis() as u64);
            bar.set_message(output::count(meter.messages(), "message"));
            sleep(left.min(Duration::from_millis(250))).await;
        }
    }

    async fn watch_memory(
        &self,
        memory: &mut BTreeMap<String, Memory>,
    ) -> std::convert::Infallible {
        loop {
            sleep(STATUS_INTERVAL_PER_NODE * self.nodes.len().max(5) as u32).await;
            self.sample_memory(memory).await;
        }
    }

    /// A node whose `Admin` is closed to us is left out.
    async fn sample_memory(&self, memory: &mut BTreeMap<String, Memory>) {
        for (name, status) in self.nodes.statuses().await {
            if let Some(bytes) = status
                .ok()
                .map(|status| status.rss_bytes)
                .filter(|&bytes| bytes > 0)
            {
                let memory = memory.entry(name).or_insert(Memory {
                    before_bytes: bytes,
                    peak_bytes: bytes,
                });
                memory.peak_bytes = memory.peak_bytes.max(bytes);
            }
        }
    }
}

/// The two ends of a longest path, or of the longest from `from`, over (parent, child) links.
pub(crate) fn far_ends<'a>(
    links: &'a [(String, String)],
    from: &'a str,
    is_fixed: bool,
) -> (&'a str, &'a str) {
    let mut neighbours = BTreeMap::<&str, Vec<&str>>::new();
    for (parent, child) in links {
        neighbours.entry(parent).or_default().push(child);
        neighbours.entry(child).or_default().push(parent);
    }
    let farthest = |start: &'a str| {
        let mut unvisited = neighbours.clone();
        let mut queue = std::collections::VecDeque::from([start]);
        let mut last = start;
        while let Some(node) = queue.pop_front() {
            if let Some(next) = unvisited.remove(node) {
                last = node;
                queue.extend(next);
            }
        }
        last
    };
    let end = farthest(from);
    (if is_fixed { from } else { farthest(end) }, end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_pair_spans_the_tree() {
        let links = [
            ("r", "a"),
            ("r", "b"),
            ("r", "c"),
            ("a", "a1"),
            ("a1", "a2"),
            ("b", "b1"),
        ];
        let links = links.map(|(parent, child)| (parent.to_owned(), child.to_owned()));
        assert_eq!(far_ends(&links, "r", false), ("b1", "a2"));
        assert_eq!(far_ends(&links, "c", true), ("c", "a2"));
        assert_eq!(far_ends(&[], "alone", false), ("alone", "alone"));
    }
}
