//! The gRPC stream between two neighbours.

mod accepting;
mod compression;
mod dialling;
mod greeting;
mod redial;
mod writer;

use crate::live::Live;
use crate::names::MAX_NAME_BYTES;
use crate::shell::{Closed, Handle, Shell};
use crate::transport::error_chain;
use crate::wire::{Decoder, news::names_in};
use bytes::{Bytes, buf::Chain};
use compression::{body_of, expand};
use futures_util::{Stream, stream};
use snaptree_core::{
    MAX_NAMES, MAX_READS_BYTES, MAX_STOPS, Opened, Piece, Remote, Snapshot, quoted,
};
use snaptree_proto::framing::{self, Inbound};
use snaptree_proto::routine::Routine;
use snaptree_proto::v1::{Hello, LinkMessage, link_message::Kind};
use std::collections::VecDeque;
use std::mem::take;
use std::task::{Poll, ready};
use tokio::time::{Instant, sleep_until};
use tonic::Status;
use writer::Writer;

/// Far above any greeting.
const MAX_HELLO_BYTES: usize = 64 << 10;
const EXCHANGE_PATH: &str = "/snaptree.v1.Link/Exchange";

/// Under an injected delay, reading stops at this many snapshots.
const MAX_DELAYED: usize = 256;
/// Each with the time at which it is due.
type Delayed = VecDeque<(Instant, Snapshot)>;

type Pieces = Chain<Bytes, Bytes>;

/// What all of a node's links share.
#[derive(Clone)]
pub struct Links {
    live: Live,
    shell: Handle,
    process_id: u64,
    /// Where clients reach this node; it tells twins apart in errors.
    address: String,
}

impl Links {
    pub fn new(live: Live, shell: Handle, address: String) -> Self {
        Self {
            live,
            shell,
            process_id: rand::random(),
            address,
        }
    }

    /// A snapshot has room for a frame, three lists of names, the stops and the marks. News may add
    /// the reads, the roster and further lists.
    fn max_snapshot_bytes(&self, remote: &Remote) -> usize {
        let names = self.shell.peek(|shell| shell.core.members().member_count());
        let news_bytes =
            remote.max_body_bytes + 2 * MAX_READS_BYTES + 8 * MAX_NAMES * MAX_NAME_BYTES;
        remote.max_body_bytes
            + 3 * names * (MAX_NAME_BYTES + 2)
            + MAX_STOPS * (MAX_NAME_BYTES + 12)
            + 4096
            + usize::from(remote.knows_changes) * news_bytes
    }

    /// Each snapshot is made when the connection is ready for it, so none ever queues.
    fn snapshots(&self, opened: Opened, theirs: &Hello) -> impl Stream<Item = Bytes> + use<> {
        let (shell, config) = (self.shell.clone(), self.live.config());
        let mut writer = Writer::new(theirs.compression && config.compresses());
        stream::poll_fn(move |context| {
            if writer.is_idle() {
                ready!(shell.peek(|shell| {
                    match &shell.poll_snapshot(opened, context.waker()) {
                        Poll::Ready(Some(it)) => writer.begin(it, &shell.core, opened.link),
                        Poll::Ready(None) => {}
                        Poll::Pending => return Poll::Pending,
                    }
                    Poll::Ready(())
                }));
            }
            Poll::Ready(writer.next())
        })
    }

    fn note_down(&self, neighbour: &str, why: &str) {
        self.shell.peek(|shell| {
            if let Some(link) = shell.core.members().link(neighbour) {
                shell.core.note_down(link, why);
            }
        });
    }

    /// Hands the neighbour's snapshots to the core until the connection ends, and says why.
    async fn listen(&self, opened: Opened, closed: Closed, inbound: Inbound) -> String {
        let reason = tokio::select! {
            biased;
            reason = closed => reason.unwrap_or_default(),
            Err(reason) = self.read_snapshots(opened, inbound) => reason,
        };
        self.shell.change(|shell| shell.core.close(opened, &reason));
        reason
    }

    async fn read_snapshots(&self, opened: Opened, mut inbound: Inbound) -> Result<(), String> {
        let mut delayed = Delayed::new();
        loop {
            let due = delayed.front().map(|(due, _)| *due);
            tokio::select! {
                biased;
                () = async { sleep_until(due.unwrap_or_else(Instant::now)).await }, if due.is_some() => {
                    if let Some((_, snapshot)) = delayed.pop_front() {
                        self.shell.change(|shell| shell.core.observe(opened, snapshot));
                    }
                }
                pieces = inbound.pieces(), if delayed.len() < MAX_DELAYED => {
                    let pieces = unwrap_next(pieces)?;
                    if self.read_routine(opened, &pieces, &mut delayed).is_none() {
                        self.read(opened, pieces, &mut delayed)?;
                    }
                }
            }
        }
    }

    /// `None` if the message is of another kind, or damaged, and is left unread.
    fn read_routine(&self, opened: Opened, pieces: &Pieces, delayed: &mut Delayed) -> Option<()> {
        let mut routine = Routine::read(pieces)?;
        if let Some(frame) = &mut routine.out_frame {
            expand(&mut frame.body, take(&mut routine.expanded_bytes)).ok()?;
        }
        self.shell.change(|shell| {
            let snapshot = Decoder::lenient(shell.core.members()).routine(routine)?;
            observe_or_delay(shell, opened, snapshot, delayed);
            Some(())
        })
    }

    #[cold]
    fn read(&self, opened: Opened, pieces: Pieces, delayed: &mut Delayed) -> Result<(), String> {
        let mut kind = unwrap_message(framing::decode(pieces).map(Some))?;
        if let Some((body, expanded_bytes)) = body_of(&mut kind) {
            expand(body, *expanded_bytes)?;
        }
        match kind {
            Kind::Hello(_) => Err("it sent a second greeting".to_owned()),
            Kind::Snapshot(snapshot) => self.shell.change(|shell| {
                shell.core.hear_of(names_in(&snapshot));
                let snapshot = (Decoder::lenient(shell.core.members()).snapshot(snapshot))
                    .map_err(|why| format!("a snapshot is malformed: {why}"))?;
                observe_or_delay(shell, opened, snapshot, delayed);
                Ok(())
            }),
            Kind::Piece(piece) => {
                let piece = Piece {
                    colour: piece.colour,
                    offset: piece.offset as usize,
                    bytes: piece.body,
                };
                (self.shell).peek(|shell| shell.core.observe_piece(opened, piece));
                Ok(())
            }
        }
    }
}

fn observe_or_delay(shell: &mut Shell, opened: Opened, snapshot: Snapshot, delayed: &mut Delayed) {
    let delay = shell.note_arrival(opened, &snapshot.signs);
    match delay.is_zero() && delayed.is_empty() {
        true => shell.core.observe(opened, snapshot),
        false => delayed.push_back((Instant::now() + delay, snapshot)),
    }
}

fn encoded(message: LinkMessage) -> impl Stream<Item = Bytes> {
    stream::iter(framing::encode(message))
}

fn unwrap_next<T>(next: Result<Option<T>, Status>) -> Result<T, String> {
    (next.map_err(|status| describe(&status))?).ok_or_else(|| "it closed the connection".to_owned())
}

fn unwrap_message(message: Result<Option<LinkMessage>, Status>) -> Result<Kind, String> {
    (unwrap_next(message)?.kind).ok_or_else(|| "it sent an empty message".to_owned())
}

/// A status may come from the neighbour, so it is cut short and kept to one line of plain text.
fn describe(status: &Status) -> String {
    let text = match std::error::Error::source(status) {
        Some(cause) => format!("the connection broke: {}", error_chain(cause)),
        None if status.message().is_empty() => quoted(status.code().description()),
        None => status.message().to_owned(),
    };
    one_line(&text)
}

fn one_line(text: &str) -> String {
    text.chars()
        .take(600)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}
