//! Sends dead letters again.

use crate::batch::{Batch, Header};
use crate::journal::body_of;
use crate::queues::{Claim, Origin, Waiting};
use crate::{CallId, Core, Effect};
use snaptree_protocol::{NodeId, NodeSet};
use std::collections::VecDeque;

/// In messages, but for `unreadable`, which counts frames. All but the first stay where they were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Resent {
    pub messages: u64,
    pub without_room: u64,
    pub for_non_members: u64,
    pub unreadable: u64,
}

#[derive(Clone)]
pub struct Resend {
    call: CallId,
    /// The letters still to look at.
    ids: VecDeque<u64>,
    to: Option<NodeId>,
    /// Destinations for which a letter has found no room. Later ones must not pass it.
    full: NodeSet,
    report: Resent,
}

impl Core {
    /// Moves the dead letters, or those for `key`, to the outbox, for their own destination or for
    /// `to`. They keep their source, channel and ids. `Resent` follows, and then `Stored`.
    pub fn resend(&mut self, key: Option<&str>, to: Option<NodeId>) -> CallId {
        let call = self.new_call();
        let letters = self.queues.dead_letters.iter();
        let chosen = letters.filter(|letter| key.is_none_or(|key| key == letter.destination));
        self.resends.push_back(Resend {
            call,
            ids: chosen.map(|letter| letter.record.key.id).collect(),
            to,
            full: NodeSet::default(),
            report: Resent::default(),
        });
        call
    }

    pub(crate) fn next_to_resend(&self) -> Option<Waiting> {
        let &id = self.resends.front()?.ids.front()?;
        Some(self.queues.dead_letters.get(id)?.record)
    }

    /// Goes on as far as the letters are at hand.
    pub(crate) fn serve_resends(&mut self) {
        while let Some(mut resend) = self.resends.pop_front() {
            while let Some(&id) = resend.ids.front() {
                if self.resend_letter(id, &mut resend).is_none() {
                    return self.resends.push_front(resend);
                }
                resend.ids.pop_front();
            }
            let queues = &mut self.queues;
            queues.counters.messages_resent += resend.report.messages;
            (queues.dead_letters).give_room(queues.limits.dead_letter_bytes);
            (self.effects).push_back(Effect::Resent(resend.call, resend.report));
            self.tell_when_stored(resend.call);
        }
    }

    /// `None` while the letter is on disk only.
    fn resend_letter(&mut self, id: u64, resend: &mut Resend) -> Option<()> {
        let (members, queues) = (self.queues.members.clone(), &mut self.queues);
        let Some(letter) = queues.dead_letters.get(id) else {
            return Some(());
        };
        let (record, report) = (letter.record, &mut resend.report);
        let is_open = |id: &NodeId| members.is_member(*id) && !members.leaving().contains(*id);
        let destination = resend.to.or(members.known(&letter.destination));
        let Some(destination) = destination.filter(is_open) else {
            report.for_non_members += record.messages as u64;
            return Some(());
        };
        let claim = Claim {
            destination,
            class: record.class,
            origin: Origin::Stream,
        };
        if queues.room_bytes(claim) == 0 || resend.full.contains(destination) {
            resend.full.insert(destination);
            report.without_room += record.messages as u64;
            return Some(());
        }
        let bytes = queues.journal.get(record.key)?.clone();
        let intact = Batch::all(body_of(record.key, &bytes)).filter(Batch::is_intact);
        let readdressed = intact.map(|batch| {
            // The parts of a bundle have destinations of their own.
            let own = members.id(batch.header.destination);
            let destination = resend.to.or(own).unwrap_or(destination);
            let header = Header {
                destination: members.name(destination),
                ..batch.header
            };
            (
                destination,
                header.encode_with(&Vec::from_iter(batch.payloads()), &batch.details()),
            )
        });
        let batches = Vec::from_iter(readdressed);
        let most_bytes = members.identity().max_body_bytes;
        if batches.is_empty() || batches.iter().any(|(_, batch)| batch.len() > most_bytes) {
            report.unreadable += 1;
            return Some(());
        }
        queues.remove(record.key, None);
        for (destination, bytes) in batches {
            let key = (queues.journal).keep(queues.kind_for(destination), bytes.clone());
            if let Some(batch) = Batch::first(&bytes) {
                report.messages += batch.count as u64;
                queues.enqueue(destination, key, &batch, Origin::Stream);
            }
            self.agenda.wake_route(&self.node, destination);
        }
        Some(())
    }
}
