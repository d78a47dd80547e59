//! What is stored, and when it is revealed. One commit is under way at a time; the node goes on
//! meanwhile, and what it does then joins the next.

mod fetch;

use crate::intake::Staged;
use crate::journal::{PROBE_KEY, Record};
use crate::{CallId, Core, Effect, Time};
use bytes::Bytes;
use fetch::Fetch;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Frame, LinkId, View};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A commit that takes this long counts as failed until it ends, so that nobody waits for ever.
const HUNG_AFTER: Duration = Duration::from_secs(30);
/// More than a trickle must fit, or health would flap on a disk that is all but full.
const MIN_PROBE_BYTES: usize = 64 << 10;
const MAX_PROBE_BYTES: usize = 4 << 20;
static FILLER: [u8; MIN_PROBE_BYTES] = [0; MIN_PROBE_BYTES];
const BUCKETS_US: [u64; 8] = [100, 250, 1_000, 2_500, 10_000, 25_000, 100_000, 1_000_000];

#[derive(Clone, Debug)]
pub struct DiskError {
    pub cause: String,
    /// Whether a restart might find the commit after all.
    pub is_in_doubt: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CommitStats {
    pub count: u64,
    pub total_us: u64,
    within: [u64; BUCKETS_US.len()],
}

#[derive(Clone, Default)]
pub struct Commits {
    /// Commits are numbered from 1. This many have begun, and this is the last that is stored.
    begun: u64,
    stored: u64,
    under_way: Option<Commit>,
    /// Whether anybody waits for the next. Other changes ride with a later one.
    pub is_due: bool,
    /// Calls that wait for the commit of this number.
    waiters: VecDeque<(u64, CallId)>,
    trouble: Option<Trouble>,
    fetch: Fetch,
    pub stats: CommitStats,
    pub last_took: Duration,
}

#[derive(Clone)]
struct Commit {
    began: Time,
    /// What the changed links will show.
    views: Vec<(LinkId, View)>,
    staged: Staged,
    is_probe: bool,
}

/// While there is any, new messages are refused.
#[derive(Clone)]
struct Trouble {
    error: Arc<str>,
    /// Whether steps have been taken that could not be stored. If only new messages did not fit,
    /// the rules go on, since draining the queues is what makes room.
    stops_rules: bool,
    /// It ends when this much can be written.
    probe_bytes: usize,
    /// `None` once it is time to try again.
    retry_at: Option<Time>,
}

impl CommitStats {
    /// Each bound in microseconds, with the number of commits that took at most that long.
    pub fn within_us(&self) -> impl Iterator<Item = (u64, u64)> + use<> {
        BUCKETS_US.into_iter().zip(self.within)
    }

    fn add(&mut self, took: Duration) {
        let took_us = took.as_micros() as u64;
        self.count += 1;
        self.total_us += took_us;
        for (count, bound_us) in self.within.iter_mut().zip(BUCKETS_US) {
            *count += u64::from(took_us <= bound_us);
        }
    }
}

impl Commits {
    /// Of the commit that a change made now will be in.
    pub fn next_number(&self) -> u64 {
        self.begun + 1
    }

    pub fn stored_number(&self) -> u64 {
        self.stored
    }

    /// What a start finds on disk may be a commit in doubt, which a power cut could still take
    /// back. The first commit settles it.
    pub fn is_past_start(&self) -> bool {
        self.stored > 0 || flaw::is_on(Flaw::StartIsTrusted)
    }

    pub fn under_way_since(&self) -> Option<Time> {
        self.under_way.as_ref().map(|commit| commit.began)
    }

    /// What the OUT of `link` will show once the commit that is under way is stored.
    pub fn unrevealed_output(&self, link: LinkId) -> Option<&Frame> {
        let views = &self.under_way.as_ref()?.views;
        views.iter().find(|it| it.0 == link)?.1.output.as_ref()
    }

    pub fn is_storing(&self, link: LinkId) -> bool {
        let mut views = self.under_way.iter().flat_map(|commit| &commit.views);
        views.any(|it| it.0 == link)
    }

    /// Keeps the commit that is under way from revealing anything of `link`.
    pub fn hide(&mut self, link: LinkId) {
        let views = self.under_way.iter_mut().flat_map(|it| &mut it.views);
        views
            .filter(|it| it.0 == link)
            .for_each(|it| it.1 = View::default());
    }

    pub fn error(&self) -> Option<&Arc<str>> {
        self.trouble.as_ref().map(|trouble| &trouble.error)
    }

    /// While this holds, the rules stand still.
    pub fn is_stuck(&self) -> bool {
        (self.trouble.as_ref()).is_some_and(|trouble| trouble.stops_rules)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.trouble.as_ref()?.retry_at
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let is_over = |trouble: &mut Trouble| trouble.retry_at.take_if(|at| *at <= now).is_some();
        if self.trouble.as_mut().is_some_and(is_over) {
            self.fetch.allow_retry();
        }
        let hangs = |began| began + HUNG_AFTER <= now;
        if self.under_way_since().is_some_and(hangs) && !self.is_stuck() {
            let cause = format!("a commit has taken over {} s", HUNG_AFTER.as_secs());
            self.fail(&cause, 0, now).stops_rules = true;
        }
    }

    fn fail(&mut self, cause: &str, new_bytes: usize, now: Time) -> &mut Trouble {
        let trouble = self.trouble.get_or_insert_with(|| {
            tracing::error!(
                "the store has failed, and new messages are refused until it works: {cause}"
            );
            Trouble {
                error: "".into(),
                stops_rules: false,
                probe_bytes: new_bytes.clamp(MIN_PROBE_BYTES, MAX_PROBE_BYTES),
                retry_at: None,
            }
        });
        (trouble.error, trouble.retry_at) = (cause.into(), Some(now + RETRY_PAUSE));
        trouble
    }
}

impl Core {
    /// `Stored` tells this call when all that has happened so far is.
    pub fn when_stored(&mut self) -> CallId {
        let id = self.new_call();
        self.tell_when_stored(id);
        id
    }

    pub(crate) fn tell_when_stored(&mut self, id: CallId) {
        let commits = &mut self.commits;
        commits.is_due = true;
        commits.waiters.push_back((commits.next_number(), id));
    }

    pub(crate) fn commit_if_due(&mut self) {
        let commits = &self.commits;
        let is_time_to_retry = commits.trouble.is_some() && commits.deadline().is_none();
        if commits.is_stuck() {
            self.disappoint_waiters();
        }
        let is_due = match self.commits.is_stuck() {
            _ if self.commits.under_way.is_some() => false,
            true => is_time_to_retry,
            false => self.commits.is_due || is_time_to_retry || self.has_unstored_news(),
        };
        if is_due {
            self.begin_commit(is_time_to_retry && !self.commits.is_stuck());
        }
    }

    fn begin_commit(&mut self, is_probe: bool) {
        let changed = self.take_changed_links();
        let mut staged = std::mem::take(&mut self.intake.staging.staged);
        let mut changes = Vec::new();
        if self.queues.journal.has_store() {
            let queues = &mut self.queues;
            // Buffers and queues go together, or a frame could be stored in two places or in none.
            let generated = std::mem::take(&mut queues.generated);
            (self.stored_buffers).save(
                &self.node,
                &changed,
                generated,
                &queues.members,
                &mut queues.journal,
            );
            queues.inbox.save_progress(&mut queues.journal);
            let new = self.intake.staging.records(&mut staged, queues);
            changes = queues.journal.begin_commit();
            changes.extend(new);
            let trouble = self.commits.trouble.as_ref().filter(|_| is_probe);
            changes.extend(trouble.map(|it| (PROBE_KEY, Some(filler(it.probe_bytes)))));
        }
        let view = |link| (link, self.node.snapshot(link));
        let mut views = Vec::from_iter(changed.into_iter().map(view));
        if flaw::is_on(Flaw::RevealBeforeCommit) {
            (views.drain(..)).for_each(|(link, view)| self.publish(link, view));
        }
        self.commits.begun += 1;
        self.commits.is_due = false;
        self.commits.under_way = Some(Commit {
            began: self.queues.now,
            views,
            staged,
            is_probe,
        });
        match changes.is_empty() {
            true => self.end_commit(Ok(())),
            false => self.effects.push_back(Effect::Commit(changes)),
        }
    }

    /// The end of the `Commit` that is under way.
    pub fn committed(&mut self, outcome: Result<(), DiskError>) {
        if let (Ok(()), Some(began)) = (&outcome, self.commits.under_way_since()) {
            self.commits.last_took = self.queues.now.saturating_sub(began);
            self.commits.stats.add(self.commits.last_took);
        }
        self.end_commit(outcome);
    }

    fn end_commit(&mut self, outcome: Result<(), DiskError>) {
        let Some(commit) = self.commits.under_way.take() else {
            return;
        };
        self.queues.journal.end_commit(outcome.is_ok());
        if commit.is_probe {
            self.queues.journal.delete(PROBE_KEY);
        }
        match outcome {
            Ok(()) => self.reveal(commit),
            Err(error) => self.retreat(commit, &error),
        }
    }

    fn reveal(&mut self, commit: Commit) {
        let commits = &mut self.commits;
        commits.stored = commits.begun;
        if commit.is_probe {
            tracing::info!("the store can be written again");
            commits.trouble = None;
            commits.fetch.allow_retry();
        } else if let Some(trouble) = &mut commits.trouble {
            trouble.stops_rules = false;
        }
        // Each write wakes another process, so what moves a message on goes before mere replies.
        let mut views = commit.views.into_iter().peekable();
        while let Some((link, view)) = views.next_if(|(link, _)| self.is_awaited(*link)) {
            self.publish(link, view);
        }
        let (stored, effects) = (self.commits.stored, &mut self.effects);
        (self.queues.inbox).reveal(stored, |id| effects.push_back(Effect::Offer(id)));
        views.for_each(|(link, view)| self.publish(link, view));
        while let Some((_, id)) = self.commits.waiters.pop_front_if(|it| it.0 <= stored) {
            self.effects.push_back(Effect::Stored(id, Ok(())));
        }
        self.queue_staged(commit.staged);
        self.answer_senders();
    }

    /// A commit that held more than steps is tried again at once with those alone.
    fn retreat(&mut self, commit: Commit, error: &DiskError) {
        for (link, _) in commit.views {
            self.note_change(link);
        }
        let new_bytes = commit.staged.size_bytes();
        let trouble = self.commits.fail(&error.cause, new_bytes, self.queues.now);
        trouble.stops_rules = new_bytes == 0 && !commit.is_probe;
        let cause = trouble.error.clone();
        self.commits.is_due = true;
        let is_in_doubt = error.is_in_doubt && !flaw::is_on(Flaw::DoubtIsRefusal);
        self.refuse_unstored(commit.staged, &cause, is_in_doubt);
    }

    fn disappoint_waiters(&mut self) {
        let Some(error) = self.commits.error().cloned() else {
            return;
        };
        for (_, id) in self.commits.waiters.drain(..) {
            (self.effects).push_back(Effect::Stored(id, Err(error.to_string())));
        }
        // A commit that hangs may still land.
        let is_in_doubt = self.commits.under_way.is_some();
        self.refuse_unstored(Staged::default(), &error, is_in_doubt);
    }
}

fn filler(bytes: usize) -> Record {
    Record::Bytes(match FILLER.get(..bytes) {
        Some(filler) => Bytes::from_static(filler),
        None => vec![0; bytes].into(),
    })
}
