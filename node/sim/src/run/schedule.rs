//! A random but fair scheduler. Every node, disk, client and direction of a link has a pace of its own.

use crate::Failure;
use crate::world::{Action, Crash, Mishap, Task, Turn, World};
use rand::{Rng, rngs::SmallRng};
use std::{cmp::Reverse, collections::BinaryHeap};

/// A commit of a run, at which its node crashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CrashPoint {
    /// Counts the run's commits from 0.
    pub commit: u64,
    /// Whether that commit reaches the disk. Its snapshots are not sent either way.
    pub is_written: bool,
}

pub(crate) struct Scheduler {
    pub world: World,
    pub rng: SmallRng,
    /// Every action applied, if they are being kept.
    pub history: Option<Vec<Action>>,
    pub actions: u64,
    pub commits: u64,
    pub crash_point: Option<CrashPoint>,
    /// The node whose disk has just left a commit in doubt.
    pub doubted: Option<usize>,
    /// Whether buffers are served in the daemon's order, or else in a random one.
    follows_agenda: bool,
    now: u64,
    due: BinaryHeap<Reverse<(u64, u32)>>,
    slots: Vec<Slot>,
    /// By node: the slot of its first task.
    first_slots: Vec<usize>,
}

struct Slot {
    task: Task,
    /// The logarithm of its usual delay.
    slowness: u32,
    is_due: bool,
}

impl Scheduler {
    pub fn new(world: World, rng: SmallRng, follows_agenda: bool) -> Self {
        let slot = |task| Slot {
            task,
            slowness: 0,
            is_due: false,
        };
        let mut next_slot = 0;
        let first_slot = |at| {
            let first = next_slot;
            next_slot += world.tasks_of(at).count();
            first
        };
        Self {
            slots: world.tasks().map(slot).collect(),
            first_slots: (0..world.tree.len()).map(first_slot).collect(),
            world,
            rng,
            history: None,
            actions: 0,
            commits: 0,
            crash_point: None,
            doubted: None,
            follows_agenda,
            now: 0,
            due: BinaryHeap::new(),
        }
    }

    /// Draws new paces, the slowest up to 2^`spread` times the fastest.
    pub fn change_pace(&mut self, spread: u32) {
        self.due.clear();
        for slot in &mut self.slots {
            slot.slowness = self.rng.random_range(0..=spread);
            slot.is_due = false;
        }
        self.world.stirred = Some(self.world.tasks().collect());
    }

    pub fn apply(&mut self, action: Action) -> Result<(), Failure> {
        self.actions += 1;
        if let Some(history) = &mut self.history {
            history.push(action);
        }
        self.world.apply(action)
    }

    /// Serves the task that is due next. Says whether there was one.
    pub fn advance(&mut self) -> Result<bool, Failure> {
        while let Some(task) = self.world.stirred.as_mut().and_then(Vec::pop) {
            self.enqueue(task);
        }
        let Some(Reverse((time, slot))) = self.due.pop() else {
            return Ok(false);
        };
        self.now = time;
        let slot = &mut self.slots[slot as usize];
        slot.is_due = false;
        let task = slot.task;
        if self.world.has_work(task) {
            self.serve(task)?;
            self.enqueue(task);
        }
        Ok(true)
    }

    fn enqueue(&mut self, task: Task) {
        let (at, place) = task.place();
        let index = self.first_slots[at] + place;
        let slot = &mut self.slots[index];
        if slot.is_due || !self.world.has_work(task) {
            return;
        }
        slot.is_due = true;
        // Each doubling of the delay is a quarter as likely, so any delay can happen.
        let bits: u64 = self.rng.random();
        let doublings = (bits >> 8).trailing_zeros() / 2;
        let delay = (1 + (bits & 15)) << (slot.slowness + doublings);
        self.due.push(Reverse((self.now + delay, index as u32)));
    }

    fn serve(&mut self, task: Task) -> Result<(), Failure> {
        match task {
            Task::Run(at) => self.run(at),
            Task::Disk(at) => self.serve_disk(at),
            Task::Acknowledge(at) => {
                let is_partial = self.rng.random();
                self.apply(Action::Acknowledge { at, is_partial })
            }
            Task::Receive(port) => loop {
                let pick = self.rng.random();
                self.apply(Action::Receive(port, pick))?;
                // Several at once are as good as one snapshot that stands for them all.
                if !self.world.has_work(task) || self.rng.random_ratio(1, 3) {
                    return Ok(());
                }
            },
            _ => self.apply(task.action()),
        }
    }

    /// A burst of steps, and most times the end of the turn after it.
    fn run(&mut self, at: usize) -> Result<(), Failure> {
        let burst = [1, 1, 3, usize::MAX][self.rng.random_range(0..4)];
        for _ in 0..burst {
            if !self.world.processes[at].is_awake {
                break;
            }
            let turn = match self.follows_agenda {
                true => Turn::Agenda,
                false => Turn::From(self.rng.random()),
            };
            self.apply(Action::Step(at, turn))?;
        }
        match self.rng.random_ratio(1, 4) {
            true => Ok(()),
            false => self.apply(Action::EndTurn(at)),
        }
    }

    fn serve_disk(&mut self, at: usize) -> Result<(), Failure> {
        let disk = &self.world.processes[at].disk;
        if disk.is_committing() {
            self.doubted = (disk.mishap == Some(Mishap::DoubtsAndLands)).then_some(at);
            self.commits += 1;
            if let Some(point) = self.crash_point.filter(|it| it.commit + 1 == self.commits) {
                let crash = Crash {
                    lands: point.is_written,
                    ..Crash::default()
                };
                return self.apply(Action::Crash(at, crash));
            }
        }
        self.apply(Action::Disk(at))
    }
}
