//! Records that wait in line, one line per destination. The journal has their bytes.

use crate::batch;
use crate::journal::RECORD_OVERHEAD_BYTES;
use crate::store::Key;
use snaptree_protocol::NodeId;
use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

#[derive(Clone, Copy)]
pub struct Waiting {
    pub key: Key,
    pub size_bytes: usize,
    pub messages: usize,
    pub since: Instant,
}

impl Waiting {
    /// What it counts for against a limit.
    pub fn cost_bytes(&self) -> usize {
        self.size_bytes + RECORD_OVERHEAD_BYTES
    }
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Waiting>,
    cost_bytes: usize,
}

/// No lane is empty.
#[derive(Default)]
pub struct Lanes {
    lanes: BTreeMap<NodeId, Lane>,
    cost_bytes: usize,
}

impl Lanes {
    pub fn push(&mut self, destination: NodeId, key: Key, body: &[u8]) {
        let messages = batch::message_count(body);
        let waiting = Waiting {
            key,
            size_bytes: body.len(),
            messages,
            since: Instant::now(),
        };
        let lane = self.lanes.entry(destination).or_default();
        lane.cost_bytes += waiting.cost_bytes();
        self.cost_bytes += waiting.cost_bytes();
        lane.waiting.push_back(waiting);
    }

    pub fn front(&self, destination: NodeId) -> Option<Waiting> {
        self.lanes.get(&destination)?.waiting.front().copied()
    }

    pub fn pop(&mut self, destination: NodeId) -> Option<Waiting> {
        let lane = self.lanes.get_mut(&destination)?;
        let waiting = lane.waiting.pop_front()?;
        lane.cost_bytes -= waiting.cost_bytes();
        self.cost_bytes -= waiting.cost_bytes();
        if lane.waiting.is_empty() {
            self.lanes.remove(&destination);
        }
        Some(waiting)
    }

    /// Of the `wanted` destinations, the one with the oldest record.
    pub fn oldest(&self, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let lanes = self
            .lanes
            .iter()
            .filter(|(destination, _)| wanted(**destination));
        let oldest =
            lanes.min_by_key(|(_, lane)| lane.waiting.front().map(|waiting| waiting.key.id));
        oldest.map(|(&destination, _)| destination)
    }

    pub fn cost_bytes(&self) -> usize {
        self.cost_bytes
    }

    pub fn cost_bytes_for(&self, destination: NodeId) -> usize {
        self.lanes
            .get(&destination)
            .map_or(0, |lane| lane.cost_bytes)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &VecDeque<Waiting>)> {
        self.lanes
            .iter()
            .map(|(&destination, lane)| (destination, &lane.waiting))
    }
}
