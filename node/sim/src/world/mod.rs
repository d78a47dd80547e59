//! A whole tree of processes and the network between them. A world changes only through
//! [`Action`]s, any of which may be applied at any time, so that a list of them can be replayed
//! and cut down.

mod judge;
mod ledger;
mod links;
mod process;
mod queues;

pub(crate) use links::Packet;
pub(crate) use process::Turn;
pub(crate) use queues::Capacity;

use crate::Failure;
use crate::notation::Notation;
use crate::topology::{Port, Topology};
use ledger::Ledger;
use links::Wire;
use process::Process;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Link, LinkId, Node, Rule};
use std::sync::Arc;

/// Fresh values count up from here. Faults write smaller ones.
pub(crate) const FIRST_FRESH: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Step(usize, Turn),
    /// Commits, then sends the snapshots that are news.
    Flush(usize),
    /// Recomputes the routing, commits, and sends every snapshot.
    Heartbeat(usize),
    /// Commits and sends nothing, as when a crash comes between the two.
    Commit(usize),
    /// Takes a packet. The number chooses among the link's connections.
    Receive(Port, u8),
    /// Notices that a connection is dead, or dials.
    Mend(Port),
    Send {
        from: usize,
        to: usize,
    },
    Consume(usize),
    HangUp(Port),
    SetCut(Port, bool),
    SetStalled(usize, bool),
    Crash(usize),
    /// Sets an entry of a table, and holds the table as it then is.
    Misroute {
        at: usize,
        to: usize,
        link: LinkId,
    },
    ReleaseTable(usize),
}

/// Something that a fair scheduler must get round to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Run(usize),
    Consume(usize),
    Receive(Port),
    Mend(Port),
}

impl Task {
    fn node(self) -> usize {
        let (Self::Run(at) | Self::Consume(at) | Self::Receive((at, _)) | Self::Mend((at, _))) =
            self;
        at
    }
}

#[derive(Clone, Debug)]
pub(crate) struct World {
    pub tree: Arc<Topology>,
    pub processes: Vec<Process>,
    /// By child.
    pub wires: Vec<Wire>,
    pub ledger: Ledger,
    pub last_fresh: u64,
    /// Tasks that may have work since a scheduler last looked, if one is looking.
    pub stirred: Option<Vec<Task>>,
    pub trace: Option<Vec<String>>,
    pub traces_views: bool,
    /// By message number.
    pub labels: Vec<String>,
    /// By rule.
    pub firings: [u64; Rule::ALL.len()],
    pub snapshots: u64,
    pub crashes: u64,
    /// Packets that arrived on a connection that had been given up.
    pub late_packets: u64,
    /// By node, if counted: the adverts that it has sent, and the names in them.
    pub adverts: Option<Vec<(u64, u64)>>,
}

impl World {
    /// Processes that have only just started.
    pub fn new(tree: Arc<Topology>, capacity: Capacity) -> Self {
        let process = |at| Process::new(&tree, at, capacity);
        Self {
            processes: (0..tree.len()).map(process).collect(),
            wires: vec![Wire::default(); tree.len()],
            tree,
            ledger: Ledger::default(),
            last_fresh: FIRST_FRESH,
            stirred: None,
            trace: None,
            traces_views: true,
            labels: Vec::new(),
            firings: [0; Rule::ALL.len()],
            snapshots: 0,
            crashes: 0,
            late_packets: 0,
            adverts: None,
        }
    }

    /// Processes with every link up and every route right.
    pub fn connected(tree: Arc<Topology>, capacity: Capacity) -> Self {
        let mut world = Self::new(tree.clone(), capacity);
        let uplink = |&child: &usize| Some((child, tree.uplink(child)?));
        let uplinks = || tree.preorder().iter().filter_map(uplink);
        for port in uplinks() {
            world.mend(port);
            world.receive(tree.across(port), 0);
            world.receive(port, 0);
        }
        // One sweep up and one down tell every node all there is to know.
        let order = tree.preorder();
        for &at in order.iter().rev().chain(order) {
            world.refresh(at);
            world.send_snapshots(at, false);
            for link in 0..tree.degree(at) {
                world.receive(tree.across((at, link)), 0);
            }
        }
        world
    }

    pub fn node(&self, at: usize) -> &Node {
        &self.processes[at].node
    }

    pub fn link(&self, (at, link): Port) -> &Link {
        &self.node(at).state.links[link]
    }

    pub fn link_mut(&mut self, (at, link): Port) -> &mut Link {
        &mut self.processes[at].node.state.links[link]
    }

    /// Makes the view at `port` true, as if a snapshot had just come.
    pub fn show(&mut self, port: Port) {
        let (other, back) = self.tree.across(port);
        let view = self.node(other).snapshot(back);
        self.link_mut(port).view = Some(view);
    }

    /// Call this after writing to the nodes directly. `with_store` lets them crash from now on.
    pub fn planted(&mut self, with_store: bool) {
        for at in 0..self.tree.len() {
            let process = &mut self.processes[at];
            let mut queues = process.queues.clone();
            queues.events.clear();
            process.stored = with_store.then(|| (process.node.state.clone(), queues));
            self.table_changed(at);
        }
    }

    pub fn apply(&mut self, action: Action) -> Result<(), Failure> {
        if self.trace.is_some() {
            self.describe(action);
        }
        match action {
            Action::Step(at, turn) => drop(self.step(at, turn)?),
            Action::Flush(at) => self.flush(at, false)?,
            Action::Heartbeat(at) => {
                self.processes[at].needs_refresh = true;
                self.flush(at, true)?;
            }
            Action::Commit(at) => self.commit(at)?,
            Action::Receive(port, pick) => self.receive(port, pick),
            Action::Mend(port) => self.mend(port),
            Action::Send { from, to } => self.send(from, to),
            Action::Consume(at) => self.consume(at),
            Action::HangUp(port) => self.hang_up(port),
            Action::SetCut(port, is_cut) => self.set_cut(port, is_cut),
            Action::SetStalled(at, is_stalled) => {
                self.processes[at].is_stalled = is_stalled;
                self.stir(Task::Consume(at));
            }
            Action::Crash(at) => self.crash(at),
            Action::Misroute { at, to, link } => {
                self.processes[at].holds_table = true;
                self.processes[at].node.routing.table[to] = u16::try_from(link).ok();
                self.table_changed(at);
            }
            Action::ReleaseTable(at) => {
                let process = &mut self.processes[at];
                process.needs_refresh |= std::mem::take(&mut process.holds_table);
                self.disturb(at);
            }
        }
        Ok(())
    }

    fn flush(&mut self, at: usize, is_heartbeat: bool) -> Result<(), Failure> {
        self.refresh(at);
        self.processes[at].is_dirty = false;
        if flaw::is_on(Flaw::RevealBeforeCommit) && self.processes[at].is_awake {
            self.processes[at].is_dirty = true;
        } else {
            self.commit(at)?;
        }
        self.send_snapshots(at, is_heartbeat);
        Ok(())
    }

    pub fn tasks(&self) -> impl Iterator<Item = Task> {
        let of_nodes = (0..self.tree.len()).flat_map(|at| [Task::Run(at), Task::Consume(at)]);
        let of_port = |port| [Task::Receive(port), Task::Mend(port)];
        of_nodes.chain(self.tree.ports().flat_map(of_port))
    }

    pub fn has_work(&self, task: Task) -> bool {
        match task {
            Task::Run(at) => {
                let process = &self.processes[at];
                process.is_awake || process.is_dirty || process.needs_refresh
            }
            Task::Consume(at) => {
                self.processes[at].queues.inbox > 0 && !self.processes[at].is_stalled
            }
            Task::Receive(port) => self.has_mail(port),
            Task::Mend(port) => self.needs_mending(port),
        }
    }

    fn stir(&mut self, task: Task) {
        if let Some(stirred) = &mut self.stirred {
            stirred.push(task);
        }
    }

    /// The actions that end every fault of the environment, and mend corrupted views and adverts.
    pub fn remedies(&self) -> Vec<Action> {
        let mut actions = Vec::new();
        for (at, process) in self.processes.iter().enumerate() {
            let uplink = self.tree.uplink(at).filter(|_| self.wires[at].is_cut);
            actions.extend(uplink.map(|link| Action::SetCut((at, link), false)));
            actions.extend(process.is_stalled.then_some(Action::SetStalled(at, false)));
            actions.extend(process.holds_table.then_some(Action::ReleaseTable(at)));
            actions.push(Action::Heartbeat(at));
        }
        actions
    }

    /// One trip across the network: every node takes what has arrived, runs until it rests, and
    /// sends its snapshots. Says whether there was anything to do.
    pub fn round(&mut self) -> Result<bool, Failure> {
        let stirred = self.stirred.replace(Vec::new());
        let tasks = stirred.unwrap_or_else(|| self.tasks().collect());
        let due = tasks.into_iter().filter(|&task| self.has_work(task));
        let mut nodes: Vec<usize> = due.map(Task::node).collect();
        nodes.sort_unstable();
        nodes.dedup();
        for &at in &nodes {
            while self.has_work(Task::Consume(at)) {
                self.consume(at);
            }
            self.take_mail(at);
        }
        for &at in &nodes {
            while self.step(at, Turn::Agenda)?.is_some() {}
            self.flush(at, false)?;
        }
        Ok(!nodes.is_empty())
    }

    pub fn take_mail(&mut self, at: usize) {
        for link in 0..self.tree.degree(at) {
            self.mend((at, link));
            while self.has_mail((at, link)) {
                self.receive((at, link), 0);
            }
        }
    }

    pub fn notation(&self) -> Notation<'_> {
        Notation {
            tree: &self.tree,
            labels: &self.labels,
        }
    }

    pub fn describe_state(&self) -> Vec<String> {
        let nodes: Vec<&Node> = self.processes.iter().map(|it| &it.node).collect();
        let mut lines = self.notation().state(&nodes);
        for (at, process) in self.processes.iter().enumerate() {
            let queues = &process.queues;
            for (queue, frames) in [("outbox", &queues.outbox), ("parking", &queues.parking)] {
                let frames: Vec<_> = frames.iter().map(|it| self.notation().frame(it)).collect();
                if !frames.is_empty() {
                    let name = self.tree.name(at);
                    lines.push(format!("{name}.{queue} = {}", frames.join(", ")));
                }
            }
        }
        lines
    }

    pub fn note(&mut self, line: impl FnOnce(&Self) -> String) {
        if self.trace.is_some() {
            let line = line(self);
            self.trace.get_or_insert_default().push(line);
        }
    }

    /// Notes what the environment does. Steps and snapshots are noted when they have an effect.
    fn describe(&mut self, action: Action) {
        let name = |at| self.tree.name(at);
        let link = |port: Port| format!("{} - {}", name(port.0), self.notation().neighbour(port));
        let line = match action {
            Action::Send { from, to } => {
                let message = self.notation().message(self.ledger.issued() + 1);
                format!("{} is handed {message}>{}", name(from), name(to))
            }
            Action::SetCut(port, true) => format!("the link {} is cut", link(port)),
            Action::SetCut(port, false) => format!("the link {} is healed", link(port)),
            Action::SetStalled(at, true) => format!("the consumer at {} stalls", name(at)),
            Action::SetStalled(at, false) => format!("the consumer at {} resumes", name(at)),
            Action::Crash(at) => format!("{} crashes and restarts from its last commit", name(at)),
            Action::Commit(at) => format!("{} commits", name(at)),
            Action::Misroute { at, to, link } => {
                let neighbour = self.notation().neighbour((at, link));
                format!("{} routes {} via {neighbour}", name(at), name(to))
            }
            Action::ReleaseTable(at) => format!("{} may recompute its routes", name(at)),
            _ => return,
        };
        self.note(|_| line);
    }
}
