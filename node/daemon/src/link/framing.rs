//! gRPC's message framing for the link stream. tonic's copies each message into a buffer on the
//! way in and again on the way out, which was half of a relay's work. Here a frame's body leaves
//! as the very bytes that the socket read.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http_body_util::BodyExt;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};
use snaptree_proto::codec::malformed;
use snaptree_proto::v1::{LinkMessage, link_message::Kind};
use tonic::body::Body;
use tonic::{Code, Status};

/// A flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;
/// Below this, a copy is cheaper than a further HTTP/2 frame.
const LARGE_BYTES: usize = 8 << 10;
/// The field numbers of `LinkMessage.snapshot.view.out_frame.body`.
const BODY_PATH: [u32; 4] = [2, 1, 3, 3];

/// The message with its prefix, in one piece or two. A large body comes last and alone, in a
/// second `snapshot` field, which protobuf merges with the first.
pub fn encode(mut message: LinkMessage) -> impl Iterator<Item = Bytes> {
    let body = take_large_body(&mut message);
    let mut head = Vec::with_capacity(PREFIX_BYTES + message.encoded_len() + 24);
    head.put_bytes(0, PREFIX_BYTES);
    message.encode_raw(&mut head);
    if let Some(body) = &body {
        for (depth, &number) in BODY_PATH.iter().enumerate() {
            let wrap = |inner: u64, _| 1 + encoded_len_varint(inner) as u64 + inner;
            encode_key(number, WireType::LengthDelimited, &mut head);
            encode_varint(
                (depth + 1..BODY_PATH.len()).fold(body.len() as u64, wrap),
                &mut head,
            );
        }
    }
    let length = head.len() - PREFIX_BYTES + body.as_ref().map_or(0, Bytes::len);
    head[1..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
    [head.into()].into_iter().chain(body)
}

fn take_large_body(message: &mut LinkMessage) -> Option<Bytes> {
    let Some(Kind::Snapshot(snapshot)) = &mut message.kind else {
        return None;
    };
    let body = &mut snapshot.view.as_mut()?.out_frame.as_mut()?.body;
    (body.len() >= LARGE_BYTES).then(|| std::mem::take(body))
}

/// The messages of a request or a response.
pub struct Inbound {
    body: Body,
    max_message_bytes: usize,
    /// The start of the next message.
    head: BytesMut,
    unread: Bytes,
}

impl Inbound {
    pub fn new(body: Body, max_message_bytes: usize) -> Self {
        Self {
            body,
            max_message_bytes,
            head: BytesMut::new(),
            unread: Bytes::new(),
        }
    }

    /// `None` at a clean end. Dropping the future loses nothing.
    pub async fn message(&mut self) -> Result<Option<LinkMessage>, Status> {
        loop {
            if let Some(message) = self.decode()? {
                return Ok(Some(message));
            }
            let Some(frame) = self.body.frame().await.transpose()? else {
                return Ok(None);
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

    fn decode(&mut self) -> Result<Option<LinkMessage>, Status> {
        self.move_to_head(PREFIX_BYTES.saturating_sub(self.head.len()));
        let Some(&[is_compressed, a, b, c, d]) = self.head.first_chunk() else {
            return Ok(None);
        };
        let (length, most) = (
            u32::from_be_bytes([a, b, c, d]) as usize,
            self.max_message_bytes,
        );
        if is_compressed != 0 {
            return Err(malformed("it is compressed"));
        }
        if length > most {
            return Err(Status::out_of_range(format!(
                "a message of {length} bytes is too large; the most is {most}"
            )));
        }
        let missing = PREFIX_BYTES + length - self.head.len();
        if self.unread.len() < missing || self.head.len() >= LARGE_BYTES {
            self.move_to_head(missing);
        }
        let missing = PREFIX_BYTES + length - self.head.len();
        if self.unread.len() < missing {
            return Ok(None);
        }
        let head = self.head.split().freeze().slice(PREFIX_BYTES..);
        LinkMessage::decode(head.chain(self.unread.split_to(missing)))
            .map(Some)
            .map_err(malformed)
    }

    fn move_to_head(&mut self, most: usize) {
        let count = most.min(self.unread.len());
        self.head.extend_from_slice(&self.unread[..count]);
        self.unread.advance(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::{FutureExt, stream};
    use snaptree_proto::v1::{Frame, Snapshot, View};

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

    fn read(pieces: Vec<Bytes>) -> Vec<LinkMessage> {
        let frames = pieces
            .into_iter()
            .map(|piece| Ok::<_, Status>(hyper::body::Frame::data(piece)));
        let mut inbound = Inbound::new(
            Body::new(http_body_util::StreamBody::new(stream::iter(frames))),
            1 << 20,
        );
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
    fn a_large_body_is_never_copied() {
        let body = Bytes::from(vec![7; 100_000]);
        let mut arrived = read(encode(message(&body)).collect());
        assert_eq!(
            take_large_body(&mut arrived[0]).unwrap().as_ptr(),
            body.as_ptr()
        );
    }
}
