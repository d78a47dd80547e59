//! Drives the engine: fire rules, store the result, and only then reveal it.

mod clients;
mod connection;
mod events;
mod faults;
mod handle;
mod lineage;
mod ports;
mod status;

pub use connection::{Closed, Opened, Remote};
pub use events::Watcher;
pub use handle::{Handle, Stored};
pub use ports::Admission;

use crate::config::Config;
use crate::journal::buffers::StoredBuffers;
use crate::journal::recovery::Recovered;
use crate::members::Members;
use crate::queues::Queues;
use events::Events;
use lineage::Lineage;
use ports::Port;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use snaptree_protocol::{Agenda, Buffer, Firing, LinkId, Node, Rule};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::Instant;

/// Then the sockets get their turn.
const MAX_STEPS_PER_TURN: usize = 1024;
const STORE_RETRY: Duration = Duration::from_millis(200);

pub struct Driver {
    config: Arc<Config>,
    members: Arc<Members>,
    node: Node,
    agenda: Agenda,
    fresh: StdRng,
    queues: Queues,
    stored_buffers: StoredBuffers,
    ports: Vec<Port>,
    lineage: Lineage,
    events: Events,
    /// Links whose variables are ahead of what has been stored and published.
    changed: Vec<LinkId>,
    /// Callers whose reply waits for the next commit.
    waiters: Vec<oneshot::Sender<Result<(), String>>>,
    must_commit: bool,
    routing_is_stale: bool,
    is_paused: bool,
    timers: Timers,
    /// Tells waiting senders to try again.
    room: Arc<Notify>,
    is_healthy: watch::Sender<bool>,
    started: Instant,
    start_up_problems: Vec<String>,
}

struct Timers {
    heartbeat: Instant,
    release_routes: Option<Instant>,
    resume: Option<Instant>,
    retry_store: Option<Instant>,
}

impl Driver {
    pub fn new(config: Arc<Config>, members: Arc<Members>, recovered: Recovered) -> Self {
        let Recovered {
            node,
            queues,
            buffers,
            problems,
        } = recovered;
        let now = Instant::now();
        Self {
            agenda: Agenda::new(&node),
            fresh: StdRng::from_os_rng(),
            ports: (0..node.degree())
                .map(|link| Port::new(node.snapshot(link)))
                .collect(),
            lineage: Lineage::new(members.identity().id),
            events: Events::default(),
            changed: Vec::new(),
            waiters: Vec::new(),
            must_commit: true,
            routing_is_stale: true,
            is_paused: false,
            timers: Timers {
                heartbeat: now,
                release_routes: None,
                resume: None,
                retry_store: None,
            },
            room: Arc::default(),
            is_healthy: watch::Sender::new(true),
            started: now,
            start_up_problems: problems,
            stored_buffers: buffers,
            config,
            members,
            node,
            queues,
        }
    }

    /// Does all that can be done now, and says whether another turn is due at once.
    fn turn(&mut self) -> bool {
        self.refresh_routing();
        if self.queues.journal.is_stuck() {
            self.answer_waiters(&Err(self
                .queues
                .journal
                .error()
                .unwrap_or_default()
                .to_owned()));
        } else {
            for _ in 0..MAX_STEPS_PER_TURN {
                if self.is_paused || self.queues.journal.is_stuck() || self.fire().is_none() {
                    break;
                }
            }
            self.make_offers();
            // Changes that nobody waits for ride with a later commit.
            if self.must_commit || self.changed.iter().any(|&link| self.has_news(link)) {
                self.commit_and_reveal();
            }
        }
        self.watch_store();
        let has_work =
            self.queues.inbox.is_stirred() || !(self.is_paused || self.agenda.is_empty());
        self.routing_is_stale || (has_work && !self.queues.journal.is_stuck())
    }

    fn fire(&mut self) -> Option<Firing> {
        let mut fresh = || self.fresh.next_u64();
        let firing = self
            .agenda
            .step(&mut self.node, &mut self.queues, &mut fresh)?;
        if let Buffer::In(link) | Buffer::Out(link) = firing.buffer {
            self.note_change(link);
        }
        if let Some(link) = firing.other_link {
            self.note_change(link);
        }
        if firing.rule == Rule::Generate {
            self.room.notify_waiters();
        }
        self.events.record(firing);
        Some(firing)
    }

    fn make_offers(&mut self) {
        self.must_commit |= self.change_inbox(|queues| {
            queues
                .inbox
                .make_offers(&mut queues.journal, &mut queues.counters)
        });
    }

    /// Runs `change`, then sees to whatever waited for room in the inbox.
    fn change_inbox<T>(&mut self, change: impl FnOnce(&mut Queues) -> T) -> T {
        let (had_room, cost_bytes) = (self.queues.inbox_has_room(), self.queues.inbox.cost_bytes());
        let outcome = change(&mut self.queues);
        if !had_room && self.queues.inbox.cost_bytes() < cost_bytes {
            self.agenda.wake_all(&self.node);
            self.room.notify_waiters();
        }
        self.routing_is_stale |= self
            .node
            .routing
            .set_inbox_full(self.queues.should_advertise_full());
        outcome
    }

    fn refresh_routing(&mut self) {
        if !std::mem::take(&mut self.routing_is_stale) {
            return;
        }
        if self.node.refresh_adverts() {
            self.ports
                .iter_mut()
                .zip(&self.node.routing.told)
                .for_each(|(port, told)| port.advertise(told));
        }
        if self.timers.release_routes.is_none() && self.node.refresh_table() {
            self.agenda.wake_all(&self.node);
        }
    }

    fn note_change(&mut self, link: LinkId) {
        if !std::mem::replace(&mut self.ports[link].is_changed, true) {
            self.changed.push(link);
        }
    }

    /// Brings the journal level with the engine. Every commit comes after this, or a frame could
    /// be stored in two places or in none.
    fn journal_steps(&mut self) {
        let queues = &mut self.queues;
        if queues.journal.is_durable() {
            let generated = std::mem::take(&mut queues.generated);
            self.stored_buffers.save(
                &self.node,
                &self.changed,
                generated,
                &self.members,
                &mut queues.journal,
            );
            queues.inbox.save_progress(&mut queues.journal);
        }
    }

    fn commit_and_reveal(&mut self) {
        self.journal_steps();
        let outcome = self
            .queues
            .commit(|destination| self.agenda.wake_route(&self.node, destination));
        self.must_commit = outcome.is_err();
        if outcome.is_ok() {
            // A frame's next hop is what its receiver waits for, so frames go before replies.
            let mut changed = std::mem::take(&mut self.changed);
            changed.sort_by_key(|&link| self.node.state.links[link].output.is_none());
            changed.drain(..).for_each(|link| self.publish(link));
            self.changed = changed;
        }
        self.answer_waiters(&outcome);
    }

    fn answer_waiters(&mut self, outcome: &Result<(), String>) {
        for waiter in self.waiters.drain(..) {
            // The caller may have gone.
            let _ = waiter.send(outcome.clone());
        }
    }

    /// Resolves once all that has happened so far is stored.
    fn stored(&mut self) -> Stored {
        self.must_commit = true;
        Stored(self.queues.journal.is_durable().then(|| {
            let (sender, receiver) = oneshot::channel();
            self.waiters.push(sender);
            receiver
        }))
    }

    fn watch_store(&mut self) {
        let is_healthy = self.queues.journal.error().is_none();
        if !is_healthy && self.timers.retry_store.is_none() {
            self.timers.retry_store = Some(Instant::now() + STORE_RETRY);
            self.room.notify_waiters();
        }
        self.is_healthy
            .send_if_modified(|was| std::mem::replace(was, is_healthy) != is_healthy);
    }

    fn next_deadline(&self) -> Instant {
        let Timers {
            heartbeat,
            release_routes,
            resume,
            retry_store,
        } = self.timers;
        [release_routes, resume, retry_store]
            .into_iter()
            .flatten()
            .fold(heartbeat, Instant::min)
    }

    fn on_deadline(&mut self, now: Instant) {
        let has_passed = |timer: &mut Option<Instant>| timer.take_if(|at| *at <= now).is_some();
        self.routing_is_stale |= has_passed(&mut self.timers.release_routes);
        if has_passed(&mut self.timers.resume) {
            self.is_paused = false;
        }
        if has_passed(&mut self.timers.retry_store) {
            self.journal_steps();
            self.queues.journal.retry();
            self.queues.inbox.wake_consumers();
            self.must_commit = true;
        }
        if self.timers.heartbeat <= now {
            self.timers.heartbeat = now + Duration::from_millis(self.config.heartbeat_ms.into());
            self.beat_links();
            self.queues.journal.tidy();
            // No corruption of the routing or the agenda outlasts a heartbeat.
            self.routing_is_stale = true;
            self.agenda.wake_all(&self.node);
            self.must_commit = true;
        }
    }
}
