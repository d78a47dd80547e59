//! What follows when a message expires or is done with: its room is freed, it may become a dead
//! letter, and its source may be told. All of that is stored in one commit.

use crate::Core;
use crate::batch::{Batch, Details, Header};
use crate::journal::{RECORD_OVERHEAD_BYTES, kind};
use crate::queues::{Claim, Class, Confirmation, Ending, Origin, Reason, Waiting};
use snaptree_protocol::NodeId;
use snaptree_protocol::flaw::{self, Flaw};

impl Core {
    /// At each heartbeat. A parked message that wants a confirmation goes on, and its destination
    /// says that it has expired.
    pub(crate) fn expire_messages(&mut self) {
        let (clock_ms, queues) = (self.queues.clock_ms, &mut self.queues);
        (queues.inbox).expire_all(clock_ms, &mut queues.journal, &mut queues.counters);
        let records = queues.outbox.iter().chain(queues.parking.iter());
        let expired = Vec::from_iter(records.filter(|it| it.1.expires_at_ms <= clock_ms));
        self.expiring.clear();
        for (destination, record) in expired {
            if !record.wants_confirmation {
                self.drop_expired(destination, record);
            } else if record.key.kind == kind::OUTBOX {
                self.expiring.push_back((destination, record));
            }
        }
    }

    fn drop_expired(&mut self, destination: NodeId, record: Waiting) -> bool {
        let is_dropped = self.queues.remove(record.key, Some((destination, record)));
        self.queues.counters.messages_expired += u64::from(is_dropped) * record.messages as u64;
        is_dropped
    }

    /// The record whose bytes [`Self::serve_endings`] needs next.
    pub(crate) fn next_to_end(&self) -> Option<Waiting> {
        let expiring = self.expiring.front().map(|it| it.1);
        expiring.or(self.queues.inbox.first_doomed())
    }

    /// Goes on as far as there is room, and the records are at hand.
    pub(crate) fn serve_endings(&mut self) {
        self.confirm_expiries();
        self.move_doomed();
        let mut skipped = None;
        while let Some((confirmation, entry, ending)) =
            self.queues.inbox.next_owed(skipped.as_ref())
        {
            // At its own source it takes the place of its message, which may be what fills the inbox.
            let has_room = self.has_room_for(&confirmation);
            let is_due = has_room || confirmation.source == self.members().own_name();
            if !is_due && !flaw::is_on(Flaw::ConfirmationNeedsRoom) {
                skipped = Some(confirmation);
                continue;
            }
            self.queues.inbox.remove(entry, &mut self.queues.journal);
            self.commits.is_due = true;
            if is_due {
                self.confirm(&confirmation, ending);
            }
        }
    }

    fn confirm_expiries(&mut self) {
        while let Some(&(destination, record)) = self.expiring.front() {
            if (self.queues.outbox.records(destination)).any(|it| it.key == record.key) {
                let Some(bytes) = self.queues.journal.get(record.key) else {
                    return;
                };
                let confirmation = Batch::first(bytes).and_then(|batch| Confirmation::of(&batch));
                if let Some(confirmation) = confirmation.filter(|it| self.has_room_for(it))
                    && self.drop_expired(destination, record)
                {
                    self.confirm(&confirmation, Ending::Expired);
                }
            }
            self.expiring.pop_front();
        }
    }

    fn move_doomed(&mut self) {
        let queues = &mut self.queues;
        let limit_bytes = queues.limits.dead_letter_bytes;
        loop {
            let used_bytes = queues.dead_letters.cost_bytes() + RECORD_OVERHEAD_BYTES;
            let fits = |bytes| used_bytes + bytes <= limit_bytes;
            let Some((reason, bytes)) = queues.inbox.take_doomed(fits, &mut queues.journal) else {
                return;
            };
            let kind = if reason == Reason::Rejected {
                kind::REJECTED
            } else {
                kind::EXHAUSTED
            };
            let key = queues.journal.keep(kind, bytes.clone());
            let record = Waiting::new(key, &bytes, queues.now, Origin::Elsewhere);
            queues
                .dead_letters
                .add(queues.members.own_name(), reason, record);
            queues.dead_letters.give_room_to(key.id, limit_bytes);
            self.commits.is_due = true;
        }
    }

    /// `None` for a source that is leaving or gone, which takes no new message.
    fn claim_of(&self, confirmation: &Confirmation) -> Option<Claim> {
        let members = self.members();
        let stays = |id: &NodeId| self.queues.is_here(*id) || !members.leaving().contains(*id);
        Some(Claim {
            destination: members.id(&confirmation.source).filter(stays)?,
            class: Class::new(confirmation.channel.as_bytes(), false),
            origin: Origin::Elsewhere,
        })
    }

    /// A frame may well be faster than the news of its source.
    fn has_room_for(&self, confirmation: &Confirmation) -> bool {
        let members = self.members();
        match self.claim_of(confirmation) {
            Some(claim) => self.queues.has_room_to_confirm(claim),
            None => members.is_pinned() || members.listed(&confirmation.source).is_some(),
        }
    }

    fn confirm(&mut self, confirmation: &Confirmation, ending: Ending) {
        let Some(Claim {
            destination,
            origin,
            ..
        }) = self.claim_of(confirmation)
        else {
            return;
        };
        let (members, queues) = (self.queues.members.clone(), &mut self.queues);
        let header = Header {
            destination: &confirmation.source,
            source: members.own_name(),
            channel: &confirmation.channel,
            first_id: self.intake.staging.take_ids(1),
        };
        let outcome = match ending {
            Ending::Acknowledged => "acknowledged",
            Ending::Rejected => "rejected",
            Ending::Expired => "expired",
        };
        let payload = format!(r#"{{"id":"{}","outcome":"{outcome}"}}"#, confirmation.id);
        let details = Details {
            sent_at_ms: queues.clock_ms,
            ..Details::default()
        };
        let bytes = header.encode_with(&[payload.as_bytes()], &details);
        let key = queues
            .journal
            .keep(queues.kind_for(destination), bytes.clone());
        if let Some(batch) = Batch::first(&bytes) {
            queues.enqueue(destination, key, &batch, origin);
        }
        self.agenda.wake_route(&self.node, destination);
        self.commits.is_due = true;
    }
}
