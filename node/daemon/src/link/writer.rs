//! Turns a snapshot and the pieces before it into the bytes of a stream.

use super::compression::{Compressor, body_of};
use crate::wire::{Detail, Encoder};
use bytes::Bytes;
use snaptree_core::{Core, Outgoing, Pace};
use snaptree_proto::framing;
use snaptree_proto::routine::Routine;
use snaptree_proto::v1::{LinkMessage, Piece, link_message::Kind};
use snaptree_protocol::LinkId;
use std::collections::VecDeque;

pub struct Writer {
    compressor: Option<Compressor>,
    pace: Pace,
    /// Of one snapshot. Each is compressed only when the connection is ready for it.
    messages: VecDeque<Kind>,
    /// The message that is leaving, and its body if that follows alone.
    leaving: (Option<Bytes>, Option<Bytes>),
}

impl Writer {
    pub fn new(compresses: bool) -> Self {
        Self {
            compressor: compresses.then(Compressor::new),
            pace: Pace::default(),
            messages: VecDeque::new(),
            leaving: (None, None),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.messages.is_empty() && matches!(self.leaving, (None, None))
    }

    pub fn begin(&mut self, outgoing: &Outgoing, core: &Core, link: LinkId) {
        self.pace = *core.pace(link);
        let encoder = Encoder {
            members: core.members(),
            detail: Detail::Body,
        };
        match encoder.routine(&outgoing.snapshot) {
            // It is never the last of several pieces.
            Some(routine) => self.begin_routine(routine),
            None => self.queue(outgoing, &encoder),
        }
    }

    fn begin_routine(&mut self, mut routine: Routine) {
        if let Some((compressor, frame)) = self.compressor.as_mut().zip(routine.out_frame.as_mut())
        {
            routine.expanded_bytes = compressor.compress(&mut frame.body, &self.pace);
        }
        let (head, body) = routine.encode();
        self.leaving = (Some(head), body);
    }

    #[cold]
    fn queue(&mut self, outgoing: &Outgoing, encoder: &Encoder) {
        let pieces = outgoing.pieces.iter().map(|piece| {
            Kind::Piece(Piece {
                colour: piece.colour,
                offset: piece.offset as u64,
                body: piece.bytes.clone(),
                expanded_bytes: 0,
            })
        });
        let snapshot = Kind::Snapshot(encoder.snapshot(&outgoing.snapshot));
        self.messages = pieces.chain([snapshot]).collect();
    }

    /// `None` if it is idle.
    pub fn next(&mut self) -> Option<Bytes> {
        (self.leaving.0.take())
            .or_else(|| self.leaving.1.take())
            .or_else(|| self.next_queued())
    }

    #[cold]
    fn next_queued(&mut self) -> Option<Bytes> {
        let mut kind = self.messages.pop_front()?;
        let body = body_of(&mut kind);
        if let Some((compressor, (body, expanded_bytes))) = self.compressor.as_mut().zip(body) {
            *expanded_bytes = compressor.compress(body, &self.pace);
        }
        let mut parts = framing::encode(LinkMessage { kind: Some(kind) });
        let head = parts.next();
        self.leaving.1 = parts.next();
        head
    }
}
