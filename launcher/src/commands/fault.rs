//! `snaptree fault`

use super::{block_on, interruption, parse_duration};
use crate::{
    client::{ClusterArgs, Nodes},
    cluster::LocalCluster,
    exit::{Outcome, Unavailable, Verdict},
    faults::{self, Corruption, Deadlock, Shape},
    ledger::Traffic,
    output::{self, count},
};
use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};
use snaptree_proto::v1::Target;
use std::{env, time::Duration};

const EXAMPLES: &str = "\
Examples:
  snaptree fault corrupt                    # every node
  snaptree fault corrupt n1 n2 --seed 7 --hold-routes 5s
  snaptree fault deadlock --shape sub-cycle
  snaptree fault cut n0 n1
  snaptree fault delay n0 n2 50ms
  snaptree fault heal                       # every link
  snaptree fault kill n1
  snaptree fault restart n1";

const PATIENCE: Duration = Duration::from_secs(30);

/// Inject a fault: corrupt state, plant a deadlock, cut a link, kill a node
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    fault: Fault,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(clap::Subcommand)]
enum Fault {
    /// Overwrite the protocol's state with arbitrary values
    ///
    /// Messages that are on their way may be lost or repeated. Every later one is safe.
    #[command(after_help = EXAMPLES)]
    Corrupt {
        #[command(flatten)]
        victims: Victims,
        /// Keep the routes wrong for this long
        #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
        hold_routes: Duration,
        /// Only these parts of the state [default: all]
        #[arg(
            long,
            value_name = "PARTS",
            value_delimiter = ',',
            visible_alias = "targets"
        )]
        only: Vec<Part>,
        /// The channel of the made-up messages; '' mixes them with those sent on no channel
        #[arg(long, default_value = "ghosts")]
        channel: String,
    },
    /// Scramble the routing tables alone, which loses nothing
    #[command(after_help = EXAMPLES)]
    Routes {
        #[command(flatten)]
        victims: Victims,
        /// Keep the routes wrong for this long
        #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
        #[arg(alias = "hold")]
        hold_routes: Duration,
    },
    /// Fill a ring of buffers that wait for each other, and see the token break it
    #[command(after_help = EXAMPLES)]
    Deadlock {
        /// Neighbours in a row: two for a full cycle, three for a sub-cycle [default: any]
        #[arg(value_name = "NODE", num_args = 2..=3)]
        path: Vec<String>,
        /// [default: by the number of nodes, or full-cycle]
        #[arg(long)]
        shape: Option<Shape>,
    },
    /// Close a link until it is healed
    #[command(after_help = EXAMPLES)]
    Cut {
        #[command(flatten)]
        link: Link,
    },
    /// Slow a link down until it is healed
    #[command(after_help = EXAMPLES)]
    Delay {
        #[command(flatten)]
        link: Link,
        /// The delay in each direction, such as 50ms
        #[arg(value_name = "TIME", value_parser = parse_duration)]
        delay: Duration,
    },
    /// End a link's cut and delay
    #[command(after_help = EXAMPLES)]
    Heal {
        /// The link's two ends [default: every link]
        #[arg(value_name = "NODE", num_args = 2)]
        ends: Vec<String>,
    },
    /// End nodes of a local cluster with SIGKILL
    #[command(after_help = EXAMPLES)]
    Kill {
        /// The nodes to kill
        #[arg(value_name = "NODE", required = true)]
        nodes: Vec<String>,
    },
    /// Start nodes of a local cluster again, killing them first if they are running
    #[command(after_help = EXAMPLES)]
    Restart {
        /// The nodes to restart
        #[arg(value_name = "NODE", required = true)]
        nodes: Vec<String>,
    },
}

#[derive(clap::Args)]
struct Victims {
    /// The nodes to corrupt [default: all]
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
    /// Chooses the damage [default: random]
    #[arg(long)]
    seed: Option<u64>,
}

#[derive(clap::Args)]
struct Link {
    /// One end of the link
    #[arg(value_name = "NODE")]
    a: String,
    /// The other end
    #[arg(value_name = "NEIGHBOUR")]
    b: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    Buffers,
    Ext,
    Marks,
    Views,
    Routes,
    Pointers,
    Paths,
    Reads,
}

/// What was done, in words and as JSON.
struct Done(String, Value);

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let nodes = args.cluster.nodes().await?;
        let Done(text, report) = args.fault.inject(&nodes).await?;
        match args.json {
            true => output::json(&report)?,
            false => output::line(text)?,
        }
        Ok(Verdict::Passed)
    })
}

impl Fault {
    async fn inject(self, nodes: &Nodes) -> Result<Done> {
        match self {
            Self::Corrupt {
                victims,
                hold_routes,
                only,
                channel,
            } => {
                let corruption = Corruption {
                    seed: victims.seed(),
                    hold_routes,
                    targets: only.into_iter().map(Target::from).collect(),
                    channel,
                };
                corrupt(&nodes.select(&victims.nodes)?, &corruption).await
            }
            Self::Routes {
                victims,
                hold_routes,
            } => {
                let corruption = Corruption::of_routes(victims.seed(), hold_routes);
                corrupt(&nodes.select(&victims.nodes)?, &corruption).await
            }
            Self::Deadlock { path, shape } => deadlock(nodes, path, shape).await,
            Self::Cut {
                link: Link { a, b },
            } => {
                faults::cut(nodes, &a, &b).await?;
                let text = format!("Cut {a} - {b}. `snaptree fault heal` restores it.");
                Ok(Done(text, json!({"cut": [a, b]})))
            }
            Self::Delay {
                link: Link { a, b },
                delay,
            } => {
                faults::delay(nodes, &a, &b, delay).await?;
                let text = format!("Delayed {a} - {b} by {} each way.", output::duration(delay));
                Ok(Done(
                    text,
                    json!({"delayed": [a, b], "delay_ms": delay.as_millis()}),
                ))
            }
            Self::Heal { ends } => heal(nodes, ends).await,
            Self::Kill { nodes: names } => {
                let cluster = local_cluster(nodes, &names)?;
                for name in &names {
                    if !cluster.kill(name).await? {
                        eprintln!("note: {name} was not running");
                    }
                }
                let text = format!("Down until `snaptree fault restart`: {}.", names.join(", "));
                Ok(Done(text, json!({"killed": names})))
            }
            Self::Restart { nodes: names } => {
                let cluster = local_cluster(nodes, &names)?;
                let mut restarted = Ok(());
                for name in &names {
                    restarted = restarted.and(cluster.restart(name).await);
                }
                cluster.detach();
                let text = format!("Restarted {}.", names.join(", "));
                restarted.map(|()| Done(text, json!({"restarted": names})))
            }
        }
    }
}

impl Victims {
    fn seed(&self) -> u64 {
        self.seed.unwrap_or_else(faults::random_seed)
    }
}

impl From<Part> for Target {
    fn from(part: Part) -> Self {
        match part {
            Part::Buffers => Self::Buffers,
            Part::Ext => Self::Ext,
            Part::Marks => Self::Marks,
            Part::Views => Self::Views,
            Part::Routes => Self::Routes,
            Part::Pointers => Self::Pointers,
            Part::Paths => Self::Paths,
            Part::Reads => Self::Reads,
        }
    }
}

async fn corrupt(nodes: &Nodes, corruption: &Corruption) -> Result<Done> {
    let damage = faults::corrupt(nodes, corruption).await?;
    let total = faults::Damage::of(damage.values());
    let (victims, seed) = (count(nodes.len() as u64, "node"), corruption.seed);
    let mut text = format!("Corrupted {victims} with seed {seed}: {total}.");
    if corruption.targets != [Target::Routes] {
        let channel = &corruption.channel;
        text += &format!("\nMessages that the fault made up arrive on the channel {channel:?}.");
    }
    let by_node = damage.iter();
    let by_node = by_node.map(|(name, one)| (name.clone(), json!(faults::Damage::of([one]))));
    Ok(Done(
        text,
        json!({"seed": seed, "nodes": by_node.collect::<Map<_, _>>()}),
    ))
}

async fn deadlock(nodes: &Nodes, path: Vec<String>, shape: Option<Shape>) -> Result<Done> {
    let shape = shape.unwrap_or(if path.len() == 3 {
        Shape::SubCycle
    } else {
        Shape::FullCycle
    });
    let path = match path.is_empty() {
        true => shape.paths(&nodes.links().await?).into_iter().next(),
        false => Some(path),
    };
    let length = shape.path_len();
    let path = path.with_context(|| format!("this takes Admin at {length} nodes in a row"))?;
    let on_path = nodes.select(&path)?;
    let has_messaging = on_path.iter().all(|node| node.address().is_some());
    ensure!(
        has_messaging,
        "receiving the planted messages takes --address too"
    );
    // It is over in a moment, and stopping halfway would leave nodes paused.
    let _ignored = interruption()?;
    let traffic = Traffic::start(&on_path);
    let planted = Deadlock::plant(nodes, shape, &path, traffic.ledger()).await?;
    let broken = planted.broken(PATIENCE).await?;
    let stuck = || Unavailable("the deadlock was not broken; is a node paused?".to_owned());
    let broken = broken.ok_or_else(stuck)?;
    let tally = traffic.finish(PATIENCE).await?;
    if !tally.is_exactly_once() {
        let cause = format!("the planted messages did not each arrive once\n{tally}");
        return Err(Unavailable(cause).into());
    }
    let text = format!(
        "{broken}\nAll {} messages arrived, once each.",
        tally.delivered
    );
    Ok(Done(text, json!({"deadlock": broken, "ledger": tally})))
}

async fn heal(nodes: &Nodes, ends: Vec<String>) -> Result<Done> {
    let links = match &ends[..] {
        [a, b] => vec![(a.clone(), b.clone())],
        _ => faults::hindered_links(nodes).await?,
    };
    for (a, b) in &links {
        faults::heal(nodes, a, b).await?;
    }
    let healed: Vec<_> = links.iter().map(|(a, b)| format!("{a} - {b}")).collect();
    let text = match healed.is_empty() {
        true => "No link is cut or delayed.".to_owned(),
        false => format!("Healed {}.", healed.join(", ")),
    };
    Ok(Done(text, json!({"healed": links})))
}

fn local_cluster(nodes: &Nodes, names: &[String]) -> Result<LocalCluster> {
    let dir = nodes.dir();
    let dir = dir.context("this works by signal, so it needs the --dir of a local cluster")?;
    nodes.select(names)?;
    LocalCluster::open(dir, &env::current_exe()?)
}
