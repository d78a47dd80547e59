//! All that can happen to a world. Any action may be applied at any time, so that a list of them
//! can be replayed and cut down.

use super::{Change, Crash, Load, Mishap, Space, Turn, World};
use crate::Failure;
use crate::topology::Port;
use snaptree_protocol::LinkId;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Step(usize, Turn),
    EndTurn(usize),
    Heartbeat(usize),
    /// Time passes until the node's next deadline.
    Timer(usize),
    Disk(usize),
    Transmit(Port),
    /// Takes a packet. The number chooses among the link's connections; most pass over dead ones.
    Receive(Port, u8),
    /// Notices that a connection is dead, or dials.
    Mend(Port),
    Send {
        from: usize,
        to: usize,
        load: Load,
    },
    Produce(usize),
    Consume(usize),
    Acknowledge {
        at: usize,
        is_partial: bool,
    },
    DropProducers(usize),
    DropConsumers(usize),
    HangUp(Port),
    SetCut(Port, bool),
    /// Whether the link's next connections work as with a node of the first release.
    SetOld(Port, bool),
    SetCrawling(Port, bool),
    SetStalled(usize, bool),
    /// Whether a node's first channel goes unread.
    SetNeglected(usize, bool),
    SetDisk(usize, Space, Option<Mishap>),
    Crash(usize, Crash),
    /// Sets an entry of a table, and holds the table as it then is.
    Misroute {
        at: usize,
        to: usize,
        link: LinkId,
    },
    ReleaseTable(usize),
    Change(usize, Change),
    /// A fault, or a jam, from this seed.
    Strike(u32),
    Jam(u32),
    Withhold(bool),
    Echo,
}

/// Something that a fair scheduler must get round to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Run(usize),
    Timer(usize),
    Disk(usize),
    Produce(usize),
    Consume(usize),
    Acknowledge(usize),
    Transmit(Port),
    Receive(Port),
    Mend(Port),
}

impl Action {
    pub fn send(from: usize, to: usize) -> Self {
        let load = Load::ONE;
        Self::Send { from, to, load }
    }

    fn needs_process(self) -> bool {
        use Action::*;
        let is_of_network = matches!(self, SetCut(..) | SetCrawling(..) | Withhold(_) | Echo);
        !is_of_network && !matches!(self, Change(..) | Strike(_) | Jam(_))
    }

    /// Where it happens.
    fn node(self) -> usize {
        use Action::*;
        match self {
            Step(at, _) | EndTurn(at) | Heartbeat(at) | Timer(at) | Disk(at) | Produce(at) => at,
            Consume(at) | DropProducers(at) | DropConsumers(at) | SetStalled(at, _) => at,
            SetNeglected(at, _) | SetDisk(at, ..) | Crash(at, _) | ReleaseTable(at) => at,
            Send { from: at, .. } | Acknowledge { at, .. } | Misroute { at, .. } => at,
            Transmit(port) | Receive(port, _) | Mend(port) | HangUp(port) => port.0,
            Change(at, _) => at,
            Strike(_) | Jam(_) | Withhold(_) | Echo => 0,
            SetCut(port, _) | SetOld(port, _) | SetCrawling(port, _) => port.0,
        }
    }
}

impl Task {
    pub const OF_NODE: [fn(usize) -> Self; 6] = [
        Self::Run,
        Self::Timer,
        Self::Disk,
        Self::Produce,
        Self::Consume,
        Self::Acknowledge,
    ];
    pub const OF_PORT: [fn(Port) -> Self; 3] = [Self::Transmit, Self::Receive, Self::Mend];

    /// Its node, and its place among that node's tasks in [`World::tasks_of`].
    pub fn place(self) -> (usize, usize) {
        let of_port = |(at, link): Port, index| (at, 6 + 3 * link + index);
        match self {
            Self::Run(at) => (at, 0),
            Self::Timer(at) => (at, 1),
            Self::Disk(at) => (at, 2),
            Self::Produce(at) => (at, 3),
            Self::Consume(at) => (at, 4),
            Self::Acknowledge(at) => (at, 5),
            Self::Transmit(port) => of_port(port, 0),
            Self::Receive(port) => of_port(port, 1),
            Self::Mend(port) => of_port(port, 2),
        }
    }

    /// The plainest way to get on with it. For a node that is the end of its turn.
    pub fn action(self) -> Action {
        match self {
            Self::Run(at) => Action::EndTurn(at),
            Self::Timer(at) => Action::Timer(at),
            Self::Disk(at) => Action::Disk(at),
            Self::Produce(at) => Action::Produce(at),
            Self::Consume(at) => Action::Consume(at),
            Self::Acknowledge(at) => Action::Acknowledge {
                at,
                is_partial: false,
            },
            Self::Transmit(port) => Action::Transmit(port),
            Self::Receive(port) => Action::Receive(port, 0),
            Self::Mend(port) => Action::Mend(port),
        }
    }
}

impl World {
    pub fn apply(&mut self, action: Action) -> Result<(), Failure> {
        let at = action.node();
        if !self.is_running(at) && action.needs_process() {
            return Ok(());
        }
        if self.trace.is_some() {
            self.describe(action);
        }
        match action {
            Action::Step(_, turn) => return self.step(at, turn).map(drop),
            Action::EndTurn(_) => self.end_turn(at),
            Action::Heartbeat(_) => {
                self.pass_time(at, true);
                self.attend(at)?;
                return self.check_heartbeat(at);
            }
            Action::Timer(_) => self.pass_time(at, false),
            Action::Disk(_) => self.serve_disk(at),
            Action::Transmit(port) => self.transmit(port)?,
            Action::Receive(port, pick) => self.receive(port, pick)?,
            Action::Mend(port) => self.mend(port),
            Action::Send { from, to, load } => self.hand_over(from, to, load),
            Action::Produce(_) => self.produce(at),
            Action::Consume(_) => self.consume(at)?,
            Action::Acknowledge { is_partial, .. } => self.acknowledge(at, is_partial),
            Action::DropProducers(_) => self.drop_producers(at),
            Action::DropConsumers(_) => self.drop_consumers(at),
            Action::HangUp(port) => self.hang_up(port),
            Action::SetCut(port, is_cut) => self.set_cut(port, is_cut),
            Action::SetStalled(_, is_stalled) => {
                self.processes[at].is_stalled = is_stalled;
                self.stir(Task::Consume(at));
                self.stir(Task::Acknowledge(at));
            }
            Action::SetCrawling(port, is_crawling) => self.set_crawling(port, is_crawling),
            Action::SetOld(port, is_old) => self.set_old(port, is_old),
            Action::SetNeglected(_, is_neglected) => {
                self.processes[at].is_neglected = is_neglected;
                self.stir(Task::Consume(at));
            }
            Action::SetDisk(_, space, mishap) => {
                let disk = &mut self.processes[at].disk;
                (disk.space, disk.mishap) = (space, mishap);
                self.stir(Task::Timer(at));
                self.stir(Task::Disk(at));
            }
            Action::Crash(_, crash) => self.crash(at, crash),
            Action::Misroute { to, link, .. } => {
                self.hold_table(at);
                if let (Some(to), Some(link)) = (self.id_at(at, to), self.link_id((at, link))) {
                    self.node_mut(at).routing.table[to.index()] = u16::try_from(link).ok();
                }
                self.note_table(at);
                self.disturb(at);
            }
            Action::ReleaseTable(_) => {
                self.processes[at].core.release_routes();
                self.disturb(at);
            }
            Action::Change(_, change) => self.change(at, change)?,
            Action::Strike(seed) => self.strike(seed)?,
            Action::Jam(seed) => self.jam(seed)?,
            Action::Withhold(is_on) => self.echoes.is_withholding = is_on,
            Action::Echo => self.echo()?,
        }
        self.attend(at)
    }

    pub fn hold_table(&mut self, at: usize) {
        self.processes[at].core.hold_routes(Duration::MAX);
    }

    pub fn tasks_of(&self, at: usize) -> impl Iterator<Item = Task> + use<> {
        let of_port = move |link| Task::OF_PORT.map(|task| task((at, link)));
        let of_ports = (0..self.tree.degree(at)).flat_map(of_port);
        Task::OF_NODE
            .map(|task| task(at))
            .into_iter()
            .chain(of_ports)
    }

    pub fn tasks(&self) -> impl Iterator<Item = Task> {
        (0..self.tree.len()).flat_map(|at| self.tasks_of(at))
    }

    pub fn has_work(&self, task: Task) -> bool {
        let process = &self.processes[task.place().0];
        let (core, mut consumers) = (&process.core, process.consumers.iter());
        match task {
            _ if !self.is_running(task.place().0) => false,
            Task::Run(_) => process.is_awake || process.is_dirty,
            // A full disk would be tried again for ever.
            Task::Timer(_) => {
                core.deadline() < core.next_heartbeat() && process.disk.space == Space::Plenty
            }
            Task::Disk(_) => !process.disk.jobs.is_empty() && process.disk.space != Space::Hung,
            Task::Produce(_) => {
                core.is_healthy() && process.producers.iter().any(|it| it.can_send())
            }
            Task::Consume(_) => {
                let mut reading = consumers.enumerate().filter(|it| process.is_read(it.0));
                !process.is_stalled && reading.any(|it| it.1.can_read())
            }
            Task::Acknowledge(_) => !process.is_stalled && consumers.any(|it| it.can_acknowledge()),
            Task::Transmit((_, link)) => process.ends[link].has_snapshot,
            Task::Receive(port) => self.has_mail(port),
            Task::Mend(port) => self.needs_mending(port),
        }
    }

    /// The actions that end every fault of the environment, and mend what faults left on links.
    pub fn remedies(&self) -> Vec<Action> {
        let mut actions = Vec::new();
        for (at, process) in self.processes.iter().enumerate() {
            let uplink = self.tree.uplink(at).filter(|_| self.wires[at].is_cut);
            actions.extend(uplink.map(|link| Action::SetCut((at, link), false)));
            let uplink = self.tree.uplink(at).filter(|_| self.wires[at].is_old);
            actions.extend(uplink.map(|link| Action::SetOld((at, link), false)));
            let uplink = self.tree.uplink(at).filter(|_| self.wires[at].is_crawling);
            actions.extend(uplink.map(|link| Action::SetCrawling((at, link), false)));
            actions.extend((process.is_neglected).then_some(Action::SetNeglected(at, false)));
            actions.extend(process.is_stalled.then_some(Action::SetStalled(at, false)));
            if (process.disk.space, process.disk.mishap) != (Space::Plenty, None) {
                actions.push(Action::SetDisk(at, Space::Plenty, None));
            }
            actions.extend((process.core.holds_routes()).then_some(Action::ReleaseTable(at)));
            actions.push(Action::Heartbeat(at));
        }
        actions
    }

    /// Notes what the environment does. Steps and snapshots are noted when they have an effect.
    fn describe(&mut self, action: Action) {
        let name = self.tree.name(action.node());
        let link = |port: Port| format!("{name} - {}", self.notation().neighbour(port));
        let line = match action {
            Action::Send { to, load, .. } => {
                let message = self.notation().message(self.ledger.issued() + 1);
                let how = (load != Load::ONE).then(|| format!(" ({load:?})"));
                let (to, how) = (self.tree.name(to), how.unwrap_or_default());
                format!("{name} is handed {message}>{to}{how}")
            }
            Action::SetCut(port, true) => format!("the link {} is cut", link(port)),
            Action::SetCut(port, false) => format!("the link {} is healed", link(port)),
            Action::SetCrawling(port, true) => format!("the link {} slows to a crawl", link(port)),
            Action::SetOld(port, true) => format!("the link {} is rolled back", link(port)),
            Action::SetNeglected(_, true) => format!("nobody reads the first channel at {name}"),
            Action::SetStalled(_, true) => format!("the consumer at {name} stalls"),
            Action::SetStalled(_, false) => format!("the consumer at {name} resumes"),
            Action::DropProducers(_) => format!("the senders at {name} lose their connections"),
            Action::DropConsumers(_) => format!("the consumers at {name} lose their streams"),
            Action::SetDisk(_, space, None) => match space {
                Space::Plenty => format!("the disk of {name} has room"),
                Space::Little => format!("the disk of {name} is nearly full"),
                Space::None => format!("the disk of {name} is full"),
                Space::Hung => format!("the disk of {name} hangs"),
            },
            Action::Crash(_, crash) => {
                let how = if crash.is_power_cut {
                    "loses power"
                } else {
                    "crashes"
                };
                let limits = crash.limits_seed.map_or("", |_| ", with other limits");
                format!("{name} {how} and restarts from its store{limits}")
            }
            Action::Misroute { at, to, link } => {
                let neighbour = self.notation().neighbour((at, link));
                format!("{name} routes {} via {neighbour}", self.tree.name(to))
            }
            Action::ReleaseTable(_) => format!("{name} may recompute its routes"),
            _ => return,
        };
        self.note(|_| line);
    }
}
