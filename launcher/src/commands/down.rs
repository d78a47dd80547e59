//! `snaptree down`

use super::block_on;
use crate::{
    client::DirArgs,
    cluster::LocalCluster,
    exit::{Outcome, Verdict},
    output,
};
use std::{env, io};

const EXAMPLES: &str = "\
Examples:
  snaptree down
  snaptree down --dir /var/tmp/sites --remove";

/// Stop a cluster that `snaptree up` started
///
/// Its configs, logs and stored messages stay in DIR, and `snaptree up` starts it again.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Delete the cluster's files too, stored messages included
    #[arg(long)]
    remove: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// How a launcher has its cluster stopped should it be killed itself
    #[arg(long, hide = true)]
    when_input_closes: bool,
    #[command(flatten)]
    dir: DirArgs,
}

pub fn run(args: Args) -> Outcome {
    if args.when_input_closes {
        io::copy(&mut io::stdin(), &mut io::sink())?;
    }
    block_on(async {
        let dir = args.dir.path();
        let cluster = LocalCluster::open(&dir, &env::current_exe()?)?;
        let stopped = cluster.stop().await? as u64;
        if args.remove {
            cluster.remove()?;
        }
        if args.json {
            output::json(&serde_json::json!({"stopped": stopped, "removed": args.remove}))?;
        } else {
            let files = if args.remove {
                "are deleted from"
            } else {
                "stay in"
            };
            let (nodes, dir) = (output::count(stopped, "node"), dir.display());
            output::line(format_args!(
                "Stopped {nodes}. The cluster's files {files} {dir}."
            ))?;
        }
        Ok(Verdict::Passed)
    })
}
