//! `snaptree recv`

use super::{block_on, interruption, parse_duration};
use crate::{
    client::{ClusterArgs, Node},
    exit::{Outcome, Unavailable, Verdict},
    output,
};
use anyhow::Context;
use base64::{Engine, prelude::BASE64_STANDARD};
use indicatif::ProgressBar;
use snaptree_client::{Consumer, Message, ReceiveOptions};
use snaptree_daemon::text::printable;
use std::{
    fs::File,
    future,
    io::{self, ErrorKind, IsTerminal, Write},
    os::fd::AsFd,
    sync::Arc,
    time::Duration,
};
use tokio::{io::Interest, net::unix::pipe, task::spawn_blocking, time::sleep};
use tokio_util::sync::CancellationToken;

const EXAMPLES: &str = "\
Examples:
  snaptree recv --at n6 --count 1
  snaptree recv --at n0 --channel logs | grep ERROR
  snaptree recv --at n6 --timeout 2s > all.txt     # whatever is waiting
  snaptree recv --at n6 --count 1 --raw > report.pdf";

/// How long a write that is under way may take after Ctrl-C.
const LAST_WRITE_PATIENCE: Duration = Duration::from_secs(1);

/// Receive messages, and write each on a line
///
/// A message is acknowledged only after it has been written. Any other stays in the inbox.
/// It outlasts a restart of the node.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node to receive at; not needed with --address
    #[arg(long, value_name = "NODE")]
    at: Option<String>,
    /// Take exactly this many messages, and leave the rest
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    /// Stop when no message has come for this long; exit 1 if --count was not reached
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Receive what was sent on this channel
    #[arg(long, default_value = "", hide_default_value = true)]
    channel: String,
    /// Write the payloads alone, with no line feed between them
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    /// Write one JSON object a line: id, source, redelivered, delivery_count, sent_at_ms, headers,
    /// and payload or payload_base64
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    block_on(async {
        let node = args.cluster.node(args.at.as_deref(), "--at").await?;
        if args.count == Some(0) {
            return Ok(Verdict::Passed);
        }
        let options = ReceiveOptions {
            limit: args.count,
            ..args.channel.as_str().into()
        };
        let mut consumer = node.ask(node.client()?.receive(options)).await?;
        let interrupted = interruption()?;
        let outcome = copy(&args, &node, &mut consumer, &interrupted).await;
        let acknowledged = tokio::select! {
            flushed = node.ask(consumer.flush()) => flushed,
            () = last_patience(&interrupted) => Err(Unavailable(format!("{} does not answer", node.name())).into()),
        };
        let verdict = outcome?;
        acknowledged.context("the last messages written will be offered again")?;
        Ok(verdict)
    })
}

async fn last_patience(interrupted: &CancellationToken) {
    interrupted.cancelled().await;
    sleep(LAST_WRITE_PATIENCE).await;
}

async fn copy(
    args: &Args,
    node: &Node,
    consumer: &mut Consumer,
    interrupted: &CancellationToken,
) -> Outcome {
    let stdout = Arc::new(File::from(io::stdout().as_fd().try_clone_to_owned()?));
    let progress = progress(args.count);
    let mut reader_gone = std::pin::pin!(reader_gone());
    let mut received = 0;
    while args.count.is_none_or(|count| received < count) {
        let messages = tokio::select! {
            biased;
            () = interrupted.cancelled() => return Ok(Verdict::of(args.count.is_none())),
            () = &mut reader_gone => break,
            messages = consumer.next_batch() => messages.map_err(|error| node.error(error.status()))?,
            () = sleep(args.timeout.unwrap_or_default()), if args.timeout.is_some() => {
                let cause = match args.count {
                    _ if !consumer.is_connected() => format!("timed out while {} cannot be reached", node.name()),
                    Some(count) => format!("timed out with {received} of {count} messages"),
                    None => break,
                };
                return Err(Unavailable(cause).into());
            }
        };
        let (text, ends) = args.render(&messages);
        let stdout = Arc::clone(&stdout);
        let (written_bytes, written) = tokio::select! {
            done = spawn_blocking(move || write(&stdout, &text)) => done?,
            () = last_patience(interrupted) => return Ok(Verdict::Failed),
        };
        let whole = &messages[..ends.partition_point(|&end| end <= written_bytes)];
        whole.iter().for_each(Message::ack);
        received += whole.len() as u64;
        progress.set_position(received);
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            other => other.context("cannot write; the rest stays in the inbox")?,
        }
    }
    Ok(Verdict::Passed)
}

impl Args {
    /// The bytes to write, and where each message ends in them.
    fn render(&self, messages: &[Message]) -> (Vec<u8>, Vec<usize>) {
        let is_terminal = io::stdout().is_terminal();
        let mut text = Vec::new();
        let ends = messages.iter().map(|message| {
            if self.json {
                text.extend(as_json(message).to_string().bytes());
            } else if is_terminal && !self.raw {
                text.extend(printable(&String::from_utf8_lossy(&message.payload)).bytes());
            } else {
                text.extend_from_slice(&message.payload);
            }
            text.extend((!self.raw).then_some(b'\n'));
            text.len()
        });
        let ends = ends.collect();
        (text, ends)
    }
}

fn as_json(message: &Message) -> serde_json::Value {
    let (key, payload) = match str::from_utf8(&message.payload) {
        Ok(text) => ("payload", text.to_owned()),
        Err(_) => ("payload_base64", BASE64_STANDARD.encode(&message.payload)),
    };
    serde_json::json!({
        "id": message.id.to_string(),
        "source": message.source(),
        "redelivered": message.redelivered,
        "delivery_count": message.delivery_count,
        "sent_at_ms": message.sent_at_ms,
        "headers": message.headers,
        key: payload,
    })
}

/// Like `write_all`, but it tells how far it got.
fn write(mut file: &File, bytes: &[u8]) -> (usize, io::Result<()>) {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(0) => return (written, Err(ErrorKind::WriteZero.into())),
            Ok(more) => written += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return (written, Err(error)),
        }
    }
    (written, Ok(()))
}

/// Ends when standard output is a pipe that nobody reads any more, as after `| head -1`.
async fn reader_gone() {
    // The checked constructor would make the pipe non-blocking, for its other writers too.
    let stdout = io::stdout().as_fd().try_clone_to_owned();
    match stdout.and_then(pipe::Sender::from_owned_fd_unchecked) {
        Ok(pipe) if pipe.ready(Interest::ERROR).await.is_ok() => {}
        _ => future::pending().await,
    }
}

fn progress(count: Option<u64>) -> ProgressBar {
    // Whatever is at the end of a pipe may be writing to the same terminal.
    let stdout = io::stdout().as_fd().try_clone_to_owned().map(File::from);
    if !stdout.and_then(|f| f.metadata()).is_ok_and(|m| m.is_file()) {
        return ProgressBar::hidden();
    }
    let template = match count {
        Some(_) => "{wide_bar} {human_pos}/{human_len} messages, {eta} left",
        None => "{spinner} {human_pos} messages",
    };
    output::progress(count, template)
}
