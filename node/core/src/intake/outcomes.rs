//! What became of a call's requests. Like outcomes share one entry, so that an answer stays small
//! however many requests it covers.

use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// How many requests in a row it stands for.
    pub count: u32,
    pub verdict: Verdict,
    /// The commit that must be stored for it to hold.
    pub(super) commit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The first one's id; the others' rise by one.
    Accepted(u64),
    /// Their keys or their numbers are known, from the messages with these ids. 0 if those are not.
    Duplicate(u64),
    Refused(Refusal),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// With the start of the name, unless the call has named too many others.
    NotAMember(Option<Arc<str>>),
    /// This node has not yet learnt who the members are.
    NoRoster,
    /// The destination or this node is leaving, or this node has been removed. With the explanation.
    Departing(Arc<str>),
    /// With its headers and confirm channel.
    PayloadTooLong(usize),
    HeadersTooLong(usize),
    ConfirmChannelTooLong(usize),
    TtlTooLong(u64),
    /// Its producer is not known, or what became of this number is not any more.
    Forgotten,
    /// With the number that its producer must send next.
    OutOfSequence(u64),
    RefusedBefore,
    ChannelTooLong(usize),
    KeyTooLong(usize),
    /// With the whole explanation.
    NoRoom(Arc<str>),
    /// With the disk's error.
    NotStored(Arc<str>),
    /// The store failed in a way that may have kept them. They arrive once, or not at all.
    InDoubt(Arc<str>),
}

#[derive(Clone, Default)]
pub(super) struct Outcomes {
    pub entries: Vec<Outcome>,
    /// How many requests they cover.
    pub count: usize,
}

impl Outcomes {
    pub fn push(&mut self, verdict: Verdict, count: usize, commit: Option<u64>) {
        self.count += count;
        if let Some(last) = self.entries.last_mut().filter(|last| last.commit == commit) {
            let continues = match (&last.verdict, &verdict) {
                (Verdict::Accepted(first), Verdict::Accepted(next))
                | (Verdict::Duplicate(first), Verdict::Duplicate(next)) => {
                    *first > 0 && first.wrapping_add(last.count.into()) == *next
                }
                (last, verdict) => last == verdict,
            };
            if continues {
                last.count += count as u32;
                return;
            }
        }
        self.entries.push(Outcome {
            count: count as u32,
            verdict,
            commit,
        });
    }

    pub fn last_commit(&self) -> Option<u64> {
        self.entries.iter().rev().find_map(|outcome| outcome.commit)
    }

    /// Takes back what depends on a later commit than `stored`, and says how many that refuses.
    pub fn revoke(&mut self, stored: u64, error: &Arc<str>, is_in_doubt: bool) -> u64 {
        let mut count = 0;
        let unstored = self.entries.iter_mut();
        for outcome in unstored.filter(|outcome| outcome.commit > Some(stored)) {
            // A repeat's original may well be stored.
            let is_repeat = matches!(outcome.verdict, Verdict::Duplicate(_));
            outcome.verdict = Verdict::Refused(match is_in_doubt || is_repeat {
                true => Refusal::InDoubt(error.clone()),
                false => Refusal::NotStored(error.clone()),
            });
            outcome.commit = None;
            count += u64::from(outcome.count);
        }
        count
    }
}
