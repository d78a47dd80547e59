//! `snaptree remove`

use super::{block_on, interruption, parse_duration};
use crate::{
    client::{ClusterArgs, Nodes},
    cluster::LocalCluster,
    exit::{Outcome, Verdict},
    membership, output,
};
use anyhow::Result;
use serde_json::json;
use snaptree_daemon::text::printable;
use std::{
    env,
    time::{Duration, Instant},
};

const EXAMPLES: &str = "\
Examples:
  snaptree remove n6
  snaptree remove n6 --cancel     # call it back before it has left
  snaptree remove n6 --force      # it is dead, or its key is stolen";

/// Most obstacles pass sooner than anyone could read of them.
const REPORT_INTERVAL: Duration = Duration::from_millis(500);

/// Have a node leave with nothing lost, or give up on a dead one
///
/// It leaves once its children have other parents, its inbox is read, and no node holds anything
/// for it. The name is then shut out, whatever certificate it shows.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node to remove
    name: String,
    /// Do not wait for it. What it holds stays with it, and mail for it becomes dead letters
    #[arg(long)]
    force: bool,
    /// Call back a node that is still leaving
    #[arg(long, conflicts_with = "force")]
    cancel: bool,
    /// Exit with 1 if it has not left by then; it goes on trying
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let (nodes, name) = (args.cluster.nodes().await?, &args.name);
        let (mut orphans, mut waits_for, mut kept_in) = (Vec::new(), None, None);
        if args.cancel {
            membership::ask_to_leave(nodes.get(name)?, true).await?;
        } else if args.force {
            orphans = membership::remove_by_force(&nodes, name).await?;
        } else {
            waits_for = leave(&nodes, name, args.timeout.unwrap_or(Duration::MAX)).await?;
        }
        let (is_removed, program) = (!args.cancel && waits_for.is_none(), env::current_exe()?);
        let local = nodes
            .dir()
            .and_then(|dir| LocalCluster::open(dir, &program).ok());
        let local = local.filter(|it| is_removed && it.entry(name).is_ok());
        if let Some(local) = &local {
            kept_in = local.forget(name, args.force).await?;
        }
        let mut lines = vec![match &waits_for {
            _ if args.cancel => format!("{name} stays."),
            Some(obstacles) => format!(
                "{name} is still leaving, and waits for {}. Run this again to finish, or add --cancel.",
                obstacles.join("; ")
            ),
            None if args.force => {
                format!("{name} is removed. Mail for it is among the dead letters.")
            }
            None if local.is_some() => format!("{name} has left, with nothing lost."),
            None => format!("{name} has left, with nothing lost, and can be stopped."),
        }];
        lines.extend(
            kept_in
                .iter()
                .map(|it| format!("Its files are kept in {}.", it.display())),
        );
        lines.extend(
            orphans
                .iter()
                .map(|it| format!("{it} needs another parent.")),
        );
        match args.json {
            true => output::json(&json!({
                "name": name, "removed": is_removed, "forced": args.force, "kept_in": kept_in,
                "orphans": orphans, "waits_for": waits_for.clone().unwrap_or_default(),
            }))?,
            false => lines
                .iter()
                .try_for_each(|line| output::line(printable(line)))?,
        }
        Ok(Verdict::of(waits_for.is_none()))
    })
}

/// Gives what it still waits for, unless it has left.
async fn leave(nodes: &Nodes, name: &str, patience: Duration) -> Result<Option<Vec<String>>> {
    let (mut latest, mut shown, mut shown_at) = (Vec::new(), Vec::new(), Instant::now());
    let leaving = membership::leave(nodes, name, patience, |obstacles| {
        latest = obstacles.to_vec();
        if latest != shown && shown_at.elapsed() >= REPORT_INTERVAL {
            eprintln!("{name} waits for {}", printable(&latest.join("; ")));
            (shown, shown_at) = (latest.clone(), Instant::now());
        }
    });
    let has_left = interruption()?
        .run_until_cancelled(leaving)
        .await
        .transpose()?;
    Ok((has_left != Some(true)).then_some(latest))
}
