//! `snaptree send`

mod input;

use super::{block_on, parse_duration};
use crate::{
    client::{ClusterArgs, Node},
    exit::{Outcome, Unavailable, Verdict},
    output,
};
use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use indicatif::ProgressBar;
use input::Input;
use snaptree_proto::v1::{SendBatch, SendRequest, SendResults};
use std::{
    collections::VecDeque,
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::ffi::OsStringExt,
    path::PathBuf,
    time::Duration,
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

const EXAMPLES: &str = "\
Examples:
  snaptree send --from n3 --to n6 hello
  tail -f app.log | snaptree send --from n3 --to n0 --channel logs
  snaptree send --from n3 --to n6 --file report.pdf
  snaptree send --from n3 --to n6 --lines orders.txt --key orders-17  # safe to run again";

/// Batches that may await an answer.
const WINDOW: usize = 4;
const NOTE_AFTER: Duration = Duration::from_secs(3);
const REFUSALS_SHOWN: u64 = 10;

/// Send text, files, or each line of standard input
///
/// It returns once the first node has taken responsibility. If the destination is down, the
/// messages wait for it.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The message. Without it, or with -, each line of standard input is one
    #[arg(group = "input")]
    text: Option<OsString>,
    /// The node to send from; not needed with --address
    #[arg(long, value_name = "NODE")]
    from: Option<String>,
    /// The destination
    #[arg(long, value_name = "NODE")]
    to: String,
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
    /// An idempotency key: running the same command again sends nothing twice.
    /// Messages after the first get KEY/1, KEY/2 and so on
    #[arg(long)]
    key: Option<String>,
    /// Give up if the node accepts nothing for this long [default: wait]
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
        let mut transfer = Transfer {
            args: &args,
            input: &input,
            node: &node,
            progress: progress(size_bytes),
            report: Report::default(),
            unanswered: VecDeque::new(),
            refusal: None,
        };
        let ended = match &input {
            Input::Text(text) => transfer.send_one(text.clone()).await,
            _ => transfer.send_all().await,
        };
        transfer.progress.finish_and_clear();
        let report = transfer.report;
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

fn progress(size_bytes: Option<u64>) -> ProgressBar {
    if size_bytes.is_none() && io::stdin().is_terminal() {
        return ProgressBar::hidden();
    }
    let template = match size_bytes {
        Some(_) => "{wide_bar} {bytes}/{total_bytes}, {msg}, {eta} left",
        None => "{spinner} {bytes} at {bytes_per_sec}, {msg}",
    };
    output::progress(size_bytes, template)
}

struct Transfer<'a> {
    args: &'a Args,
    input: &'a Input,
    node: &'a Node,
    progress: ProgressBar,
    report: Report,
    /// The payload sizes of each batch under way.
    unanswered: VecDeque<Vec<u64>>,
    refusal: Option<anyhow::Error>,
}

impl Transfer<'_> {
    /// Unlike a stream, this is refused with the reason if the outbox is full.
    async fn send_one(&mut self, payload: Bytes) -> Result<()> {
        let (bytes, mut client) = (payload.len() as u64, self.node.messaging());
        let sent = self
            .node
            .call(client.send(self.request(0, payload)))
            .await?;
        self.report = Report {
            sent: 1,
            bytes,
            refused: 0,
            id: Some(sent.id.to_string()),
        };
        Ok(())
    }

    async fn send_all(&mut self) -> Result<()> {
        let (requests, queued) = mpsc::channel(WINDOW);
        let mut client = self.node.messaging();
        let opening = client.send_stream(ReceiverStream::new(queued));
        let mut answers = self.node.call(opening).await?;
        let mut batches = self.input.read();
        let (mut input_end, mut next_index) = (None, 0);
        let (mut waiting_since, mut has_noted) = (Instant::now(), false);
        loop {
            let is_waiting = !self.unanswered.is_empty();
            if let Some(end) = input_end.take_if(|_| !is_waiting) {
                return end;
            }
            let has_room = input_end.is_none() && self.unanswered.len() < WINDOW;
            let deadline = waiting_since + self.args.timeout.unwrap_or_default();
            tokio::select! {
                batch = batches.recv(), if has_room => match batch {
                    Some(Ok(payloads)) => {
                        if !is_waiting {
                            waiting_since = Instant::now();
                        }
                        // If the stream has broken, `answers` says why.
                        let _ = requests.send(self.batch(&mut next_index, payloads)).await;
                    }
                    Some(Err(error)) => input_end = Some(Err(error)),
                    None => input_end = Some(Ok(())),
                },
                answer = answers.message() => {
                    let ended = || Status::unavailable("the node ended the stream");
                    match answer.and_then(|answer| answer.ok_or_else(ended)) {
                        Ok(answer) => self.enter(answer)?,
                        Err(status) => return Err(self.in_doubt(self.node.error(&status))),
                    }
                    waiting_since = Instant::now();
                }
                () = sleep_until(waiting_since + NOTE_AFTER), if is_waiting && !has_noted => {
                    has_noted = true;
                    let name = self.node.name();
                    self.warn(format!("note: waiting for room at {name}; `snaptree status` says why"));
                }
                () = sleep_until(deadline), if is_waiting && self.args.timeout.is_some() => {
                    let cause = format!("{} accepted nothing within --timeout", self.node.name());
                    return Err(self.in_doubt(Unavailable(cause).into()));
                }
            }
        }
    }

    fn batch(&mut self, next_index: &mut u64, payloads: Vec<Bytes>) -> SendBatch {
        let sizes = payloads.iter().map(|payload| payload.len() as u64);
        self.unanswered.push_back(sizes.collect());
        let numbered = (*next_index..).zip(payloads);
        let requests: Vec<_> = numbered.map(|(i, bytes)| self.request(i, bytes)).collect();
        *next_index += requests.len() as u64;
        SendBatch {
            requests,
            ..SendBatch::default()
        }
    }

    fn request(&self, index: u64, payload: Bytes) -> SendRequest {
        SendRequest {
            destination: self.args.to.clone(),
            payload,
            channel: self.args.channel.clone(),
            urgent: self.args.urgent,
            idempotency_key: match self.args.key.as_deref() {
                None | Some("") => String::new(),
                Some(key) if index == 0 => key.to_owned(),
                Some(key) => format!("{key}/{index}"),
            },
        }
    }

    fn enter(&mut self, answer: SendResults) -> Result<()> {
        let sizes = self.unanswered.pop_front();
        let sizes = sizes.filter(|sizes| sizes.len() == answer.results.len());
        let sizes = sizes.context("the node's answer does not match what was sent")?;
        let line_feeds = matches!(self.input, Input::Lines(_)).then_some(sizes.len() as u64);
        let consumed = sizes.iter().sum::<u64>() + line_feeds.unwrap_or(0);
        for (size, result) in sizes.into_iter().zip(&answer.results) {
            if result.code == 0 {
                self.report.sent += 1;
                self.report.bytes += size;
            } else {
                self.refuse(&Status::new(result.code.into(), &result.error))?;
            }
        }
        if let Some(last) = answer.results.iter().rfind(|result| result.code == 0) {
            self.report.id = Some(last.id.to_string());
        }
        self.progress.inc(consumed);
        let sent = output::count(self.report.sent, "message");
        self.progress.set_message(sent);
        Ok(())
    }

    /// Later messages are on their way already, so one refusal does not end the transfer.
    fn refuse(&mut self, status: &Status) -> Result<()> {
        let error = self.node.error(status);
        if status.code() == Code::NotFound {
            return Err(error);
        }
        let which = self.input.describe(self.report.sent + self.report.refused);
        let error = error.context(which);
        self.report.refused += 1;
        if self.refusal.is_none() {
            self.refusal = Some(error);
        } else if self.report.refused <= REFUSALS_SHOWN {
            self.warn(format!("also refused: {error:#}"));
        }
        Ok(())
    }

    fn in_doubt(&self, error: anyhow::Error) -> anyhow::Error {
        let first = self.report.sent + self.report.refused;
        match self.unanswered.iter().map(Vec::len).sum::<usize>() as u64 {
            0 => error,
            1 => error.context(self.input.describe(first)),
            count => error.context(anyhow!(
                "{} to {} may or may not have been accepted",
                self.input.describe(first),
                self.input.describe(first + count - 1)
            )),
        }
    }

    fn warn(&self, text: String) {
        self.progress.suspend(|| eprintln!("{text}"));
    }
}
