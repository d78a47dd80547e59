//! `snaptree deploy`

use super::certs::{check_names, parse_host};
use crate::{
    cluster::Setting,
    deploy::{
        Deployment, LOCAL_IMAGE,
        compose::{self, Compose, DOCKERFILE},
        kubernetes::Kubernetes,
        layout::Layout,
        provision,
        systemd::Systemd,
    },
    exit::{Outcome, Verdict},
    output,
    tree_args::TreeArgs,
};
use anyhow::{Context, Result};
use clap::value_parser;
use serde_json::json;
use std::{
    collections::BTreeMap,
    env, fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
};

const EXAMPLES: &str = "\
Examples:
  snaptree deploy compose --tree star:5 --out star && cd star && docker compose up
  snaptree deploy kubernetes --tree sites.csv --image registry.example.org/snaptree:0.1.0";

const COMPOSE_EXAMPLES: &str = "\
Examples:
  snaptree deploy compose --tree star:5 --out star && cd star && docker compose up
  snaptree deploy compose --tree chain:3 --out second --name second \\
      --port 8400 --dashboard-port 8300 --subnet 10.214.0.0

Run in a checkout of snaptree, it writes a file that builds the image from that checkout.
Run again with more sites, it keeps the others' ports and networks, so that they go on running.";

const KUBERNETES_EXAMPLES: &str = "\
Examples:
  snaptree deploy kubernetes --tree sites.csv --image registry.example.org/snaptree:0.1.0 \\
      | kubectl apply -f -

The manifests refer to one Secret per node; their first lines say how to make those.";

const SYSTEMD_EXAMPLES: &str = "\
Examples:
  snaptree deploy systemd --tree sites.csv --host hub=hub.example.org
  scp -r hosts/hub hub.example.org: && ssh hub.example.org sudo bash hub/install.sh

Each folder holds a key and tokens. Run again, the command keeps those and rewrites the configs.";

/// Write the files that run a tree under Docker Compose, Kubernetes or systemd
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Target {
    Compose(ComposeArgs),
    Kubernetes(KubernetesArgs),
    Systemd(SystemdArgs),
    /// What the `secrets` service of a Compose file runs
    #[command(hide = true)]
    Provision {
        cluster: String,
        #[arg(value_delimiter = ',', required = true)]
        nodes: Vec<String>,
    },
}

#[derive(clap::Args)]
struct CommonArgs {
    #[command(flatten)]
    tree: TreeArgs,
    /// The cluster's name, with which the names of its containers or objects start
    #[arg(long, default_value = "snaptree")]
    name: String,
    /// An image built from deploy/Dockerfile [default: snaptree:local]
    #[arg(long)]
    image: Option<String>,
}

/// Write compose.yaml, and deploy/cluster.json for commands on the host
#[derive(clap::Args)]
#[command(after_help = COMPOSE_EXAMPLES)]
struct ComposeArgs {
    #[command(flatten)]
    common: CommonArgs,
    /// Where to write
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
    /// The first node's Messaging port on 127.0.0.1. Admin is 1 higher, metrics 3, the next node 10
    #[arg(long, default_value_t = 7400, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// The dashboard's port on 127.0.0.1
    #[arg(long, value_name = "PORT", default_value_t = 7300)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    dashboard_port: u16,
    /// Where the networks' addresses start; a node takes 32
    #[arg(long, value_name = "ADDRESS", default_value = "10.213.0.0")]
    subnet: Ipv4Addr,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

/// Print a ConfigMap of the members, and a Service, a StatefulSet and a NetworkPolicy for each node
#[derive(clap::Args)]
#[command(after_help = KUBERNETES_EXAMPLES)]
struct KubernetesArgs {
    #[command(flatten)]
    common: CommonArgs,
    /// Write to this file instead
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The objects' namespace [default: the one that kubectl is given]
    #[arg(long, value_parser = |name: &str| object_name(name, "-"))]
    namespace: Option<String>,
    /// The size of each node's volume
    #[arg(long, value_name = "GIB", default_value_t = 2, value_parser = value_parser!(u32).range(1..))]
    volume_gib: u32,
    /// The volumes' class [default: the cluster's]
    #[arg(long, value_name = "NAME", value_parser = |name: &str| object_name(name, "-."))]
    storage_class: Option<String>,
    /// Let Admin inject faults
    #[arg(long)]
    allow_faults: bool,
}

/// Write a folder for each host: its config, credentials, unit and installer
#[derive(clap::Args)]
#[command(after_help = SYSTEMD_EXAMPLES)]
struct SystemdArgs {
    #[command(flatten)]
    tree: TreeArgs,
    /// The cluster's name
    #[arg(long, default_value = "snaptree")]
    name: String,
    /// Where neighbours dial a node [default: its name]; may be repeated
    #[arg(long, value_name = "NODE=HOST", value_parser = parse_host)]
    host: Vec<(String, String)>,
    /// Set a key of every config, or with NODE: of one; may be repeated
    #[arg(long, value_name = "[NODE:]KEY=VALUE")]
    set: Vec<Setting>,
    /// Where to write
    #[arg(long, value_name = "DIR", default_value = "hosts")]
    out: PathBuf,
    /// Where the authority is kept; it is made if there is none
    #[arg(long, value_name = "DIR", default_value = "secrets")]
    secrets: PathBuf,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    match args.target {
        Target::Compose(args) => compose(args)?,
        Target::Kubernetes(args) => kubernetes(args)?,
        Target::Systemd(args) => systemd(args)?,
        Target::Provision { cluster, nodes } => provision::run(&cluster, &nodes)?,
    }
    Ok(Verdict::Passed)
}

impl CommonArgs {
    fn deployment(&self) -> Result<Deployment> {
        Deployment::new(
            self.tree.require_mesh()?,
            self.name.clone(),
            self.image.clone(),
        )
    }
}

fn compose(args: ComposeArgs) -> Result<()> {
    let deployment = args.common.deployment()?;
    let earlier = fs::read_to_string(args.out.join(compose::FILE)).unwrap_or_default();
    let compose = Compose {
        layout: Layout::of(&deployment, &earlier)?,
        deployment,
        source: match args.common.image {
            Some(_) => None,
            None => checkout_seen_from(&args.out)?,
        },
        first_port: args.port,
        dashboard_port: args.dashboard_port,
        first_subnet: args.subnet,
    };
    let files = compose
        .write(&args.out)?
        .map(|path| path.display().to_string());
    let nodes = compose.directory().nodes;
    let dashboard = format!("http://127.0.0.1:{}", args.dashboard_port);
    if args.json {
        output::json(&json!({"files": files, "dashboard": dashboard, "nodes": nodes}))?;
        return Ok(());
    }
    let heading = ["NODE", "MESSAGING", "ADMIN"].map(String::from).to_vec();
    let mut rows = Vec::from_iter(
        nodes
            .into_iter()
            .map(|(name, n)| vec![name, n.address, n.admin_address]),
    );
    rows.sort_by_key(|row| (row[1].len(), row[1].clone()));
    output::line(output::table([heading].into_iter().chain(rows)))?;
    output::line(format!(
        "\nWrote {}.\n`docker compose up` there starts the nodes, and the dashboard at {dashboard}",
        files.join(" and ")
    ))?;
    Ok(())
}

/// The checkout that this command runs in, as a path from `out`.
fn checkout_seen_from(out: &Path) -> Result<Option<String>> {
    let here = env::current_dir()?;
    let is_checkout =
        |dir: &&Path| dir.join(DOCKERFILE).exists() && dir.join("proto/snaptree").exists();
    let Some(checkout) = here.ancestors().find(is_checkout) else {
        eprintln!(
            "note: this is no checkout of snaptree, so nothing here builds {LOCAL_IMAGE}; run \
             `docker build -f {DOCKERFILE} -t {LOCAL_IMAGE} .` in one, or pass --image"
        );
        return Ok(None);
    };
    if out.canonicalize().is_ok_and(|out| out == checkout) {
        return Ok(Some(".".to_owned()));
    }
    let path = checkout
        .to_str()
        .context("the checkout's path is not UTF-8")?;
    Ok(Some(path.to_owned()))
}

fn kubernetes(args: KubernetesArgs) -> Result<()> {
    let kubernetes = Kubernetes {
        deployment: args.common.deployment()?,
        namespace: args.namespace,
        volume_gib: args.volume_gib,
        storage_class: args.storage_class,
        allow_faults: args.allow_faults,
    };
    if args.common.image.is_none() {
        eprintln!("note: without --image, every machine must already hold {LOCAL_IMAGE}");
    }
    match args.out {
        Some(file) => fs::write(&file, kubernetes.render() + "\n")
            .with_context(|| format!("cannot write {}", file.display())),
        None => Ok(output::line(kubernetes.render())?),
    }
}

fn systemd(args: SystemdArgs) -> Result<()> {
    let mesh = args.tree.require_mesh()?;
    check_names(mesh.tree.names(), &args.host)?;
    let systemd = Systemd {
        deployment: Deployment::new(mesh, args.name, None)?,
        hosts: args.host,
        settings: args.set,
    };
    let folders = systemd.write(&args.out, &args.secrets)?.into_iter();
    let folders = folders.map(|(name, folder)| (name, folder.display().to_string()));
    if args.json {
        return Ok(output::json(
            &json!({"nodes": BTreeMap::from_iter(folders)}),
        )?);
    }
    let rows = [("NODE".into(), "FOLDER".into())]
        .into_iter()
        .chain(folders);
    output::line(output::table(rows.map(|(name, folder)| vec![name, folder])))?;
    Ok(output::line(
        "\nCopy each folder to its host, and the binary to /usr/local/bin. Then, as root: bash FOLDER/install.sh",
    )?)
}

fn object_name(name: &str, inner: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_name = name.len() <= 63
        && name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && name.chars().all(|c| is_plain(c) || inner.contains(c));
    let advice = || format!("use at most 63 lower-case letters and digits, with {inner:?} between");
    is_name.then(|| name.to_owned()).ok_or_else(advice)
}
