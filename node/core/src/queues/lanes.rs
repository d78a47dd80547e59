//! Records that wait in line, one line per destination. The journal has their bytes.

use crate::journal::{Key, RECORD_OVERHEAD_BYTES};
use crate::{Time, batch};
use snaptree_protocol::{LinkId, NodeId};
use std::collections::{BTreeMap, VecDeque};

#[derive(Clone, Copy)]
pub struct Waiting {
    pub key: Key,
    pub size_bytes: usize,
    pub messages: usize,
    pub since: Time,
    /// The link that a parked frame came by, if that is known. It is not stored.
    pub came_by: Option<LinkId>,
}

impl Waiting {
    pub fn new(key: Key, body: &[u8], since: Time) -> Self {
        Self {
            key,
            size_bytes: body.len(),
            messages: batch::message_count(body),
            since,
            came_by: None,
        }
    }

    /// What it counts for against a limit.
    pub fn cost_bytes(&self) -> usize {
        self.size_bytes + RECORD_OVERHEAD_BYTES
    }
}

/// The first of `records`, and as many more as fit with it in `most_bytes`.
pub fn run_of(
    records: impl Iterator<Item = Waiting>,
    most_bytes: usize,
) -> impl Iterator<Item = Waiting> {
    let mut total_bytes = None;
    records.take_while(move |record| {
        let before = total_bytes.replace(total_bytes.unwrap_or(0) + record.size_bytes);
        before.is_none_or(|before| before + record.size_bytes <= most_bytes)
    })
}

#[derive(Clone, Default)]
struct Lane {
    waiting: VecDeque<Waiting>,
    /// How many of them came by each link.
    counts: BTreeMap<Option<LinkId>, usize>,
    cost_bytes: usize,
}

/// No lane is empty.
#[derive(Clone, Default)]
pub struct Lanes {
    lanes: BTreeMap<NodeId, Lane>,
    cost_bytes: usize,
}

impl Lanes {
    pub fn push(&mut self, destination: NodeId, waiting: Waiting) {
        let lane = self.lanes.entry(destination).or_default();
        lane.cost_bytes += waiting.cost_bytes();
        self.cost_bytes += waiting.cost_bytes();
        *lane.counts.entry(waiting.came_by).or_default() += 1;
        lane.waiting.push_back(waiting);
    }

    /// Oldest first.
    pub fn lane(&self, destination: NodeId) -> impl Iterator<Item = Waiting> {
        let lane = self.lanes.get(&destination);
        lane.into_iter().flat_map(|lane| &lane.waiting).copied()
    }

    pub fn front(&self, destination: NodeId) -> Option<Waiting> {
        self.lanes.get(&destination)?.waiting.front().copied()
    }

    pub fn may_have_come_by(&self, link: LinkId, destination: NodeId) -> bool {
        self.lanes.get(&destination).is_some_and(|lane| {
            let has = |came_by| lane.counts.get(&came_by).is_some_and(|&count| count > 0);
            has(Some(link)) || has(None)
        })
    }

    /// Quick for the lane's oldest.
    pub fn remove(&mut self, destination: NodeId, key: Key) -> Option<Waiting> {
        let lane = self.lanes.get_mut(&destination)?;
        let index = lane.waiting.iter().position(|waiting| waiting.key == key)?;
        let waiting = lane.waiting.remove(index)?;
        lane.counts
            .entry(waiting.came_by)
            .and_modify(|count| *count -= 1);
        lane.cost_bytes -= waiting.cost_bytes();
        self.cost_bytes -= waiting.cost_bytes();
        if lane.waiting.is_empty() {
            self.lanes.remove(&destination);
        }
        Some(waiting)
    }

    /// Each destination with its oldest record.
    pub fn fronts(&self) -> impl Iterator<Item = (NodeId, Waiting)> {
        let lanes = self.lanes.iter();
        lanes.filter_map(|(&destination, lane)| Some((destination, *lane.waiting.front()?)))
    }

    pub fn cost_bytes(&self) -> usize {
        self.cost_bytes
    }

    pub fn cost_bytes_for(&self, destination: NodeId) -> usize {
        let lane = self.lanes.get(&destination);
        lane.map_or(0, |lane| lane.cost_bytes)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Waiting)> {
        self.lanes.iter().flat_map(|(&destination, lane)| {
            let records = lane.waiting.iter();
            records.map(move |&waiting| (destination, waiting))
        })
    }
}
