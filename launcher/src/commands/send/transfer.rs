//! Hands the input to the library, and keeps account of the node's answers.

use super::{Args, Report, SPLIT_ADVICE, input::Input};
use crate::{client::Node, exit::Unavailable, output};
use anyhow::{Result, anyhow};
use indicatif::ProgressBar;
use snaptree_client::{Accepted, Client, Error, ErrorKind, SendOptions, Ticket};
use std::{
    cell::Cell,
    io::{self, IsTerminal},
    time::Duration,
};
use tokio::{sync::mpsc, time::sleep};

const NOTE_AFTER: Duration = Duration::from_secs(3);
const REFUSALS_SHOWN: u64 = 10;
/// Runs of tickets that may await their answers. The library bounds the bytes.
const WINDOW: usize = 8;

/// A message's place in the input, its size, and its ticket for one destination.
type Sent = (u64, u64, Ticket);

pub(super) struct Transfer<'a> {
    args: &'a Args,
    input: &'a Input,
    node: &'a Node,
    destinations: &'a [String],
    progress: ProgressBar,
    has_noted: bool,
    pub report: Report,
    pub refusal: Option<anyhow::Error>,
}

impl<'a> Transfer<'a> {
    pub fn new(
        args: &'a Args,
        input: &'a Input,
        node: &'a Node,
        destinations: &'a [String],
        size_bytes: Option<u64>,
    ) -> Self {
        Self {
            args,
            input,
            node,
            destinations,
            progress: progress(size_bytes.map(|it| it * destinations.len() as u64)),
            has_noted: false,
            report: Report::default(),
            refusal: None,
        }
    }

    pub async fn run(&mut self, client: &Client, options: &SendOptions) -> Result<()> {
        let ended = match self.input {
            Input::Text(text) => self.send_text(client, text, options).await,
            _ => self.send_all(client, options).await,
        };
        self.progress.finish_and_clear();
        ended
    }

    /// Unlike a stream, this is refused with the reason if the outbox is full.
    async fn send_text(
        &mut self,
        client: &Client,
        text: &[u8],
        options: &SendOptions,
    ) -> Result<()> {
        let key = key(self.args, 0);
        for to in self.destinations {
            match self
                .node
                .ask(client.try_send(to, text, &key, options))
                .await
            {
                Ok(accepted) => self.accept(accepted, text.len() as u64),
                Err(error) if self.destinations.len() == 1 => return Err(error),
                Err(error) => self.refuse(error),
            }
        }
        Ok(())
    }

    async fn send_all(&mut self, client: &Client, options: &SendOptions) -> Result<()> {
        let senders = Vec::from_iter(
            self.destinations
                .iter()
                .map(|to| client.sender(to, options)),
        );
        let (args, mut batches, handed) = (self.args, self.input.read(), &Cell::new(0));
        let (runs, mut unanswered) = mpsc::channel::<Vec<Sent>>(WINDOW);
        let feed = async move {
            while let Some(payloads) = batches.recv().await {
                let payloads = match payloads {
                    Ok(payloads) => payloads,
                    // What was read before it still gets its answers.
                    Err(error) => return Ok(Err(error)),
                };
                let first = handed.replace(handed.get() + payloads.len() as u64);
                for sender in &senders {
                    let mut run = Vec::with_capacity(payloads.len());
                    for (index, payload) in (first..).zip(&payloads) {
                        run.push((
                            index,
                            payload.len() as u64,
                            sender.send_keyed(payload, &key(args, index)).await,
                        ));
                    }
                    runs.send(run).await?;
                }
            }
            anyhow::Ok(Ok(()))
        };
        let collect = async {
            while let Some(run) = unanswered.recv().await {
                self.enter(run, handed).await?;
            }
            Ok(())
        };
        tokio::try_join!(feed, collect)?.0
    }

    async fn enter(&mut self, run: Vec<Sent>, handed: &Cell<u64>) -> Result<()> {
        let line_feed = u64::from(matches!(self.input, Input::Lines(_)));
        self.progress
            .inc(run.iter().map(|it| it.1 + line_feed).sum());
        for (index, size, ticket) in run {
            let result = match futures_util::FutureExt::now_or_never(ticket.result()) {
                Some(result) => result,
                None => (self.wait(&ticket).await)
                    .map_err(|error| self.in_doubt(error, index, handed.get()))?,
            };
            match result {
                Ok(accepted) => self.accept(accepted, size),
                Err(error) if error.kind() == ErrorKind::InDoubt => {
                    return Err(self.in_doubt(
                        self.node.error(error.status()),
                        index,
                        handed.get(),
                    ));
                }
                Err(error) if error.kind() == ErrorKind::Invalid || self.destinations.len() > 1 => {
                    self.refuse(self.explain(&error).context(self.input.describe(index)));
                }
                Err(error) => return Err(self.node.error(error.status())),
            }
        }
        self.progress
            .set_message(output::count(self.report.sent, "message"));
        Ok(())
    }

    async fn wait(&mut self, ticket: &Ticket) -> Result<Result<Accepted, Error>> {
        let (name, mut deadline) = (
            self.node.name(),
            std::pin::pin!(sleep(self.args.timeout.unwrap_or_default())),
        );
        loop {
            tokio::select! {
                result = ticket.result() => return Ok(result),
                () = sleep(NOTE_AFTER), if !self.has_noted => {
                    self.has_noted = true;
                    self.warn(format!("note: waiting for room at {name}, or for it to come back; `snaptree status` says why"));
                }
                () = &mut deadline, if self.args.timeout.is_some() => {
                    return Err(Unavailable(format!("{name} accepted nothing within --timeout")).into());
                }
            }
        }
    }

    fn accept(&mut self, accepted: Accepted, size: u64) {
        self.report.sent += 1;
        self.report.bytes += size;
        self.report.duplicates += u64::from(accepted.duplicate);
        self.report.id = Some(accepted.id.to_string());
    }

    fn explain(&self, refusal: &Error) -> anyhow::Error {
        let error = self.node.error(refusal.status());
        match matches!(self.input, Input::Files(_))
            && refusal.status().message().contains("max_payload")
        {
            true => {
                anyhow!("{error}. Raise that at this node (to at most 64 MiB), or {SPLIT_ADVICE}")
            }
            false => error,
        }
    }

    /// Later messages are on their way already, so one refusal does not end the transfer.
    fn refuse(&mut self, error: anyhow::Error) {
        self.report.refused += 1;
        if self.refusal.is_none() {
            self.refusal = Some(error);
        } else if self.report.refused <= REFUSALS_SHOWN {
            self.warn(format!("also refused: {error:#}"));
        }
    }

    fn in_doubt(&self, error: anyhow::Error, first: u64, handed: u64) -> anyhow::Error {
        let [first, last] = [first, handed - 1].map(|index| self.input.describe(index));
        error.context(if first == last {
            first
        } else {
            format!("{first} to {last} may or may not have been accepted")
        })
    }

    fn warn(&self, text: String) {
        self.progress.suspend(|| eprintln!("{text}"));
    }
}

fn key(args: &Args, index: u64) -> String {
    match args.key.as_deref() {
        None | Some("") => String::new(),
        Some(key) if index == 0 => key.to_owned(),
        Some(key) => format!("{key}/{index}"),
    }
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
