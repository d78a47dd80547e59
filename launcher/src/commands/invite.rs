//! `snaptree invite`

use super::{block_on, certs::parse_host};
use crate::{
    certs::{self, Authority, SecretDir},
    client::{ClusterArgs, unknown_node},
    cluster::Setting,
    deploy::site::{self, CONFIG},
    exit::{Outcome, Verdict},
    membership, output,
};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use snaptree_daemon::{
    config::{Config, Parent},
    names,
};
use std::{fs, path::PathBuf};

const EXAMPLES: &str = "\
Examples:
  snaptree invite depot --parent hub=hub.example.org:7402 --out depot \\
      --admin-address 127.0.0.1:7401 --admin-token-file secrets/admin.token
  snaptree node --config depot/node.toml      # on the new machine

The folder holds a key and tokens, so copy it as you would a password.";

/// Write one folder from which a new site starts on another machine
///
/// Run it where the authority's key is. Given a node's Admin, it also announces the name, so that
/// messages can be sent to it at once; otherwise the site becomes a member when it first dials.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A new name, or one that has been removed
    name: String,
    /// The node that it dials, and that node's links listener as the new machine reaches it
    #[arg(long, value_name = "NODE=HOST:PORT", value_parser = parse_parent)]
    parent: Parent,
    /// The folder to write, which must be new or empty
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Where `snaptree certs` keeps the authority
    #[arg(long, value_name = "DIR", default_value = "secrets")]
    secrets: PathBuf,
    /// For a cluster whose links have no TLS: write no credentials
    #[arg(long, conflicts_with_all = ["secrets", "host"])]
    allow_insecure: bool,
    /// A DNS name or IP address by which clients know the site; may be repeated
    #[arg(long)]
    host: Vec<String>,
    /// How long its certificate lasts
    #[arg(long, default_value_t = certs::USUAL_DAYS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(certs::MAX_DAYS)))]
    days: u16,
    /// Set a key of its config, such as cluster=NAME; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    /// Give the files to this user and group, as for a container
    #[arg(long, value_name = "ID")]
    owner: Option<u32>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    names::check(&args.name).map_err(anyhow::Error::msg)?;
    let (name, place) = (&args.name, args.out.display());
    let is_used = fs::read_dir(&args.out).is_ok_and(|mut files| files.next().is_some());
    ensure!(!is_used, "{place} is not empty; choose another --out");
    let hosts = args
        .host
        .iter()
        .map(|host| Ok(parse_host(&format!("{name}={host}"))?.1));
    let hosts = hosts
        .collect::<Result<Vec<_>, String>>()
        .map_err(anyhow::Error::msg)?;
    if let Some(host) = hosts
        .iter()
        .find(|it| !it.contains(['.', ':']) && **it != names::host_label(name))
    {
        anyhow::bail!(
            "--host {host} would let {name} pose as a node of that name; give it in full"
        );
    }
    let mut config = draft(&args)?;
    let authority = (!args.allow_insecure)
        .then(|| authority(&args))
        .transpose()?;
    block_on(async {
        let home = SecretDir::create(args.out.clone(), args.owner)?;
        let is_announced = args.cluster.is_given();
        if is_announced {
            announce(&args, &mut config).await?;
        }
        if let Some(authority) = authority {
            let hosts = Vec::from_iter(hosts.iter().map(String::as_str));
            site::write_credentials(&authority, name, &hosts, args.days, &home)?;
        }
        site::write_config(&config, &home)?;
        if args.json {
            output::json(&json!({
                "name": name, "dir": args.out, "announced": is_announced, "cluster": config.cluster,
            }))?;
            return Ok(Verdict::Passed);
        }
        output::line(match is_announced {
            true => format!("{name} is a member, and messages for it wait until it starts."),
            false => format!(
                "No node was asked. {name} joins the cluster {:?} when it first starts.",
                config.cluster
            ),
        })?;
        output::line(format!(
            "Copy {place} to its machine, and in it run: snaptree node --config {CONFIG}"
        ))?;
        Ok(Verdict::Passed)
    })
}

fn authority(args: &Args) -> Result<Authority> {
    ensure!(
        args.secrets.join(certs::CA).exists(),
        "{} holds no authority; name the directory of `snaptree certs` with --secrets, or pass \
         --allow-insecure if the links have no TLS",
        args.secrets.display()
    );
    Authority::open(SecretDir::create(args.secrets.clone(), None)?)
}

fn draft(args: &Args) -> Result<Config> {
    let mut config = site::draft(&args.name, !args.allow_insecure);
    config.parent = Some(args.parent.clone());
    for setting in &args.set {
        config = setting.applied_to(&config).context("--set")?;
    }
    config.validate()?;
    Ok(config)
}

async fn announce(args: &Args, config: &mut Config) -> Result<()> {
    let (nodes, name, parent) = (args.cluster.nodes().await?, &args.name, &args.parent.name);
    let answers = membership::answers(&nodes).await?;
    let members = answers.iter().flat_map(|status| &status.members);
    if !members.clone().any(|member| member == parent) {
        return Err(
            unknown_node(parent, answers[0].members.iter().map(String::as_str)).context("--parent"),
        );
    }
    let is_running = answers
        .iter()
        .any(|it| it.members.contains(name) && !it.unreachable.contains(name));
    ensure!(
        !is_running,
        "a node named {name} is running already; `snaptree certs --renew` renews its certificate"
    );
    let (status, added) = membership::announce_near(&nodes, name, parent).await?;
    config.cluster = status.cluster;
    config.join_counter = (added.counter > 0).then_some(added.counter);
    Ok(())
}

fn parse_parent(text: &str) -> Result<Parent, String> {
    let (name, address) = text.split_once('=').ok_or("write it as NODE=HOST:PORT")?;
    names::check(name)?;
    Ok(Parent {
        name: name.to_owned(),
        address: address.to_owned(),
    })
}
