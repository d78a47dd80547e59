//! `snaptree queue`

use super::block_on;
use crate::{
    client::{ClusterArgs, Node, Nodes},
    exit::{Outcome, Unavailable, Verdict},
    output,
};
use anyhow::Result;
use futures_util::future::join_all;
use serde_json::{Map, Value, json};
use snaptree_proto::v1::{
    ListQueueRequest, ListQueueResponse, PurgeRequest, QueueKind, QueuedBatch, ResendRequest,
    ResendResponse,
};
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  snaptree queue list
  snaptree queue list parking --at n1
  snaptree queue purge outbox --at n3 --for n6     # give up on a node that will not return
  snaptree queue purge dead-letters --all
  snaptree queue resend dead-letters --at n3 --for old-name --to new-name";

/// List, delete or resend waiting messages: outbox, inbox, parking and dead letters
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Only at this node; may be repeated
    #[arg(long, global = true, value_name = "NODE")]
    at: Vec<String>,
    /// Only for this destination or, in the inbox, this channel
    #[arg(long = "for", global = true, value_name = "NAME")]
    key: Option<String>,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the waiting batches, oldest first
    #[command(after_help = EXAMPLES)]
    List {
        /// Which queue [default: all four]
        kind: Option<Kind>,
        /// The most batches to list for each node and kind
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=10_000))]
        limit: u32,
    },
    /// Delete waiting messages for good
    #[command(after_help = EXAMPLES)]
    Purge {
        /// Which queue
        kind: Kind,
        /// At every node
        #[arg(long, conflicts_with = "at")]
        all: bool,
    },
    /// Send dead letters again, with their source, channel and ids
    #[command(after_help = EXAMPLES)]
    Resend {
        /// Which queue
        #[arg(value_parser = ["dead-letters"])]
        kind: String,
        /// To this node [default: each one's own destination]
        #[arg(long, value_name = "NODE")]
        to: Option<String>,
        /// At every node
        #[arg(long, conflicts_with = "at")]
        all: bool,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// Accepted, and not yet on its way
    Outbox,
    /// Arrived, and not yet acknowledged by a consumer
    Inbox,
    /// Set aside on the way, because the next link is down or the destination is full
    Parking,
    /// Going no further until an operator acts; each has its reason
    DeadLetters,
}

impl From<Kind> for QueueKind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Outbox => Self::Outbox,
            Kind::Inbox => Self::Inbox,
            Kind::Parking => Self::Parking,
            Kind::DeadLetters => Self::DeadLetters,
        }
    }
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let nodes = args.cluster.nodes().await?.select(&args.at)?;
        let is_aimed = |all: bool| all || !args.at.is_empty() || nodes.len() == 1;
        let errors = match &args.action {
            Action::List { kind, limit } => list(&args, &nodes, *kind, *limit).await?,
            Action::Purge { kind, all } => {
                anyhow::ensure!(is_aimed(*all), "say where to delete: --at NODE, or --all");
                purge(&args, &nodes, (*kind).into()).await?
            }
            Action::Resend { to, all, .. } => {
                anyhow::ensure!(is_aimed(*all), "say whose to resend: --at NODE, or --all");
                resend(&args, &nodes, to.as_deref().unwrap_or_default()).await?
            }
        };
        let mut errors = errors.into_iter();
        let last = errors.next_back();
        errors.for_each(|error| eprintln!("error: {error:#}"));
        last.map_or(Ok(Verdict::Passed), Err)
    })
}

/// Prints what the nodes that answer have, and returns the errors of the others.
async fn list(
    args: &Args,
    nodes: &Nodes,
    kind: Option<Kind>,
    limit: u32,
) -> Result<Vec<anyhow::Error>> {
    let every_kind = <Kind as clap::ValueEnum>::value_variants();
    let kinds = kind.as_ref().map_or(every_kind, std::slice::from_ref);
    let ask = async |node: &Node| {
        let mut lists = Vec::new();
        for kind in kinds.iter().map(|&kind| QueueKind::from(kind)) {
            let (key, mut admin) = (args.key.clone(), node.admin());
            let request = ListQueueRequest {
                kind: kind.into(),
                key,
                limit,
            };
            lists.push((kind, node.call(admin.list_queue(request)).await?));
        }
        anyhow::Ok(lists)
    };
    let (answers, errors) = split(nodes, join_all(nodes.iter().map(ask)).await);
    if args.json {
        let of_node = |lists: &[(QueueKind, ListQueueResponse)]| {
            let entry = |(kind, list): &(QueueKind, ListQueueResponse)| {
                let batches: Vec<_> = list.batches.iter().map(batch_json).collect();
                let name = kind_name(*kind).replace('-', "_");
                (name, json!({"total": list.total, "batches": batches}))
            };
            Value::Object(lists.iter().map(entry).collect())
        };
        let entries = answers.iter().map(|(n, lists)| (n.clone(), of_node(lists)));
        output::json(&json!({"nodes": entries.collect::<Map<_, _>>()}))?;
        return Ok(errors);
    }
    let header = [
        "AT",
        "IN",
        "FOR",
        "MESSAGES",
        "SIZE",
        "AGE",
        "FROM",
        "FIRST PAYLOAD",
    ];
    let (mut rows, mut unlisted) = (vec![header.map(String::from).to_vec()], 0);
    for (name, lists) in &answers {
        for (kind, list) in lists {
            rows.extend(list.batches.iter().map(|batch| row(name, *kind, batch)));
            unlisted += list.total.saturating_sub(list.batches.len() as u64);
        }
    }
    if rows[1..]
        .iter()
        .any(|row| row.last().is_some_and(|reason| !reason.is_empty()))
    {
        rows[0].push("REASON".to_owned());
    }
    if rows.len() > 1 {
        output::line(output::table(rows))?;
    } else if errors.is_empty() {
        output::line("Nothing is waiting.")?;
    }
    if unlisted > 0 {
        output::line(format_args!(
            "... and {unlisted} more; raise --limit to see them"
        ))?;
    }
    Ok(errors)
}

async fn purge(args: &Args, nodes: &Nodes, kind: QueueKind) -> Result<Vec<anyhow::Error>> {
    let ask = async |node: &Node| {
        let (kind, key) = (kind.into(), args.key.clone());
        node.call(node.admin().purge(PurgeRequest { kind, key }))
            .await
    };
    let (answers, errors) = split(nodes, join_all(nodes.iter().map(ask)).await);
    let messages: u64 = answers.iter().map(|(_, purged)| purged.messages).sum();
    let bytes: u64 = answers.iter().map(|(_, purged)| purged.bytes).sum();
    if args.json {
        output::json(&json!({"messages": messages, "bytes": bytes}))?;
    } else if !answers.is_empty() {
        let (messages, size) = (output::count(messages, "message"), output::bytes(bytes));
        output::line(format_args!("Deleted {messages} ({size})."))?;
    }
    Ok(errors)
}

/// Letters that stay behind are an error, with the reason.
async fn resend(args: &Args, nodes: &Nodes, to: &str) -> Result<Vec<anyhow::Error>> {
    let ask = async |node: &Node| {
        let (key, to) = (args.key.clone(), to.to_owned());
        node.call(node.admin().resend(ResendRequest { key, to }))
            .await
    };
    let (answers, mut errors) = split(nodes, join_all(nodes.iter().map(ask)).await);
    let sum = |figure: fn(&ResendResponse) -> u64| answers.iter().map(|it| figure(&it.1)).sum();
    let (messages, unreadable): (u64, u64) = (sum(|it| it.messages), sum(|it| it.unreadable));
    let (without_room, for_non_members) = (sum(|it| it.without_room), sum(|it| it.for_non_members));
    if args.json {
        output::json(&json!({
            "messages": messages,
            "without_room": without_room,
            "for_non_members": for_non_members,
            "unreadable": unreadable,
        }))?;
    } else if !answers.is_empty() {
        output::line(format_args!(
            "Sent {} again.",
            output::count(messages, "message")
        ))?;
    }
    for (count, unit, why) in [
        (
            without_room,
            "message",
            "the outbox is full; run this again when it has drained",
        ),
        (
            for_non_members,
            "message",
            "the destination is not a member; name another with --to",
        ),
        (
            unreadable,
            "frame",
            "nothing in it is intact; it can only be purged",
        ),
    ] {
        let left = || Unavailable(format!("{} stayed: {why}", output::count(count, unit)));
        errors.extend((count > 0).then(|| left().into()));
    }
    Ok(errors)
}

fn split<T>(nodes: &Nodes, results: Vec<Result<T>>) -> (Vec<(String, T)>, Vec<anyhow::Error>) {
    let (mut answers, mut errors) = (Vec::new(), Vec::new());
    for (node, result) in nodes.iter().zip(results) {
        match result {
            Ok(answer) => answers.push((node.name().to_owned(), answer)),
            Err(error) => errors.push(error),
        }
    }
    (answers, errors)
}

fn row(node: &str, kind: QueueKind, batch: &QueuedBatch) -> Vec<String> {
    let (source, payload) = match &batch.first {
        Some(first) => (&*first.source, String::from_utf8_lossy(&first.payload)),
        None => ("", "(unreadable)".into()),
    };
    vec![
        node.to_owned(),
        kind_name(kind).to_owned(),
        recipient(kind, &batch.key),
        output::number(batch.messages),
        output::bytes(batch.bytes),
        output::duration(Duration::from_millis(batch.age_ms)),
        source.to_owned(),
        payload.into_owned(),
        batch.reason.clone(),
    ]
}

fn batch_json(batch: &QueuedBatch) -> Value {
    let first = batch.first.as_ref().map(|first| {
        json!({
            "id": first.id.to_string(),
            "source": first.source,
            "channel": first.channel,
            "preview": String::from_utf8_lossy(&first.payload),
        })
    });
    json!({
        "key": batch.key,
        "messages": batch.messages,
        "bytes": batch.bytes,
        "age_ms": batch.age_ms,
        "first": first,
        "reason": Some(&batch.reason).filter(|reason| !reason.is_empty()),
    })
}

/// As it is typed on the command line.
pub(super) fn kind_name(kind: QueueKind) -> &'static str {
    match kind {
        QueueKind::Outbox => "outbox",
        QueueKind::Inbox => "inbox",
        QueueKind::Parking => "parking",
        QueueKind::DeadLetters => "dead-letters",
        QueueKind::Unspecified => "unknown",
    }
}

/// Whom a queue's key stands for.
pub(super) fn recipient(kind: QueueKind, key: &str) -> String {
    match (kind, key) {
        (QueueKind::Inbox, "") => "default channel".to_owned(),
        (QueueKind::Inbox, channel) => format!("channel {channel}"),
        (_, "") => "a non-member".to_owned(),
        (_, destination) => destination.to_owned(),
    }
}
