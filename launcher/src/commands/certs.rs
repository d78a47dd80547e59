//! `snaptree certs`

use crate::{
    certs::{self, Authority, SecretDir},
    exit::{Outcome, Verdict},
    output,
    tree_args::TreeArgs,
};
use anyhow::{Result, ensure};
use serde_json::{Map, json};
use snaptree_daemon::names::{self, host_label};
use std::{collections::HashMap, net::IpAddr, path::PathBuf};

const EXAMPLES: &str = "\
Examples:
  snaptree certs --tree binary:7
  snaptree certs --node hub --node edge --host hub=hub.example.org --out /root/secrets
  snaptree certs --tree sites.csv --renew

Give each node its own directory, DIR/nodes/NAME, and nothing else. Keys and tokens that exist are
never replaced. To sign with your own authority, put its ca.pem and ca.key in DIR first.";

/// Make a certificate authority, a certificate for each node, and tokens
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    tree: TreeArgs,
    /// A node, in place of --tree; repeat it for more
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(conflicts_with = "tree", required_unless_present = "tree")]
    node: Vec<String>,
    /// Where the secrets are kept
    #[arg(long, value_name = "DIR", default_value = "secrets")]
    out: PathBuf,
    /// A DNS name or IP address by which clients know a node; repeat it for more
    #[arg(long, value_name = "NODE=HOST", value_parser = parse_host)]
    host: Vec<(String, String)>,
    /// How long new certificates last
    #[arg(long, default_value_t = certs::USUAL_DAYS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(certs::MAX_DAYS)))]
    days: u16,
    /// Issue certificates again for nodes that have one; repeat any --host
    #[arg(long)]
    renew: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let nodes = match args.tree.load()? {
        Some(tree) => tree.names().to_vec(),
        None => args.node.clone(),
    };
    check_names(&nodes, &args.host)?;
    let authority = Authority::open(SecretDir::ignored_by_git(args.out.clone())?)?;

    let mut report = Map::new();
    let mut rows = vec![
        ["NODE", "CERTIFICATE", "DIRECTORY"]
            .map(String::from)
            .to_vec(),
    ];
    let progress = output::progress(Some(nodes.len() as u64), "{bar} {pos}/{len} nodes");
    for node in progress.wrap_iter(nodes.iter()) {
        let dir = SecretDir::create(args.out.join("nodes").join(host_label(node)), None)?;
        let hosts = args.host.iter().filter(|(owner, _)| owner == node);
        let hosts = Vec::from_iter(hosts.map(|(_, host)| host.as_str()));
        let issued = args.renew || !hosts.is_empty() || !authority.has_issued(&dir)?;
        if issued {
            authority.issue(node, &hosts, args.days, &dir)?;
        }
        authority.share_token(certs::ADMIN_TOKEN, &dir)?;
        authority.share_token(certs::MESSAGING_TOKEN, &dir)?;
        let place = dir.path().display().to_string();
        let entry = json!({"dir": place, "tls_name": host_label(node), "issued": issued});
        report.insert(node.clone(), entry);
        rows.push(vec![
            node.clone(),
            if issued { "issued" } else { "kept" }.into(),
            place,
        ]);
    }
    drop(progress);

    let place = |file| args.out.join(file).display().to_string();
    let [ca, admin, messaging] = [certs::CA, certs::ADMIN_TOKEN, certs::MESSAGING_TOKEN].map(place);
    if args.json {
        output::json(&json!({
            "ca_file": ca, "admin_token_file": admin, "token_file": messaging, "nodes": report,
        }))?;
    } else {
        output::line(output::table(rows))?;
        output::line(format!(
            "\nClients need {ca} and {messaging}; operators also {admin}."
        ))?;
    }
    Ok(Verdict::Passed)
}

pub(super) fn check_names(nodes: &[String], hosts: &[(String, String)]) -> Result<()> {
    let mut owners = HashMap::new();
    for node in nodes {
        names::check(node).map_err(anyhow::Error::msg)?;
        let is_first = owners.insert(host_label(node), node).is_none();
        ensure!(is_first, "the node {node:?} is given twice");
    }
    for (node, host) in hosts {
        if !nodes.contains(node) {
            let known = nodes.iter().map(String::as_str);
            return Err(crate::client::unknown_node(node, known).context("--host"));
        }
        if let Some(other) = owners.get(host) {
            ensure!(
                *other == node,
                "--host {node}={host} would let {node} pose as {other}"
            );
        }
    }
    Ok(())
}

pub(super) fn parse_host(text: &str) -> Result<(String, String), String> {
    let (node, host) = text.split_once('=').ok_or("write it as NODE=HOST")?;
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    if host.parse::<IpAddr>().is_err() && !host.split('.').all(is_label) {
        return Err(format!(
            "{host:?} is neither a DNS name nor an IP address; give no port"
        ));
    }
    Ok((node.to_owned(), host.to_ascii_lowercase()))
}
