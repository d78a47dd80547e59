//! Message numbers as frame bodies. The rules never look into a body, so one message stands for a
//! whole batch.

use bytes::Bytes;
use snaptree_protocol::Frame;
use std::sync::LazyLock;

/// Numbers the messages of one run.
pub(crate) type MessageId = u32;

/// What every frame that a fault made carries.
pub(crate) const GHOST: MessageId = 0;
pub(crate) const MAX_MESSAGES: usize = 1 << 18;
pub(crate) const BODY_BYTES: usize = size_of::<MessageId>();

/// Bodies are slices of this, so that copying a frame counts no references.
static BODIES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    (0..MAX_MESSAGES as MessageId)
        .flat_map(MessageId::to_le_bytes)
        .collect()
});

pub(crate) fn body(message: MessageId) -> Bytes {
    Bytes::from_static(&BODIES[message as usize * BODY_BYTES..][..BODY_BYTES])
}

/// A ghost that no link can carry.
pub(crate) fn oversized_body() -> Bytes {
    Bytes::from_static(&[0; BODY_BYTES + 1])
}

pub(crate) fn carried_by(frame: &Frame) -> MessageId {
    frame.body[..]
        .try_into()
        .map_or(GHOST, MessageId::from_le_bytes)
}
