//! `snaptree join`

use super::block_on;
use crate::{
    client::DirArgs,
    cluster::LocalCluster,
    exit::{Outcome, Verdict},
    output,
};
use serde_json::json;
use std::{env, time::Instant};

const EXAMPLES: &str = "\
Examples:
  snaptree join depot --parent n2

For a site on another machine, use `snaptree invite`.";

/// Add a node to a running local cluster, and return when it is reachable
///
/// It takes its parent's settings. No other node is restarted.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A new name, or one that has been removed
    name: String,
    /// The node that it dials
    #[arg(long, value_name = "NODE")]
    parent: String,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dir: DirArgs,
}

pub fn run(
    Args {
        name,
        parent,
        json,
        dir,
    }: Args,
) -> Outcome {
    block_on(async {
        let (cluster, began) = (
            LocalCluster::open(&dir.path(), &env::current_exe()?)?,
            Instant::now(),
        );
        let entry = cluster
            .join(&name, &parent)
            .await
            .and_then(|()| cluster.entry(&name));
        cluster.detach();
        let (entry, took) = (entry?, began.elapsed());
        match json {
            true => output::json(&json!({
                "name": name, "parent": parent, "elapsed_ms": took.as_millis(), "node": entry,
            }))?,
            false => output::line(format!(
                "{name} joined under {parent} in {}. Messaging is at {}, and Admin at {}.",
                output::duration(took),
                entry.address,
                entry.admin_address
            ))?,
        }
        Ok(Verdict::Passed)
    })
}
