//! gRPC's message framing, for the streams that carry the traffic. tonic's copies each message into
//! a buffer on the way in and again on the way out, which was half of a relay's work, and keeps that
//! buffer while a stream is idle. Here a frame's body leaves as the very bytes that the socket read.

use crate::codec::malformed;
use crate::fields::{field_bytes, put_head};
use crate::v1::{LinkMessage, link_message::Kind};
use http_body_util::BodyExt;
use prost::Message;
use prost::bytes::{Buf, BufMut, Bytes, BytesMut, buf::Chain};
use tonic::body::Body;
use tonic::codegen::http::HeaderMap;
use tonic::{Code, Status};

/// A flag for compression, and the message's length.
pub const PREFIX_BYTES: usize = 5;
/// Below this, a copy is cheaper than a further HTTP/2 frame.
const LARGE_BYTES: usize = 8 << 10;
/// The field numbers of `LinkMessage.snapshot.view.out_frame.body`.
const BODY_PATH: [u8; 4] = [2, 1, 3, 3];

/// The message with its prefix, in one piece or two. A large body comes last and alone, in a
/// second `snapshot` field, which protobuf merges with the first.
pub fn encode(mut message: LinkMessage) -> impl Iterator<Item = Bytes> {
    let body = take_large_body(&mut message);
    let body_bytes = body.as_ref().map_or(0, Bytes::len);
    let head = prefixed(body_bytes, |head| {
        head.reserve(message.encoded_len() + 24);
        message.encode_raw(head);
        for (depth, &number) in BODY_PATH.iter().enumerate().filter(|_| body.is_some()) {
            let inner = depth + 1..BODY_PATH.len();
            put_head(
                head,
                number,
                inner.fold(body_bytes, |it, _| field_bytes(it)),
            );
        }
    });
    [head].into_iter().chain(body)
}

/// Reads what [`Inbound::pieces`] gave.
pub fn decode<M: Message + Default>(pieces: Chain<Bytes, Bytes>) -> Result<M, Status> {
    match pieces.first_ref().is_empty() {
        // That is the quicker to read.
        true => M::decode(pieces.into_inner().1),
        false => M::decode(pieces),
    }
    .map_err(malformed)
}

/// An encoded message with its prefix. A large one stays in one piece, which neither end then copies.
pub fn in_pieces(message: Bytes) -> impl Iterator<Item = Bytes> {
    let (prefix, rest) = match travels_alone(&message) {
        true => (prefixed(message.len(), |_| {}), Some(message)),
        false => (prefixed(0, |it| it.extend_from_slice(&message)), None),
    };
    [prefix].into_iter().chain(rest)
}

/// A message that `write` begins, and of which `rest_bytes` more will follow, with its prefix.
pub fn prefixed(rest_bytes: usize, write: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut message = Vec::with_capacity(512);
    message.put_bytes(0, PREFIX_BYTES);
    write(&mut message);
    let length = message.len() - PREFIX_BYTES + rest_bytes;
    message[1..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
    message.into()
}

/// What ends a response with `status`.
pub fn trailers(status: &Status) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    // Without its trailers the stream still ends.
    let _ = status.add_header(&mut trailers);
    trailers
}

pub(crate) fn travels_alone(bytes: &Bytes) -> bool {
    bytes.len() >= LARGE_BYTES
}

fn take_large_body(message: &mut LinkMessage) -> Option<Bytes> {
    let Some(Kind::Snapshot(snapshot)) = &mut message.kind else {
        return None;
    };
    let body = &mut snapshot.view.as_mut()?.out_frame.as_mut()?.body;
    travels_alone(body).then(|| std::mem::take(body))
}

/// The messages of a request or a response.
pub struct Inbound {
    body: Body,
    pub max_message_bytes: usize,
    /// If so, the reader must expand each message that `was_compressed`.
    pub may_be_compressed: bool,
    pub was_compressed: bool,
    /// The start of the next message.
    head: BytesMut,
    unread: Bytes,
}

impl Inbound {
    pub fn new(body: Body, max_message_bytes: usize) -> Self {
        Self {
            body,
            max_message_bytes,
            may_be_compressed: false,
            was_compressed: false,
            head: BytesMut::new(),
            unread: Bytes::new(),
        }
    }

    /// `None` at a clean end. Dropping the future loses nothing.
    pub async fn message<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        self.pieces().await?.map(decode).transpose()
    }

    /// The same, undecoded.
    pub async fn bytes(&mut self) -> Result<Option<Bytes>, Status> {
        let pieces = self.pieces().await?;
        Ok(pieces.map(|mut pieces| pieces.copy_to_bytes(pieces.remaining())))
    }

    /// The same, as it came.
    pub async fn pieces(&mut self) -> Result<Option<Chain<Bytes, Bytes>>, Status> {
        loop {
            if let Some(message) = self.split_off()? {
                return Ok(Some(message));
            }
            let Some(frame) = self.body.frame().await.transpose()? else {
                return match self.head.is_empty() {
                    true => Ok(None),
                    false => Err(malformed("the stream ends inside it")),
                };
            };
            match frame.into_data() {
                Ok(data) => self.unread = data,
                Err(trailers) => {
                    let status = trailers.trailers_ref().and_then(Status::from_header_map);
                    return status
                        .filter(|status| status.code() != Code::Ok)
                        .map_or(Ok(None), Err);
                }
            }
        }
    }

    fn split_off(&mut self) -> Result<Option<Chain<Bytes, Bytes>>, Status> {
        if self.unread.is_empty() && self.head.is_empty() {
            return Ok(None);
        }
        if let Some(message) = self.take_lone_message() {
            return Ok(Some(Bytes::new().chain(message)));
        }
        self.assemble()
    }

    /// Mostly a piece is one message, which then needs no buffer.
    fn take_lone_message(&mut self) -> Option<Bytes> {
        let (&[0, a, b, c, d], rest) = self.unread.split_first_chunk()? else {
            return None;
        };
        let is_whole =
            self.head.is_empty() && u32::from_be_bytes([a, b, c, d]) as usize == rest.len();
        (is_whole && rest.len() <= self.max_message_bytes).then(|| {
            self.was_compressed = false;
            self.unread.advance(PREFIX_BYTES);
            std::mem::take(&mut self.unread)
        })
    }

    #[inline(never)]
    fn assemble(&mut self) -> Result<Option<Chain<Bytes, Bytes>>, Status> {
        self.move_to_head(PREFIX_BYTES.saturating_sub(self.head.len()));
        let Some(&[is_compressed, a, b, c, d]) = self.head.first_chunk() else {
            return Ok(None);
        };
        let (length, most) = (
            u32::from_be_bytes([a, b, c, d]) as usize,
            self.max_message_bytes,
        );
        self.was_compressed = is_compressed != 0;
        if self.was_compressed && !self.may_be_compressed {
            return Err(malformed("it is compressed"));
        }
        if length > most {
            return Err(Status::out_of_range(format!(
                "a message of {length} bytes is too large; the most is {most}"
            )));
        }
        let missing = PREFIX_BYTES + length - self.head.len();
        if self.unread.len() < missing || self.head.len() >= LARGE_BYTES {
            // Only once some of it is here, so that a bare claim of a length costs nothing.
            self.head
                .reserve(if self.unread.is_empty() { 0 } else { missing });
            self.move_to_head(missing);
        }
        let missing = PREFIX_BYTES + length - self.head.len();
        if self.unread.len() < missing {
            return Ok(None);
        }
        let head = std::mem::take(&mut self.head).freeze();
        let tail = self.unread.split_to(missing);
        self.let_go();
        Ok(Some(head.slice(PREFIX_BYTES..).chain(tail)))
    }

    fn move_to_head(&mut self, most: usize) {
        let count = most.min(self.unread.len());
        self.head.extend_from_slice(&self.unread[..count]);
        self.unread.advance(count);
        self.let_go();
    }

    /// Even an empty rest would pin the buffer that it was read into.
    fn let_go(&mut self) {
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::{Frame, Snapshot, View};
    use futures_util::{FutureExt, stream};

    fn message(body: &Bytes) -> LinkMessage {
        let out_frame = Some(Frame {
            colour: 5,
            body: body.clone(),
            ..Frame::default()
        });
        let snapshot = Snapshot {
            view: Some(View {
                out_frame,
                ..View::default()
            }),
            probe: 1,
            ..Snapshot::default()
        };
        LinkMessage {
            kind: Some(Kind::Snapshot(snapshot)),
        }
    }

    fn inbound(pieces: Vec<Bytes>, max_message_bytes: usize) -> Inbound {
        let frames = pieces
            .into_iter()
            .map(|piece| Ok::<_, Status>(http_body::Frame::data(piece)));
        let body = Body::new(http_body_util::StreamBody::new(stream::iter(frames)));
        Inbound::new(body, max_message_bytes)
    }

    fn read(pieces: Vec<Bytes>) -> Vec<LinkMessage> {
        let mut inbound = inbound(pieces, 1 << 20);
        std::iter::from_fn(|| inbound.message().now_or_never().unwrap().unwrap()).collect()
    }

    #[test]
    fn messages_survive_however_the_stream_is_cut() {
        let sizes = [0, 1, LARGE_BYTES - 1, LARGE_BYTES, 16_375, 16_384, 70_000];
        let messages = sizes.map(|size| message(&(0..size).map(|n| n as u8).collect()));
        let stream: Vec<_> = messages
            .iter()
            .cloned()
            .flat_map(encode)
            .flatten()
            .collect();
        for piece_bytes in [1, 2, 5, 7, 4096, 16_384, stream.len()] {
            assert_eq!(
                read(
                    stream
                        .chunks(piece_bytes)
                        .map(Bytes::copy_from_slice)
                        .collect()
                ),
                messages
            );
        }
    }

    #[test]
    fn a_message_in_one_piece_is_checked_like_any_other() {
        let first = |piece: &'static [u8]| {
            let read = inbound(vec![piece.into()], 2).bytes().now_or_never();
            read.unwrap().map_err(|it| it.message().to_owned())
        };
        assert_eq!(first(b"\0\0\0\0\x02ab"), Ok(Some("ab".into())));
        let refusal = |piece| first(piece).unwrap_err();
        assert!(refusal(b"\0\0\0\0\x03abc").contains("too large"));
        assert!(refusal(b"\x01\0\0\0\x02ab").contains("compressed"));
    }

    #[test]
    fn a_messages_end_is_not_taken_for_a_message() {
        let pieces = [&b"\0\0\0\0\x06"[..], b"\0\0\0\0\x01a"].map(Bytes::from);
        let read = inbound(pieces.to_vec(), 6).bytes().now_or_never();
        assert_eq!(read.unwrap().unwrap().unwrap(), pieces[1]);
    }

    #[test]
    fn a_large_body_is_never_copied() {
        let body = Bytes::from(vec![7; 100_000]);
        let mut arrived = read(encode(message(&body)).collect());
        assert_eq!(
            take_large_body(&mut arrived[0]).unwrap().as_ptr(),
            body.as_ptr()
        );
    }
}
