//! The account of every message. It stands outside the nodes, and hears only what they commit.

use super::queues::Event;
use crate::Breach;
use crate::message::{GHOST, MAX_MESSAGES, MessageId};
use hashbrown::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    /// The source has not answered, and a crash may yet take the message away.
    Offered,
    Accepted,
    Delivered,
}

#[derive(Clone, Debug)]
struct Entry {
    /// `None` for a message that was planted in a buffer, and so has no place in any order.
    source: Option<usize>,
    destination: usize,
    status: Status,
    /// The message accepted before this one, from the same source to the same destination.
    previous: Option<MessageId>,
    /// The spell of right routes in which it was generated, if it was in one.
    spell: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    /// Message `n` is at `n - 1`.
    entries: Vec<Entry>,
    latest: HashMap<(usize, usize), MessageId>,
    /// Goes up whenever a table turns wrong.
    spell: u64,
    wrong_tables: usize,
    pub ghosts_allowed: u64,
    pub ghosts_delivered: u64,
    pub ghosts_dropped: u64,
    pub delivered: u64,
    /// Deliveries of a message whose place in the order was promised.
    pub ordered: u64,
}

impl Ledger {
    /// Numbers a new message, unless the run has had too many.
    pub fn issue(&mut self, source: Option<usize>, destination: usize) -> Option<MessageId> {
        if self.entries.len() + 1 >= MAX_MESSAGES {
            return None;
        }
        self.entries.push(Entry {
            source,
            destination,
            status: source.map_or(Status::Accepted, |_| Status::Offered),
            previous: None,
            spell: None,
        });
        Some(self.issued())
    }

    /// The number of the latest message.
    pub fn issued(&self) -> MessageId {
        self.entries.len() as MessageId
    }

    pub fn is_owed(&self, message: MessageId) -> bool {
        self.entry(message).status == Status::Accepted
    }

    pub fn is_delivered(&self, message: MessageId) -> bool {
        self.entry(message).status == Status::Delivered
    }

    pub fn owed(&self) -> impl Iterator<Item = MessageId> {
        (1..=self.issued()).filter(|&message| self.is_owed(message))
    }

    pub fn note_table(&mut self, was_wrong: bool, is_wrong: bool) {
        self.wrong_tables = self.wrong_tables + usize::from(is_wrong) - usize::from(was_wrong);
        self.spell += u64::from(is_wrong);
    }

    pub fn note_generated(&mut self, message: MessageId) {
        self.entries[message as usize - 1].spell = (self.wrong_tables == 0).then_some(self.spell);
    }

    /// Books what `node` has committed, or says which message it wronged and how.
    pub fn record(&mut self, node: usize, event: Event) -> Result<(), (Breach, MessageId)> {
        match event {
            Event::Delivered(GHOST) => self.ghosts_delivered += 1,
            Event::Dropped(GHOST) => self.ghosts_dropped += 1,
            Event::Dropped(message) => return Err((Breach::Evicted, message)),
            Event::Delivered(message) => self.deliver(node, message)?,
            Event::Accepted(message) => {
                let entry = &mut self.entries[message as usize - 1];
                entry.status = Status::Accepted;
                let flow = entry.source.map(|source| (source, entry.destination));
                entry.previous = flow.and_then(|flow| self.latest.insert(flow, message));
            }
        }
        match self.ghosts_delivered + self.ghosts_dropped > self.ghosts_allowed {
            true => Err((Breach::EndlessGhosts, GHOST)),
            false => Ok(()),
        }
    }

    fn deliver(&mut self, node: usize, message: MessageId) -> Result<(), (Breach, MessageId)> {
        let entry = self.entry(message);
        if entry.destination != node {
            return Err((Breach::Misdelivered, message));
        }
        if entry.status == Status::Delivered {
            return Err((Breach::Duplicated, message));
        }
        let earlier = entry.previous.map(|previous| self.entry(previous));
        if let Some(earlier) = earlier.filter(|earlier| earlier.spell == Some(self.spell)) {
            if earlier.status != Status::Delivered {
                return Err((Breach::Reordered, message));
            }
            self.ordered += 1;
        }
        self.entries[message as usize - 1].status = Status::Delivered;
        self.delivered += 1;
        Ok(())
    }

    fn entry(&self, message: MessageId) -> &Entry {
        &self.entries[message as usize - 1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_two_messages() -> Ledger {
        let mut ledger = Ledger::default();
        for _ in 0..2 {
            let message = ledger.issue(Some(0), 1).unwrap();
            ledger.record(0, Event::Accepted(message)).unwrap();
            ledger.note_generated(message);
        }
        ledger
    }

    #[test]
    fn each_wrong_is_named() {
        let cases = [
            (0, vec![Event::Delivered(1)], Breach::Misdelivered),
            (1, vec![Event::Delivered(1); 2], Breach::Duplicated),
            (1, vec![Event::Delivered(2)], Breach::Reordered),
            (1, vec![Event::Dropped(1)], Breach::Evicted),
            (1, vec![Event::Delivered(GHOST)], Breach::EndlessGhosts),
        ];
        for (node, events, breach) in cases {
            let mut ledger = with_two_messages();
            let result = events.into_iter().try_for_each(|e| ledger.record(node, e));
            assert_eq!(result.unwrap_err().0, breach);
        }
    }

    #[test]
    fn order_is_not_owed_across_a_wrong_table() {
        let mut ledger = with_two_messages();
        ledger.note_table(false, true);
        ledger.note_table(true, false);
        assert_eq!(ledger.record(1, Event::Delivered(2)), Ok(()));
        assert_eq!(ledger.owed().collect::<Vec<_>>(), [1]);
    }
}
