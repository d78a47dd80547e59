//! Reads of records that are on disk only. One is under way at a time.

use crate::journal::Key;
use crate::{Core, Effect};
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};

#[derive(Clone, Default)]
pub(super) enum Fetch {
    #[default]
    Idle,
    /// Each record, with the id of the first of its run.
    UnderWay(Vec<(u64, Key)>),
    Failed,
}

impl Fetch {
    pub fn allow_retry(&mut self) {
        if matches!(self, Self::Failed) {
            *self = Self::Idle;
        }
    }
}

impl Core {
    pub(crate) fn fetch_if_due(&mut self) {
        let may_be_due =
            matches!(self.commits.fetch, Fetch::Idle) && self.queues.journal.cache.has_spilled;
        if !may_be_due || flaw::is_on(Flaw::NoReadAhead) {
            return;
        }
        let runs =
            (self.queues).plan_fetch(&self.node, self.next_to_resend().or(self.next_to_end()));
        let records = runs
            .iter()
            .flat_map(|run| run.iter().map(|&key| (run[0].id, key)));
        if !runs.is_empty() {
            self.commits.fetch = Fetch::UnderWay(records.collect());
            self.effects.push_back(Effect::Fetch(runs.concat()));
        }
    }

    /// The end of the `Fetch` that is under way: each of its records, or `None` if it is damaged.
    pub fn fetched(&mut self, outcome: Result<Vec<Option<Bytes>>, String>) {
        let Fetch::UnderWay(asked) = std::mem::take(&mut self.commits.fetch) else {
            return;
        };
        let records = outcome.unwrap_or_else(|cause| {
            self.commits.fetch = Fetch::Failed;
            self.commits.fail(&cause, 0, self.queues.now);
            Vec::new()
        });
        let queues = &mut self.queues;
        for ((run, key), bytes) in asked.into_iter().zip(records) {
            match bytes {
                Some(bytes) => queues.journal.cache.insert_fetched(run, key.id, bytes),
                // Unless it was purged meanwhile.
                None => queues.counters.records_lost += u64::from(queues.remove(key, None)),
            }
        }
        queues.inbox.stir_all();
        self.agenda.wake_all(&self.node);
    }

    /// Whether the disk has nothing of this node's to do.
    pub fn is_disk_idle(&self) -> bool {
        self.commits.under_way.is_none() && !matches!(self.commits.fetch, Fetch::UnderWay(_))
    }
}
