//! Takes messages from senders. One that finds no room waits in line for its destination.

mod keys;
mod outcomes;
mod producers;
mod requests;
mod staging;

pub use keys::MAX_KEY_BYTES;
pub use outcomes::{Outcome, Refusal, Verdict};
pub use producers::{MAX_PRODUCERS, Numbering};
pub use requests::{Request, Requests};
pub use staging::{MAX_TTL_MS, Staged};

use crate::queues::{Claim, Origin, Queues};
use crate::{CallId, Core, Effect, Time};
use outcomes::Outcomes;
use snaptree_protocol::NodeId;
use snaptree_protocol::flaw::{self, Flaw};
use staging::{Staging, Terms};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

/// How long an impatient call waits for room before it is refused.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Intake {
    pub staging: Staging,
    /// Each with the room that it waits for.
    waiting: BTreeMap<CallId, (Claim, Call)>,
    /// By destination, whose turn it is first. None is empty.
    lines: BTreeMap<NodeId, VecDeque<CallId>>,
    /// When each impatient call's wait ends, soonest first.
    deadlines: VecDeque<(Time, CallId)>,
    /// Answers that wait for a commit.
    unstored: Vec<(CallId, Outcomes)>,
}

#[derive(Clone)]
struct Call {
    id: CallId,
    origin: Origin,
    requests: Requests,
    outcomes: Outcomes,
}

impl Intake {
    pub fn new(keys_window: usize) -> Self {
        Self {
            staging: Staging::new(keys_window),
            waiting: BTreeMap::new(),
            lines: BTreeMap::new(),
            deadlines: VecDeque::new(),
            unstored: Vec::new(),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.front().map(|&(deadline, _)| deadline)
    }

    fn leave_line(&mut self, id: CallId) -> Option<(NodeId, Call)> {
        let (Claim { destination, .. }, call) = self.waiting.remove(&id)?;
        let line = self.lines.get_mut(&destination)?;
        line.remove(line.iter().position(|&other| other == id)?);
        if line.is_empty() {
            self.lines.remove(&destination);
        }
        Some((destination, call))
    }
}

impl Core {
    /// Takes `requests` in order; an `Answer` follows. Says too whether the call has to wait for
    /// room, which `Admitted` ends. Unless it `is_patient`, it waits only a moment.
    pub fn send(&mut self, requests: Requests, is_patient: bool) -> (CallId, bool) {
        let id = self.new_call();
        let call = Call {
            id,
            origin: if is_patient {
                Origin::Stream
            } else {
                Origin::Call
            },
            requests,
            outcomes: Outcomes::default(),
        };
        let must_wait = !self.admit_call(call, None);
        if must_wait && !is_patient {
            (self.intake.deadlines).push_back((self.queues.now + PATIENCE, id));
        }
        (id, must_wait)
    }

    /// Refuses whatever a call still waits to send.
    pub fn withdraw(&mut self, id: CallId) {
        let Some((destination, mut call)) = self.intake.leave_line(id) else {
            return;
        };
        let count = call.requests.len() - call.outcomes.count;
        self.queues.counters.messages_refused += count as u64;
        let refusal = Refusal::NoRoom(self.describe_full(destination).into());
        call.outcomes.push(Verdict::Refused(refusal), count, None);
        self.effects.push_back(Effect::Admitted(id));
        self.answer_when_stored(id, call.outcomes);
    }

    pub(crate) fn refuse_the_impatient(&mut self) {
        let now = self.queues.now;
        while let Some((_, id)) = self.intake.deadlines.pop_front_if(|(at, _)| *at <= now) {
            self.withdraw(id);
        }
    }

    /// Gives what room there is to those who wait for it. One that needs more goes to the back.
    pub(crate) fn serve_lines(&mut self) {
        if self.intake.lines.is_empty() {
            return;
        }
        for destination in Vec::from_iter(self.intake.lines.keys().copied()) {
            while let Some(id) = self.next_in_line(destination)
                && let Some((_, call)) = self.intake.leave_line(id)
            {
                if self.admit_call(call, Some(destination)) {
                    self.effects.push_back(Effect::Admitted(id));
                }
            }
        }
    }

    /// The first call that has room, or an error coming.
    fn next_in_line(&self, destination: NodeId) -> Option<CallId> {
        let is_unnoticed = flaw::is_on(Flaw::RoomGoesUnnoticed)
            && self.queues.is_here(destination)
            && !self.is_said_to_be_full();
        let has_room = |id| {
            let claim = self.intake.waiting.get(id).map(|it| it.0);
            claim.is_some_and(|claim| self.queues.room_bytes(claim) > 0) && !is_unnoticed
        };
        let mut line = self.intake.lines.get(&destination)?.iter();
        let is_refused =
            self.commits.error().is_some() || !staging::is_open(self.members(), destination);
        (line.find(|id| is_refused || has_room(*id))).copied()
    }

    /// Says whether every request now has its outcome. If not, the call is in a line.
    fn admit_call(&mut self, mut call: Call, has_turn_at: Option<NodeId>) -> bool {
        let Intake {
            staging,
            lines,
            waiting,
            ..
        } = &mut self.intake;
        let is_taken = |claim: Claim, queues: &Queues| {
            let line = lines.get(&claim.destination).into_iter().flatten();
            let mut claims = line.filter_map(|id| Some(waiting.get(id)?.0));
            claims.any(|other| other == claim || queues.room_bytes(other) > 0)
        };
        let terms = Terms {
            commit: Some(self.commits.next_number())
                .filter(|_| !flaw::is_on(Flaw::AnswerBeforeCommit)),
            store_error: self.commits.error(),
            origin: call.origin,
            must_yield: |claim: Claim, queues: &Queues| {
                has_turn_at != Some(claim.destination) && is_taken(claim, queues)
            },
        };
        let before = call.outcomes.count;
        let full = staging.accept(&call.requests, &mut call.outcomes, &terms, &mut self.queues);
        self.commits.is_due |= call.outcomes.count > before;
        if !self.queues.journal.has_store() {
            // Nothing has to be stored first, so this very turn can send them.
            let staged = std::mem::take(&mut self.intake.staging.staged);
            self.queue_staged(staged);
        }
        let Some(claim) = full else {
            self.answer_when_stored(call.id, call.outcomes);
            return true;
        };
        let line = self.intake.lines.entry(claim.destination).or_default();
        match flaw::is_on(Flaw::NewestSenderFirst) {
            true => line.push_front(call.id),
            false => line.push_back(call.id),
        }
        self.intake.waiting.insert(call.id, (claim, call));
        false
    }

    fn answer_when_stored(&mut self, id: CallId, outcomes: Outcomes) {
        match outcomes.last_commit() > Some(self.commits.stored_number()) {
            true => self.intake.unstored.push((id, outcomes)),
            false => self.effects.push_back(Effect::Answer(id, outcomes.entries)),
        }
    }

    pub(crate) fn queue_staged(&mut self, staged: Staged) {
        let wake = |destination| self.agenda.wake_route(&self.node, destination);
        self.intake.staging.confirm(staged, &mut self.queues, wake);
    }

    /// Sends the answers that no longer wait for a commit.
    pub(crate) fn answer_senders(&mut self) {
        for (id, outcomes) in std::mem::take(&mut self.intake.unstored) {
            self.answer_when_stored(id, outcomes);
        }
    }

    /// Refuses every message that is not stored, also those behind the ones that failed: they
    /// would arrive out of order, or as repeats of nothing.
    pub(crate) fn refuse_unstored(&mut self, failed: Staged, error: &Arc<str>, is_in_doubt: bool) {
        let intake = &mut self.intake;
        for staged in [std::mem::take(&mut intake.staging.staged), failed] {
            intake.staging.abandon(staged, &mut self.queues);
        }
        let waiting = intake.waiting.values_mut().map(|it| &mut it.1.outcomes);
        for outcomes in waiting.chain(intake.unstored.iter_mut().map(|it| &mut it.1)) {
            self.queues.counters.messages_refused +=
                outcomes.revoke(self.commits.stored_number(), error, is_in_doubt);
        }
        self.answer_senders();
    }
}
