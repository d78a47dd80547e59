//! A body that would take long to cross goes in pieces, which outlast their connection. A snapshot
//! follows with the rest, and only that changes a view.

use super::{Opened, Snapshot};
use crate::Core;
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Colour, Frame, LinkId};

const LEAST_PIECE_BYTES: usize = 256;
const MAX_PIECES: usize = 1024;

#[derive(Clone, Debug)]
pub struct Piece {
    pub colour: Colour,
    pub offset: usize,
    pub bytes: Bytes,
}

/// The start of a body, as far as it has come. A fault may set it, but cannot give it the colour
/// of a later frame.
#[derive(Clone, Debug, Default)]
pub struct Partial {
    pub colour: Colour,
    pub bytes: Vec<u8>,
}

/// What a greeting says that its sender has of the other end's frame.
#[derive(Clone, Copy, Debug)]
pub struct Kept {
    pub colour: Colour,
    pub bytes: usize,
}

fn is_same(one: Colour, other: Colour) -> bool {
    one == other || flaw::is_on(Flaw::PiecesIgnoreColour)
}

impl Core {
    /// For the greeting.
    pub fn kept(&self, neighbour: &str) -> Option<Kept> {
        let link = self.members().link(neighbour)?;
        let partial = self.ports[link].partial.as_ref();
        let partial = partial.map(|it| (it.colour, it.bytes.len()));
        let viewed = self.viewed_frame(link).map(|it| (it.colour, it.body.len()));
        (partial.or(viewed)).map(|(colour, bytes)| Kept { colour, bytes })
    }

    fn viewed_frame(&self, link: LinkId) -> Option<&Frame> {
        self.node.state.links[link].view.as_ref()?.output.as_ref()
    }

    /// Takes from a snapshot's body what the neighbour has already, and what is to go before it.
    pub(super) fn cut_up(&mut self, link: LinkId, snapshot: &mut Snapshot) -> Vec<Piece> {
        let port = &mut self.ports[link];
        let usual_bytes = port.pace.frame_bytes(self.queues.limits.max_frame_bytes);
        let remote = port.connection.as_mut().map(|it| &mut it.remote);
        let frame = (snapshot.update.view.output.as_mut()).filter(|_| snapshot.update.has_body);
        let (Some(frame), Some(remote)) = (frame, remote.filter(|it| it.is_current)) else {
            return Vec::new();
        };
        let kept = remote
            .kept
            .take()
            .filter(|it| is_same(it.colour, frame.colour));
        let mut offset = (kept
            .map(|kept| kept.bytes)
            .filter(|&bytes| bytes <= frame.body.len()))
        .unwrap_or(0);
        let mut rest = frame.body.slice(offset..);
        let mut pieces = Vec::new();
        let piece_bytes = (usual_bytes / 4)
            .max(rest.len() / MAX_PIECES)
            .max(LEAST_PIECE_BYTES);
        let is_long = rest.len() / 2 > usual_bytes;
        while is_long && rest.len() > piece_bytes {
            pieces.push(Piece {
                colour: frame.colour,
                offset,
                bytes: rest.split_to(piece_bytes),
            });
            offset += piece_bytes;
        }
        (frame.body, snapshot.body_offset) = (rest, offset);
        pieces
    }

    pub fn observe_piece(&mut self, opened: Opened, piece: Piece) {
        let (most_bytes, port) = (
            self.node.identity().max_body_bytes,
            &mut self.ports[opened.link],
        );
        let Some((_, status)) = port.live(opened.id) else {
            return;
        };
        status.body_bytes_received += piece.bytes.len() as u64;
        let start = match piece.offset {
            0 => Some(Vec::new()),
            offset => self.take_start(opened.link, piece.colour, offset),
        };
        match start.filter(|start| start.len() + piece.bytes.len() <= most_bytes) {
            Some(mut bytes) => {
                bytes.extend_from_slice(&piece.bytes);
                let colour = piece.colour;
                self.ports[opened.link].partial = Some(Partial { colour, bytes });
            }
            None => self.close(
                opened,
                "a piece of a frame does not follow the one before it",
            ),
        }
    }

    /// Gives a snapshot's frame its whole body. `None` if the start of that is not here.
    pub(super) fn piece_together(&mut self, link: LinkId, snapshot: &mut Snapshot) -> Option<()> {
        let offset = snapshot.body_offset;
        if let Some(frame) = snapshot.update.view.output.as_mut().filter(|_| offset > 0) {
            let mut body = self.take_start(link, frame.colour, offset)?;
            body.extend_from_slice(&frame.body);
            frame.body = body.into();
        }
        self.ports[link].partial = None;
        Some(())
    }

    fn take_start(&mut self, link: LinkId, colour: Colour, length: usize) -> Option<Vec<u8>> {
        let fits = |own: Colour, own_length| is_same(own, colour) && own_length == length;
        let partial = self.ports[link].partial.take();
        let partial = partial.filter(|it| fits(it.colour, it.bytes.len()));
        let viewed = || {
            self.viewed_frame(link)
                .filter(|it| fits(it.colour, it.body.len()))
        };
        (partial.map(|it| it.bytes)).or_else(|| Some(viewed()?.body.to_vec()))
    }
}
