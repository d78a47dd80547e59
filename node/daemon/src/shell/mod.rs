//! Owns the core: gives it the time and its turns, and carries out its effects.

mod calls;
mod disk;
mod events;
mod handle;
mod sockets;

pub use calls::Stored;
pub use disk::{Disk, Reports};
pub use events::{Events, Watcher};
pub use handle::Handle;
pub use sockets::Closed;

use calls::Calls;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use snaptree_core::{Core, Effect};
use snaptree_proto::v1::Event;
use sockets::Socket;
use std::task::Waker;
use std::time::{Duration, UNIX_EPOCH};
use tokio::sync::watch;
use tokio::time::Instant;

pub struct Shell {
    pub core: Core,
    /// `None` without a store.
    pub disk: Option<Disk>,
    pub events: Events,
    calls: Calls,
    /// By link.
    sockets: Vec<Option<Socket>>,
    fresh: StdRng,
    is_healthy: watch::Sender<bool>,
    /// The same, without its lock.
    was_healthy: bool,
    /// The core's time zero.
    started: Instant,
    /// When the wall clock's millisecond will be another, in the core's time.
    next_tick: Duration,
    /// Of the task that gives the turns, unless one is due already.
    driver: Option<Waker>,
}

impl Shell {
    pub fn new(core: Core, disk: Option<Disk>) -> Self {
        Self {
            disk,
            events: Events::new(core.members().clone()),
            calls: Calls::default(),
            sockets: Vec::new(),
            fresh: StdRng::from_os_rng(),
            is_healthy: watch::Sender::new(true),
            was_healthy: true,
            started: Instant::now(),
            next_tick: Duration::ZERO,
            driver: None,
            core,
        }
    }

    /// Whether the store works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.is_healthy.subscribe()
    }

    /// Fires one rule, even while the node is paused.
    pub fn step(&mut self) -> Option<Event> {
        self.events.follow(self.core.members());
        let firing = self.core.step(None, &mut || self.fresh.next_u64())?;
        self.events.record(firing);
        Some(self.events.describe_latest(firing))
    }

    fn tell_time(&mut self) {
        let now = self.started.elapsed();
        self.core.set_time(now);
        if now >= self.next_tick {
            let clock = UNIX_EPOCH.elapsed().unwrap_or_default();
            self.core.set_clock(clock.as_millis() as u64);
            let spent = Duration::from_nanos((clock.subsec_nanos() % 1_000_000).into());
            self.next_tick = now + Duration::from_millis(1) - spent;
        }
    }

    fn ask_for_turn(&mut self) {
        self.driver.take().into_iter().for_each(Waker::wake);
    }

    fn turn(&mut self) {
        self.events.follow(self.core.members());
        let mut fresh = || self.fresh.next_u64();
        (self.core).turn(&mut fresh, |firing| self.events.record(firing));
        if self.core.is_healthy() != self.was_healthy {
            self.was_healthy = !self.was_healthy;
            self.is_healthy.send_replace(self.was_healthy);
        }
    }

    fn carry_out_effects(&mut self) {
        while let Some(effect) = self.core.poll_effect() {
            match (effect, &self.disk) {
                (Effect::Commit(changes), Some(disk)) => disk.commit(changes),
                (Effect::Fetch(keys), Some(disk)) => disk.fetch(keys),
                (Effect::Commit(_) | Effect::Fetch(_), None) => {}
                (Effect::Transmit(opened), _) => self.wake_writer(opened),
                (Effect::Close(opened, reason), _) => self.close_socket(opened, reason),
                (Effect::Alive(opened), _) => self.report_alive(opened),
                (Effect::Admitted(call), _) => self.calls.admitted.reply(call, ()),
                (Effect::Answer(call, outcomes), _) => self.calls.answer(call, outcomes),
                (Effect::Offer(consumer), _) => self.calls.wake(consumer),
                (Effect::Stored(call, outcome), _) => self.calls.stored.reply(call, outcome),
                (Effect::Resent(call, report), _) => self.calls.resent.reply(call, report),
            }
        }
    }
}
