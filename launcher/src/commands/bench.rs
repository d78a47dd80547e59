//! `snaptree bench`

use super::{block_on, interruption, parse_duration};
use crate::{
    bench::{Bench, Mode, far_ends},
    client::{ClusterArgs, Node, Nodes},
    exit::{Outcome, Verdict},
    ledger::{Load, MIN_PAYLOAD_BYTES},
    output,
};
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use futures_util::future::try_join_all;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  snaptree bench                            between the two nodes farthest apart
  snaptree bench --from n0 --to n3 --size 16384
  snaptree bench --latency
  snaptree bench --all-to-all --duration 30s --json
  snaptree bench --keys --duration 10m      kill nodes with a store meanwhile; Ctrl-C reports";

const MAX_PAYLOAD_BYTES: i64 = 1 << 28;
/// Enough to keep a path busy. More would only measure how fast outboxes fill.
const IN_FLIGHT_MESSAGES: u64 = 1 << 16;
const IN_FLIGHT_BYTES: u64 = 16 << 20;

/// Measure a cluster's throughput, latency and memory, checked by a ledger
///
/// It uses a channel of its own, acknowledges every message, and leaves none behind. A lost or
/// duplicated or misordered message gives exit code 1.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The source [default: the node farthest from the destination]
    #[arg(long, value_name = "NODE")]
    from: Option<String>,
    /// The destination [default: the node farthest from the source]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// Send from every node to every other
    #[arg(long, conflicts_with_all = ["from", "to", "one_at_a_time"])]
    all_to_all: bool,
    /// Send each message when the one before it has arrived
    #[arg(long, group = "one_at_a_time")]
    latency: bool,
    /// Like --latency, but corrupt every node before each message. This can destroy other
    /// clients' messages that are on their way
    #[arg(long, group = "one_at_a_time")]
    recovery: bool,
    /// The size of each payload
    #[arg(long, value_name = "BYTES", default_value_t = 128)]
    #[arg(value_parser = value_parser!(u32).range(MIN_PAYLOAD_BYTES as i64..=MAX_PAYLOAD_BYTES))]
    size: u32,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// How long to send before measuring
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = parse_duration)]
    warm_up: Duration,
    /// Messages a second, over all sources [default: as many as the nodes take]
    #[arg(long, value_name = "N", conflicts_with = "one_at_a_time")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// The most messages in a batch; a batch holds at most 1 MiB
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1024,
        conflicts_with = "one_at_a_time"
    )]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    batch: u16,
    /// The most batches of one source that await an answer
    #[arg(
        long,
        value_name = "N",
        default_value_t = 4,
        conflicts_with = "one_at_a_time"
    )]
    #[arg(value_parser = value_parser!(u16).range(1..=1024))]
    window: u16,
    /// The most messages on their way, over all sources [default: 65,536, or 16 MiB if that is less]
    #[arg(long, value_name = "N", conflicts_with = "one_at_a_time")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    in_flight: Option<u64>,
    /// Give each message an idempotency key, and send again what a broken stream left unanswered
    #[arg(long)]
    keys: bool,
    /// A message is lost when nothing has moved for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    patience: Duration,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    ensure!(!args.duration.is_zero(), "--duration must be more than 0");
    block_on(async {
        let nodes = args.cluster.nodes().await?;
        let (sources, destinations) = if args.all_to_all {
            (nodes.to_vec(), nodes.to_vec())
        } else {
            let (source, destination) = pair(&args, &nodes).await?;
            (vec![source], vec![destination])
        };
        try_join_all(sources.iter().chain(&destinations).map(Node::check_health)).await?;
        let in_flight = args
            .in_flight
            .unwrap_or((IN_FLIGHT_BYTES / u64::from(args.size)).clamp(4, IN_FLIGHT_MESSAGES));
        let share = |total: u64| total.div_ceil(sources.len() as u64);
        let (rate, in_flight) = (args.rate.map(share), Some(share(in_flight)));
        let bench = Bench {
            nodes,
            sources,
            destinations,
            mode: match (args.latency, args.recovery) {
                (true, _) => Mode::Latency,
                (_, true) => Mode::Recovery,
                _ => Mode::Throughput,
            },
            load: Load {
                payload_bytes: args.size as usize,
                batch: args.batch.into(),
                window: args.window.into(),
                rate,
                in_flight,
                keys: args.keys,
                ..Load::default()
            },
            warm_up: args.warm_up,
            duration: args.duration,
            patience: args.patience,
        };
        let report = bench.run(&interruption()?).await?;
        match args.json {
            true => output::json(&report)?,
            false => output::line(&report)?,
        }
        Ok(Verdict::of(report.passed))
    })
}

async fn pair(args: &Args, nodes: &Nodes) -> Result<(Node, Node)> {
    let links = match args.from.is_some() && args.to.is_some() {
        true => Vec::new(),
        false => nodes
            .links()
            .await
            .context("cannot choose two nodes; name them with --from and --to")?,
    };
    let (from, to) = match (args.from.as_deref(), args.to.as_deref()) {
        (Some(from), Some(to)) => (from, to),
        (Some(from), None) => far_ends(&links, from, true),
        (None, Some(to)) => (far_ends(&links, to, true).1, to),
        (None, None) => far_ends(&links, nodes[0].name(), false),
    };
    Ok((
        args.cluster.node(Some(from), "--from").await?,
        args.cluster.node(Some(to), "--to").await?,
    ))
}
