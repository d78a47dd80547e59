//! What crosses a link. A fault may set any field of it.

use super::{News, Notice, Piece};
use snaptree_protocol::NodeId;
use snaptree_protocol::link::Update;

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub update: Update,
    /// How much of the frame's body is left out, having come before.
    pub body_offset: usize,
    /// Nodes of the first release send none.
    pub notice: Option<Notice>,
    /// Nor this. With it, `update` has no advert.
    pub news: Option<News>,
    /// From a parent, when it changes and at each heartbeat: its ancestors, then itself.
    pub lineage: Option<Vec<NodeId>>,
    /// The sender cannot store a step, so nothing should wait for it.
    pub is_stalled: bool,
    pub signs: Signs,
}

/// To be sent in this order.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub pieces: Vec<Piece>,
    pub snapshot: Snapshot,
}

/// Signs of life.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signs {
    /// What the sender has read from this connection; it shows that it is listening.
    pub bytes_read: u64,
    /// Changed to ask for a snapshot at once, which repeats the number in `probe_answer`.
    pub probe: u64,
    pub probe_answer: u64,
    /// The sender's own, or 0 if it does not say.
    pub heartbeat_ms: u32,
}
