//! `snaptree status`

mod json;
mod text;

use super::block_on;
use crate::{
    client::{ClusterArgs, Nodes},
    exit::{Outcome, Verdict},
    output,
};
use futures_util::future::join_all;
use serde_json::{Map, json};

const EXAMPLES: &str = "\
Examples:
  snaptree status
  snaptree status --json | jq '.nodes.n0.rules'
  snaptree status --address 127.0.0.1:7400 --ready     # a health probe";

/// Show the tree with its links and buffers, and what is waiting where, and why
///
/// Exits with 1 only if no node answers; --ready is the check for scripts.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only this node; may be repeated
    #[arg(long, value_name = "NODE", visible_alias = "node")]
    at: Vec<String>,
    /// Only ask gRPC health, and exit with 1 unless every node is serving
    #[arg(long)]
    ready: bool,
    /// Also show how often each rule has fired
    #[arg(long, conflicts_with = "ready")]
    rules: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        if args.ready && args.at.is_empty() {
            return check_ready(&args.cluster.unasked()?, args.json).await;
        }
        let nodes = args.cluster.nodes().await?.select(&args.at)?;
        if args.ready {
            return check_ready(&nodes, args.json).await;
        }
        let mut statuses = nodes.statuses().await;
        if args.json {
            output::json(&json::report(&nodes, &statuses))?;
        } else if statuses.values().any(Result::is_ok) {
            output::line(text::report(&nodes, &statuses, args.rules))?;
        }
        let has_answer = statuses.values().any(Result::is_ok);
        match statuses.pop_first() {
            Some((_, Err(error))) if !has_answer => Err(error.context("no node answers")),
            _ => Ok(Verdict::Passed),
        }
    })
}

async fn check_ready(nodes: &Nodes, as_json: bool) -> Outcome {
    let checks = join_all(nodes.iter().map(|node| node.check_health())).await;
    let is_ready = checks.iter().all(Result::is_ok);
    if as_json {
        let entries = nodes.iter().zip(&checks).map(|(node, check)| {
            let error = check.as_ref().err().map(|error| format!("{error:#}"));
            let entry = json!({"ready": error.is_none(), "error": error});
            (node.name().to_owned(), entry)
        });
        output::json(&json!({"ready": is_ready, "nodes": entries.collect::<Map<_, _>>()}))?;
    } else if is_ready {
        output::line("ready")?;
    } else {
        for error in checks.into_iter().filter_map(Result::err) {
            eprintln!("not ready: {error:#}");
        }
    }
    Ok(Verdict::of(is_ready))
}

/// `PHASE_SEARCH` becomes `search`, and `QUEUE_KIND_DEAD_LETTERS` `dead_letters`.
fn lower_name(proto_name: &str, prefix: &str) -> String {
    proto_name.trim_start_matches(prefix).to_lowercase()
}
