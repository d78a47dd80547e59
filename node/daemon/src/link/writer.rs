//! Turns a snapshot and the pieces before it into the bytes of a stream.

use super::compression::{Compressor, body_of};
use crate::wire::{Detail, Encoder};
use bytes::Bytes;
use snaptree_core::{Core, Outgoing, Pace};
use snaptree_proto::framing;
use snaptree_proto::v1::{LinkMessage, Piece, link_message::Kind};
use snaptree_protocol::LinkId;
use std::collections::VecDeque;

pub struct Writer {
    compressor: Option<Compressor>,
    pace: Pace,
    /// Of one snapshot. Each is compressed only when the connection is ready for it.
    messages: VecDeque<Kind>,
    /// The rest of the message that is leaving.
    rest: Option<Bytes>,
}

impl Writer {
    pub fn new(compresses: bool) -> Self {
        Self {
            compressor: compresses.then(Compressor::new),
            pace: Pace::default(),
            messages: VecDeque::with_capacity(1),
            rest: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.messages.is_empty() && self.rest.is_none()
    }

    pub fn begin(&mut self, outgoing: Outgoing, core: &Core, link: LinkId) {
        self.pace = *core.pace(link);
        self.messages.shrink_to(1);
        for piece in outgoing.pieces {
            self.messages.push_back(Kind::Piece(Piece {
                colour: piece.colour,
                offset: piece.offset as u64,
                body: piece.bytes,
                expanded_bytes: 0,
            }));
        }
        let encoder = Encoder {
            members: core.members(),
            detail: Detail::Body,
        };
        let snapshot = encoder.snapshot(&outgoing.snapshot);
        self.messages.push_back(Kind::Snapshot(snapshot));
    }

    /// `None` if it is idle.
    pub fn next(&mut self) -> Option<Bytes> {
        if let Some(rest) = self.rest.take() {
            return Some(rest);
        }
        let body = body_of(self.messages.front_mut()?);
        if let Some((compressor, (body, expanded_bytes))) = self.compressor.as_mut().zip(body) {
            *expanded_bytes = compressor.compress(body, &self.pace);
        }
        let kind = self.messages.pop_front();
        let mut parts = framing::encode(LinkMessage { kind });
        let head = parts.next();
        self.rest = parts.next();
        head
    }
}
