//! Frames that have stepped aside. Each is cut between its batches into records of one class, so
//! that some can go before others, and in frames of another size.

use super::Queues;
use super::class::{Class, Origin, Stops};
use super::lanes::{Lane, Waiting};
use crate::batch::{self, Batch};
use crate::journal::{RECORD_OVERHEAD_BYTES, kind, labelled};
use snaptree_protocol::{LinkId, NodeId, Queue};

/// A body's records. One that is not made of batches stays whole.
pub fn records_of(body: &[u8], most_bytes: usize) -> impl Iterator<Item = &[u8]> {
    let can_be_cut = batch::is_made_of(body, |_| true);
    let mut rest = Some(body);
    std::iter::from_fn(move || {
        let body = rest.take()?;
        let mut batches = Batch::all(body).filter(|_| can_be_cut);
        let Some(first) = batches.next() else {
            return Some(body);
        };
        let (class, mut size) = (Class::of(&first.header), first.bytes.len());
        for batch in batches {
            if size + batch.bytes.len() > most_bytes || Class::of(&batch.header) != class {
                rest = Some(&body[size..]);
                break;
            }
            size += batch.bytes.len();
        }
        Some(&body[..size])
    })
}

impl Lane {
    pub fn may_have_come_by(&self, link: LinkId) -> bool {
        self.by_origin.get(Origin::Link(link)) + self.by_origin.get(Origin::Elsewhere) > 0
    }
}

impl Queues {
    /// What the inbox holds beyond its limit is this node's own share of parking.
    pub fn parked_bytes(&self) -> usize {
        let overflow = (self.inbox_used_bytes()).saturating_sub(self.limits.inbox_bytes);
        self.parking.cost_bytes() + overflow
    }

    pub fn free_parking_bytes(&self) -> usize {
        (self.limits.parking_bytes).saturating_sub(self.parked_bytes())
    }

    pub(super) fn records_of<'a>(
        &self,
        body: &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        records_of(body, batch::USUAL_BYTES.min(self.limits.max_frame_bytes))
    }

    pub(super) fn parking_cost_bytes(&self, body: &[u8]) -> usize {
        body.len() + self.records_of(body).count() * RECORD_OVERHEAD_BYTES
    }

    pub fn add_parked(&mut self, destination: NodeId, body: &[u8], origin: Origin) {
        for part in self.records_of(body) {
            let record = labelled(self.members.name(destination), part);
            let key = self.journal.keep(kind::PARKED, record);
            let record = Waiting::new(key, part, self.now, origin);
            self.line_up(Queue::Parking, destination, record);
        }
    }

    /// What is full at its destination is stopped by that, and is no backlog.
    pub fn backlog_lanes(
        &self,
        destination: NodeId,
        is_urgent: bool,
    ) -> impl Iterator<Item = &Lane> {
        let lanes = self.parking.lanes(destination).filter(move |(class, _)| {
            class.is_urgent == is_urgent && !class.is_full(destination, &self.stops)
        });
        lanes.map(|(_, lane)| lane)
    }

    /// The record that an escort takes in exchange. It heeds no stop, since it cannot wait.
    pub(super) fn next_to_exchange(&self, destination: NodeId) -> Option<Waiting> {
        self.parking.next(destination, &Stops::new())
    }
}
