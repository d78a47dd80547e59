//! Connections: the handshake, snapshots in flight, and ends that hang up one at a time.

use super::{Task, World};
use crate::topology::Port;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::link::{ConnectionId, Gate, Session, Update};
use std::collections::VecDeque;

/// Numbers the dials of one link.
type Serial = u32;

/// One node's bookkeeping for one link.
#[derive(Clone, Debug, Default)]
pub(crate) struct End {
    /// Only the parent's is used.
    gate: Gate,
    /// The connection that this end is on, or as a child has dialled.
    serial: Option<Serial>,
    /// From the handshake on.
    pub session: Option<Session>,
}

#[derive(Clone, Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every packet is an update"
)]
pub(crate) enum Packet {
    /// From the child, with the id of its process.
    Hello(u64),
    Welcome,
    Update(Update),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Connection {
    serial: Serial,
    /// What the parent's gate calls it, and in which life of the parent.
    admitted: Option<(ConnectionId, u64)>,
    /// An end has left. The other finds out in its own time, and data may still arrive.
    is_broken: bool,
    /// To the child, and to the parent.
    pub in_flight: [VecDeque<Packet>; 2],
}

/// The network between a child and its parent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wire {
    pub connections: Vec<Connection>,
    dials: Serial,
    pub is_cut: bool,
}

impl Wire {
    fn connection(&mut self, serial: Serial) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|it| it.serial == serial)
    }

    fn is_broken(&self, serial: Serial) -> bool {
        let is_whole = |it: &Connection| it.serial == serial && !it.is_broken;
        !self.connections.iter().any(is_whole)
    }

    fn sweep(&mut self) {
        let is_silent = |it: &Connection| it.in_flight.iter().all(VecDeque::is_empty);
        self.connections
            .retain(|it| !(it.is_broken && is_silent(it)));
    }
}

impl World {
    /// The link's wire, and which of a connection's queues leads to `port`.
    fn way_to(&self, port: Port) -> (usize, usize) {
        let child = self.tree.child_of(port);
        (child, usize::from(child != port.0))
    }

    fn end(&mut self, (at, link): Port) -> &mut End {
        &mut self.processes[at].ends[link]
    }

    pub(super) fn has_mail(&self, port: Port) -> bool {
        let (child, way) = self.way_to(port);
        let mut connections = self.wires[child].connections.iter();
        connections.any(|it| !it.in_flight[way].is_empty())
    }

    /// Whether an end has a dead connection to notice, or as a child has none.
    pub(super) fn needs_mending(&self, port: Port) -> bool {
        let child = self.tree.child_of(port);
        match self.processes[port.0].ends[port.1].serial {
            Some(serial) => self.wires[child].is_broken(serial),
            None => child == port.0 && !self.wires[child].is_cut,
        }
    }

    pub(super) fn mend(&mut self, port: Port) {
        if !self.needs_mending(port) {
            return;
        }
        if self.end(port).serial.is_some() {
            return self.hang_up(port);
        }
        let wire = &mut self.wires[port.0];
        wire.dials += 1;
        let serial = wire.dials;
        wire.connections.push(Connection {
            serial,
            ..Connection::default()
        });
        self.end(port).serial = Some(serial);
        self.note(|world| format!("{} dials", world.describe_port(port)));
        self.post(port, Packet::Hello(self.processes[port.0].incarnation));
    }

    pub(super) fn hang_up(&mut self, port: Port) {
        let end = self.end(port);
        let Some(serial) = end.serial.take() else {
            return;
        };
        end.gate.live().map(|live| end.gate.close(live));
        end.session = None;
        self.note(|world| format!("{} hangs up", world.describe_port(port)));
        self.sever(port, serial);
        let process = &mut self.processes[port.0];
        process.node.disconnect(port.1);
        process.needs_refresh = true;
        process.wake_all();
        self.disturb(port.0);
    }

    fn sever(&mut self, port: Port, serial: Serial) {
        let wire = &mut self.wires[self.tree.child_of(port)];
        if let Some(connection) = wire.connection(serial) {
            connection.is_broken = true;
        }
        wire.sweep();
        self.stir(Task::Mend(port));
        self.stir(Task::Mend(self.tree.across(port)));
    }

    /// Loses what is in flight on a link, and lets no dial through until it is healed.
    pub(super) fn set_cut(&mut self, port: Port, is_cut: bool) {
        let wire = &mut self.wires[self.tree.child_of(port)];
        wire.is_cut = is_cut;
        if is_cut {
            wire.connections.clear();
        }
        self.stir(Task::Mend(port));
        self.stir(Task::Mend(self.tree.across(port)));
    }

    /// Puts a packet on the connection that `port` is on.
    pub fn post(&mut self, port: Port, packet: Packet) {
        let receiver = self.tree.across(port);
        let (child, way) = self.way_to(receiver);
        let serial = self.end(port).serial;
        if let Some(connection) = serial.and_then(|serial| self.wires[child].connection(serial)) {
            connection.in_flight[way].push_back(packet);
            self.stir(Task::Receive(receiver));
        }
    }

    /// Sends a snapshot on each link that has news, or as a heartbeat on every link.
    pub(super) fn send_snapshots(&mut self, at: usize, is_heartbeat: bool) {
        for link in 0..self.tree.degree(at) {
            let process = &mut self.processes[at];
            let Some(session) = &mut process.ends[link].session else {
                continue;
            };
            let node = &process.node;
            let (own, advert) = (node.snapshot(link), &node.routing.told[link]);
            let theirs = node.state.links[link].view.as_ref();
            if is_heartbeat || session.has_news(&own, advert, theirs) {
                let update = session.encode(&own, advert);
                self.snapshots += 1;
                if let (Some(adverts), Some(set)) = (&mut self.adverts, &update.reachable) {
                    adverts[at].0 += 1;
                    adverts[at].1 += set.len() as u64;
                }
                self.post((at, link), Packet::Update(update));
            }
        }
    }

    /// Hands `port` the next packet of one of its link's connections, old or new.
    pub(super) fn receive(&mut self, port: Port, pick: u8) {
        let (child, way) = self.way_to(port);
        let wire = &mut self.wires[child];
        let count = wire.connections.len();
        let mut order = (0..count).map(|index| (index + usize::from(pick)) % count);
        let Some(index) = order.find(|&it| !wire.connections[it].in_flight[way].is_empty()) else {
            return;
        };
        let connection = &mut wire.connections[index];
        let (serial, admitted) = (connection.serial, connection.admitted);
        let packet = connection.in_flight[way].pop_front();
        let process = &self.processes[port.0];
        let end = &process.ends[port.1];
        let is_live = match admitted.filter(|_| port.0 != child) {
            Some((name, life)) => life == process.incarnation && end.gate.live() == Some(name),
            None => end.serial == Some(serial),
        };
        match packet {
            Some(Packet::Hello(process)) => self.admit(port, serial, process),
            Some(Packet::Welcome) if is_live => self.open(port),
            Some(Packet::Update(update)) if is_live || flaw::is_on(Flaw::LateDataBelieved) => {
                self.observe(port, update);
            }
            _ => self.late_packets += 1,
        }
        self.wires[child].sweep();
    }

    fn admit(&mut self, port: Port, serial: Serial, process: u64) {
        let mut gate = self.end(port).gate.clone();
        let Some(name) = gate.admit(process) else {
            return self.sever(port, serial);
        };
        self.hang_up(port);
        let end = self.end(port);
        (end.gate, end.serial) = (gate, Some(serial));
        let life = self.processes[port.0].incarnation;
        let wire = &mut self.wires[self.tree.child_of(port)];
        if let Some(connection) = wire.connection(serial) {
            connection.admitted = Some((name, life));
        }
        self.post(port, Packet::Welcome);
        self.open(port);
        self.stir(Task::Mend(port));
    }

    fn open(&mut self, port: Port) {
        self.note(|world| format!("{} is connected", world.describe_port(port)));
        self.end(port).session = Some(Session::default());
        self.disturb(port.0);
    }

    fn observe(&mut self, port: Port, update: Update) {
        let (at, link) = port;
        let process = &mut self.processes[at];
        let Some(session) = &mut process.ends[link].session else {
            return;
        };
        let Ok((view, advert)) = session.decode(update) else {
            return self.hang_up(port);
        };
        let node = &mut process.node;
        let was_up = node.state.links[link].is_up();
        let is_news = self.trace.is_some() && node.state.links[link].view.as_ref() != Some(&view);
        process.needs_refresh |= node.routing.hear(link, advert) || !was_up;
        node.observe(link, view);
        match was_up {
            true => process.agenda.wake_link(node, link),
            false => process.agenda.wake_all(node),
        }
        self.disturb(at);
        if is_news && self.traces_views {
            self.note(|world| {
                let (notation, view) = (world.notation(), &world.link(port).view);
                let view = view.as_ref().map(|view| notation.view(view));
                let (name, neighbour) = (world.tree.name(at), notation.neighbour(port));
                format!("{name} sees {neighbour}: {}", view.unwrap_or_default())
            });
        }
    }

    pub(super) fn describe_port(&self, port: Port) -> String {
        let neighbour = self.notation().neighbour(port);
        format!("{}, on its link to {neighbour},", self.tree.name(port.0))
    }
}
