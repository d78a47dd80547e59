//! Records that wait in line, one line per destination and class. The journal has their bytes.

use super::class::{Class, Origin, Stops};
use super::sums::Sums;
use crate::journal::{Key, RECORD_OVERHEAD_BYTES};
use crate::small_map::SmallMap;
use crate::{Time, batch::Batch};
use itertools::Itertools;
use snaptree_protocol::NodeId;
use snaptree_protocol::flaw::{self, Flaw};
use std::collections::VecDeque;

#[derive(Clone, Copy)]
pub struct Waiting {
    pub key: Key,
    pub size_bytes: usize,
    pub messages: usize,
    pub since: Time,
    pub class: Class,
    pub origin: Origin,
    /// When its last message does; `u64::MAX` for never.
    pub expires_at_ms: u64,
    pub wants_confirmation: bool,
}

impl Waiting {
    pub fn new(key: Key, body: &[u8], since: Time, origin: Origin) -> Self {
        let (mut messages, mut expires_at_ms, mut wants_confirmation) = (0, None, false);
        for batch in Batch::all(body) {
            messages += batch.count;
            expires_at_ms = expires_at_ms.max(Some(batch.expires_at_ms()));
            wants_confirmation |= !batch.terms().confirm_channel.is_empty();
        }
        Self {
            key,
            expires_at_ms: expires_at_ms.unwrap_or(u64::MAX),
            wants_confirmation,
            size_bytes: body.len(),
            messages,
            since,
            class: Class::of_body(body),
            origin,
        }
    }

    /// What it counts for against a limit.
    pub fn cost_bytes(&self) -> usize {
        self.size_bytes + RECORD_OVERHEAD_BYTES
    }

    /// The lowest goes first.
    pub fn rank(&self) -> (bool, u64) {
        let is_ordinary = !self.class.is_urgent || flaw::is_on(Flaw::UrgentWaits);
        (is_ordinary, self.key.id)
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
pub struct Lane {
    waiting: VecDeque<Waiting>,
    pub by_origin: Sums<Origin>,
    pub cost_bytes: usize,
}

/// No lane is empty.
#[derive(Clone, Default)]
pub struct Lanes {
    lanes: SmallMap<NodeId, SmallMap<Class, Lane>>,
    by_destination: Sums<NodeId>,
    cost_bytes: usize,
}

impl Lanes {
    pub fn push(&mut self, destination: NodeId, waiting: Waiting) {
        let lanes = (self.lanes).get_or_insert_with(destination, SmallMap::default);
        let (lane, cost_bytes) = (
            lanes.get_or_insert_with(waiting.class, Lane::default),
            waiting.cost_bytes(),
        );
        lane.waiting.push_back(waiting);
        lane.by_origin.add(waiting.origin, cost_bytes);
        lane.cost_bytes += cost_bytes;
        self.by_destination.add(destination, cost_bytes);
        self.cost_bytes += cost_bytes;
    }

    /// Quick for a lane's oldest.
    pub fn remove(&mut self, destination: NodeId, waiting: &Waiting) -> Option<()> {
        let lanes = self.lanes.get_mut(&destination)?;
        let (lane, cost_bytes) = (lanes.get_mut(&waiting.class)?, waiting.cost_bytes());
        let index = lane.waiting.iter().position(|it| it.key == waiting.key)?;
        lane.waiting.remove(index);
        lane.by_origin.subtract(waiting.origin, cost_bytes);
        lane.cost_bytes -= cost_bytes;
        self.by_destination.subtract(destination, cost_bytes);
        self.cost_bytes -= cost_bytes;
        if lane.waiting.is_empty() {
            lanes.remove(&waiting.class);
        }
        if lanes.is_empty() {
            self.lanes.remove(&destination);
        }
        Some(())
    }

    pub fn destinations(&self) -> impl Iterator<Item = NodeId> {
        self.lanes.keys().copied()
    }

    pub fn lanes(&self, destination: NodeId) -> impl Iterator<Item = (Class, &Lane)> {
        let lanes = self
            .lanes
            .get(&destination)
            .into_iter()
            .flat_map(SmallMap::iter);
        lanes.map(|(&class, lane)| (class, lane))
    }

    /// Each lane's oldest first.
    pub fn records(&self, destination: NodeId) -> impl Iterator<Item = Waiting> {
        (self.lanes(destination)).flat_map(|(_, lane)| lane.waiting.iter().copied())
    }

    pub fn lane(&self, destination: NodeId, class: Class) -> Option<&Lane> {
        self.lanes.get(&destination)?.get(&class)
    }

    fn open_lanes(
        &self,
        destination: NodeId,
        stops: &Stops,
    ) -> impl Iterator<Item = &VecDeque<Waiting>> {
        let lanes = self.lanes(destination);
        let open = lanes.filter(move |(class, _)| !class.is_stopped(destination, stops));
        open.map(|(_, lane)| &lane.waiting)
    }

    /// The record that goes next to `destination`.
    pub fn next(&self, destination: NodeId, stops: &Stops) -> Option<Waiting> {
        let fronts = (self.open_lanes(destination, stops)).filter_map(VecDeque::front);
        fronts.min_by_key(|front| front.rank()).copied()
    }

    /// The records for `destinations` in the order in which they would join a frame, up to about
    /// `most_bytes` for each. Urgent ones come first, and destinations take turns by the byte.
    pub fn line_up(
        &self,
        destinations: impl Iterator<Item = NodeId>,
        stops: &Stops,
        most_bytes: usize,
    ) -> impl Iterator<Item = (NodeId, Waiting)> {
        let line_of = move |destination| {
            let lanes = self.open_lanes(destination, stops);
            let records = lanes.kmerge_by(|one, other| one.rank() < other.rank());
            run_of(records.copied(), most_bytes).scan(0, move |bytes_ahead, record| {
                let (is_ordinary, id) = record.rank();
                let turn = (is_ordinary, *bytes_ahead, id);
                *bytes_ahead += record.size_bytes;
                Some((turn, (destination, record)))
            })
        };
        let merged = (destinations.map(line_of)).kmerge_by(|one, other| one.0 < other.0);
        merged.map(|(_, entry)| entry)
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub fn cost_bytes(&self) -> usize {
        self.cost_bytes
    }

    pub fn cost_bytes_for(&self, destination: NodeId) -> usize {
        self.by_destination.get(destination)
    }

    /// Each lane's oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Waiting)> {
        self.lanes.iter().flat_map(|(&destination, lanes)| {
            let records = lanes.iter().flat_map(|(_, lane)| &lane.waiting);
            records.map(move |&waiting| (destination, waiting))
        })
    }
}
