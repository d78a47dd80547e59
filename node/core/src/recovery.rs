//! Rebuilds a node from its store. Whatever is missing or makes no sense is one more fault.

use crate::batch::{self, Batch};
use crate::journal::buffers::StoredBody;
use crate::journal::{BuffersRecord, Key, MAX_ID, PROBE_KEY, Place, Record, kind, split_labelled};
use crate::links::Port;
use crate::queues::{Origin, Reason, Waiting, records_of};
use crate::{Core, Members, Settings, Time, quoted};
use bytes::Bytes;
use snaptree_protocol::{Agenda, Frame, Input, Link, NodeId, Queue};
use std::collections::BTreeMap;
use std::sync::Arc;

const UNDECODABLE: &str = "they cannot be decoded";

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
    /// Records that stay in the store unused, counted by the reason.
    unused: BTreeMap<String, usize>,
}

impl Recovery {
    pub fn new(settings: &Settings, members: Arc<Members>) -> Self {
        Self {
            core: Core::empty(settings, members),
            buffer_records: Vec::new(),
            parts: BTreeMap::new(),
            to_repark: Vec::new(),
            highest_id: None,
            unused: BTreeMap::new(),
        }
    }

    /// Takes the records in key order, with `None` for one that the shell cannot decode.
    pub fn visit(&mut self, key: Key, record: Option<Record>) {
        let read = match record {
            Some(Record::Buffers(record)) => {
                let parts = record.in_parts.iter().chain(&record.out_parts);
                self.parts.extend(parts.map(|&part| (part, None)));
                self.buffer_records.push(*record);
                Some(())
            }
            Some(Record::Bytes(value)) => {
                (self.note_id(key.id)).and_then(|()| self.read(key, value))
            }
            None => None,
        };
        if read.is_none() {
            *self.unused.entry(UNDECODABLE.to_owned()).or_default() += 1;
        }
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
            *part = Some(value);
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
                match queues.members.id(name) {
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
            kind::INBOX => {
                let batch = Batch::first(&value)?;
                queues.inbox.add(batch.header.channel, waiting(batch.bytes));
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
            kind::PROBE => {}
            _ => return None,
        }
        Some(())
    }

    fn requeue(&mut self, queue: Queue, name: &str, record: Waiting) {
        let queues = &mut self.core.queues;
        match (queues.members.id(name), queue) {
            (Some(destination), Queue::Outbox) => queues.outbox.push(destination, record),
            (Some(destination), Queue::Parking) => queues.parking.push(destination, record),
            (None, _) => queues.dead_letters.add(name, Reason::NotAMember, record),
        }
    }

    /// Starts the node, at time zero. `random` is drawn anew for each start.
    pub fn finish(mut self, random: [u64; 2]) -> Core {
        for record in std::mem::take(&mut self.buffer_records) {
            self.restore_buffers(record);
        }
        let mut core = self.core;
        let unused = self.unused.into_iter();
        core.start_up_problems.extend(unused.map(|(reason, count)| {
            format!("{count} stored records stay in the store unused: {reason}")
        }));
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
        for (key, destination, body) in self.to_repark {
            queues.journal.delete(key);
            queues.add_parked(destination, &body, Origin::Elsewhere);
        }
        // This also gives the first commit something to write.
        queues.journal.delete(PROBE_KEY);
        (queues.dead_letters).give_room(queues.limits.dead_letter_bytes);
        let links = 0..core.node.degree();
        core.ports = Vec::from_iter(links.map(|link| Port::new(core.node.snapshot(link))));
        core.agenda = Agenda::new(&core.node);
        core.handle_timeout();
        core
    }

    fn restore_buffers(&mut self, record: BuffersRecord) {
        let mut link = record.link;
        if let Place::Gone(name) = &record.place {
            if link.input.frame().is_some() || link.output.is_some() {
                let name = quoted(name);
                let reason = format!("they hold frames of the link to {name}, which is gone");
                *self.unused.entry(reason).or_default() += 1;
            }
            return;
        }
        let (in_frame, input) = self.refill(link.input.frame(), &record.in_parts).unzip();
        let (out_frame, output) = self.refill(link.output.as_ref(), &record.out_parts).unzip();
        let (state, stored) = (&mut self.core.node.state, &mut self.core.stored_buffers);
        let Place::Link(id) = record.place else {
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
