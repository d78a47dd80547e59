//! The queues as the rules see them.

use super::class::{Class, Origin, Stops};
use super::lanes::Waiting;
use super::{Queues, Reason};
use crate::batch::{self, Batch};
use crate::journal::{Key, RECORD_OVERHEAD_BYTES, kind, labelled};
use bytes::Bytes;
use itertools::Itertools;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Frame, HigherLayer, LinkId, NodeId, Queue, Sources};

impl HigherLayer for Queues {
    /// Nothing while the oldest is on disk only: passing it over would starve it.
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let lanes = Some(self.lanes(queue)).filter(|it| !it.is_empty())?;
        let fronts = (lanes.destinations().filter(|&it| wanted(it)))
            .filter_map(|destination| Some((destination, lanes.next(destination, &self.stops)?)));
        let (destination, front) = fronts.min_by_key(|(_, front)| front.rank())?;
        self.journal.get(front.key).map(|_| destination)
    }

    fn take(&mut self, queue: Queue, destination: NodeId) -> Option<Bytes> {
        let record = self.lanes(queue).next(destination, &self.stops)?;
        let body = self.body_at_hand(&record)?;
        self.dequeue(queue, destination, &record, &body);
        Some(body)
    }

    fn gather(&mut self, first: Frame, sources: &mut Sources) -> Frame {
        self.fill_frame(first, sources)
    }

    /// A bundle is never refused, or two neighbours with full parking would wait for each other.
    fn can_deliver(&self, frame: &Frame) -> bool {
        let fits = || frame.body.len() + RECORD_OVERHEAD_BYTES <= self.free_parking_bytes();
        let is_bundle = || batch::is_bundle(&frame.body, self.members.own_name());
        if flaw::is_on(Flaw::BundleCanBeRefused) && is_bundle() {
            return fits();
        }
        self.inbox_used_bytes() < self.limits.inbox_bytes || fits() || is_bundle()
    }

    fn deliver(&mut self, frame: Frame) {
        self.unpack(frame, Origin::Elsewhere);
    }

    fn deliver_from(&mut self, link: LinkId, frame: Frame) {
        self.unpack(frame, Origin::Link(link));
    }

    fn discard(&mut self, frame: Frame) {
        tracing::debug!(bytes = frame.body.len(), "discarded a ghost");
        self.counters.ghosts_discarded += 1;
    }

    fn evict(&mut self, frame: Frame) {
        let is_sound = || batch::is_made_of(&frame.body, |it| it.is_intact());
        if self.escort_may_be_broken && is_sound() && !flaw::is_on(Flaw::EvictionIsNeverInDoubt) {
            return self.doubt(&frame);
        }
        let members = self.members.clone();
        let (destination, bytes) = (members.name(frame.destination), frame.body.len());
        tracing::info!(destination, bytes, "a frame went to the dead letters");
        let key = (self.journal).keep(kind::DEAD_LETTER, labelled(destination, &frame.body));
        self.add_evicted(destination, key, &frame.body);
        while let Some(dropped) = self.dead_letters.drop_excess(self.limits.dead_letter_bytes) {
            self.journal.remove(dropped);
            self.counters.dead_letters_dropped += 1;
        }
    }

    fn can_park(&self, frame: &Frame) -> bool {
        if !self.members.is_member(frame.destination) {
            // It becomes a dead letter, with or without room: left in its IN, it could block the
            // very link by which the letters would be sent on. Its sender hears of the removal
            // before it sees the frame copied, so few follow.
            return true;
        }
        let free_bytes = self.free_parking_bytes();
        frame.body.len() < free_bytes && self.parking_cost_bytes(&frame.body) <= free_bytes
    }

    fn is_stopped(&self, frame: &Frame) -> bool {
        self.has_class(frame, Class::is_stopped)
    }

    fn adds_to_backlog(&self, frame: &Frame) -> bool {
        self.has_class(frame, Class::is_pushed_back) && !flaw::is_on(Flaw::ForwardIgnoresPushBack)
    }

    fn has_stopped(&self, destination: NodeId) -> bool {
        (self.parking.lanes(destination)).any(|(it, _)| it.is_stopped(destination, &self.stops))
    }

    fn is_too_slow(&self, frame: &Frame, link: LinkId, must_wait: bool) -> bool {
        let way = self.ways[link];
        (must_wait && way.is_slow && !flaw::is_on(Flaw::NoSteppingAside))
            || (frame.body.len() / 2 > way.frame_bytes && self.records_of(&frame.body).count() > 1)
    }

    fn park(&mut self, frame: Frame) {
        self.add_parked(frame.destination, &frame.body, Origin::Elsewhere);
    }

    fn park_from(&mut self, link: LinkId, frame: Frame) {
        let origin = match flaw::is_on(Flaw::ParkingHoldsEveryIn) {
            true => Origin::Elsewhere,
            false => Origin::Link(link),
        };
        self.add_parked(frame.destination, &frame.body, origin);
    }

    fn has_parked_from(&self, link: LinkId, destination: NodeId) -> bool {
        (self.parking.lanes(destination)).any(|(_, lane)| lane.may_have_come_by(link))
    }

    fn has_parked(&self, destination: NodeId) -> bool {
        self.parking.cost_bytes_for(destination) > 0
    }

    fn can_exchange(&self, destination: NodeId) -> bool {
        (self.next_to_exchange(destination)).is_none_or(|it| self.journal.get(it.key).is_some())
    }

    /// It does not ask for room, since an escort cannot wait for any.
    fn exchange(&mut self, frame: Frame) -> Frame {
        if flaw::is_on(Flaw::EscortPassesFullParking)
            && self.parking.cost_bytes() > self.limits.parking_bytes
        {
            return frame;
        }
        let record = self.next_to_exchange(frame.destination);
        let Some((record, body)) = record.and_then(|it| Some((it, self.body_at_hand(&it)?))) else {
            return frame;
        };
        self.dequeue(Queue::Parking, frame.destination, &record, &body);
        let oldest = Frame { body, ..frame };
        self.park(frame);
        oldest
    }
}

impl Queues {
    fn has_class(&self, frame: &Frame, is_held: fn(Class, NodeId, &Stops) -> bool) -> bool {
        let mut classes = Batch::all(&frame.body).map(|batch| Class::of(&batch.header));
        !self.stops.is_empty() && classes.any(|it| is_held(it, frame.destination, &self.stops))
    }

    pub fn add_evicted(&mut self, destination: &str, key: Key, body: &[u8]) {
        let reason = match body.len() > self.members.identity().max_body_bytes {
            true => Reason::Oversized,
            false => Reason::Evicted,
        };
        let record = Waiting::new(key, body, self.now, Origin::Elsewhere);
        self.dead_letters.add(destination, reason, record);
    }

    /// Each intact batch goes to the inbox or, if it is for another member, to parking.
    pub(super) fn unpack(&mut self, frame: Frame, origin: Origin) {
        let members = self.members.clone();
        self.counters.bundles_unpacked +=
            u64::from(batch::is_bundle(&frame.body, members.own_name()));
        let batches = Batch::all(&frame.body);
        let destination_of = |batch: &Batch| {
            let destination = members.listed(batch.header.destination);
            destination.filter(|_| batch.is_intact())
        };
        let (mut start, mut kept_bytes) = (0, 0);
        for (destination, run) in &batches.chunk_by(destination_of) {
            let mut end = start;
            for batch in run {
                end += batch.bytes.len();
                if destination == Some(frame.destination) {
                    self.receive(&frame, &batch);
                }
            }
            if let Some(other) = destination.filter(|&it| it != frame.destination) {
                self.add_parked(other, &frame.body[start..end], origin);
            }
            kept_bytes += destination.map_or(0, |_| end - start);
            start = end;
        }
        if kept_bytes < frame.body.len().max(1) {
            self.discard(frame);
        }
    }

    fn receive(&mut self, frame: &Frame, batch: &Batch) {
        // A slice pins the whole buffer that it was received in.
        let bytes = match self.inbox.is_soon_consumed(batch) {
            true => frame.body.slice_ref(batch.bytes),
            false => Bytes::copy_from_slice(batch.bytes),
        };
        let key = self.journal.keep(kind::INBOX, bytes);
        self.enqueue(frame.destination, key, batch, Origin::Elsewhere);
    }
}
