//! Fills a frame from all that waits for its link: bodies for one destination end to end, and for
//! several as a bundle, which the neighbour unpacks.

use super::Queues;
use super::class::Class;
use super::lanes::Waiting;
use crate::batch::{self, Batch};
use crate::journal::{body_of, buffers::StoredBody};
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Frame, LinkId, NodeId, NodeSet, Queue, Source, Sources};

/// Small messages may ride with a first pick that has used up the frame's size.
const RIDERS_BYTES: usize = 4 << 10;

/// What the rules need to know of a link. Whoever changes it must wake them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Way {
    /// What a frame for it should hold, and what it may hold if batches do not add up to that.
    pub frame_bytes: usize,
    pub most_bytes: usize,
    /// A frame that waited for it in an IN would hold up others for too long.
    pub is_slow: bool,
    pub takes_bundles: bool,
}

struct Cargo {
    destination: NodeId,
    parts: Vec<Bytes>,
    size_bytes: usize,
    goal_bytes: usize,
    most_bytes: usize,
    may_bundle: bool,
    is_bundle: bool,
    /// Whether others may join the first part, once that has been looked into.
    is_joinable: Option<bool>,
    from_outbox: usize,
}

impl Queues {
    pub(super) fn fill_frame(&mut self, first: Frame, sources: &mut Sources) -> Frame {
        let (link, size_bytes) = (sources.link(), first.body.len());
        let (way, max_bytes) = (self.ways[link], self.limits.max_frame_bytes);
        let with_riders = |size: usize| size + RIDERS_BYTES.min(max_bytes / 8);
        let is_generated = sources.first() == Source::Queue(Queue::Outbox);
        let mut cargo = Cargo {
            destination: first.destination,
            parts: vec![first.body],
            size_bytes,
            goal_bytes: way.frame_bytes.max(with_riders(size_bytes)).min(max_bytes),
            most_bytes: match size_bytes < way.frame_bytes {
                true => way.most_bytes.min(way.frame_bytes + batch::USUAL_BYTES),
                false => 0,
            },
            may_bundle: way.takes_bundles,
            is_bundle: false,
            is_joinable: is_generated.then_some(true),
            from_outbox: is_generated.into(),
        };
        for queue in [Queue::Parking, Queue::Outbox] {
            self.load_queue(queue, &mut cargo, sources, |record| record.class.is_urgent);
        }
        // Urgent messages should not wait for a frame's worth of others. But if every frame were cut
        // short, a trickle of them would starve the rest.
        let has_urgent = || cargo.parts.iter().any(|it| Class::of_body(it).is_urgent);
        self.was_cut_short[link] = way.is_slow && !self.was_cut_short[link] && has_urgent();
        if self.was_cut_short[link] {
            cargo.goal_bytes = cargo.goal_bytes.min(with_riders(cargo.size_bytes));
            cargo.most_bytes = 0;
        }
        for source in sources.in_turn() {
            match source {
                Source::Queue(queue) => self.load_queue(queue, &mut cargo, sources, |_| true),
                Source::In(from) => self.load_input(from, &mut cargo, sources),
            }
        }
        self.seal(cargo, link)
    }

    fn load_input(&mut self, from: LinkId, cargo: &mut Cargo, sources: &mut Sources) {
        let joins = |frame: &Frame| {
            cargo.has_room(frame.destination, frame.body.len())
                && self.can_join(cargo, frame.destination, &frame.body)
        };
        if sources.frame(from, self).is_some_and(joins)
            && let Some(frame) = sources.take(from)
        {
            cargo.add(frame.destination, frame.body);
            self.emptied.push(from);
        }
    }

    fn load_queue(
        &mut self,
        queue: Queue,
        cargo: &mut Cargo,
        sources: &Sources,
        is_wanted: fn(&Waiting) -> bool,
    ) {
        let (lanes, room_bytes) = (self.lanes(queue), cargo.room_bytes());
        if lanes.is_empty() {
            return;
        }
        let (only, may_bundle) = (cargo.destination, cargo.may_bundle);
        let destinations = (lanes.destinations())
            .filter(|&it| room_bytes > 0 && (may_bundle || it == only) && sources.is_open(it));
        let line = lanes.line_up(destinations, &self.stops, room_bytes);
        // Once a record stays behind, so must the later ones for its destination.
        let (mut closed, mut chosen, mut passed_over) = (NodeSet::default(), Vec::new(), 0);
        for (destination, record) in line.take_while(|(_, record)| is_wanted(record)) {
            let fits =
                !closed.contains(destination) && cargo.has_room(destination, record.size_bytes);
            let body = fits.then(|| self.body_at_hand(&record)).flatten();
            let joins = |body: &Bytes| match queue {
                Queue::Outbox => self.accepts_company(cargo),
                Queue::Parking => self.can_join(cargo, destination, body),
            };
            match body.filter(joins) {
                Some(body) => {
                    cargo.add(destination, body.clone());
                    chosen.push((destination, record, body));
                }
                None => {
                    closed.insert(destination);
                    passed_over += 1;
                }
            }
            if cargo.room_bytes() == 0
                || passed_over > chosen.len().max(self.members.identity().member_count)
            {
                break;
            }
        }
        for (destination, record, body) in chosen {
            cargo.from_outbox += usize::from(queue == Queue::Outbox);
            self.dequeue(queue, destination, &record, &body);
        }
    }

    pub(super) fn body_at_hand(&self, record: &Waiting) -> Option<Bytes> {
        let bytes = self.journal.get(record.key)?;
        Some(bytes.slice_ref(body_of(record.key, bytes)))
    }

    /// A batch of the outbox stays in the store, where a buffer takes it over.
    pub(super) fn dequeue(
        &mut self,
        queue: Queue,
        destination: NodeId,
        record: &Waiting,
        body: &Bytes,
    ) {
        if queue == Queue::Parking {
            self.parking.remove(destination, record);
            return self.journal.remove(record.key);
        }
        self.outbox.remove(destination, record);
        self.journal.cache.remove(record.key.id);
        if self.journal.has_store() {
            let (body, parts) = (body.clone(), vec![record.key]);
            self.generated.push(StoredBody { body, parts });
        }
    }

    fn can_join(&self, cargo: &mut Cargo, destination: NodeId, body: &[u8]) -> bool {
        self.accepts_company(cargo) && self.is_sound(destination, body)
    }

    fn accepts_company(&self, cargo: &mut Cargo) -> bool {
        *(cargo.is_joinable)
            .get_or_insert_with(|| self.is_sound(cargo.destination, &cargo.parts[0]))
    }

    /// Garbage would hide the batches behind it, so it travels alone.
    fn is_sound(&self, destination: NodeId, body: &[u8]) -> bool {
        let name = self.members.name(destination);
        let is_sound = |batch: &Batch| batch.header.destination == name && batch.is_intact();
        batch::is_made_of(body, is_sound) || flaw::is_on(Flaw::GarbageIsJoined)
    }

    fn seal(&mut self, cargo: Cargo, link: LinkId) -> Frame {
        let count = cargo.parts.len();
        self.counters.frames_gathered += u64::from(count > 1);
        self.counters.bundles_built += u64::from(cargo.is_bundle);
        let body = batch::join(cargo.parts);
        // Then the records that the outbox had can stand for the body, which need not be written.
        if cargo.from_outbox == count
            && let Some(first) = self.generated.len().checked_sub(count)
        {
            let parts = self.generated.drain(first..).flat_map(|it| it.parts);
            let (body, parts) = (body.clone(), parts.collect());
            self.generated.push(StoredBody { body, parts });
        }
        Frame {
            destination: match cargo.is_bundle {
                true => self.members.identity().neighbours[link],
                false => cargo.destination,
            },
            colour: 0,
            body,
        }
    }
}

impl Cargo {
    fn room_bytes(&self) -> usize {
        match self.size_bytes < self.goal_bytes {
            true => self.goal_bytes.max(self.most_bytes) - self.size_bytes,
            false => 0,
        }
    }

    fn has_room(&self, destination: NodeId, size_bytes: usize) -> bool {
        size_bytes <= self.room_bytes() && (self.may_bundle || destination == self.destination)
    }

    fn add(&mut self, destination: NodeId, body: Bytes) {
        self.is_bundle |= destination != self.destination;
        self.size_bytes += body.len();
        self.parts.push(body);
    }
}
