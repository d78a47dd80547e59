//! What a node is configured with. Any of it may differ after a restart.

use crate::batch::MAX_OVERHEAD_BYTES;
use std::time::Duration;

/// Since the process started.
pub type Time = Duration;

/// The largest body that any configuration can make. Every node carries a frame up to this size,
/// whatever its own limits are by now.
pub const MAX_BODY_BYTES: usize = (64 << 20) + MAX_OVERHEAD_BYTES;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub limits: Limits,
    pub has_store: bool,
    pub heartbeat_ms: u32,
}

/// They say what a node accepts and builds. What exists already is kept, and travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_payload: usize,
    pub max_frame_bytes: usize,
    /// Per destination.
    pub outbox_bytes: usize,
    pub inbox_bytes: usize,
    pub parking_bytes: usize,
    pub dead_letter_bytes: usize,
    pub cache_bytes: usize,
    pub idempotency_keys: usize,
}

impl Limits {
    /// The largest frame body that a node with these limits builds.
    pub fn max_body_bytes(&self) -> usize {
        self.max_frame_bytes
            .max(self.max_payload + MAX_OVERHEAD_BYTES)
    }
}
