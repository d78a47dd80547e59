//! A whole tree of processes, with their disks and clients and the network between them. A world
//! changes only through [`Action`]s.

mod actions;
mod cases;
mod consumers;
mod demands;
mod disk;
mod echoes;
mod judge;
mod ledger;
pub(crate) mod limits;
mod links;
mod parts;
mod process;
mod producers;
mod renumber;
mod sites;
mod steps;
mod upheaval;

pub(crate) use actions::{Action, Task};
pub use cases::Case;
pub(crate) use consumers::Habits;
pub(crate) use demands::Demand;
pub(crate) use disk::{Mishap, Space};
pub(crate) use links::Packet;
pub(crate) use process::{Crash, Turn};
pub(crate) use producers::{Load, Manner};
pub(crate) use sites::{Change, Life, Site, Sites};
pub(crate) use steps::Steps;

use crate::notation::Notation;
use crate::topology::{Port, Topology};
use crate::{Failure, message};
use ledger::Ledger;
use links::Wire;
use process::Process;
use snaptree_core::{Limits, Members};
use snaptree_protocol::{Link, LinkId, Node, Rule};
use std::sync::Arc;

/// Fresh values count up from here. Faults write smaller ones.
pub(crate) const FIRST_FRESH: u64 = 1000;

/// What all of a world's nodes start with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    pub limits: Limits,
    pub has_stores: bool,
    pub habits: Habits,
    /// Whether its links carry paths, rosters and reads.
    pub has_news: bool,
}

impl Setup {
    pub const PLAIN: Self = Self {
        limits: limits::PLAIN,
        has_stores: false,
        habits: Habits::PLAIN,
        has_news: true,
    };
}

#[derive(Clone)]
pub(crate) struct World {
    pub tree: Arc<Topology>,
    pub processes: Vec<Process>,
    pub wires: Vec<Wire>,
    /// Only where the tree changes.
    pub sites: Option<Sites>,
    pub has_news: bool,
    pub echoes: echoes::Echoes,
    /// The node that has last moved a frame to EXT.
    pub last_break: Option<usize>,
    pub has_stores: bool,
    demands: demands::Demands,
    pub habits: Habits,
    /// Whether nodes that start now know of one more member, which never comes.
    pub has_absentee: bool,
    pub ledger: Ledger,
    pub last_fresh: u64,
    /// Tasks that may have work since a scheduler last looked, if one is looking.
    pub stirred: Option<Vec<Task>>,
    pub trace: Option<Vec<String>>,
    pub traces_views: bool,
    pub steps: Option<Steps>,
    /// By message number.
    pub labels: Vec<String>,
    /// By rule.
    pub firings: [u64; Rule::ALL.len()],
    pub cases: [u64; Case::ALL.len()],
    pub snapshots: u64,
    pub crashes: u64,
    /// Packets that arrived on a connection that had been given up.
    pub late_packets: u64,
    /// By node, if counted: the adverts that it has sent, and the names in them.
    pub adverts: Option<Vec<(u64, u64)>>,
    /// By wire, if counted: what its snapshots weigh.
    pub wire_bytes: Option<Vec<u64>>,
}

impl World {
    /// Processes that have only just started.
    pub fn new(tree: Arc<Topology>, setup: Setup) -> Self {
        Self::with_members(tree.clone(), setup, |at| tree.members(at, false))
    }

    pub fn with_members(
        tree: Arc<Topology>,
        setup: Setup,
        members: impl Fn(usize) -> Members,
    ) -> Self {
        let process = |at| {
            Process::new(
                members(at),
                tree.degree(at),
                setup.limits,
                setup.has_stores,
                setup.habits,
            )
        };
        let mut ledger = Ledger::default();
        ledger.ignores_order =
            setup.habits.per_channel > 1 || setup.habits.demand == Demand::Fickle;
        ledger.has_timeouts = setup.habits.demand == Demand::Fickle;
        ledger.ignores_urgency = setup.habits.demand == Demand::Fickle;
        Self {
            processes: (0..tree.len()).map(process).collect(),
            wires: vec![Wire::default(); tree.wire_count()],
            sites: None,
            has_news: setup.has_news,
            echoes: Default::default(),
            last_break: None,
            tree,
            has_stores: setup.has_stores,
            habits: setup.habits,
            demands: Default::default(),
            has_absentee: false,
            ledger,
            last_fresh: FIRST_FRESH,
            stirred: None,
            trace: None,
            steps: None,
            traces_views: true,
            labels: Vec::new(),
            firings: [0; Rule::ALL.len()],
            cases: [0; Case::ALL.len()],
            snapshots: 0,
            crashes: 0,
            late_packets: 0,
            adverts: None,
            wire_bytes: None,
        }
    }

    /// Processes with every link up and every route right.
    pub fn connected(tree: Arc<Topology>, setup: Setup) -> Result<Self, Failure> {
        Self::new(tree, setup).connect()
    }

    pub fn connect(self) -> Result<Self, Failure> {
        let (tree, mut world) = (self.tree.clone(), self);
        let order = tree.preorder();
        for &at in order {
            world.apply(Action::Consume(at))?;
            world.store(at)?;
            if let Some(port) = tree.uplink(at).map(|link| (at, link)) {
                world.apply(Action::Mend(port))?;
                world.apply(Action::Receive(tree.across(port), 0))?;
                world.apply(Action::Receive(port, 0))?;
            }
        }
        // One sweep up and one down tell every node all there is to know.
        for &at in order.iter().rev().chain(order) {
            world.apply(Action::EndTurn(at))?;
            for port in (0..tree.degree(at)).map(|link| (at, link)) {
                world.apply(Action::Transmit(port))?;
                world.apply(Action::Receive(tree.across(port), 0))?;
            }
        }
        Ok(world)
    }

    pub fn node(&self, at: usize) -> &Node {
        self.processes[at].core.node()
    }

    pub fn members(&self, at: usize) -> &Arc<Members> {
        self.processes[at].core.members()
    }

    /// What the cores call the node at the other end.
    fn far_name(&self, port: Port) -> &str {
        self.tree.member_name(self.tree.across(port).0)
    }

    /// The number that a port's core gives that link, if it keeps an end of it.
    fn link_id(&self, port: Port) -> Option<LinkId> {
        match self.sites {
            None => Some(port.1),
            Some(_) => self.members(port.0).link(self.far_name(port)),
        }
    }

    /// [`Self::planted`] must follow.
    pub fn node_mut(&mut self, at: usize) -> &mut Node {
        self.processes[at].core.tamper()
    }

    pub fn link(&self, (at, link): Port) -> &Link {
        &self.node(at).state.links[link]
    }

    pub fn link_mut(&mut self, (at, link): Port) -> &mut Link {
        &mut self.node_mut(at).state.links[link]
    }

    /// Makes the view at `port` true, as if a snapshot had just come.
    pub fn show(&mut self, port: Port) {
        let (other, back) = self.tree.across(port);
        let view = self.node(other).snapshot(back);
        self.link_mut(port).view = Some(view);
    }

    /// Stores what has been written to the nodes directly, as if they had always had it.
    pub fn planted(&mut self) -> Result<(), Failure> {
        for at in 0..self.tree.len() {
            self.note_table(at);
            self.store(at)?;
            self.disturb(at);
        }
        Ok(())
    }

    /// Has a node store all that it has done, and fetch what it needs. No rule fires.
    pub fn store(&mut self, at: usize) -> Result<(), Failure> {
        self.processes[at].core.when_stored();
        loop {
            self.apply(Action::EndTurn(at))?;
            if !self.has_work(Task::Disk(at)) {
                return Ok(());
            }
            self.apply(Action::Disk(at))?;
        }
    }

    /// One trip across the network: every node takes what has arrived, runs until it and its
    /// clients rest, and sends its snapshots. Says whether there was anything to do.
    pub fn round(&mut self) -> Result<bool, Failure> {
        let stirred = self.stirred.replace(Vec::new());
        let tasks = stirred.unwrap_or_else(|| self.tasks().collect());
        let due = tasks.into_iter().filter(|&task| self.has_work(task));
        let mut nodes = Vec::from_iter(due.map(|task| task.place().0));
        nodes.sort_unstable();
        nodes.dedup();
        nodes.iter().try_for_each(|&at| self.take_mail(at))?;
        for &at in &nodes {
            while let Some(task) = self.local_task(at) {
                while task == Task::Run(at) && self.step(at, Turn::Agenda)?.is_some() {}
                self.apply(task.action())?;
            }
            (0..self.tree.degree(at)).try_for_each(|it| self.apply(Action::Transmit((at, it))))?;
        }
        Ok(!nodes.is_empty())
    }

    fn local_task(&self, at: usize) -> Option<Task> {
        let mut tasks = Task::OF_NODE.into_iter().map(|task| task(at));
        tasks.find(|&task| self.has_work(task))
    }

    pub fn take_mail(&mut self, at: usize) -> Result<(), Failure> {
        for port in (0..self.tree.degree(at)).map(|link| (at, link)) {
            self.apply(Action::Mend(port))?;
            while self.has_mail(port) {
                self.apply(Action::Receive(port, 0))?;
            }
        }
        Ok(())
    }

    /// Whether some node waits for a heartbeat before it may `give_up` again.
    pub fn awaits_heartbeat(&self) -> bool {
        (0..self.tree.len()).any(|at| !self.node(at).may_give_up() && self.is_running(at))
    }

    fn stir(&mut self, task: Task) {
        if let Some(stirred) = &mut self.stirred {
            stirred.push(task);
        }
    }

    pub fn meet(&mut self, case: Case) {
        self.cases[case as usize] += 1;
    }

    pub fn notation(&self) -> Notation<'_> {
        Notation {
            tree: &self.tree,
            labels: &self.labels,
            carried_by: message::carried_by,
        }
    }

    pub fn note(&mut self, line: impl FnOnce(&Self) -> String) {
        if self.trace.is_some() {
            let line = line(self);
            self.trace.get_or_insert_default().push(line);
        }
    }
}
