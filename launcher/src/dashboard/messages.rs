//! The messages that the dashboard sends, and the ledger that follows them.

use super::watch::{Seen, answers, is_busy, lock};
use crate::{
    client::{Node, Nodes, Received},
    ledger::{self, Fault, Flow, Ledger, Load, MIN_PAYLOAD_BYTES, Traffic},
};
use anyhow::{Result, ensure};
use rand::seq::IndexedRandom;
use serde::Serialize;
use serde_json::{Value, json};
use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

const MAX_TEXT_BYTES: usize = 1024;
const MAX_RATE: u64 = 100_000;
const MAX_ARRIVALS: usize = 30;
const MAX_SHOWN_BYTES: usize = 200;
const MAX_SENDERS: usize = 16;
const MAX_DESTINATIONS_PER_SENDER: usize = 8;
/// Nodes answer at different moments, so one look could miss a moving frame.
const REST_BEFORE_LOSS: Duration = Duration::from_secs(1);

pub(super) struct Messages {
    nodes: Mutex<Nodes>,
    ledger: Ledger,
    arrivals: Arc<Mutex<VecDeque<Arrival>>>,
    running: Mutex<Running>,
}

#[derive(Default)]
struct Running {
    /// Set by the first use: until then the dashboard needs nothing of `Messaging`.
    has_receivers: bool,
    /// Clears the ledger's channel at the end.
    traffic: Option<Traffic>,
    tasks: JoinSet<Result<()>>,
    /// By name and address. Dropping one ends that receiver.
    receivers: HashMap<(String, Option<String>), DropGuard>,
    flows: HashMap<(String, String), Flow>,
    stop_senders: CancellationToken,
    rate: u64,
    problem: Option<String>,
    /// Since when the nodes have been empty, with these counts of rules fired and messages sent.
    rest: Option<(Instant, [u64; 2])>,
    lost: u64,
    /// The ledger excuses what is missing at a fault. These were known to be lost before one.
    lost_before_faults: u64,
}

/// A typed message or a ghost, as its destination handed it over.
#[derive(Serialize)]
struct Arrival {
    from: String,
    at: String,
    text: String,
    /// `None` for a ghost.
    took_ms: Option<u128>,
}

impl Messages {
    pub fn new(nodes: &Nodes) -> Self {
        let traffic = Traffic::without_receivers(nodes);
        Self {
            nodes: nodes.clone().into(),
            ledger: traffic.ledger().clone(),
            arrivals: Arc::default(),
            running: Mutex::new(Running {
                traffic: Some(traffic),
                ..Running::default()
            }),
        }
    }

    /// The ledger, with a receiver at every node.
    pub fn ledger(&self) -> &Ledger {
        let (nodes, mut running) = (self.nodes(), lock(&self.running));
        running.has_receivers = true;
        let mut earlier = std::mem::take(&mut running.receivers);
        for node in nodes.iter() {
            let key = (node.name().to_owned(), node.address().map(str::to_owned));
            let receiver = earlier.remove(&key).unwrap_or_else(|| {
                let (at, ledger, arrivals) =
                    (key.0.clone(), self.ledger.clone(), self.arrivals.clone());
                let observe = move |batch: &[Received]| {
                    let mut arrivals = lock(&arrivals);
                    for arrival in batch.iter().filter_map(|m| Arrival::of(m, &at, &ledger)) {
                        keep(&mut arrivals, arrival);
                    }
                };
                let stop = CancellationToken::new();
                (running.tasks).spawn(ledger::receive(
                    node.clone(),
                    self.ledger.clone(),
                    stop.clone(),
                    observe,
                ));
                stop.drop_guard()
            });
            running.receivers.insert(key, receiver);
        }
        &self.ledger
    }

    fn nodes(&self) -> Nodes {
        lock(&self.nodes).clone()
    }

    /// Goes on with other nodes.
    pub fn follow(&self, nodes: &Nodes) {
        *lock(&self.nodes) = nodes.clone();
        let mut running = lock(&self.running);
        // A sender to a node that is leaving is refused, and ends.
        running.problem = None;
        let (rate, has_receivers) = (running.rate, running.has_receivers);
        drop(running);
        if has_receivers {
            self.send_among(nodes, rate);
        }
    }

    /// Has the traffic leave out one node, until the rate or the nodes change.
    pub fn spare(&self, name: &str) {
        let (mut others, rate) = (self.nodes().to_vec(), lock(&self.running).rate);
        others.retain(|node| node.name() != name);
        if rate > 0 {
            self.send_among(&others, rate);
        }
    }

    pub async fn send_text(&self, from: &str, to: &str, text: &str) -> Result<()> {
        let size = text.len();
        ensure!(
            (1..=MAX_TEXT_BYTES).contains(&size),
            "the text has {size} bytes; give 1 to {MAX_TEXT_BYTES}"
        );
        // Without a receiver at its destination, the ledger could not follow the message.
        let nodes = self.nodes();
        let (source, _) = (nodes.get(from)?, nodes.get(to)?);
        let channel = self.ledger().channel().to_owned();
        let flow = self.flow(from, to);
        let (sequence, payload) = flow.issue_text(text.as_bytes());
        let (client, options) = (source.client()?, channel.as_str().into());
        source
            .ask(client.try_send(to, payload, "", &options))
            .await?;
        flow.accepted([sequence]);
        Ok(())
    }

    /// Sends `rate` messages a second in all, between nodes drawn at random.
    pub fn set_rate(&self, rate: u64) -> Result<()> {
        ensure!(
            rate <= MAX_RATE,
            "the rate is at most {MAX_RATE} messages a second"
        );
        self.send_among(&self.nodes(), rate);
        Ok(())
    }

    fn send_among(&self, nodes: &[Node], rate: u64) {
        self.stop_traffic();
        self.ledger();
        let senders = nodes.len().min(MAX_SENDERS).min(rate as usize);
        for (index, source) in nodes.choose_multiple(&mut rand::rng(), senders).enumerate() {
            let others = nodes.iter().filter(|node| node.name() != source.name());
            let others: Vec<_> = others.collect();
            let chosen = others.choose_multiple(&mut rand::rng(), MAX_DESTINATIONS_PER_SENDER);
            let flows = chosen
                .map(|to| self.flow(source.name(), to.name()))
                .collect();
            let load = Load {
                rate: Some((rate + index as u64) / senders as u64),
                // No filler, which is how a receiver tells these from typed messages.
                payload_bytes: MIN_PAYLOAD_BYTES,
                ..Load::default()
            };
            let mut running = lock(&self.running);
            let stop = running.stop_senders.clone();
            running
                .tasks
                .spawn(ledger::send(source.clone(), flows, load, stop));
            running.rate = rate;
        }
    }

    pub fn stop_traffic(&self) {
        let mut running = lock(&self.running);
        std::mem::take(&mut running.stop_senders).cancel();
        running.rate = 0;
    }

    pub fn fault(&self) -> Fault {
        let fault = self.ledger().fault();
        let mut running = lock(&self.running);
        running.lost_before_faults += std::mem::take(&mut running.lost);
        fault
    }

    /// A message that has not arrived is on its way while any node holds anything, or is silent.
    /// When all have been empty for a while, it is lost.
    pub fn report(&self, seen: &[Seen]) -> Value {
        let (tally, mut running) = (self.ledger.tally(), lock(&self.running));
        while let Some(ended) = running.tasks.try_join_next() {
            if let Ok(Err(error)) = ended {
                running.problem = Some(format!("{error:#}"));
            }
        }
        let is_empty = |seen: &Seen| {
            seen.status.as_ref().is_ok_and(|status| {
                let mut queues = status.queues.iter().filter(|queue| queue.messages > 0);
                !is_busy(status) && !queues.any(|queue| queue.key == self.ledger.channel())
            })
        };
        let firings = answers(seen)
            .flat_map(|(_, status)| status.rules.values())
            .sum();
        let counts = [firings, tally.sent];
        let since = running
            .rest
            .filter(|rest| rest.1 == counts)
            .map_or_else(Instant::now, |rest| rest.0);
        running.rest = seen.iter().all(is_empty).then_some((since, counts));
        let has_rested = running.rest.is_some() && since.elapsed() >= REST_BEFORE_LOSS;
        running.lost = if has_rested {
            tally.lost
        } else {
            running.lost.min(tally.lost)
        };
        json!({
            "channel": self.ledger.channel(),
            "rate": running.rate,
            "problem": running.problem,
            "sent": tally.sent + running.lost_before_faults,
            "delivered": tally.delivered,
            "on_the_way": tally.lost - running.lost,
            "lost": running.lost + running.lost_before_faults,
            "duplicated": tally.duplicated,
            "misdelivered": tally.misdelivered + tally.altered,
            "ghosts": tally.ghosts,
            "exposed": tally.exposed.saturating_sub(running.lost_before_faults),
            "arrivals": *lock(&self.arrivals),
        })
    }

    /// Waits a moment for what is on its way, and leaves nothing in the inboxes.
    pub async fn close(&self) {
        self.stop_traffic();
        let traffic = {
            let mut running = lock(&self.running);
            running.traffic.take().filter(|_| running.has_receivers)
        };
        if let Some(traffic) = traffic {
            let _ = traffic.finish(Duration::from_millis(300)).await;
        }
    }

    fn flow(&self, from: &str, to: &str) -> Flow {
        let mut running = lock(&self.running);
        let flow = running.flows.entry((from.to_owned(), to.to_owned()));
        flow.or_insert_with(|| self.ledger.flow(from, to)).clone()
    }
}

impl Arrival {
    fn of(message: &Received, at: &str, ledger: &Ledger) -> Option<Self> {
        let took = ledger.age(message.payload);
        let text = match took {
            Some(_) => message
                .payload
                .get(MIN_PAYLOAD_BYTES..)
                .filter(|text| !text.is_empty())?,
            None => message.payload,
        };
        Some(Self {
            from: message.source.to_owned(),
            at: at.to_owned(),
            text: String::from_utf8_lossy(&text[..text.len().min(MAX_SHOWN_BYTES)]).into_owned(),
            took_ms: took.map(|took| took.as_millis()),
        })
    }
}

/// Newest first. A crowd of ghosts pushes out ghosts, and not what the user typed.
fn keep(arrivals: &mut VecDeque<Arrival>, arrival: Arrival) {
    const MAX_GHOSTS: usize = 3;
    arrivals.push_front(arrival);
    let mut ghosts = 0;
    arrivals.retain(|arrival| {
        ghosts += usize::from(arrival.took_ms.is_none());
        arrival.took_ms.is_some() || ghosts <= MAX_GHOSTS
    });
    arrivals.truncate(MAX_ARRIVALS);
}
