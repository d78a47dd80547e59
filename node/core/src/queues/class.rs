//! Which messages wait together, and which may pass each other.

use crate::batch::{Batch, Header, URGENT_ID_BIT};
use snaptree_protocol::{LinkId, NodeId};
use std::collections::BTreeSet;

/// The messages of one class and destination never pass each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    pub is_urgent: bool,
    /// A hash of its name. Two channels with the same only wait for each other.
    pub channel: u32,
}

/// Who put a record in its queue. It is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// Any other node, by any link.
    Elsewhere,
    Link(LinkId),
    /// A sender at this node that waits for room.
    Stream,
    /// One that does not.
    Call,
}

/// Asks a neighbour to keep some of its messages for one destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stop {
    pub destination: NodeId,
    /// A channel that is full there. Without one, the neighbour's own backlog is too large.
    pub channel: Option<u32>,
    pub includes_urgent: bool,
}

pub type Stops = BTreeSet<Stop>;

impl Class {
    pub fn new(channel: &[u8], is_urgent: bool) -> Self {
        let channel = crc32fast::hash(channel);
        Self { is_urgent, channel }
    }

    pub fn of(header: &Header) -> Self {
        Self::new(
            header.channel.as_bytes(),
            header.first_id & URGENT_ID_BIT != 0,
        )
    }

    /// That of its first batch.
    pub fn of_body(body: &[u8]) -> Self {
        Batch::first(body).map_or_else(Self::default, |batch| Self::of(&batch.header))
    }

    pub fn is_stopped(self, destination: NodeId, stops: &Stops) -> bool {
        self.is_full(destination, stops) || self.is_pushed_back(destination, stops)
    }

    /// Whether it is stopped by the next hop, for that one's backlog.
    pub fn is_pushed_back(self, destination: NodeId, stops: &Stops) -> bool {
        self.meets(destination, None, stops)
    }

    /// Whether it is stopped by the destination itself.
    pub fn is_full(self, destination: NodeId, stops: &Stops) -> bool {
        self.meets(destination, Some(self.channel), stops)
    }

    fn meets(self, destination: NodeId, channel: Option<u32>, stops: &Stops) -> bool {
        let has = |includes_urgent| {
            stops.contains(&Stop {
                destination,
                channel,
                includes_urgent,
            })
        };
        has(true) || (!self.is_urgent && has(false))
    }
}
