//! Numbered messages, and the frames that faults and scenarios plant.

use crate::topology::Topology;
use bytes::Bytes;
use snaptree_core::batch::{Batch, Header};
use snaptree_protocol::{Frame, NodeId};

/// Numbers the messages of one run.
pub(crate) type MessageId = u32;

/// What every frame that a fault made carries.
pub(crate) const GHOST: MessageId = 0;
pub(crate) const MAX_MESSAGES: usize = 1 << 18;
pub(crate) const MIN_PAYLOAD_BYTES: usize = size_of::<MessageId>();
/// Stands in for the daemon's hard maximum, so that a fault can pass it cheaply.
pub(crate) const MAX_BODY_BYTES: usize = 2048;
pub(crate) const CONFIRMATION_START: &[u8] = b"{\"id\":\"";
pub(crate) const CHANNELS: [&str; 2] = ["", "other"];

pub(crate) fn payload(message: MessageId, size_bytes: usize) -> Vec<u8> {
    let mut payload = message.to_le_bytes().to_vec();
    payload.resize(size_bytes.max(MIN_PAYLOAD_BYTES), 0);
    payload
}

pub(crate) fn number_of(payload: &[u8]) -> MessageId {
    let number = (payload.first_chunk().copied()).map_or(GHOST, MessageId::from_le_bytes);
    // A confirmation has no number, and is judged apart.
    if payload.starts_with(CONFIRMATION_START) {
        GHOST
    } else {
        number
    }
}

/// One message of the least size, on the first channel.
pub(crate) fn body(tree: &Topology, message: MessageId, to: NodeId) -> Bytes {
    let header = Header {
        destination: tree.member_name(to.index()),
        source: tree.member_name(0),
        channel: CHANNELS[0],
        first_id: 1,
    };
    header.encode(&[&message.to_le_bytes()])
}

/// A ghost that no link can carry.
pub(crate) fn oversized_body() -> Bytes {
    Bytes::from_static(&[0; MAX_BODY_BYTES + 1])
}

pub(crate) fn in_body(body: &[u8]) -> impl Iterator<Item = MessageId> {
    Batch::all(body).flat_map(|batch| batch.payloads().map(number_of))
}

pub(crate) fn carried_by(frame: &Frame) -> Vec<MessageId> {
    in_body(&frame.body).collect()
}
