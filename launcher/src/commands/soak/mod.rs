//! `snaptree soak`

mod changes;
mod round;
mod routes;

use super::{block_on, interruption, parse_duration};
use crate::{
    client::{ClusterArgs, Nodes},
    cluster::{LocalCluster, wait_until_linked},
    exit::{Outcome, Verdict},
    faults,
    ledger::{MIN_PAYLOAD_BYTES, Tally, Traffic},
    membership,
    output::{self, count, number},
};
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use indicatif::ProgressBar;
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use round::{Kind, Rounds};
use serde::Serialize;
use snaptree_daemon::config::Config;
use std::{
    collections::BTreeMap,
    env,
    time::{Duration, Instant},
};
use tokio_util::sync::CancellationToken;

const EXAMPLES: &str = "\
Examples:
  snaptree soak
  snaptree soak --duration 10m --rate 50000 --seed 7
  snaptree soak --faults cut,delay,routes      # nothing that could harm other traffic
  snaptree soak --faults none --json";

const READY_PATIENCE: Duration = Duration::from_secs(5);
/// How long what is on its way may take after Ctrl-C.
const LAST_PATIENCE: Duration = Duration::from_secs(5);
/// Between progress lines, where there is no terminal to draw a bar on.
const LINE_INTERVAL: Duration = Duration::from_secs(2);

/// Run traffic and faults against a cluster, and judge it by a ledger
///
/// Each round injects one fault under traffic, and then waits until every valid message has
/// arrived, so no later fault can excuse a loss. A message is valid if it was sent after the
/// latest corruption had finished. `corrupt` can destroy other clients' messages that are on
/// their way. `join`, `move` and `leave` change a local cluster's tree, and put it back.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How long to go on starting rounds
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
    /// The faults to take turns with [default: all that the cluster allows, but `kill` only for
    /// nodes with a store]
    #[arg(long, value_name = "KINDS", value_delimiter = ',')]
    faults: Vec<Kind>,
    /// Messages a second, over all senders
    #[arg(long, value_name = "N", default_value_t = 5000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    rate: u64,
    /// The size of each payload
    #[arg(long, value_name = "BYTES", default_value_t = 128)]
    #[arg(value_parser = clap::value_parser!(u64).range(MIN_PAYLOAD_BYTES as u64..))]
    size: u64,
    /// A message is lost when nothing has moved for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    patience: Duration,
    /// Chooses the faults and the senders [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(Default, Serialize)]
struct Report {
    passed: bool,
    seed: u64,
    rounds: u64,
    faults: BTreeMap<Kind, u64>,
    /// The fault of the round that failed.
    failed_after: Option<String>,
    /// (source, destination, count) of what was lost.
    missing: Vec<(String, String, u64)>,
    ledger: Tally,
    elapsed_ms: u128,
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let nodes = args.cluster.nodes().await?;
        let seed = args.seed.unwrap_or_else(faults::random_seed);
        let (mut rounds, kinds) = prepare(&args, &nodes, seed).await?;
        let (interrupted, began) = (interruption()?, Instant::now());
        let mut report = Report {
            seed,
            ..Report::default()
        };
        let soaked = soak(&args, &mut rounds, kinds, &mut report, &interrupted).await;
        let Rounds {
            local, mut traffic, ..
        } = rounds;
        // Nodes that were restarted belong to the cluster, not to this command.
        local.into_iter().for_each(LocalCluster::detach);
        traffic.stop_sending();
        let ledger = traffic.ledger().clone();
        let finished = traffic.finish(args.patience.min(LAST_PATIENCE)).await;
        soaked.with_context(|| format!("in round {} with seed {seed}", report.rounds))?;
        report.ledger = finished?;
        report.missing = ledger.missing();
        report.passed = report.failed_after.is_none()
            && report.ledger.keeps_the_promise()
            && report.ledger.delivered > 0;
        report.elapsed_ms = began.elapsed().as_millis();
        match args.json {
            true => output::json(&report)?,
            false => output::line(report.in_words())?,
        }
        Ok(Verdict::of(report.passed))
    })
}

/// Checks that the cluster is whole, and finds which faults it can take.
async fn prepare(args: &Args, nodes: &Nodes, seed: u64) -> Result<(Rounds, Vec<Kind>)> {
    wait_until_linked(nodes, READY_PATIENCE).await?;
    let wants_faults = args.faults.is_empty() || args.faults.iter().any(|&k| k != Kind::None);
    let (mut durable, mut is_pinned, mut has_spares) = (Vec::new(), false, false);
    for (name, status) in nodes.statuses().await {
        let status = status?;
        if let Some(member) = status.members.iter().find(|m| nodes.get(m).is_err()) {
            anyhow::bail!("a soak needs every node, and has no address for {member:?}");
        }
        let allows = status.faults_enabled || !wants_faults;
        ensure!(allows, "{name} has faults switched off; pass --faults none");
        is_pinned |= membership::is_pinned(&status);
        has_spares |= status.links.iter().any(|link| link.stands_by);
        let limit = status.max_payload;
        ensure!(
            args.size <= limit,
            "--size is over the max_payload of {limit} bytes"
        );
        durable.extend(status.storage.filter(|s| s.mode != "memory").map(|_| name));
    }
    let program = env::current_exe()?;
    let local = nodes
        .dir()
        .and_then(|dir| LocalCluster::open(dir, &program).ok());
    let links = nodes.links().await?;
    let names: Vec<_> = nodes.iter().map(|node| node.name().to_owned()).collect();
    let killable = if args.faults.is_empty() {
        durable.clone()
    } else {
        names.clone()
    };
    let has_tls = |it: &Config| {
        [&it.links, &it.messaging, &it.admin]
            .iter()
            .any(|it| it.tls.is_some())
    };
    let configs = local
        .as_ref()
        .map_or(Ok(Vec::new()), LocalCluster::configs)?;
    let may_join = local.is_some()
        && !is_pinned
        && !configs.iter().any(has_tls)
        && nodes.get(changes::GUEST).is_err();
    let rounds = Rounds {
        traffic: Traffic::start(nodes),
        nodes: nodes.clone(),
        rng: StdRng::seed_from_u64(seed),
        rate: args.rate,
        payload_bytes: args.size as usize,
        patience: args.patience,
        routes: Default::default(),
        names,
        links,
        local,
        durable,
        killable,
        has_spares,
    };
    let may_move = !is_pinned && !rounds.possible_moves()?.is_empty();
    let obstacle = |kind: &Kind| match kind {
        Kind::Cut | Kind::Delay | Kind::Deadlock if rounds.links.is_empty() => {
            Some("faults on links need two nodes")
        }
        Kind::Kill if rounds.local.is_none() || rounds.killable.is_empty() => {
            Some("`kill` needs the --dir of a local cluster")
        }
        Kind::Join | Kind::Leave if !may_join => {
            Some("`join` and `leave` need the --dir of a local cluster without `members` or TLS")
        }
        Kind::Move if !may_move => {
            Some("`move` needs the --dir of a local cluster of three nodes without `members`")
        }
        _ => None,
    };
    let mut kinds = args.faults.clone();
    if let Some(obstacle) = kinds.iter().find_map(obstacle) {
        anyhow::bail!(obstacle);
    }
    if kinds.is_empty() {
        let every = Kind::value_variants().iter().copied();
        kinds.extend(every.filter(|kind| *kind != Kind::None && obstacle(kind).is_none()));
    }
    Ok((rounds, kinds))
}

async fn soak(
    args: &Args,
    rounds: &mut Rounds,
    kinds: Vec<Kind>,
    report: &mut Report,
    interrupted: &CancellationToken,
) -> Result<()> {
    let mut progress = Progress::new(args.duration);
    let mut deck = Vec::new();
    loop {
        // Dealt like cards, so that even a short run has each kind.
        let Some(kind) = deck.pop() else {
            deck.clone_from(&kinds);
            deck.shuffle(&mut rounds.rng);
            continue;
        };
        report.rounds += 1;
        *report.faults.entry(kind).or_default() += 1;
        // Never interrupted halfway, which could leave a link cut or a node dead.
        let fault = rounds.inject(kind).await?;
        let Some(is_clean) = interrupted.run_until_cancelled(rounds.judge()).await else {
            return Ok(());
        };
        progress.show(report.rounds, &fault, &rounds.traffic.ledger().tally());
        if !is_clean? {
            report.failed_after = Some(fault);
            return Ok(());
        }
        if progress.began.elapsed() >= args.duration {
            return Ok(());
        }
    }
}

struct Progress {
    bar: ProgressBar,
    began: Instant,
    next_line: Instant,
}

impl Progress {
    fn new(duration: Duration) -> Self {
        let length = Some(duration.as_millis() as u64);
        let bar = output::progress(length, "{bar:20} {elapsed:>3}  {wide_msg}");
        bar.enable_steady_tick(Duration::from_millis(250));
        let began = Instant::now();
        Self {
            bar,
            began,
            next_line: began,
        }
    }

    fn show(&mut self, round: u64, fault: &str, tally: &Tally) {
        let (delivered, lost, duplicated) = (number(tally.delivered), tally.lost, tally.duplicated);
        let text = format!(
            "{delivered} delivered, {lost} lost, {duplicated} duplicated; round {round}: {fault}"
        );
        if self.bar.is_hidden() && Instant::now() >= self.next_line {
            self.next_line = Instant::now() + LINE_INTERVAL;
            eprintln!("{:>8}  {text}", output::duration(self.began.elapsed()));
        }
        self.bar
            .set_position(self.began.elapsed().as_millis() as u64);
        self.bar.set_message(text);
    }
}

impl Report {
    fn in_words(&self) -> String {
        let faults = self.faults.iter().map(|(kind, n)| format!("{n} {kind}"));
        let mut text = format!(
            "{} in {} with seed {} ({}).\n\n{}\n\n",
            count(self.rounds, "round"),
            output::duration(Duration::from_millis(self.elapsed_ms as u64)),
            self.seed,
            faults.collect::<Vec<_>>().join(", "),
            self.ledger
        );
        for (source, destination, lost) in &self.missing {
            text += &format!("Lost from {source} to {destination}: {}\n", number(*lost));
        }
        text + &match &self.failed_after {
            _ if self.passed => "Every valid message was delivered exactly once.".to_owned(),
            Some(fault) => format!("FAILED in the last round: {fault}."),
            None if self.ledger.sent == 0 => "FAILED: no message was accepted.".to_owned(),
            None => "FAILED.".to_owned(),
        }
    }
}
