//! Message numbers as frame bodies. The rules never look into a body, so one message stands for a
//! whole batch.

use crate::message::{GHOST, MAX_MESSAGES, MessageId};
use bytes::Bytes;
use snaptree_protocol::Frame;
use std::sync::LazyLock;

const BODY_BYTES: usize = size_of::<MessageId>();

/// Bodies are slices of this, so that copying a frame counts no references.
static BODIES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    (0..MAX_MESSAGES as MessageId)
        .flat_map(MessageId::to_le_bytes)
        .collect()
});

pub(super) fn body(message: MessageId) -> Bytes {
    Bytes::from_static(&BODIES[message as usize * BODY_BYTES..][..BODY_BYTES])
}

pub(super) fn carried_by(frame: &Frame) -> MessageId {
    frame.body[..]
        .try_into()
        .map_or(GHOST, MessageId::from_le_bytes)
}
