//! The account of every message, from `Send` to `Ack`. It hears only what clients hear.

use crate::Breach;
use crate::message::{GHOST, MAX_MESSAGES, MessageId};
use hashbrown::{HashMap, HashSet};

/// A node, and one of its producers.
type Sender = (usize, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    /// Its client has yet to send it, or to send it again.
    Unsent,
    /// It awaits its answer.
    Sent,
    Accepted,
    /// Its client has had no to it, or no clear answer, and will not try again.
    GivenUp,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// `None` for a message that was planted in a buffer, and so has no place in any order.
    sender: Option<Sender>,
    pub destination: usize,
    pub channel: usize,
    pub is_urgent: bool,
    pub size_bytes: usize,
    /// Counted for each source, destination and channel, so that keys recur between them.
    pub key: u32,
    status: Status,
    /// Whether some attempt was left without a clear answer.
    is_in_doubt: bool,
    /// It is older than a fault, or has been sent again although it may have arrived. Nothing is
    /// promised of it.
    is_exposed: bool,
    is_written_off: bool,
    /// The message that its producer had accepted before it, for the same destination, channel and
    /// urgency.
    previous: Option<MessageId>,
    is_generated: bool,
    /// The spell of right routes in which it was generated, if it was in one.
    spell: Option<u64>,
    seen: Option<Seen>,
    acknowledged_at: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Seen {
    receipt: u64,
    /// Whether only flagged offers of it have been read.
    is_flagged: bool,
    clock: u64,
    spell: u64,
}

/// A message, as a consumer is offered it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    pub at: usize,
    pub channel: usize,
    pub receipt: u64,
    pub is_flagged: bool,
    pub stream_since: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    /// Message `n` is at `n - 1`.
    entries: Vec<Entry>,
    latest: HashMap<(Sender, usize, usize, bool), MessageId>,
    /// Urgent messages that are accepted and have not left their source.
    urgent: Vec<MessageId>,
    keys: HashMap<(usize, usize, usize), u32>,
    /// Each by its node and receipt.
    ghosts: HashSet<(usize, u64)>,
    clock: u64,
    /// Goes up whenever a table turns wrong.
    spell: u64,
    wrong_tables: usize,
    pub ignores_order: bool,
    /// A consumer may then read its offer after another has been given the message.
    pub has_timeouts: bool,
    /// An urgent message may have become a dead letter.
    pub ignores_urgency: bool,
    pub ghosts_allowed: u64,
    pub ghosts_dropped: u64,
    pub delivered: u64,
    /// Deliveries of a message whose place in the order was promised.
    pub ordered: u64,
}

impl Entry {
    fn is_promised(&self) -> bool {
        !self.is_exposed && !self.is_written_off
    }
}

impl Ledger {
    /// Numbers a new message, unless the run has had too many.
    pub fn issue(
        &mut self,
        sender: Sender,
        destination: usize,
        (channel, is_urgent): (usize, bool),
        size_bytes: usize,
    ) -> Option<MessageId> {
        let message = self.plant(destination)?;
        let key = self.keys.entry((sender.0, destination, channel));
        let key = *key.and_modify(|key| *key += 1).or_insert(0);
        let entry = self.entry_mut(message);
        *entry = Entry {
            sender: Some(sender),
            channel,
            is_urgent,
            size_bytes,
            key,
            status: Status::Unsent,
            // It passes no buffer, so no route can reorder it.
            spell: (sender.0 == destination).then_some(u64::MAX),
            ..*entry
        };
        Some(message)
    }

    /// Numbers a valid message that comes from no client.
    pub fn plant(&mut self, destination: usize) -> Option<MessageId> {
        (self.entries.len() + 1 < MAX_MESSAGES).then(|| {
            self.entries.push(Entry {
                sender: None,
                destination,
                channel: 0,
                is_urgent: false,
                size_bytes: 0,
                key: 0,
                status: Status::Accepted,
                is_in_doubt: false,
                is_exposed: false,
                is_written_off: false,
                previous: None,
                is_generated: false,
                spell: None,
                seen: None,
                acknowledged_at: None,
            });
            self.issued()
        })
    }

    /// The number of the latest message.
    pub fn issued(&self) -> MessageId {
        self.entries.len() as MessageId
    }

    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn entry(&self, message: MessageId) -> &Entry {
        &self.entries[message as usize - 1]
    }

    fn entry_mut(&mut self, message: MessageId) -> &mut Entry {
        &mut self.entries[message as usize - 1]
    }

    /// Accepted, and not delivered.
    pub fn is_owed(&self, message: MessageId) -> bool {
        self.entry(message).status == Status::Accepted && self.is_open(message)
    }

    /// Owed, or still with its client.
    pub fn is_open(&self, message: MessageId) -> bool {
        let entry = self.entry(message);
        entry.status != Status::GivenUp && entry.seen.is_none() && entry.is_promised()
    }

    pub fn is_exposed(&self, message: MessageId) -> bool {
        self.entry(message).is_exposed
    }

    pub fn expose(&mut self, message: MessageId) {
        self.entry_mut(message).is_exposed = true;
    }

    /// For a fault, whose ghosts are not counted either.
    pub fn expose_all(&mut self) {
        self.entries.iter_mut().for_each(|it| it.is_exposed = true);
        self.ghosts_allowed = u64::MAX;
    }

    /// It need not arrive any more, but still must not arrive twice.
    pub fn write_off(&mut self, message: MessageId) {
        self.entry_mut(message).is_written_off = true;
    }

    /// Whether it is past its outbox, or never will be.
    pub fn has_left(&self, message: MessageId) -> bool {
        self.entry(message).is_generated || !self.is_open(message)
    }

    pub fn has_sender(&self, message: MessageId) -> bool {
        self.entry(message).sender.is_some()
    }

    pub fn is_delivered(&self, message: MessageId) -> bool {
        self.entry(message).seen.is_some()
    }

    pub fn open(&self) -> impl Iterator<Item = MessageId> {
        (1..=self.issued()).filter(|&message| self.is_open(message))
    }

    pub fn ghosts_delivered(&self) -> u64 {
        self.ghosts.len() as u64
    }

    pub fn note_table(&mut self, was_wrong: bool, is_wrong: bool) {
        self.wrong_tables = self.wrong_tables + usize::from(is_wrong) - usize::from(was_wrong);
        self.spell += u64::from(is_wrong);
    }

    /// Whether it has yet to be seen in a buffer of its source.
    pub fn is_in_outbox(&self, message: MessageId) -> bool {
        message != GHOST
            && self.entry(message).sender.is_some()
            && !self.entry(message).is_generated
    }

    fn go_together(&self, one: MessageId, other: MessageId) -> bool {
        let way = |it: &Entry| (it.sender.map(|it| it.0), it.destination, it.channel);
        way(self.entry(one)) == way(self.entry(other))
    }

    /// An urgent message that still waits in the outbox which the ordinary `message` has left.
    pub fn urgent_behind(&self, message: MessageId) -> Option<MessageId> {
        let mut urgent = self.urgent.iter().copied();
        urgent.find(|&it| !self.entry(message).is_urgent && self.go_together(it, message))
    }

    pub fn has_overtaken(&self, message: MessageId) -> bool {
        let waits = |it| self.go_together(it, message) && self.is_owed(it) && self.is_in_outbox(it);
        self.entry(message).is_urgent && (1..message).rev().take(8).any(waits)
    }

    pub fn note_generated(&mut self, message: MessageId) {
        self.urgent.retain(|&it| it != message);
        let spell = (self.wrong_tables == 0).then_some(self.spell);
        let entry = self.entry_mut(message);
        (entry.is_generated, entry.spell) = (true, spell);
    }

    /// An operator sends it elsewhere, with no promise of order.
    pub fn redirect(&mut self, message: MessageId, destination: usize) {
        let entry = self.entry_mut(message);
        (entry.destination, entry.previous) = (destination, None);
        self.urgent.retain(|&it| it != message);
    }

    pub fn offer(&mut self, message: MessageId) -> &Entry {
        self.entry_mut(message).status = Status::Sent;
        self.entry(message)
    }

    /// Unless it `is_new`, an earlier attempt gave it its place in the order.
    pub fn accept(&mut self, message: MessageId, is_new: bool) -> Result<(), Breach> {
        let entry = self.entry(message);
        let flow = (entry.sender.filter(|_| is_new))
            .map(|it| (it, entry.destination, entry.channel, entry.is_urgent));
        if entry.is_urgent && !entry.is_generated && !self.ignores_urgency {
            self.urgent.push(message);
        }
        let previous = flow.and_then(|flow| self.latest.insert(flow, message));
        let entry = self.entry_mut(message);
        (entry.status, entry.previous) = (Status::Accepted, previous);
        self.check_order(message)
    }

    pub fn doubt(&mut self, message: MessageId, retries: bool) {
        self.entry_mut(message).is_in_doubt = true;
        self.take_back(message, retries);
    }

    pub fn refuse(&mut self, message: MessageId, retries: bool) -> Result<(), Breach> {
        self.take_back(message, retries);
        self.check_refusal(message)
    }

    fn take_back(&mut self, message: MessageId, retries: bool) {
        self.entry_mut(message).status = match retries {
            true => Status::Unsent,
            false => Status::GivenUp,
        };
    }

    pub fn acknowledge(&mut self, message: MessageId) {
        let now = self.tick();
        if message != GHOST {
            self.entry_mut(message).acknowledged_at.get_or_insert(now);
        }
    }

    pub fn sight(&mut self, message: MessageId, sighting: Sighting) -> Result<(), Breach> {
        if message == GHOST {
            self.ghosts.insert((sighting.at, sighting.receipt));
            return self.check_ghosts(0);
        }
        if self.is_exposed(message) {
            return Ok(());
        }
        let first = Seen {
            receipt: sighting.receipt,
            is_flagged: sighting.is_flagged,
            clock: self.tick(),
            spell: self.spell,
        };
        let has_timeouts = self.has_timeouts;
        let entry = self.entry_mut(message);
        if (entry.destination, entry.channel) != (sighting.at, sighting.channel) {
            return Err(Breach::Misdelivered);
        }
        if let Some(seen) = &mut entry.seen {
            // An offer may have been made before the acknowledgement came, and be read after it.
            let is_settled = (entry.acknowledged_at).is_some_and(|at| at < sighting.stream_since);
            let is_flagged = sighting.is_flagged || (has_timeouts && seen.is_flagged);
            seen.is_flagged &= sighting.is_flagged;
            let is_excused = is_flagged && seen.receipt == sighting.receipt && !is_settled;
            return is_excused.then_some(()).ok_or(Breach::Duplicated);
        }
        entry.seen = Some(first);
        self.delivered += 1;
        self.check_refusal(message)?;
        self.check_order(message)
    }

    /// With `dropped` of them known to be gone for good.
    pub fn check_ghosts(&self, dropped: u64) -> Result<(), Breach> {
        match self.ghosts_delivered() + dropped > self.ghosts_allowed {
            true => Err(Breach::EndlessGhosts),
            false => Ok(()),
        }
    }

    fn check_refusal(&self, message: MessageId) -> Result<(), Breach> {
        let entry = self.entry(message);
        let is_refused = matches!(entry.status, Status::Unsent | Status::GivenUp);
        match is_refused && !entry.is_in_doubt && entry.seen.is_some() {
            true => Err(Breach::RefusedYetDelivered),
            false => Ok(()),
        }
    }

    /// It applies once, at the later of the message's answer and its delivery.
    fn check_order(&mut self, message: MessageId) -> Result<(), Breach> {
        let entry = self.entry(message);
        let (Some(seen), Some(previous), false) = (entry.seen, entry.previous, self.ignores_order)
        else {
            return Ok(());
        };
        let earlier = self.entry(previous);
        if earlier.is_promised() && earlier.spell.is_some_and(|spell| spell >= seen.spell) {
            if earlier.seen.is_none_or(|it| it.clock > seen.clock) {
                return Err(Breach::Reordered);
            }
            self.ordered += 1;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEEN: Sighting = Sighting {
        at: 1,
        channel: 0,
        receipt: 7,
        is_flagged: false,
        stream_since: 0,
    };
    const AGAIN: Sighting = Sighting {
        is_flagged: true,
        ..SEEN
    };

    /// Two that are accepted, and a third that is refused.
    fn with_messages() -> Ledger {
        let mut ledger = Ledger::default();
        for _ in 0..2 {
            let message = ledger.issue((0, 0), 1, (0, false), 4).unwrap();
            ledger.accept(message, true).unwrap();
            ledger.note_generated(message);
        }
        let refused = ledger.issue((0, 0), 1, (0, false), 4).unwrap();
        ledger.refuse(refused, false).unwrap();
        ledger
    }

    #[test]
    fn each_wrong_is_named() {
        let other_receipt = Sighting {
            receipt: 8,
            ..AGAIN
        };
        let cases = [
            (vec![(1, Sighting { at: 0, ..SEEN })], Breach::Misdelivered),
            (vec![(1, SEEN), (1, SEEN)], Breach::Duplicated),
            (vec![(1, SEEN), (1, other_receipt)], Breach::Duplicated),
            (vec![(2, SEEN)], Breach::Reordered),
            (vec![(3, SEEN)], Breach::RefusedYetDelivered),
            (vec![(GHOST, SEEN)], Breach::EndlessGhosts),
        ];
        for (sightings, breach) in cases {
            let mut ledger = with_messages();
            let result = (sightings.into_iter()).try_for_each(|(it, seen)| ledger.sight(it, seen));
            assert_eq!(result, Err(breach));
        }
    }

    #[test]
    fn a_flagged_repeat_is_excused_until_its_acknowledgement_is_answered() {
        let mut ledger = with_messages();
        assert_eq!(ledger.sight(1, SEEN).and(ledger.sight(1, AGAIN)), Ok(()));
        ledger.acknowledge(1);
        let later = Sighting {
            stream_since: ledger.tick(),
            ..AGAIN
        };
        assert_eq!(ledger.sight(1, later), Err(Breach::Duplicated));
    }

    #[test]
    fn order_is_not_owed_across_a_wrong_table() {
        let mut ledger = with_messages();
        ledger.note_table(false, true);
        ledger.note_table(true, false);
        assert_eq!(ledger.sight(2, SEEN), Ok(()));
        assert_eq!(ledger.open().collect::<Vec<_>>(), [1]);
    }
}
