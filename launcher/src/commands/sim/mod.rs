//! `snaptree sim`

mod measure;
mod scenario;

use crate::{
    exit::{Outcome, Verdict},
    output::{self, count, number},
    tree_args::TreeArgs,
};
use anyhow::Context;
use clap::value_parser;
use serde_json::json;
use snaptree_sim::{Counterexample, Settings, Start, Tally, Topology};
use snaptree_topology::Tree;
use std::{io, num::NonZero, path::PathBuf, sync::Arc, thread, time::Instant};

const EXAMPLES: &str = "\
Examples:
  snaptree sim                                  10,000 runs on trees of 2 to 12 nodes
  snaptree sim --runs 1000000 --seed 7
  snaptree sim --tree star:5 --start forged
  snaptree sim --changes                        sites join, move and leave
  snaptree sim --mesh                           the same with spare links
  snaptree sim --mesh --tree ring:6
  snaptree sim --seed 42 --trace                every step of one run
  snaptree sim --scenario full-cycle --pause
  snaptree sim --scenarios                      list those that are built in
  snaptree sim --measure                        recovery against size and depth
  snaptree sim --measure --tree random:10000:1 --runs 0

docs/design/verification.md describes what is checked, and the scenario files.";

/// Every node holds a table of all nodes, so memory grows with the square of their number.
const MAX_NODES: usize = 20_000;
/// Trees larger than this are run one at a time, for the sake of memory.
const MAX_NODES_IN_PARALLEL: usize = 2_000;

/// Run whole nodes through seeded faults and schedules, and check every clause of its promise
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How many runs [default: 10,000, or 20 with --measure; fewer on a large tree]
    #[arg(long, value_name = "N")]
    runs: Option<u64>,
    /// The first run's seed; each further run takes the next
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    /// clean, jam, random, near-legal, forged or injected [default: a mixture]
    #[arg(long, value_name = "KIND")]
    start: Option<Start>,
    /// Have sites join, move, leave and die during each run; --mesh implies it
    #[arg(long, conflicts_with_all = ["measure", "scenario"])]
    changes: bool,
    /// How many runs at once; it changes no result [default: one per core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Print every step of the run of --seed
    #[arg(long, conflicts_with_all = ["runs", "measure", "json"])]
    trace: bool,
    /// Report rounds to delivery, ghosts, token steps and the cost of routing
    #[arg(long, conflicts_with = "start")]
    measure: bool,
    /// Replay a built-in scenario or a file, and show what each line does
    #[arg(long, value_name = "NAME|FILE")]
    #[arg(conflicts_with_all = ["runs", "seed", "start", "trace", "measure", "tree"])]
    scenario: Option<PathBuf>,
    /// List the built-in scenarios
    #[arg(long, conflicts_with = "scenario")]
    scenarios: bool,
    /// Wait for Enter after each step of the scenario
    #[arg(long, requires = "scenario", conflicts_with = "json")]
    pause: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tree: TreeArgs,
}

pub fn run(args: Args) -> Outcome {
    if args.scenarios {
        return scenario::list(args.json);
    }
    if let Some(path) = &args.scenario {
        return scenario::run(path, args.pause, args.json);
    }
    if args.measure {
        return measure::run(&args);
    }
    anyhow::ensure!(args.runs != Some(0), "--runs 0 would check nothing");
    let mesh = args
        .tree
        .tree
        .is_some()
        .then(|| args.tree.require_mesh())
        .transpose()?;
    let size = mesh.as_ref().map_or(0, |mesh| mesh.tree.len());
    let settings = Settings {
        tree: match (&mesh, args.changes || args.tree.mesh) {
            (None, false) => None,
            (None, true) => Some(Arc::new(Topology::changing(args.tree.mesh))),
            (Some(mesh), false) => Some(topology(&mesh.tree)?),
            (Some(mesh), true) => {
                let changing = topology(&mesh.tree)?.changing_from(&mesh.spares);
                Some(Arc::new(
                    changing.context("a tree that changes takes 2 to 64 nodes")?,
                ))
            }
        },
        start: args.start,
        crash_point: None,
    };
    if args.trace {
        let (lines, result) = snaptree_sim::trace(&settings, args.seed);
        output::line(lines.join("\n"))?;
        output::line(
            result
                .as_ref()
                .map_or_else(|it| format!("FAILED: {it}"), |()| "passed".to_owned()),
        )?;
        return Ok(Verdict::of(result.is_ok()));
    }
    // Any two sites of a changing tree may come to be linked.
    let weight = if args.changes || args.tree.mesh {
        4 * size
    } else {
        size
    };
    let runs = args.runs.unwrap_or(default_runs(10_000, weight));
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let usual_threads = if size > MAX_NODES_IN_PARALLEL {
        1
    } else {
        cores
    };
    let threads = args.threads.map_or(usual_threads, usize::from);
    let began = Instant::now();
    let bar = output::progress(
        Some(runs),
        "{wide_bar} {human_pos}/{human_len} runs, {eta} left",
    );
    let result = snaptree_sim::run_many(&settings, args.seed, runs, threads, || bar.inc(1));
    drop(bar);
    match result {
        Ok(tally) if args.json => output::json(&json!({
            "passed": true,
            "seed": args.seed,
            "seconds": began.elapsed().as_secs_f64(),
            "tally": tally,
        }))?,
        Ok(tally) => print_tally(&tally, &output::duration(began.elapsed()))?,
        Err(seed) => {
            let found = snaptree_sim::explain(&settings, seed);
            print_failure(
                &args,
                &found.context("a failing run passed when it was replayed")?,
            )?;
            return Ok(Verdict::Failed);
        }
    }
    Ok(Verdict::Passed)
}

/// A run costs about the square of the tree's size.
fn default_runs(usual: u64, nodes: usize) -> u64 {
    (1_500_000 / (nodes as u64).pow(2).max(1)).clamp(1, usual)
}

fn topology(tree: &Tree) -> anyhow::Result<Arc<Topology>> {
    let size = tree.len();
    anyhow::ensure!(
        size <= MAX_NODES,
        "the tree has {size} nodes, and the simulator takes at most {MAX_NODES}"
    );
    let topology = Topology::new(tree.names().to_vec(), &tree.edges());
    Ok(Arc::new(topology.context("the links do not make a tree")?))
}

fn print_tally(tally: &Tally, took: &str) -> io::Result<()> {
    let firings = tally
        .firings()
        .map(|(rule, times)| vec![rule.to_string(), number(times)]);
    let heading = ["rule", "fired"].map(String::from).to_vec();
    output::line(output::table([heading].into_iter().chain(firings)))?;
    let figures = [
        (
            tally.delivered,
            "valid messages, each delivered exactly once",
        ),
        (
            tally.delivered_in_order,
            "of them owed a place in the order, and kept it",
        ),
        (tally.ghosts_delivered, "ghosts delivered"),
        (tally.ghosts_dropped, "ghosts discarded or evicted"),
        (tally.snapshots, "snapshots"),
        (
            tally.late_packets,
            "packets on connections that had been given up",
        ),
        (tally.crashes, "crashes"),
        (tally.floods, "runs under endless competing traffic"),
        (
            tally.isolations,
            "runs with a dead or full leaf and a stalled consumer",
        ),
        (
            tally.isolations_at_a_limit,
            "of them met a stated limit of isolation",
        ),
    ];
    let cases = tally.cases().map(|(case, times)| (times, case.meaning()));
    let figures = figures.into_iter().chain(cases);
    let rows = figures.map(|(figure, what)| vec![number(figure), what.to_owned()]);
    output::line(format!("\n{}\n", output::table(rows)))?;
    output::line(format!("{} passed in {took}", count(tally.runs, "run")))
}

fn print_failure(args: &Args, found: &Counterexample) -> io::Result<()> {
    let replay = replay_command(found.seed, std::env::args().skip(2));
    if args.json {
        return output::json(&json!({"passed": false, "replay": replay, "counterexample": found}));
    }
    output::line(&found.setting)?;
    print_section("The start", &found.start)?;
    let (before, after) = (found.actions_before, found.actions_after);
    print_section(
        &format!("The steps, cut from {before} actions to {after}"),
        &found.steps,
    )?;
    print_section("The end", &found.end)?;
    output::line(format!(
        "\nFAILED: {}\nReplay it with: {replay}",
        found.failure
    ))
}

pub(super) fn print_section(title: &str, lines: &[String]) -> io::Result<()> {
    output::line(format!("\n{title}:"))?;
    lines
        .iter()
        .try_for_each(|line| output::line(format!("  {line}")))
}

/// The command that was given, narrowed to one seed. `flags` are the words after `sim`.
fn replay_command(seed: u64, mut flags: impl Iterator<Item = String>) -> String {
    let mut command = format!("snaptree sim --runs 1 --seed {seed}");
    while let Some(word) = flags.next() {
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_:./=".contains(it);
        match word.split('=').next() {
            Some("--runs" | "--seed" | "--threads") if word.contains('=') => {}
            Some("--runs" | "--seed" | "--threads") => drop(flags.next()),
            Some("--json") => {}
            _ if word.chars().all(is_plain) => command += &format!(" {word}"),
            _ => command += &format!(" '{}'", word.replace('\'', r"'\''")),
        }
    }
    command
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_replay_command_keeps_what_shapes_a_run() {
        let flags = [
            "--runs",
            "9",
            "--tree",
            "it's a.csv",
            "--seed=2",
            "--json",
            "--start=jam",
        ];
        assert_eq!(
            super::replay_command(5, flags.into_iter().map(String::from)),
            r"snaptree sim --runs 1 --seed 5 --tree 'it'\''s a.csv' --start=jam"
        );
    }
}
