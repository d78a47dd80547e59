//! `snaptree up`

use super::{block_on, interruption};
use crate::{
    client::{DirArgs, Directory, Nodes},
    cluster::{LocalCluster, Plan, Setting},
    exit::{Outcome, Verdict},
    output,
    tree_args::TreeArgs,
};
use anyhow::{Context, Result, ensure};
use snaptree_daemon::config::StorageMode;
use std::{
    collections::BTreeSet,
    env,
    fs::{self, File},
    path::Path,
    time::Duration,
};

const EXAMPLES: &str = "\
Examples:
  snaptree up --tree binary:7 --detach
  snaptree up --tree sites.csv --storage sync --dir /var/tmp/sites
  snaptree up --tree ring:6 --mesh --detach
  snaptree up --tree chain:3 --set max_payload=4194304 --set n1:log.level=debug
  snaptree up --detach         # start the cluster in --dir again, with its stored messages";

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// Start a cluster on this machine, one process per node
///
/// The nodes listen on free loopback ports, which DIR/cluster.json lists. A node that dies stays
/// down until `snaptree fault restart`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Return once every node is ready, and leave them running until `snaptree down`
    #[arg(long, short)]
    detach: bool,
    /// memory, write (survives a killed process) or sync (survives power loss)
    /// [default: as DIR had it, or memory]
    #[arg(long, value_name = "MODE", requires = "tree")]
    storage: Option<StorageMode>,
    /// Set a config key on every node, or on one; may be repeated
    #[arg(long, value_name = "[NODE:]KEY=VALUE", requires = "tree")]
    set: Vec<Setting>,
    /// Print cluster.json
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tree: TreeArgs,
    #[command(flatten)]
    dir: DirArgs,
}

pub fn run(args: Args) -> Outcome {
    let (dir, program) = (args.dir.path(), env::current_exe()?);
    let plan = plan(&args, &dir, &program)?;
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    let starting = File::open(&dir)?;
    let is_alone = starting.try_lock().is_ok();
    ensure!(
        is_alone,
        "a cluster is already starting in {}",
        dir.display()
    );
    let mut cluster = match plan {
        Some(plan) => LocalCluster::create(&plan, &program)?,
        None => LocalCluster::open(&dir, &program)?,
    };
    block_on(async {
        let interrupted = interruption()?;
        cluster.guard()?;
        let Some(started) = interrupted.run_until_cancelled(cluster.start()).await else {
            eprintln!("Interrupted before the cluster was ready; no node is left running.");
            return Ok(Verdict::Failed);
        };
        let nodes = started?;
        drop(starting);
        announce(&args, &dir, &nodes)?;
        if args.detach {
            cluster.detach();
        } else if let Some(watched) = interrupted
            .run_until_cancelled(watch(&cluster, &nodes))
            .await
        {
            watched?;
        } else {
            let stopped = cluster.stop().await? as u64;
            eprintln!("Stopped {}.", output::count(stopped, "node"));
        }
        Ok(Verdict::Passed)
    })
}

/// `None` means the cluster that is in `dir` already, unchanged.
fn plan(args: &Args, dir: &Path, program: &Path) -> Result<Option<Plan>> {
    if args.tree.tree.is_none() && Directory::path(dir).exists() {
        return Ok(None);
    }
    let mesh = args.tree.require_mesh()?;
    let earlier = || LocalCluster::open(dir, program)?.configs();
    let earlier = || Some(earlier().ok()?.first()?.storage);
    let storage = args.storage.or_else(earlier).unwrap_or_default();
    let mut plan = Plan::unpinned(&mesh, dir, storage)?;
    for setting in &args.set {
        plan.apply(setting)?;
    }
    for config in &plan.configs {
        config.validate().context("--set")?;
    }
    Ok(Some(plan))
}

fn announce(args: &Args, dir: &Path, nodes: &Nodes) -> Result<()> {
    let directory = Directory::read(dir)?;
    if args.json {
        return Ok(output::json(&directory)?);
    }
    let header = ["NODE", "PID", "MESSAGING", "ADMIN"].map(String::from);
    let rows = nodes.iter().filter_map(|node| {
        let entry = directory.nodes.get(node.name())?.clone();
        let (name, pid) = (node.name().to_owned(), entry.pid?.to_string());
        Some(vec![name, pid, entry.address, entry.admin_address])
    });
    output::line(output::table([header.to_vec()].into_iter().chain(rows)))?;
    let stop = if args.detach {
        "`snaptree down`"
    } else {
        "Ctrl-C"
    };
    Ok(output::line(format_args!(
        "\nReady: {}, with configs and logs in {}. {stop} stops the cluster.",
        output::count(nodes.len() as u64, "node"),
        dir.display()
    ))?)
}

/// Reports nodes that end, until `snaptree down` has ended them all.
async fn watch(cluster: &LocalCluster, nodes: &Nodes) -> Result<()> {
    let mut reported = BTreeSet::new();
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        let path = Directory::path(cluster.dir());
        if !path.exists() || Directory::read(cluster.dir()).is_ok_and(|d| d.stopped) {
            return Ok(());
        }
        for name in nodes.iter().map(|node| node.name()) {
            if let Some(status) = cluster.exit_status(name)
                && !(status.success() && cluster.entry(name).is_err())
                && reported.insert(name)
            {
                let log = cluster.log_path(name);
                eprintln!("{name} has ended ({status}); see {}", log.display());
            }
        }
    }
}
