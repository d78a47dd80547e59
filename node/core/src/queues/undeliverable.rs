//! Messages that a removal has left without a destination, or in doubt. None is dropped in silence.

use super::lanes::Waiting;
use super::{Origin, Queues, Reason};
use crate::batch::Batch;
use crate::journal::{Key, kind, labelled};
use itertools::Itertools;
use snaptree_protocol::{Frame, NodeId, Queue};

impl Queues {
    /// Whether the record `key` is for a node that is no member, or for an earlier one of its name.
    fn is_retired(&self, destination: NodeId, key: Key) -> bool {
        !self.members.is_member(destination)
            || (self.retired_below.get(&destination)).is_some_and(|&bound| key.id < bound)
    }

    /// Puts a record at the end of its line, or else among the dead letters.
    pub(super) fn line_up(&mut self, queue: Queue, destination: NodeId, record: Waiting) {
        match queue {
            _ if self.is_retired(destination, record.key) => {
                let name = self.members.name(destination);
                (self.dead_letters).add(name, Reason::NotAMember, record);
                (self.dead_letters).give_room_to(record.key.id, self.limits.dead_letter_bytes);
            }
            Queue::Outbox => self.outbox.push(destination, record),
            Queue::Parking => self.parking.push(destination, record),
        }
    }

    /// Moves to the dead letters whatever waits for `destination` in vain.
    pub fn retire_mail(&mut self, destination: NodeId) {
        for queue in [Queue::Outbox, Queue::Parking] {
            let records = self.lanes(queue).records(destination);
            let retired = records.filter(|it| self.is_retired(destination, it.key));
            for record in retired.sorted_by_key(|it| it.key.id) {
                match queue {
                    Queue::Outbox => self.outbox.remove(destination, &record),
                    Queue::Parking => self.parking.remove(destination, &record),
                };
                self.line_up(queue, destination, record);
            }
        }
    }

    /// For a frame out of an OUT that nobody has copied.
    pub fn take_back(&mut self, frame: Frame) {
        self.counters.frames_taken_back += 1;
        let destination = self.members.identity().id;
        let frame = Frame {
            destination,
            ..frame
        };
        self.unpack(frame, Origin::Elsewhere);
    }

    /// For a frame that a removed node may have passed on, or whose escort it held up. A bundle's
    /// parts become letters of their own.
    pub fn doubt(&mut self, frame: &Frame) {
        let intact = Batch::all(&frame.body).filter(Batch::is_intact);
        for (name, run) in &intact.chunk_by(|batch| batch.header.destination) {
            let body = Vec::from_iter(run.map(|batch| batch.bytes)).concat();
            let key = self.journal.keep(kind::IN_DOUBT, labelled(name, &body));
            let record = Waiting::new(key, &body, self.now, Origin::Elsewhere);
            tracing::warn!(
                destination = name,
                messages = record.messages,
                "left in doubt"
            );
            self.dead_letters.add(name, Reason::InDoubt, record);
            (self.dead_letters).give_room_to(key.id, self.limits.dead_letter_bytes);
        }
    }
}
