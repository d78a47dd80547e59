//! `snaptree demo`

mod story;

use super::{block_on, interruption};
use crate::{
    client::Nodes,
    cluster::{LocalCluster, Plan, wait_until_linked},
    exit::{Outcome, Verdict},
    faults::{self, Broken, Corruption, Damage, Deadlock, Shape},
    ledger::{Load, Tally, Traffic, Visit},
    output,
    tree_args::{Mesh, TreeArgs},
};
use anyhow::Result;
use rand::{SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde::Serialize;
use snaptree_daemon::config::StorageMode;
use snaptree_topology::Tree;
use std::{
    collections::BTreeMap,
    env,
    time::{Duration, Instant},
};
use story::Story;
use tempfile::TempDir;

const EXAMPLES: &str = "\
Examples:
  snaptree demo
  snaptree demo --pause
  snaptree demo --tree random:30:1 --seed 7
  snaptree demo --tree ring:6 --mesh
  snaptree demo --tree network.graphml --messages 100000 --json";

const MIN_HOLD: Duration = Duration::from_secs(2);
const MAX_HOLD: Duration = Duration::from_secs(15);
/// How long nothing may move before what is missing counts as lost.
const PATIENCE: Duration = Duration::from_secs(30);
/// In a larger tree, each node writes to this many others and not to all.
const MAX_DESTINATIONS: usize = 64;

/// Watch real processes be corrupted and still deliver every new message exactly once
///
/// It starts a cluster of its own (binary:7 unless --tree says otherwise), and leaves nothing
/// behind.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Chooses the damage and the places of the deadlocks [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Send at least this many messages
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    messages: u64,
    /// Wait for Enter before each step
    #[arg(long, conflicts_with = "json")]
    pause: bool,
    /// Report as JSON, in place of the story
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tree: TreeArgs,
}

#[derive(Default, Serialize)]
struct Report {
    passed: bool,
    seed: u64,
    nodes: usize,
    corruption: Damage,
    hold_routes_ms: u64,
    sending: Sending,
    deadlocks: Vec<Broken>,
    changes: Changes,
    ledger: Tally,
    /// Times each rule fired, over all nodes.
    rules: BTreeMap<String, u64>,
    elapsed_ms: u128,
}

/// The messages that were sent straight after the corruption.
#[derive(Default, Serialize)]
struct Sending {
    /// How many had been accepted when the routes were looked at, and how many of those were wrong.
    accepted: u64,
    wrong_routes: usize,
    /// From the end of the corruption to the last arrival.
    drained_ms: u128,
}

/// What happened to the tree, under a ledger of its own.
#[derive(Default, Serialize)]
struct Changes {
    joined: String,
    parent: String,
    moved_to: Option<String>,
    /// In a mesh, the link that was cut for good.
    cut: Option<[String; 2]>,
    ledger: Tally,
}

pub fn run(args: Args) -> Outcome {
    let (mesh, began) = (args.tree.mesh_or("binary:7")?, Instant::now());
    let tree = &mesh.tree;
    block_on(async {
        let interrupted = interruption()?;
        let home = TempDir::with_prefix("snaptree-demo-")?;
        let plan = Plan::unpinned(&mesh, home.path(), StorageMode::Memory)?;
        let mut cluster = LocalCluster::create(&plan, &env::current_exe()?)?;
        cluster.guard()?;
        let mut demo = Demo {
            story: Story {
                is_told: !args.json,
                pauses: args.pause,
            },
            report: Report {
                seed: args.seed.unwrap_or_else(faults::random_seed),
                nodes: tree.len(),
                ..Report::default()
            },
            tree,
            mesh: &mesh,
        };
        let played = interrupted.run_until_cancelled(demo.play(&cluster, args.messages));
        let Some(played) = played.await else {
            eprintln!("Interrupted; no node is left running.");
            return Ok(Verdict::Failed);
        };
        played?;
        drop(cluster);
        let Demo {
            story, mut report, ..
        } = demo;
        report.elapsed_ms = began.elapsed().as_millis();
        story.ending(&report)?;
        if args.json {
            output::json(&report)?;
        }
        if !report.passed {
            eprintln!("The nodes' logs are kept in {}.", home.keep().display());
        }
        Ok(Verdict::of(report.passed))
    })
}

struct Demo<'a> {
    story: Story,
    report: Report,
    tree: &'a Tree,
    mesh: &'a Mesh,
}

impl Demo<'_> {
    async fn play(&mut self, cluster: &LocalCluster, messages: u64) -> Result<()> {
        let mut rng = StdRng::seed_from_u64(self.report.seed);
        let starting = Instant::now();
        let nodes = cluster.start().await?;
        // A machine that is slow to start the nodes is slow to send, and the routes must still be
        // wrong when it does.
        let hold = (3 * starting.elapsed()).clamp(MIN_HOLD, MAX_HOLD);
        self.report.hold_routes_ms = hold.as_millis() as u64;
        let pid = |name: &String| cluster.pid(name);
        let pids: Vec<_> = self.tree.names().iter().map(pid).collect::<Result<_>>()?;
        self.story.tree(self.mesh, &pids)?;

        // Not between the corruption and the sending, which would give the tree time to mend.
        self.story.pause().await?;
        let mut traffic = Traffic::start(&nodes);
        let corruption = Corruption {
            seed: self.report.seed,
            hold_routes: hold,
            targets: Vec::new(),
            channel: traffic.ledger().channel().to_owned(),
        };
        traffic.ledger().routes_may_be_wrong();
        self.report.corruption = Damage::of(faults::corrupt(&nodes, &corruption).await?.values());
        self.story.corruption(&self.report, hold)?;

        let mut is_well = self
            .send_at_once(&nodes, &mut traffic, messages, &mut rng)
            .await?;
        self.story.pause().await?;
        is_well = is_well && self.plant_deadlocks(&nodes, &traffic, &mut rng).await?;

        let patience = if is_well { PATIENCE } else { Duration::ZERO };
        self.report.ledger = traffic.finish(patience).await?;
        self.story.pause().await?;
        self.story.ledger(&self.report)?;
        self.story.pause().await?;
        is_well = is_well && self.change_tree(cluster, &nodes).await?;
        for status in nodes.statuses().await.into_values() {
            for (rule, times) in status?.rules {
                *self.report.rules.entry(rule).or_default() += times;
            }
        }
        self.report.passed = is_well && self.report.ledger.keeps_the_promise();
        Ok(())
    }

    /// Says whether everything arrived.
    async fn send_at_once(
        &mut self,
        nodes: &Nodes,
        traffic: &mut Traffic,
        at_least: u64,
        rng: &mut StdRng,
    ) -> Result<bool> {
        let (names, began) = (self.tree.names(), Instant::now());
        let mut total = 0;
        for from in names {
            let others = names.iter().filter(|&to| to != from || names.len() == 1);
            let others: Vec<_> = others.collect();
            let to: Vec<_> = others.choose_multiple(rng, MAX_DESTINATIONS).collect();
            let each = at_least.div_ceil((names.len() * to.len()) as u64);
            let load = Load {
                window: to.len(),
                ..Load::of(each * to.len() as u64)
            };
            total += load.messages;
            traffic.send(from, &to, load)?;
        }
        self.story
            .sending(total, names.len() - 1 <= MAX_DESTINATIONS)?;

        let half_of_hold = Duration::from_millis(self.report.hold_routes_ms / 2);
        while traffic.ledger().tally().sent < total && began.elapsed() < half_of_hold {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        // Counted first: routes only get better, so at least as many were wrong until then.
        self.report.sending.accepted = traffic.ledger().tally().sent;
        for status in nodes.statuses().await.into_values() {
            self.report.sending.wrong_routes += status?.wrong_routes.len();
        }
        self.story.accepted(&self.report.sending)?;

        let tally = traffic.drain(PATIENCE).await?;
        self.report.sending.drained_ms = began.elapsed().as_millis();
        self.story.arrived(&tally, began.elapsed())?;
        Ok(tally.lost == 0)
    }

    /// Says whether everything arrived once.
    async fn change_tree(&mut self, cluster: &LocalCluster, nodes: &Nodes) -> Result<bool> {
        let (names, path) = (self.tree.names(), self.tree.longest_path());
        let [parent, far] = [0, path.len() - 1].map(|end| &names[path[end]]);
        let mut unused = (names.len()..)
            .map(|it| format!("n{it}"))
            .filter(|it| !names.contains(it));
        let name = unused.next().unwrap_or_default();
        let (traffic, began) = (Traffic::start(nodes), Instant::now());
        cluster.join(&name, parent).await?;
        self.story.joined(&name, parent, began.elapsed())?;

        let (all, ledger) = (cluster.nodes()?, traffic.ledger().clone());
        ledger.routes_may_be_wrong();
        let mut visit = Visit::start(&ledger, all.get(&name)?, nodes.get(far)?, Load::default());
        let some_traffic = async || {
            let (before, deadline) = (ledger.tally().delivered, Instant::now() + PATIENCE);
            while ledger.tally().delivered < before + 2_000 && Instant::now() < deadline {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let changes = &mut self.report.changes;
        some_traffic().await;
        if let Some(&spare) = self.mesh.spares.first() {
            let ring = self.tree.path(spare.0, spare.1);
            let [a, b] = [&names[ring[0]], &names[ring[1]]];
            faults::cut(nodes, a, b).await?;
            changes.cut = Some([a.clone(), b.clone()]);
            some_traffic().await;
        }
        if far != parent {
            cluster.move_under(&name, far).await?;
            changes.moved_to = Some(far.clone());
            some_traffic().await;
        }
        visit.stop_sending().await?;
        (changes.joined, changes.parent) = (name, parent.clone());
        changes.ledger = traffic.finish(PATIENCE).await?;
        self.story.changed(changes, far)?;
        Ok(changes.ledger.keeps_the_promise())
    }

    /// Says whether each was broken.
    async fn plant_deadlocks(
        &mut self,
        nodes: &Nodes,
        traffic: &Traffic,
        rng: &mut StdRng,
    ) -> Result<bool> {
        wait_until_linked(nodes, PATIENCE).await?;
        traffic.settle().await;
        let name = |node: usize| self.tree.names()[node].clone();
        let edges = self.tree.edges().into_iter();
        let links: Vec<_> = edges.map(|(a, b)| (name(a), name(b))).collect();
        self.story.deadlocks(!links.is_empty())?;
        for shape in [Shape::FullCycle, Shape::SubCycle] {
            let paths = shape.paths(&links);
            let Some(path) = paths.choose(rng) else {
                continue;
            };
            let planted = Deadlock::plant(nodes, shape, path, traffic.ledger()).await?;
            let broken = planted.broken(PATIENCE).await?;
            self.story.deadlock(path, broken.as_ref())?;
            let Some(broken) = broken else {
                return Ok(false);
            };
            self.report.deadlocks.push(broken);
        }
        Ok(true)
    }
}
