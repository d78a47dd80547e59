//! `snaptree send`

mod confirmations;
mod input;
mod transfer;

use super::{block_on, parse_duration};
use crate::{
    client::ClusterArgs,
    exit::{Outcome, Verdict},
    output,
};
use confirmations::Confirmations;
use input::Input;
use snaptree_client::SendOptions;
use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::ffi::OsStringExt,
    path::PathBuf,
    time::Duration,
};
use transfer::Transfer;

const EXAMPLES: &str = "\
Examples:
  snaptree send --from n3 --to n6 hello
  tail -f app.log | snaptree send --from n3 --to n0 --channel logs
  snaptree send --from n0 --to-all --ttl 1h --header kind=price --wait 4.20
  snaptree send --from n3 --to n6 --file report.pdf
  snaptree send --from n3 --to n6 --lines orders.txt --key orders-17  # safe to run again";

const SPLIT_ADVICE: &str =
    "cut it up with `split -b 1M`, pass each part with --file, and join them with `recv --raw`";

/// Send text, files, or each line of standard input
///
/// It returns once the first node has taken responsibility. If the destination is down, the
/// messages wait for it. Files and lines outlast a restart of the first node.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The message. Without it, or with -, each line of standard input is one
    #[arg(group = "input")]
    text: Option<OsString>,
    /// The node to send from; not needed with --address
    #[arg(long, value_name = "NODE")]
    from: Option<String>,
    /// The destination, or several
    #[arg(
        long,
        value_name = "NODE",
        value_delimiter = ',',
        required_unless_present = "to_all"
    )]
    to: Vec<String>,
    /// Send to every other member
    #[arg(long, conflicts_with = "to")]
    to_all: bool,
    /// Send a whole file as one message (- is standard input); may be repeated
    #[arg(long, value_name = "FILE", group = "input")]
    file: Vec<PathBuf>,
    /// Send each line of a file as one message
    #[arg(long, value_name = "FILE", group = "input")]
    lines: Option<PathBuf>,
    /// Only consumers of this channel get the messages
    #[arg(long, default_value = "", hide_default_value = true)]
    channel: String,
    /// Overtake other messages in every queue on the way
    #[arg(long)]
    urgent: bool,
    /// A header for each message; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_header)]
    header: Vec<(String, String)>,
    /// Drop a message that has waited this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Return only when each message has been acknowledged; exit 1 if one is rejected or expires
    #[arg(long)]
    wait: bool,
    /// An idempotency key: running the same command again sends nothing twice.
    /// Messages after the first get KEY/1, KEY/2 and so on
    #[arg(long)]
    key: Option<String>,
    /// Give up if the node accepts, or with --wait confirms, nothing for this long [default: wait]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(Default, serde::Serialize)]
struct Report {
    sent: u64,
    bytes: u64,
    refused: u64,
    /// Of the last message accepted; a string, as JSON numbers cannot hold 64 bits.
    id: Option<String>,
    /// How many had keys that were known.
    duplicates: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    confirmed: Option<confirmations::Outcomes>,
}

pub fn run(args: Args) -> Outcome {
    let input = match &args.text {
        Some(text) if text != "-" => Input::Text(text.clone().into_vec().into()),
        _ if !args.file.is_empty() => Input::Files(args.file.clone()),
        _ => Input::Lines(args.lines.clone().unwrap_or_else(|| "-".into())),
    };
    let size_bytes = input.size_bytes()?;
    block_on(async {
        let node = args.cluster.node(args.from.as_deref(), "--from").await?;
        let client = node.client()?;
        node.ask(client.check()).await?;
        let mut destinations = match args.to_all {
            true => node.ask(client.others()).await?,
            false => args.to.clone(),
        };
        destinations.sort();
        destinations.dedup();
        let confirmations = match args.wait {
            true => Some(Confirmations::open(&node, &client).await?),
            false => None,
        };
        let options = SendOptions {
            channel: args.channel.clone(),
            headers: args.header.iter().cloned().collect(),
            ttl: args.ttl,
            urgent: args.urgent,
            confirm_channel: confirmations
                .as_ref()
                .map(|it| it.channel.clone())
                .unwrap_or_default(),
        };
        let mut transfer = Transfer::new(&args, &input, &node, &destinations, size_bytes);
        let mut ended = transfer.run(&client, &options).await;
        let mut report = transfer.report;
        if let Some(confirmations) = confirmations.filter(|_| ended.is_ok()) {
            let outcomes = report.confirmed.insert(Default::default());
            ended = confirmations
                .wait(report.sent - report.duplicates, args.timeout, outcomes)
                .await;
        }
        let sent = output::count(report.sent, "message");
        if args.json {
            output::json(&report)?;
        } else if ended.is_ok() && io::stderr().is_terminal() {
            let size = output::bytes(report.bytes);
            eprintln!("{} has accepted {sent} ({size}).", node.name());
        }
        match (ended, transfer.refusal) {
            (Ok(()), None) => Ok(Verdict::Passed),
            (Err(error), _) if report.sent > 0 => Err(error.context(format!("after {sent}"))),
            (Err(error), _) => Err(error),
            (Ok(()), Some(first)) if report.sent == 0 && report.refused == 1 => Err(first),
            (Ok(()), Some(first)) => Err(first.context(format!(
                "{sent} sent, {} refused; the first",
                report.refused
            ))),
        }
    })
}

fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text
        .split_once('=')
        .filter(|it| !it.0.is_empty())
        .ok_or("write it as NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}
