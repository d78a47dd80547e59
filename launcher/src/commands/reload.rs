//! `snaptree reload`

use super::block_on;
use crate::{
    client::ClusterArgs,
    exit::{Outcome, Verdict},
    membership, output,
};
use futures_util::future::join_all;
use serde_json::{Map, json};

const EXAMPLES: &str = "\
Examples:
  snaptree reload
  snaptree reload n3
  snaptree reload --admin-address 127.0.0.1:7401

SIGHUP does the same, and reports in the node's log and in `snaptree status`.";

/// Have nodes read their configs, tokens and certificates again
///
/// A node that refuses its files goes on as it was, and this exits with 1.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// [default: all]
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let nodes = args.cluster.nodes().await?.select(&args.nodes)?;
        let results = join_all(nodes.iter().map(membership::reload)).await;
        let mut report = Map::new();
        for (node, result) in nodes.iter().zip(&results) {
            let (name, keys) = (node.name(), result.as_deref().unwrap_or_default());
            let error = result.as_ref().err().map(|error| format!("{error:#}"));
            match &error {
                _ if args.json => {}
                Some(error) => eprintln!("not reloaded: {error}"),
                None if keys.is_empty() => output::line(format!("{name}: reloaded"))?,
                None => output::line(format!(
                    "{name}: reloaded, but for what needs a restart: {}",
                    keys.join(", ")
                ))?,
            }
            let entry = json!({"reloaded": error.is_none(), "needs_restart": keys, "error": error});
            report.insert(name.to_owned(), entry);
        }
        if args.json {
            output::json(&json!({"nodes": report}))?;
        }
        Ok(Verdict::of(results.iter().all(Result::is_ok)))
    })
}
