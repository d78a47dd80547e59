//! `snaptree move`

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
  snaptree move n3 --to n2
  snaptree move n1 --as-root

On another machine, change `parent` in the node's config, and run `snaptree reload`.";

/// Give a node of a local cluster another parent, with all that hangs under it
///
/// Nothing is restarted, lost or repeated. Messages that are under way may change their order.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node to move
    name: String,
    /// Its new parent
    #[arg(long, value_name = "NODE", required_unless_present = "as_root")]
    to: Option<String>,
    /// Make it the root, with the old root under it
    #[arg(long, conflicts_with = "to")]
    as_root: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dir: DirArgs,
}

pub fn run(
    Args {
        name,
        to,
        json,
        dir,
        ..
    }: Args,
) -> Outcome {
    block_on(async {
        let (cluster, began) = (
            LocalCluster::open(&dir.path(), &env::current_exe()?)?,
            Instant::now(),
        );
        match &to {
            Some(parent) => cluster.move_under(&name, parent).await?,
            None => cluster.make_root(&name).await?,
        }
        match to {
            _ if json => output::json(&json!({
                "name": name, "parent": to, "elapsed_ms": began.elapsed().as_millis(),
            }))?,
            Some(parent) => output::line(format!("{name} now hangs under {parent}."))?,
            None => output::line(format!("{name} is now the root."))?,
        }
        Ok(Verdict::Passed)
    })
}
