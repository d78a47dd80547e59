//! The node's parts, and its turn: fire rules, make offers, store the result.

use crate::commits::Commits;
use crate::intake::Intake;
use crate::journal::buffers::StoredBuffers;
use crate::links::{Lineage, Port, PushBack, Read, Wiring};
use crate::queues::{Fullness, Moment, Queues, Rejection, Waiting};
use crate::resend::Resend;
use crate::roster::Roster;
use crate::{CallId, ConsumerId, Effect, Limits, Members, Polled, Settings, Subscription, Time};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Agenda, Buffer, Firing, Fresh, LinkId, Node, NodeId, Path, Rule};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

/// Then the shell gets its turn.
const MAX_STEPS_PER_TURN: usize = 1024;

#[derive(Clone)]
pub struct Core {
    pub(crate) heartbeat_ms: u32,
    pub(crate) node: Node,
    pub(crate) agenda: Agenda,
    pub(crate) intake: Intake,
    pub(crate) queues: Queues,
    pub(crate) resends: VecDeque<Resend>,
    /// In the outbox, expired, and to be confirmed as that.
    pub(crate) expiring: VecDeque<(NodeId, Waiting)>,
    pub(crate) stored_buffers: StoredBuffers,
    pub(crate) commits: Commits,
    pub(crate) ports: Vec<Port>,
    /// The links whose ports are `is_changed`.
    pub(crate) changed: Vec<LinkId>,
    pub(crate) admits_any: bool,
    pub(crate) priority: u32,
    pub(crate) path: Path,
    /// For how many heartbeats a neighbour has advertised this node's own name.
    pub(crate) twin_beats: u8,
    pub(crate) arrived_reads: Vec<Read>,
    pub(crate) roster: Roster,
    pub(crate) lineage: Lineage,
    pub(crate) push_back: PushBack,
    pub(crate) effects: VecDeque<Effect>,
    pub(crate) timers: Timers,
    pub(crate) routing_is_stale: bool,
    /// What the neighbours have been told.
    pub(crate) is_stalled: bool,
    pub(crate) is_paused: bool,
    /// Since the agenda was last woken.
    pub(crate) is_tampered: bool,
    table_changes: u64,
    /// By rule.
    pub(crate) fired: [u64; Rule::ALL.len()],
    pub(crate) start_up_problems: Vec<String>,
    /// What the inbox and parking held when the rules last looked.
    seen_bytes: [usize; 2],
    last_call: CallId,
}

#[derive(Clone, Default)]
pub struct Timers {
    heartbeat: Time,
    pub release_routes: Option<Time>,
    pub resume: Option<Time>,
}

impl Core {
    pub(crate) fn empty(settings: &Settings, members: Arc<Members>) -> Self {
        let mut identity = members.identity().clone();
        if flaw::is_on(Flaw::LimitsApplyToWhatExists) {
            identity.max_body_bytes = settings.limits.max_body_bytes();
        }
        let (node, wiring) = (Node::new(identity), Wiring::of(&members));
        let mut core = Self {
            heartbeat_ms: settings.heartbeat_ms,
            agenda: Agenda::new(&node),
            intake: Intake::new(settings.limits.idempotency_keys),
            resends: VecDeque::new(),
            expiring: VecDeque::new(),
            stored_buffers: StoredBuffers::default(),
            commits: Commits::default(),
            ports: Vec::new(),
            changed: Vec::new(),
            admits_any: false,
            priority: 0,
            path: Path::default(),
            twin_beats: 0,
            arrived_reads: Vec::new(),
            roster: Roster::default(),
            lineage: Lineage::new(members.identity().id),
            push_back: PushBack::default(),
            effects: VecDeque::new(),
            timers: Timers::default(),
            routing_is_stale: true,
            is_stalled: false,
            is_paused: false,
            is_tampered: false,
            table_changes: 0,
            fired: [0; Rule::ALL.len()],
            start_up_problems: Vec::new(),
            seen_bytes: [0; 2],
            last_call: 0,
            queues: Queues::new(settings, members),
            node,
        };
        core.rewire(&wiring);
        core
    }

    pub fn members(&self) -> &Arc<Members> {
        &self.queues.members
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    /// How often the routing table has been recomputed with another result.
    pub fn table_changes(&self) -> u64 {
        self.table_changes
    }

    pub fn limits(&self) -> &Limits {
        &self.queues.limits
    }

    pub fn set_limits(&mut self, limits: Limits) {
        self.queues.limits = limits;
        self.intake.staging.keys.window = limits.idempotency_keys;
        if self.queues.journal.has_store() {
            self.queues.journal.cache.max_bytes = limits.cache_bytes;
        }
        self.queues.dead_letters.give_room(limits.dead_letter_bytes);
        (0..self.ports.len()).for_each(|link| self.refresh_way(link));
        self.routing_is_stale = true;
        self.agenda.wake_all(&self.node);
    }

    pub fn set_heartbeat(&mut self, heartbeat_ms: u32) {
        if std::mem::replace(&mut self.heartbeat_ms, heartbeat_ms) != heartbeat_ms {
            // The neighbours must hear of it before they count on the old one.
            self.timers.heartbeat = self.queues.now;
        }
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// Does what can be done now. `on_firing` hears of each step.
    pub fn turn(&mut self, fresh: &mut impl Fresh, on_firing: impl FnMut(Firing)) {
        if !self.is_paused {
            let firings = std::iter::from_fn(|| self.step(None, fresh));
            firings.take(MAX_STEPS_PER_TURN).for_each(on_firing);
        }
        self.end_turn(fresh);
    }

    /// Whether another turn is due at once.
    pub fn has_work(&self) -> bool {
        let can_step = !self.is_paused && !self.agenda.is_empty();
        let has_more = can_step || self.queues.inbox.is_stirred();
        self.routing_is_stale || (has_more && !self.commits.is_stuck())
    }

    /// The first part of a turn, a rule at a time: that of `buffer`, or else the next one due.
    pub fn step(&mut self, buffer: Option<Buffer>, fresh: &mut impl Fresh) -> Option<Firing> {
        self.catch_up();
        if self.commits.is_stuck() {
            return None;
        }
        let firing = match buffer {
            None => self.agenda.step(&mut self.node, &mut self.queues, fresh)?,
            Some(buffer) => {
                let firing = self.node.step(buffer, &mut self.queues, fresh)?;
                self.agenda.wake_all(&self.node);
                firing
            }
        };
        if let Buffer::In(link) | Buffer::Out(link) = firing.buffer {
            self.note_change(link);
            self.watch_flight(link);
        }
        if let Some(link) = firing.other_link {
            self.note_change(link);
            self.watch_flight(link);
        }
        while let Some(link) = self.queues.emptied.pop() {
            self.note_change(link);
            self.agenda.wake_in(&self.node, link);
        }
        if firing.rule == Rule::GiveUp && !flaw::is_on(Flaw::GiveUpIsUnpaced) {
            // The holder may wait for a dead link, and the cycle would start again without rest.
            self.node.set_may_give_up(false);
        }
        self.fired[firing.rule as usize] += 1;
        self.note_holdings();
        Some(firing)
    }

    /// The rule that `step` would fire at `buffer`.
    pub fn enabled(&self, buffer: Buffer) -> Option<Rule> {
        let rule = self.node.enabled(buffer, &self.queues);
        rule.filter(|_| !self.commits.is_stuck())
    }

    /// The rest of a turn. Chores are called only if there are any: their code is in no cache.
    pub fn end_turn(&mut self, fresh: &mut impl Fresh) {
        self.catch_up();
        if !self.arrived_reads.is_empty() {
            self.take_reads();
        }
        if !self.commits.is_stuck() {
            if self.queues.inbox.is_stirred() {
                self.make_offers();
            }
            if !self.expiring.is_empty() || self.queues.inbox.has_endings() {
                self.serve_endings();
            }
        }
        if !self.resends.is_empty() {
            self.serve_resends();
        }
        self.serve_lines();
        self.catch_up();
        // A frame goes before the adverts, which may be for a hundred neighbours.
        self.commit_if_due();
        let was_due = self.commits.is_due;
        self.tend_loose_ends(fresh);
        self.tend_waves(fresh);
        // Either may have something to store, which takes another turn.
        self.routing_is_stale |= self.commits.is_due && !was_due;
        self.advertise();
        self.announce_stall();
        self.fetch_if_due();
    }

    fn make_offers(&mut self) {
        let queues = &mut self.queues;
        let commit = match queues.journal.has_store() {
            true if !flaw::is_on(Flaw::OfferBeforeCommit) => self.commits.next_number(),
            _ => 0,
        };
        let moment = Moment {
            commit,
            now: queues.now,
            clock_ms: queues.clock_ms,
        };
        self.commits.is_due |=
            (queues.inbox).make_offers(moment, &mut queues.journal, &mut queues.counters);
    }

    /// Lets the routing and the agenda know what has changed since the last step.
    fn catch_up(&mut self) {
        let held = [
            self.queues.inbox_used_bytes(),
            self.queues.parking.cost_bytes(),
        ];
        let before = std::mem::replace(&mut self.seen_bytes, held);
        let is_at_limit = before[0].max(held[0]) >= self.limits().inbox_bytes;
        let has_other_room = before[1] != held[1] || (before[0] != held[0] && is_at_limit);
        if has_other_room || self.is_tampered {
            self.agenda.wake_all(&self.node);
            self.push_back.is_stale = true;
        }
        if std::mem::take(&mut self.is_tampered) {
            (0..self.ports.len()).for_each(|link| self.watch_flight(link));
        }
        if before[0] != held[0] || self.routing_is_stale {
            self.note_fullness(self.queues.fullness(&self.push_back.fullness));
        }
        if self.queues.escort_may_be_broken {
            self.queues.escort_may_be_broken =
                self.node.state.ext.is_some() || self.node.marks().next().is_some();
        }
        if !self.routing_is_stale {
            return;
        }
        self.refresh_path();
        self.routing_is_stale = false;
        self.roster.leaving.is_stale = true;
        self.node.refresh_adverts();
        if self.timers.release_routes.is_none() && self.node.refresh_table() {
            self.table_changes += 1;
            self.agenda.wake_all(&self.node);
        }
        self.heed_stops();
        self.push_back.is_stale = true;
    }

    fn note_fullness(&mut self, fullness: Fullness) {
        self.routing_is_stale |= self.node.routing.set_inbox_full(fullness.is_whole);
        self.push_back.is_stale |= fullness != self.push_back.fullness;
        self.push_back.fullness = fullness;
    }

    pub fn set_time(&mut self, now: Time) {
        self.queues.now = now;
    }

    /// In milliseconds since 1970. It dates messages, and says when they expire.
    pub fn set_clock(&mut self, clock_ms: u64) {
        self.queues.clock_ms = clock_ms;
    }

    /// When `handle_timeout` is next due.
    pub fn deadline(&self) -> Time {
        let others = [
            self.timers.release_routes,
            self.timers.resume,
            self.commits.deadline(),
            self.intake.deadline(),
            self.queues.inbox.next_due,
            self.slowness_deadline(),
        ];
        (others.into_iter().flatten()).fold(self.timers.heartbeat, Time::min)
    }

    pub fn next_heartbeat(&self) -> Time {
        self.timers.heartbeat
    }

    pub fn handle_timeout(&mut self) {
        let now = self.queues.now;
        let has_passed = |timer: &mut Option<Time>| timer.take_if(|at| *at <= now).is_some();
        self.routing_is_stale |= has_passed(&mut self.timers.release_routes);
        self.is_paused &= !has_passed(&mut self.timers.resume);
        self.commits.handle_timeout(now);
        self.refuse_the_impatient();
        self.notice_slowness();
        (self.queues.inbox).handle_timeout(now, &mut self.queues.counters);
        if self.timers.heartbeat <= now {
            self.timers.heartbeat = now + Duration::from_millis(self.heartbeat_ms.into());
            self.expire_messages();
            // A consumer that was passed over for its lateness may be trusted again.
            self.queues.inbox.stir_if_suspect();
            // Or an inbox that nobody drains any further would stay full below its limit.
            self.note_fullness(self.queues.fullness(&Fullness::default()));
            self.beat_links();
            self.node.set_may_give_up(true);
            // No corruption of the routing or the agenda outlasts a heartbeat.
            self.routing_is_stale = true;
            self.agenda.wake_all(&self.node);
            self.commits.is_due = true;
        }
    }

    pub fn subscribe(&mut self, subscription: &Subscription) -> ConsumerId {
        self.queues.inbox.subscribe(subscription)
    }

    /// What the consumer has not acknowledged will be offered again.
    pub fn unsubscribe(&mut self, consumer: ConsumerId) {
        self.queues.inbox.unsubscribe(consumer);
    }

    /// The consumer's next response. Taking one may make room, and so work.
    pub fn poll_offers(&mut self, consumer: ConsumerId) -> Polled {
        (self.queues.inbox).poll(consumer, self.commits.stored_number())
    }

    /// `Stored` follows.
    pub fn acknowledge(&mut self, receipts: &[u64]) -> CallId {
        let queues = &mut self.queues;
        queues.counters.messages_acked += queues.inbox.acknowledge(receipts, &mut queues.journal);
        self.when_stored()
    }

    /// `Stored` follows.
    pub fn reject(&mut self, receipts: &[u64], rejection: Rejection) -> CallId {
        let queues = &mut self.queues;
        queues.counters.messages_rejected +=
            (queues.inbox).reject(receipts, rejection, queues.now, &mut queues.journal);
        self.when_stored()
    }

    /// That of the message with this receipt, while it is in the inbox.
    pub fn channel_of(&self, receipt: u64) -> Option<&str> {
        self.queues.inbox.channel_of(receipt)
    }

    pub(crate) fn new_call(&mut self) -> CallId {
        self.last_call += 1;
        self.last_call
    }
}
