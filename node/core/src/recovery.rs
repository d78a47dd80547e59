//! Rebuilds a node from its store. Whatever is missing or makes no sense is one more fault.

use crate::batch::{self, Batch};
use crate::journal::buffers::StoredBody;
use crate::journal::{BuffersRecord, Key, MAX_ID, PROBE_KEY, Record, kind, split_labelled};
use crate::queues::{Origin, Reason, Waiting, records_of};
use crate::roster::StoredRoster;
use crate::{Core, Members, Settings, Time, Wiring, quoted};
use bytes::Bytes;
use snaptree_protocol::{Agenda, Frame, Input, Link, LinkId, NodeId, Queue};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A node before it starts. Without a store it is given no record.
pub struct Recovery {
    core: Core,
    buffer_records: Vec<BuffersRecord>,
    /// The records that buffers name, with their bytes once they have been seen.
    parts: BTreeMap<Key, Option<Bytes>>,
    /// Parked frames from the first on that mixes classes, as older nodes parked them. They are
    /// parked anew, so that each class has its own line.
    to_repark: Vec<(Key, NodeId, Bytes)>,
    highest_id: Option<u64>,
    roster: StoredRoster,
    undecodable: usize,
}

impl Recovery {
    pub fn new(settings: &Settings, members: Arc<Members>) -> Self {
        Self {
            core: Core::empty(settings, members),
            buffer_records: Vec::new(),
            parts: BTreeMap::new(),
            to_repark: Vec::new(),
            highest_id: None,
            roster: StoredRoster::default(),
            undecodable: 0,
        }
    }

    /// Before any record, so that the configured links come first.
    pub fn rewire(&mut self, wiring: &Wiring) {
        self.core.rewire(wiring);
    }

    /// Takes the records in key order, with `None` for one that the shell cannot decode.
    pub fn visit(&mut self, key: Key, record: Option<Record>) {
        self.roster.is_used |= key.kind != kind::ROSTER;
        let read = match record {
            Some(Record::Buffers(record)) => {
                let parts = record.in_parts.iter().chain(&record.out_parts);
                self.parts.extend(parts.map(|&part| (part, None)));
                self.adopt_buffers(*record)
            }
            Some(Record::Bytes(value)) if key.kind == kind::ROSTER => {
                self.roster.read(&mut self.core, key, &value)
            }
            Some(Record::Bytes(value)) => {
                (self.note_id(key.id)).and_then(|()| self.read(key, value))
            }
            None => None,
        };
        self.undecodable += usize::from(read.is_none());
    }

    fn mention(&mut self, name: &str) -> Option<NodeId> {
        let known = self.core.members().known(name);
        let id = known.or_else(|| self.core.members_mut().intern(name))?;
        self.roster.mentioned.insert(id);
        Some(id)
    }

    fn open_link(&mut self, neighbour: &str) -> Option<LinkId> {
        self.mention(neighbour)?;
        let known = self.core.members().link(neighbour);
        known.or_else(|| self.core.members_mut().open_link(neighbour))
    }

    /// Gives a record this process's ids, and a link even if the config no longer has it.
    fn adopt_buffers(&mut self, mut record: BuffersRecord) -> Option<()> {
        let theirs = record.members.clone();
        if let Some(link) = record.place {
            record.place = Some(self.open_link(theirs.neighbour(link))?);
        }
        let link = &mut record.link;
        link.renumber(&mut |id| self.mention(theirs.name(id)).unwrap_or(NodeId::STRANGER));
        for mark in link.in_mark.iter_mut().chain(&mut link.out_mark) {
            mark.link = (self.open_link(theirs.neighbour(mark.link))).unwrap_or(LinkId::MAX);
        }
        self.buffer_records.push(record);
        Some(())
    }

    /// Adds something that the store has to say to the node's problems.
    pub fn report(&mut self, problem: String) {
        self.core.start_up_problems.push(problem);
    }

    fn note_id(&mut self, id: u64) -> Option<()> {
        (id < MAX_ID / 8 * 7).then(|| {
            self.highest_id = self.highest_id.max(Some(id).filter(|&id| id > 0));
        })
    }

    fn read(&mut self, key: Key, value: Bytes) -> Option<()> {
        if let Some(part) = self.parts.get_mut(&key) {
            *part = Some(value.clone());
            for batch in Batch::all(&value).filter(Batch::is_intact) {
                self.mention(batch.header.destination);
            }
            return Some(());
        }
        let Core { queues, intake, .. } = &mut self.core;
        let own_name = queues.members.own_name();
        let is_own = Batch::first(&value).is_some_and(|it| it.header.source == own_name);
        let origin = match is_own && key.kind != kind::PARKED {
            true => Origin::Stream,
            false => Origin::Elsewhere,
        };
        let waiting = |body| Waiting::new(key, body, Time::ZERO, origin);
        match key.kind {
            kind::BODY => {
                let name = Batch::first(&value).map_or("", |batch| batch.header.destination);
                (queues.dead_letters).add(name, Reason::Orphaned, waiting(&value));
            }
            kind::OUTBOX => {
                let name = Batch::first(&value)?.header.destination;
                self.requeue(Queue::Outbox, name, waiting(&value));
            }
            kind::PARKED => {
                let (name, body) = split_labelled(&value)?;
                let is_mixed = || records_of(body, usize::MAX).count() > 1;
                match self.mention(name) {
                    Some(destination) if !self.to_repark.is_empty() || is_mixed() => {
                        (self.to_repark).push((key, destination, value.slice_ref(body)));
                    }
                    _ => self.requeue(Queue::Parking, name, waiting(body)),
                }
            }
            kind::DEAD_LETTER => {
                let (name, body) = split_labelled(&value)?;
                queues.add_evicted(name, key, body);
            }
            kind::IN_DOUBT => {
                let (name, body) = split_labelled(&value)?;
                (queues.dead_letters).add(name, Reason::InDoubt, waiting(body));
            }
            kind::INBOX => {
                let batch = Batch::first(&value)?;
                queues.inbox.add(&batch, waiting(batch.bytes));
            }
            kind::PROGRESS => {
                if queues.inbox.restore_progress(key.id, &value).is_none() {
                    queues.journal.delete(key);
                }
            }
            kind::KEYS => {
                (intake.staging.keys).restore(key, &value, |spent| queues.journal.delete(spent));
            }
            kind::ID_BOUND => self.note_id(u64::from_le_bytes(batch::take_array(&mut &*value)?))?,
            kind::REJECTED | kind::EXHAUSTED => {
                let reason = if key.kind == kind::REJECTED {
                    Reason::Rejected
                } else {
                    Reason::Exhausted
                };
                (queues.dead_letters).add(own_name, reason, waiting(&value));
            }
            kind::PRODUCER if key != PROBE_KEY => intake.staging.producers.restore(key, &value)?,
            kind::PROBE => {}
            _ => return None,
        }
        Some(())
    }

    fn requeue(&mut self, queue: Queue, name: &str, record: Waiting) {
        let (destination, queues) = (self.mention(name), &mut self.core.queues);
        match (destination, queue) {
            (Some(destination), Queue::Outbox) => queues.outbox.push(destination, record),
            (Some(destination), Queue::Parking) => queues.parking.push(destination, record),
            (None, _) => queues.dead_letters.add(name, Reason::NotAMember, record),
        }
    }

    /// Starts the node, at time zero. `random` is drawn anew for each start.
    pub fn finish(mut self, random: [u64; 2]) -> Core {
        std::mem::take(&mut self.roster).finish(&mut self.core);
        self.core.adopt_members();
        for record in std::mem::take(&mut self.buffer_records) {
            self.restore_buffers(record);
        }
        if let count @ 1.. = self.undecodable {
            self.report(format!(
                "{count} stored records stay in the store unused: they cannot be decoded"
            ));
        }
        let mut core = self.core;
        core.start_up_problems.dedup();
        // At random, so that ids do not repeat after a restart, whatever the store remembers.
        core.intake.staging.next_message_id = random[0] >> 3;
        let queues = &mut core.queues;
        // Nor may a receipt from an earlier life, or from the lost future of a restored backup,
        // acknowledge anything.
        queues.journal.count_ids_from(match self.highest_id {
            Some(highest) => highest + random[1] % (1 << 26),
            None => 1 + random[1] % (MAX_ID / 4),
        });
        queues.journal.cache.has_spilled = self.highest_id.is_some();
        let destinations = queues.outbox.destinations();
        for destination in Vec::from_iter(destinations.chain(queues.parking.destinations())) {
            queues.retire_mail(destination);
        }
        for (key, destination, body) in self.to_repark {
            queues.journal.delete(key);
            queues.add_parked(destination, &body, Origin::Elsewhere);
        }
        queues.escort_may_be_broken = queues.members.has_seen_removals();
        // This also gives the first commit something to write.
        queues.journal.delete(PROBE_KEY);
        (queues.dead_letters).give_room(queues.limits.dead_letter_bytes);
        let members = core.members().clone();
        for link in members.links() {
            core.ports[link].published = core.node.snapshot(link);
            // Striking a name off `members` is a removal by force.
            if members.listed(members.neighbour(link)).is_none() && !core.node.is_blank(link) {
                core.bury_link(link, false);
                core.queues.escort_may_be_broken = true;
            }
        }
        core.agenda = Agenda::new(&core.node);
        core.handle_timeout();
        core
    }

    fn restore_buffers(&mut self, record: BuffersRecord) {
        let mut link = record.link;
        let (in_frame, input) = self.refill(link.input.frame(), &record.in_parts).unzip();
        let (out_frame, output) = self.refill(link.output.as_ref(), &record.out_parts).unzip();
        let (state, stored) = (&mut self.core.node.state, &mut self.core.stored_buffers);
        let Some(id) = record.place else {
            (state.ext, stored.ext.input) = (in_frame, input);
            return;
        };
        if !matches!(link.input, Input::Husk(_)) {
            link.input = in_frame.into();
        }
        state.links[id] = Link {
            output: out_frame,
            view: None,
            up: false,
            ..link
        };
        (stored.links[id].input, stored.links[id].output) = (input, output);
    }

    /// Gives a frame its body back, or as much of it as is left: each part stands alone.
    fn refill(&mut self, frame: Option<&Frame>, keys: &[Key]) -> Option<(Frame, StoredBody)> {
        let frame = frame?;
        let found = (keys.iter()).filter_map(|key| Some((*key, self.parts.remove(key)??)));
        let (parts, bytes): (Vec<_>, Vec<_>) = found.unzip();
        if parts.len() < keys.len() {
            let destination = quoted(self.core.members().name(frame.destination));
            self.report(format!(
                "the store has lost all or part of a frame for {destination}"
            ));
        }
        let body = (!parts.is_empty()).then(|| batch::join(bytes))?;
        let frame = Frame {
            body: body.clone(),
            ..*frame
        };
        Some((frame, StoredBody { body, parts }))
    }
}
