//! The queues as the rules see them.

use super::lanes::{Waiting, run_of};
use super::{Queues, Reason};
use crate::batch::{self, Batch};
use crate::journal::{Key, RECORD_OVERHEAD_BYTES, body_of, buffers::StoredBody, kind, labelled};
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Frame, HigherLayer, LinkId, NodeId, Queue};

impl HigherLayer for Queues {
    /// Nothing while the oldest is on disk only: passing it over would starve it.
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let fronts = self.lanes(queue).fronts();
        let fronts = fronts.filter(|&(destination, _)| wanted(destination));
        let (destination, front) = fronts.min_by_key(|(_, front)| front.key.id)?;
        self.journal.get(front.key).map(|_| destination)
    }

    fn take(&mut self, queue: Queue, destination: NodeId) -> Option<Bytes> {
        match queue {
            Queue::Outbox => self.take_from_outbox(destination),
            Queue::Parking => self.take_from_parking(destination),
        }
    }

    fn can_deliver(&self, frame: &Frame) -> bool {
        self.inbox_used_bytes() < self.limits.inbox_bytes || self.can_park(frame)
    }

    fn deliver(&mut self, frame: Frame) {
        let mut delivered_bytes = 0;
        for batch in Batch::all(&frame.body) {
            if batch.header.destination != self.members.own_name() || !batch.is_intact() {
                continue;
            }
            delivered_bytes += batch.bytes.len();
            // A slice pins the whole buffer that it was received in.
            let bytes = match self.inbox.is_soon_consumed(&batch) {
                true => frame.body.slice_ref(batch.bytes),
                false => Bytes::copy_from_slice(batch.bytes),
            };
            let key = self.journal.keep(kind::INBOX, bytes);
            self.enqueue(frame.destination, key, &batch);
        }
        if delivered_bytes < frame.body.len().max(1) {
            self.discard(frame);
        }
    }

    fn discard(&mut self, frame: Frame) {
        tracing::debug!(bytes = frame.body.len(), "discarded a ghost");
        self.counters.ghosts_discarded += 1;
    }

    fn evict(&mut self, frame: Frame) {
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
        self.parked_bytes() + frame.body.len() + RECORD_OVERHEAD_BYTES <= self.limits.parking_bytes
    }

    fn park(&mut self, frame: Frame) {
        self.add_parked(&frame, None);
    }

    fn park_from(&mut self, link: LinkId, frame: Frame) {
        let came_by = Some(link).filter(|_| !flaw::is_on(Flaw::ParkingHoldsEveryIn));
        self.add_parked(&frame, came_by);
    }

    fn has_parked_from(&self, link: LinkId, destination: NodeId) -> bool {
        self.parking.may_have_come_by(link, destination)
    }

    fn has_parked(&self, destination: NodeId) -> bool {
        self.parking.front(destination).is_some()
    }

    fn can_exchange(&self, destination: NodeId) -> bool {
        let front = self.parking.front(destination);
        front.is_none_or(|front| self.journal.get(front.key).is_some())
    }

    /// It does not ask for room, since the frame that leaves makes up for the one that stays.
    fn exchange(&mut self, frame: Frame) -> Frame {
        if flaw::is_on(Flaw::EscortPassesFullParking)
            && self.parking.cost_bytes() > self.limits.parking_bytes
        {
            return frame;
        }
        let Some(body) = self.take_from_parking(frame.destination) else {
            return frame;
        };
        let oldest = Frame { body, ..frame };
        self.park(frame);
        oldest
    }
}

impl Queues {
    pub fn add_evicted(&mut self, destination: &str, key: Key, body: &[u8]) {
        let reason = match body.len() > self.members.identity().max_body_bytes {
            true => Reason::Oversized,
            false => Reason::Evicted,
        };
        (self.dead_letters).add(destination, reason, Waiting::new(key, body, self.now));
    }

    fn add_parked(&mut self, frame: &Frame, came_by: Option<LinkId>) {
        let record = labelled(self.members.name(frame.destination), &frame.body);
        let key = self.journal.keep(kind::PARKED, record);
        let waiting = Waiting {
            came_by,
            ..Waiting::new(key, &frame.body, self.now)
        };
        self.parking.push(frame.destination, waiting);
    }

    /// As many batches as fill a frame, and are at hand.
    fn take_from_outbox(&mut self, destination: NodeId) -> Option<Bytes> {
        let run = run_of(self.outbox.lane(destination), self.limits.max_frame_bytes);
        let at_hand = run.map_while(|next| Some((next.key, self.journal.get(next.key)?.clone())));
        let (keys, parts): (Vec<_>, Vec<_>) = at_hand.unzip();
        for &key in &keys {
            self.outbox.remove(destination, key);
            self.journal.cache.remove(key.id);
        }
        let body = (!parts.is_empty()).then(|| batch::join(parts))?;
        if self.journal.has_store() {
            self.generated.push(StoredBody {
                body: body.clone(),
                parts: keys,
            });
        }
        Some(body)
    }

    fn take_from_parking(&mut self, destination: NodeId) -> Option<Bytes> {
        let key = self.parking.front(destination)?.key;
        let record = self.journal.get(key)?.clone();
        self.remove(key, Some(destination));
        Some(record.slice_ref(body_of(key, &record)))
    }
}
