//! One round of a soak: a fault under traffic, and then the verdict on that traffic.

use super::routes::RouteWatch;
use crate::{
    client::Nodes,
    cluster::LocalCluster,
    exit::Unavailable,
    faults::{self, Corruption, Deadlock, Shape},
    ledger::{Load, Tally, Traffic},
    output,
};
use anyhow::{Context, Result};
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use std::{
    fmt,
    ops::Range,
    time::{Duration, Instant},
};
use tokio::time::sleep;

const MAX_SENDERS: usize = 8;
const MAX_DESTINATIONS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Corrupt,
    Routes,
    Deadlock,
    Cut,
    Delay,
    Kill,
    Join,
    Move,
    Leave,
    None,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

pub struct Rounds {
    pub traffic: Traffic,
    pub nodes: Nodes,
    pub names: Vec<String>,
    pub links: Vec<(String, String)>,
    pub local: Option<LocalCluster>,
    /// The nodes with a store, whose death excuses nothing.
    pub durable: Vec<String>,
    pub killable: Vec<String>,
    pub rng: StdRng,
    pub rate: u64,
    pub payload_bytes: usize,
    pub patience: Duration,
    pub routes: RouteWatch,
    /// Whether a failure can change the tree, and so the order of messages.
    pub has_spares: bool,
}

impl Rounds {
    /// Runs traffic through one fault and its repair, and says what the fault was.
    pub async fn inject(&mut self, kind: Kind) -> Result<String> {
        if self.has_spares && matches!(kind, Kind::Cut | Kind::Kill) {
            self.forgo_order();
        }
        let fault = match kind {
            Kind::Corrupt | Kind::Routes => self.corrupt(kind).await?,
            Kind::Deadlock => self.deadlock().await?,
            Kind::Cut | Kind::Delay => self.hinder_link(kind).await?,
            Kind::Kill => self.kill().await?,
            Kind::Join | Kind::Leave => self.visit(kind).await?,
            Kind::Move => self.move_and_return().await?,
            Kind::None => {
                self.start_traffic().await?;
                "no fault".to_owned()
            }
        };
        self.wait_for_growth(|tally| tally.sent).await;
        sleep(self.time(150..400)).await;
        self.traffic.stop_sending();
        Ok(fault)
    }

    /// Says whether everything so far has arrived exactly once, and in order where that is owed.
    pub async fn judge(&mut self) -> Result<bool> {
        if self.traffic.drain(self.patience).await?.keeps_the_promise() {
            self.traffic.settle().await;
            if self.routes.have_mended(&self.nodes, &self.links).await {
                self.traffic.ledger().routes_are_right();
            }
        }
        Ok(self.traffic.ledger().tally().keeps_the_promise())
    }

    /// Returns when messages are on their way.
    pub(super) async fn start_traffic(&mut self) -> Result<()> {
        let senders: Vec<_> = self
            .names
            .choose_multiple(&mut self.rng, MAX_SENDERS)
            .collect();
        let load = Load {
            payload_bytes: self.payload_bytes,
            rate: Some(self.rate.div_ceil(senders.len() as u64)),
            keys: true,
            ..Load::default()
        };
        for from in senders {
            let to: Vec<_> = self
                .names
                .choose_multiple(&mut self.rng, MAX_DESTINATIONS)
                .collect();
            self.traffic.send(from, &to, load)?;
        }
        self.wait_for_growth(|tally| tally.sent + tally.exposed)
            .await;
        sleep(self.time(30..100)).await;
        Ok(())
    }

    /// On a slow machine a round could otherwise end with nothing to judge.
    async fn wait_for_growth(&self, figure: fn(Tally) -> u64) {
        let read = || figure(self.traffic.ledger().tally());
        let (before, deadline) = (read(), Instant::now() + self.patience);
        while read() == before && Instant::now() < deadline {
            sleep(Duration::from_millis(5)).await;
        }
    }

    async fn corrupt(&mut self, kind: Kind) -> Result<String> {
        let all = self.nodes.len();
        let count = if self.rng.random() {
            all
        } else {
            self.rng.random_range(1..=all)
        };
        let victims: Vec<_> = self
            .nodes
            .choose_multiple(&mut self.rng, count)
            .cloned()
            .collect();
        let mut corruption = Corruption::of_routes(self.rng.random(), self.time(0..500));
        let _fault = (kind == Kind::Corrupt).then(|| {
            corruption.targets.clear();
            corruption.channel = self.traffic.ledger().channel().to_owned();
            self.traffic.ledger().fault()
        });
        self.forgo_order();
        self.start_traffic().await?;
        faults::corrupt(&victims, &corruption).await?;
        let what = if kind == Kind::Corrupt {
            ""
        } else {
            "the routes of "
        };
        Ok(format!(
            "corrupted {what}{}",
            output::count(count as u64, "node")
        ))
    }

    /// Planted first, because it needs empty buffers.
    async fn deadlock(&mut self) -> Result<String> {
        if self.has_spares && self.nodes.links().await? != self.links {
            self.start_traffic().await?;
            return Ok("no deadlock, since the tree has yet to go back".to_owned());
        }
        let is_sub_cycle = self.links.len() > 1 && self.rng.random();
        let shape = if is_sub_cycle {
            Shape::SubCycle
        } else {
            Shape::FullCycle
        };
        let paths = shape.paths(&self.links);
        let path = paths.choose(&mut self.rng).context("there is no link")?;
        let planted = Deadlock::plant(&self.nodes, shape, path, self.traffic.ledger()).await?;
        self.start_traffic().await?;
        let fault = format!("a deadlock on {}", path.join(" - "));
        match planted.broken(self.patience).await? {
            Some(_) => Ok(fault),
            None => Err(Unavailable(format!("{fault} was not broken")).into()),
        }
    }

    async fn hinder_link(&mut self, kind: Kind) -> Result<String> {
        let link = self.links.choose(&mut self.rng).cloned();
        let (a, b) = link.context("there is no link")?;
        let delay = self.time(5..50);
        self.start_traffic().await?;
        let (verb, hindered) = match kind {
            Kind::Cut => ("cut", faults::cut(&self.nodes, &a, &b).await),
            _ => ("delayed", faults::delay(&self.nodes, &a, &b, delay).await),
        };
        sleep(self.time(50..400)).await;
        hindered.and(faults::heal(&self.nodes, &a, &b).await)?;
        Ok(format!("{verb} {a} - {b}"))
    }

    async fn kill(&mut self) -> Result<String> {
        let name = self.killable.choose(&mut self.rng).cloned();
        let name = name.context("there is no node to kill")?;
        let loses_state = !self.durable.contains(&name);
        let _fault = loses_state.then(|| self.traffic.ledger().fault());
        self.start_traffic().await?;
        let downtime = self.time(0..200);
        let local = self.local.as_ref().context("the cluster is not local")?;
        local.kill(&name).await?;
        sleep(downtime).await;
        local.restart(&name).await?;
        Ok(format!("killed and restarted {name}"))
    }

    pub(super) fn forgo_order(&mut self) {
        self.traffic.ledger().routes_may_be_wrong();
        self.routes = RouteWatch::default();
    }

    pub(super) fn time(&mut self, milliseconds: Range<u64>) -> Duration {
        Duration::from_millis(self.rng.random_range(milliseconds))
    }
}
