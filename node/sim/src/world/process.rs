//! One simulated process: the engine, driven as the daemon drives it.

use super::World;
use super::links::End;
use super::queues::{Capacity, Event, Queues};
use crate::message;
use crate::notation::wrong_routes;
use crate::topology::{Topology, id};
use crate::{Breach, Failure};
use snaptree_protocol::{Agenda, Buffer, Firing, Frame, Node, Rule, State};

/// Which buffer of a node takes the next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// The daemon's order.
    Agenda,
    /// The first with an enabled rule, counting from this one.
    From(u16),
    Only(Buffer),
}

#[derive(Clone, Debug)]
pub(crate) struct Process {
    pub node: Node,
    pub queues: Queues,
    pub ends: Vec<End>,
    pub agenda: Agenda,
    /// What a restart finds. It is kept only in worlds with crashes, as copying it is slow.
    pub stored: Option<(State, Queues)>,
    pub incarnation: u64,
    /// Something has happened since the node last found no rule enabled.
    pub is_awake: bool,
    /// Something has happened since the node last stored its state and sent its snapshots.
    pub is_dirty: bool,
    pub needs_refresh: bool,
    /// A fault keeps the routing table from being recomputed.
    pub holds_table: bool,
    pub is_stalled: bool,
    table_is_wrong: bool,
    /// Since anything last came from outside.
    steps_alone: usize,
}

impl Process {
    pub fn new(tree: &Topology, at: usize, capacity: Capacity) -> Self {
        let node = tree.new_node(at);
        Self {
            queues: Queues::new(capacity),
            ends: vec![End::default(); node.degree()],
            agenda: Agenda::new(&node),
            node,
            stored: None,
            incarnation: 0,
            is_awake: false,
            is_dirty: false,
            needs_refresh: false,
            holds_table: false,
            is_stalled: false,
            table_is_wrong: false,
            steps_alone: 0,
        }
    }

    pub fn wake_all(&mut self) {
        self.agenda.wake_all(&self.node);
    }

    fn enabled(&self) -> Option<(Buffer, Rule)> {
        let rule_of = |buffer| Some((buffer, self.node.enabled(buffer, &self.queues)?));
        self.node.buffers().find_map(rule_of)
    }
}

impl World {
    /// Notes that something from outside has reached a node.
    pub(super) fn disturb(&mut self, at: usize) {
        let process = &mut self.processes[at];
        (process.is_awake, process.is_dirty, process.steps_alone) = (true, true, 0);
        self.stir(super::Task::Run(at));
    }

    pub fn step(&mut self, at: usize, turn: Turn) -> Result<Option<Firing>, Failure> {
        self.refresh(at);
        let Process {
            node,
            queues,
            agenda,
            ..
        } = &mut self.processes[at];
        let drawn = &mut self.last_fresh;
        let mut fresh = || {
            *drawn += 1;
            *drawn
        };
        let firing = match turn {
            Turn::Agenda => agenda.step(node, queues, &mut fresh),
            Turn::Only(buffer) => node.step(buffer, queues, &mut fresh),
            Turn::From(first) => {
                let first = usize::from(first) % (2 * node.degree() + 1);
                let mut order = node.buffers().skip(first).chain(node.buffers().take(first));
                order.find_map(|buffer| node.step(buffer, queues, &mut fresh))
            }
        };
        match firing {
            Some(firing) => self.after_step(at, turn, firing)?,
            None if matches!(turn, Turn::Only(_)) => {}
            None => self.fall_asleep(at, turn)?,
        }
        Ok(firing)
    }

    fn after_step(&mut self, at: usize, turn: Turn, firing: Firing) -> Result<(), Failure> {
        self.firings[firing.rule as usize] += 1;
        self.note(|world| world.notation().firing(&world.processes[at].node, firing));
        let process = &mut self.processes[at];
        process.is_dirty = true;
        process.steps_alone += 1;
        if turn != Turn::Agenda {
            process.wake_all();
        }
        if let Some(message) = process.queues.generated.take() {
            self.ledger.note_generated(message);
        }
        let (node, queues) = (&mut process.node, &process.queues);
        process.needs_refresh |= node.routing.set_inbox_full(queues.inbox_is_full());
        let buffers = 2 * self.tree.degree(at) + 1;
        let name = || self.tree.name(at);
        if node.frames().count() > buffers || queues.parking_used() > queues.capacity.parking {
            return Err(Breach::Overfull.because(format!("{} holds too many frames", name())));
        }
        if process.steps_alone > 100 * buffers {
            let detail = format!(
                "{} fires rules without end while its views stand still",
                name()
            );
            return Err(Breach::Restless.because(detail));
        }
        if firing.rule == Rule::Deliver {
            self.stir(super::Task::Consume(at));
        }
        Ok(())
    }

    fn fall_asleep(&mut self, at: usize, turn: Turn) -> Result<(), Failure> {
        self.processes[at].is_awake = false;
        if turn == Turn::Agenda
            && let Some((buffer, rule)) = self.processes[at].enabled()
        {
            let buffer = self.notation().buffer(at, buffer);
            let detail = format!("{rule} is enabled at {buffer}, and the agenda is empty");
            return Err(Breach::MissedWake.because(detail));
        }
        Ok(())
    }

    pub(super) fn refresh(&mut self, at: usize) {
        let process = &mut self.processes[at];
        if !std::mem::take(&mut process.needs_refresh) {
            return;
        }
        process.node.refresh_adverts();
        if !process.holds_table && process.node.refresh_table() {
            self.table_changed(at);
        }
    }

    pub fn table_changed(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let is_wrong = wrong_routes(&self.tree, &process.node).next().is_some();
        let was_wrong = std::mem::replace(&mut process.table_is_wrong, is_wrong);
        self.ledger.note_table(was_wrong, is_wrong);
        process.wake_all();
        self.disturb(at);
    }

    /// Stores the steps since the last commit as one write, and lets the clients learn of them.
    pub fn commit(&mut self, at: usize) -> Result<(), Failure> {
        let process = &mut self.processes[at];
        let mut events = process.queues.events.drain(..);
        let result = events.try_for_each(|event| self.ledger.record(at, event));
        drop(events);
        if let Some((state, queues)) = &mut process.stored {
            state.links.clone_from(&process.node.state.links);
            state.ext.clone_from(&process.node.state.ext);
            queues.clone_from(&process.queues);
        }
        result.map_err(|(breach, message)| {
            let (name, message) = (self.tree.name(at), self.notation().message(message));
            breach.because(match breach {
                Breach::Duplicated => format!("{name} delivered {message} twice"),
                Breach::Misdelivered => format!("{name} delivered {message}, which is not for it"),
                Breach::Reordered => format!("{name} delivered {message} before an earlier one"),
                Breach::Evicted => format!("{name} threw away {message}, which is valid"),
                _ => format!("{name} met more ghosts than the fault left behind"),
            })
        })
    }

    /// Kills a process and starts it again from its store, without views, routes or connections.
    pub(super) fn crash(&mut self, at: usize) {
        let Some((state, queues)) = self.processes[at].stored.clone() else {
            return;
        };
        self.crashes += 1;
        for link in 0..self.tree.degree(at) {
            self.hang_up((at, link));
        }
        let process = &mut self.processes[at];
        process.node = self.tree.new_node(at);
        (process.node.state, process.queues) = (state, queues);
        for link in &mut process.node.state.links {
            (link.view, link.up) = (None, false);
        }
        let is_full = process.queues.inbox_is_full();
        process.node.routing.set_inbox_full(is_full);
        process.ends.fill(End::default());
        process.agenda = Agenda::new(&process.node);
        process.incarnation += 1;
        (process.holds_table, process.needs_refresh) = (false, true);
        self.table_changed(at);
        self.stir(super::Task::Consume(at));
    }

    pub(super) fn send(&mut self, from: usize, to: usize) {
        let Some(message) = self.ledger.issue(Some(from), to) else {
            return;
        };
        let process = &mut self.processes[from];
        process.queues.outbox.push_back(Frame {
            destination: id(to),
            colour: 0,
            body: message::body(message),
        });
        process.queues.events.push(Event::Accepted(message));
        process.agenda.wake_route(&process.node, id(to));
        self.disturb(from);
    }

    pub(super) fn consume(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let queues = &mut process.queues;
        let was_full = queues.inbox_is_full();
        queues.inbox = queues.inbox.saturating_sub(1);
        if was_full {
            let is_full = queues.inbox_is_full();
            process.needs_refresh |= process.node.routing.set_inbox_full(is_full);
            process.wake_all();
            self.disturb(at);
        }
    }
}
