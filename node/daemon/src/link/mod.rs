//! The gRPC stream between two neighbours.

mod accepting;
mod compression;
mod dialling;
mod greeting;
mod redial;

use crate::live::Live;
use crate::names::MAX_NAME_BYTES;
use crate::shell::{Closed, Handle};
use crate::transport::error_chain;
use crate::wire::{Decoder, Detail, Encoder, news::names_in};
use bytes::Bytes;
use compression::{Compressor, expand};
use futures_util::{Stream, StreamExt, stream};
use hyper::body::Frame;
use snaptree_core::{
    MAX_NAMES, MAX_READS_BYTES, MAX_STOPS, Opened, Piece, Remote, Snapshot, quoted,
};
use snaptree_proto::framing::{self, Inbound};
use snaptree_proto::v1::{self as pb, Hello, LinkMessage, link_message::Kind};
use std::collections::VecDeque;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

/// Far above any greeting.
const MAX_HELLO_BYTES: usize = 64 << 10;
const EXCHANGE_PATH: &str = "/snaptree.v1.Link/Exchange";

/// Under an injected delay, reading stops at this many snapshots.
const MAX_DELAYED: usize = 256;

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
    fn snapshots(&self, opened: Opened, theirs: &Hello) -> impl Stream<Item = LinkMessage> + use<> {
        let (shell, config) = (self.shell.clone(), self.live.config());
        let mut compressor = (theirs.compression && config.compresses()).then(Compressor::new);
        let due = stream::poll_fn(move |context| {
            shell.peek(|shell| {
                let outgoing = shell.poll_snapshot(opened, context.waker());
                let core = &shell.core;
                outgoing.map(|it| Some((it?, *core.pace(opened.link), core.members().clone())))
            })
        });
        let messages = due.flat_map(move |(outgoing, pace, members)| {
            let encoder = Encoder {
                members: &members,
                detail: Detail::Body,
            };
            let pieces = outgoing.pieces.into_iter().map(|piece| pb::Piece {
                colour: piece.colour,
                offset: piece.offset as u64,
                body: piece.bytes,
                expanded_bytes: 0,
            });
            let last = Kind::Snapshot(encoder.snapshot(&outgoing.snapshot));
            stream::iter(
                pieces
                    .map(Kind::Piece)
                    .chain([last])
                    .map(move |kind| (kind, pace)),
            )
        });
        messages.map(move |(mut kind, pace)| {
            if let Some((compressor, (body, expanded_bytes))) =
                compressor.as_mut().zip(body_of(&mut kind))
            {
                *expanded_bytes = compressor.compress(body, &pace);
            }
            LinkMessage { kind: Some(kind) }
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
        let mut delayed: VecDeque<(Instant, Snapshot)> = VecDeque::new();
        loop {
            let due = delayed.front().map(|(due, _)| *due);
            let snapshot = tokio::select! {
                biased;
                () = async { sleep_until(due.unwrap_or_else(Instant::now)).await }, if due.is_some() => {
                    delayed.pop_front().map(|(_, snapshot)| snapshot)
                }
                message = inbound.message(), if delayed.len() < MAX_DELAYED => {
                    let Some(snapshot) = self.read(opened, unwrap_message(message)?)? else {
                        continue;
                    };
                    let delay = self.shell.peek(|shell| shell.note_arrival(opened, &snapshot.signs));
                    if delay.is_zero() && delayed.is_empty() {
                        Some(snapshot)
                    } else {
                        delayed.push_back((Instant::now() + delay, snapshot));
                        None
                    }
                }
            };
            if let Some(snapshot) = snapshot {
                self.shell
                    .change(|shell| shell.core.observe(opened, snapshot));
            }
        }
    }

    /// `None` for a piece, which the core takes at once.
    fn read(&self, opened: Opened, mut kind: Kind) -> Result<Option<Snapshot>, String> {
        if let Some((body, expanded_bytes)) = body_of(&mut kind) {
            expand(body, *expanded_bytes)?;
        }
        match kind {
            Kind::Hello(_) => Err("it sent a second greeting".to_owned()),
            Kind::Snapshot(snapshot) => self.shell.peek(|shell| {
                shell.core.hear_of(names_in(&snapshot));
                let decoded = Decoder::lenient(shell.core.members()).snapshot(snapshot);
                (decoded.map(Some)).map_err(|why| format!("a snapshot is malformed: {why}"))
            }),
            Kind::Piece(piece) => {
                let piece = Piece {
                    colour: piece.colour,
                    offset: piece.offset as usize,
                    bytes: piece.body,
                };
                (self.shell).peek(|shell| shell.core.observe_piece(opened, piece));
                Ok(None)
            }
        }
    }
}

/// What a message has of a frame's body, and the field that says if that is compressed.
fn body_of(kind: &mut Kind) -> Option<(&mut Bytes, &mut u32)> {
    match kind {
        Kind::Hello(_) => None,
        Kind::Piece(piece) => Some((&mut piece.body, &mut piece.expanded_bytes)),
        Kind::Snapshot(snapshot) => {
            let frame = snapshot.view.as_mut()?.out_frame.as_mut()?;
            Some((&mut frame.body, &mut snapshot.expanded_bytes))
        }
    }
}

fn frames(messages: impl Stream<Item = LinkMessage>) -> impl Stream<Item = Frame<Bytes>> {
    messages.flat_map(|message| stream::iter(framing::encode(message).map(Frame::data)))
}

fn unwrap_message(message: Result<Option<LinkMessage>, Status>) -> Result<Kind, String> {
    match message {
        Ok(Some(message)) => message
            .kind
            .ok_or_else(|| "it sent an empty message".to_owned()),
        Ok(None) => Err("it closed the connection".to_owned()),
        Err(status) => Err(describe(&status)),
    }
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
