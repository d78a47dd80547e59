//! `snaptree members`

use super::block_on;
use crate::{
    client::{ClusterArgs, Nodes},
    exit::{Outcome, Unavailable, Verdict},
    membership, output,
};
use anyhow::Result;
use serde_json::json;
use snaptree_proto::v1::{ListMembersRequest, ListMembersResponse, Member};

const EXAMPLES: &str = "\
Examples:
  snaptree members
  snaptree members --at n3 --all --json
  snaptree members add depot      # so that messages can wait for it";

/// List the roster, with who is reachable
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    change: Option<Change>,
    /// The node to ask [default: the first that answers]
    #[arg(long, value_name = "NODE", global = true)]
    at: Option<String>,
    /// Also list the names that have been removed
    #[arg(long)]
    all: bool,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(clap::Subcommand)]
enum Change {
    /// Announce a name before its node starts, or bring back a removed one
    #[command(after_help = EXAMPLES)]
    Add {
        /// The node's name
        name: String,
    },
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let nodes = args.cluster.nodes().await?;
        let chosen = nodes.select(args.at.as_slice())?;
        match &args.change {
            Some(Change::Add { name }) => add(&nodes, name, &args).await?,
            None => show(list(&chosen, args.all).await?, args.json)?,
        }
        Ok(Verdict::Passed)
    })
}

async fn add(nodes: &Nodes, name: &str, args: &Args) -> Result<()> {
    let at = args.at.as_deref().unwrap_or_default();
    let (_, added) = membership::announce_near(nodes, name, at).await?;
    let (counter, existed) = (added.counter, added.existed);
    Ok(match counter {
        _ if args.json => {
            output::json(&json!({"name": name, "counter": counter, "existed": existed}))
        }
        0 => output::line(format!("{name} is a member.")),
        _ => output::line(format!(
            "{name} is a member again. Its node needs an empty store, and `join_counter = {counter}`."
        )),
    }?)
}

async fn list(nodes: &Nodes, include_removed: bool) -> Result<ListMembersResponse> {
    let mut failure = None;
    for node in nodes.iter() {
        let request = ListMembersRequest { include_removed };
        match node.call(node.messaging().list_members(request)).await {
            Ok(roster) => return Ok(roster),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    Err(failure.unwrap_or_else(|| Unavailable("no node answers".to_owned()).into()))
}

fn show(mut roster: ListMembersResponse, as_json: bool) -> std::io::Result<()> {
    if as_json {
        let members = roster.members.iter().map(|it| {
            json!({
                "name": it.name, "reachable": it.reachable, "leaving": it.leaving,
                "removed": it.removed, "counter": it.counter,
            })
        });
        let members = Vec::from_iter(members);
        return output::json(
            &json!({"node": roster.node, "pinned": roster.pinned, "members": members}),
        );
    }
    // So that n2 comes before n10.
    (roster.members).sort_by_cached_key(|it| {
        let stem = it.name.trim_end_matches(|c: char| c.is_ascii_digit());
        (stem.to_owned(), it.name.len())
    });
    let pinned = if roster.pinned { " (pinned)" } else { "" };
    let heading = vec![
        "MEMBER".to_owned(),
        format!("AS {} SEES IT{pinned}", roster.node),
    ];
    let rows = roster
        .members
        .iter()
        .map(|it| vec![it.name.clone(), state(it).to_owned()]);
    output::line(output::table([heading].into_iter().chain(rows)))
}

fn state(member: &Member) -> &'static str {
    match (member.reachable, member.leaving) {
        _ if member.removed => "removed",
        (true, false) => "reachable",
        (true, true) => "leaving",
        (false, false) => "unreachable",
        (false, true) => "leaving, unreachable",
    }
}
