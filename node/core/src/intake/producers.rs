//! Producers number their messages, so that one number for each tells a retry from a new message.
//!
//! A number is used up by a message that is accepted, or refused for good. Any other refusal leaves
//! a gap, which refuses all that follow, and so keeps their order.

use super::outcomes::{Refusal, Verdict};
use crate::batch::take_array;
use crate::journal::{Journal, Key, Record, kind};
use crate::small_map::SmallMap;
use bytes::BufMut;
use ring::digest::{SHA256, digest};
use snaptree_protocol::flaw::{self, Flaw};
use std::collections::{BTreeMap, VecDeque};

/// One more pushes out the one that has been silent for longest.
pub const MAX_PRODUCERS: usize = 1 << 14;
const MAX_RUNS: usize = 32;
/// In place of an id.
const REFUSED: u64 = 0;

/// Half of the SHA-256 of its name.
type Name = u128;
/// What each producer that a commit changes was before it.
pub(super) type Undo = SmallMap<Name, Option<Producer>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Numbering {
    name: Name,
    /// From 1. Without requests, 0 registers the producer, and any other asks whether it is known.
    pub sequence: u64,
}

impl Numbering {
    pub fn new(producer: &[u8], sequence: u64) -> Self {
        let name =
            take_array(&mut digest(&SHA256, producer).as_ref()).map_or(0, Name::from_le_bytes);
        Self { name, sequence }
    }
}

#[derive(Clone)]
pub(super) struct Producer {
    key: Key,
    used_at: u64,
    next: u64,
    /// No number from here on was refused, unless a run says so.
    clean_from: u64,
    /// The latest: each one's first number, and that message's id.
    runs: VecDeque<(u64, u64)>,
}

#[derive(Clone, Default)]
pub struct Producers {
    all: BTreeMap<Name, Producer>,
    uses: u64,
}

impl Producer {
    /// `None` if this is the next number.
    pub fn recall(&self, number: u64) -> Option<Verdict> {
        let run = || self.runs.iter().rfind(|run| run.0 <= number);
        match number {
            _ if number == self.next || (number > self.next && flaw::is_on(Flaw::GapIsTaken)) => {
                None
            }
            _ if number > self.next || number == 0 => {
                Some(Verdict::Refused(Refusal::OutOfSequence(self.next)))
            }
            _ => Some(match run() {
                Some((_, REFUSED)) => Verdict::Refused(Refusal::RefusedBefore),
                Some((first, id)) => Verdict::Duplicate(id.wrapping_add(number - first)),
                None if number >= self.clean_from => Verdict::Duplicate(0),
                None => Verdict::Refused(Refusal::Forgotten),
            }),
        }
    }

    /// For `count` numbers from `number` on, whose ids rise by one.
    pub fn use_up(&mut self, number: u64, count: u64, verdict: &Verdict) {
        let id = match *verdict {
            Verdict::Accepted(id) | Verdict::Duplicate(id) => id,
            Verdict::Refused(_) => REFUSED,
        };
        self.next = number + count;
        let continues = |&(first, first_id): &(u64, u64)| match first_id {
            REFUSED => id == REFUSED,
            _ => first_id.wrapping_add(number - first) == id,
        };
        if !self.runs.back().is_some_and(continues) {
            self.runs.push_back((number, id));
            if self.runs.len() > MAX_RUNS
                && self.runs.pop_front().is_some_and(|run| run.1 == REFUSED)
            {
                self.clean_from = self.runs[0].0;
            }
        }
    }

    /// Its name (u128), and then u64s: its last use, its next number, `clean_from`, and the runs.
    fn record(&self, name: Name) -> Record {
        let mut record = name.to_le_bytes().to_vec();
        let runs = self.runs.iter().flat_map(|&run| <[u64; 2]>::from(run));
        ([self.used_at, self.next, self.clean_from]
            .into_iter()
            .chain(runs))
        .for_each(|it| record.put_u64_le(it));
        Record::Bytes(record.into())
    }
}

impl Producers {
    pub(super) fn register(
        &mut self,
        numbering: Numbering,
        undo: &mut Undo,
        journal: &mut Journal,
    ) {
        if self.all.contains_key(&numbering.name) {
            return;
        }
        let all = self.all.iter().filter(|_| self.all.len() >= MAX_PRODUCERS);
        if let Some(name) = all.min_by_key(|it| it.1.used_at).map(|it| *it.0) {
            let evicted = self.all.remove(&name);
            undo.get_or_insert_with(name, || evicted);
        }
        undo.get_or_insert_with(numbering.name, || None);
        let producer = Producer {
            key: journal.new_key(kind::PRODUCER),
            used_at: 0,
            next: 1,
            clean_from: 1,
            runs: VecDeque::new(),
        };
        self.put_back(numbering, producer);
    }

    /// For the length of one call.
    pub(super) fn take_out(&mut self, numbering: Numbering, undo: &mut Undo) -> Option<Producer> {
        let slot = self.all.get_mut(&numbering.name)?;
        undo.get_or_insert_with(numbering.name, || Some(slot.clone()));
        let runs = std::mem::take(&mut slot.runs);
        Some(Producer { runs, ..*slot })
    }

    pub(super) fn put_back(&mut self, numbering: Numbering, mut producer: Producer) {
        self.uses += 1;
        producer.used_at = self.uses;
        self.all.insert(numbering.name, producer);
    }

    /// What the commit of `undo` must write.
    pub(super) fn records(&self, undo: &Undo) -> Vec<(Key, Option<Record>)> {
        let mut records = BTreeMap::new();
        for (name, before) in undo
            .iter()
            .filter(|_| !flaw::is_on(Flaw::ProducersAreNotStored))
        {
            records.extend(before.as_ref().map(|it| (it.key, None)));
            records.extend(
                self.all
                    .get(name)
                    .map(|it| (it.key, Some(it.record(*name)))),
            );
        }
        records.into_iter().collect()
    }

    /// The latest commit first. The next one mends whatever of a failed one has landed.
    pub(super) fn undo(&mut self, mut undo: Undo, journal: &mut Journal) {
        for (name, before) in std::iter::from_fn(|| undo.pop_first())
            .filter(|_| !flaw::is_on(Flaw::SequenceOutlivesFailure))
        {
            (self.all.remove(&name).into_iter()).for_each(|it| journal.delete(it.key));
            if let Some(before) = before {
                journal.put(before.key, before.record(name));
                self.all.insert(name, before);
            }
        }
    }

    pub fn restore(&mut self, key: Key, mut record: &[u8]) -> Option<()> {
        let name = Name::from_le_bytes(take_array(&mut record)?);
        let mut words = std::iter::from_fn(|| take_array(&mut record).map(u64::from_le_bytes));
        let [used_at, next, clean_from] = [(); 3].map(|()| words.next().filter(|&it| it < 1 << 63));
        let producer = Producer {
            key,
            used_at: used_at?,
            next: next?,
            clean_from: clean_from?,
            runs: std::iter::from_fn(|| words.next().zip(words.next())).collect(),
        };
        (producer.runs.iter().all(|run| run.0 < producer.next)).then_some(())?;
        self.uses = self.uses.max(producer.used_at);
        self.all.insert(name, producer);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn journal() -> Journal {
        Journal::new(&crate::tests::SETTINGS)
    }

    fn named(number: usize) -> Numbering {
        Numbering::new(&number.to_le_bytes(), 0)
    }

    #[test]
    fn the_longest_silent_is_forgotten_and_comes_back_if_that_commit_fails() {
        let (mut producers, mut journal, mut undo) =
            (Producers::default(), journal(), Undo::default());
        (0..MAX_PRODUCERS)
            .for_each(|it| producers.register(named(it), &mut Undo::default(), &mut journal));
        let first = producers.take_out(named(0), &mut Undo::default()).unwrap();
        producers.put_back(named(0), first);
        producers.register(named(MAX_PRODUCERS), &mut undo, &mut journal);
        let known = |it: &Producers| {
            [0, 1, MAX_PRODUCERS].map(|number| it.all.contains_key(&named(number).name))
        };
        assert_eq!(
            (known(&producers), producers.records(&undo).len()),
            ([true, false, true], 2)
        );
        producers.undo(undo, &mut journal);
        assert_eq!(known(&producers), [true, true, false]);
    }

    #[test]
    fn a_refusal_that_is_too_old_to_place_is_not_guessed_at() {
        let mut producers = Producers::default();
        producers.register(named(0), &mut Undo::default(), &mut journal());
        let mut producer = producers.take_out(named(0), &mut Undo::default()).unwrap();
        producer.use_up(1, 1, &Verdict::Refused(Refusal::KeyTooLong(300)));
        assert_eq!(
            producer.recall(1),
            Some(Verdict::Refused(Refusal::RefusedBefore))
        );
        (2..50).for_each(|number| producer.use_up(number, 1, &Verdict::Accepted(100 * number)));
        let expected = [
            Some(Verdict::Refused(Refusal::Forgotten)),
            Some(Verdict::Duplicate(0)),
            Some(Verdict::Duplicate(4900)),
            None,
            Some(Verdict::Refused(Refusal::OutOfSequence(50))),
        ];
        assert_eq!([1, 2, 49, 50, 51].map(|it| producer.recall(it)), expected);
    }
}
