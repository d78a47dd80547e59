//! Connections: the handshake, snapshots in flight, and ends that hang up one at a time.

use super::{Case, Task, World};
use crate::message::{self, GHOST, MAX_BODY_BYTES};
use crate::topology::Port;
use crate::{Breach, Failure};
use snaptree_core::{Kept, Opened, Outgoing, Piece, Remote, Snapshot};
use std::collections::VecDeque;

/// Numbers the dials of one link.
type Serial = u32;

/// What a shell knows of one link.
#[derive(Clone, Debug, Default)]
pub(crate) struct End {
    /// The connection that this end is on, or as a child has dialled.
    serial: Option<Serial>,
    /// From the handshake on.
    opened: Option<Opened>,
    pub has_snapshot: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Packet {
    /// From the child, and then from the parent, with the id of its process.
    Hello(u64, Option<Kept>),
    Piece(Piece),
    Snapshot(Box<Snapshot>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Connection {
    serial: Serial,
    /// An end has left. The other finds out in its own time, and data may still arrive.
    is_broken: bool,
    is_old: bool,
    /// At the child and at the parent: what the core calls it, and in which of its lives.
    admitted: [Option<(Opened, u64)>; 2],
    packets_read: [u64; 2],
    /// To the child, and to the parent.
    pub in_flight: [VecDeque<Packet>; 2],
}

/// The network between a child and its parent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wire {
    pub connections: Vec<Connection>,
    dials: Serial,
    pub is_cut: bool,
    pub is_old: bool,
    /// So slow that nothing arrives, although both ends take it to be up.
    pub is_crawling: bool,
}

impl Wire {
    fn connection(&mut self, serial: Serial) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|it| it.serial == serial)
    }

    fn is_broken(&self, serial: Serial) -> bool {
        let is_whole = |it: &Connection| it.serial == serial && !it.is_broken;
        !self.connections.iter().any(is_whole)
    }

    pub fn has_old_connection(&self) -> bool {
        self.connections.iter().any(|it| it.is_old)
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
        connections.any(|it| !it.in_flight[way].is_empty()) && !self.wires[child].is_crawling
    }

    /// Whether an end has a dead connection to notice, or as a child has none. Dials that a parent
    /// would refuse for ever are left out, so that a world can come to rest.
    pub(super) fn needs_mending(&self, port: Port) -> bool {
        let child = self.tree.child_of(port);
        let is_willing = |(at, link): Port| self.processes[at].core.may_dial(link);
        match self.processes[port.0].ends[port.1].serial {
            Some(serial) => self.wires[child].is_broken(serial),
            None if child != port.0 || self.wires[child].is_cut => false,
            None => is_willing(port) && is_willing(self.tree.across(port)),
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
            is_old: wire.is_old,
            ..Connection::default()
        });
        self.end(port).serial = Some(serial);
        self.note(|world| format!("{} dials", world.describe_port(port)));
        self.greet(port);
    }

    fn greet(&mut self, port: Port) {
        let process = &self.processes[port.0];
        self.post(
            port,
            Packet::Hello(process.incarnation, process.core.kept(port.1)),
        );
    }

    pub(super) fn set_crawling(&mut self, port: Port, is_crawling: bool) {
        self.wires[self.tree.child_of(port)].is_crawling = is_crawling;
        self.stir(Task::Receive(port));
        self.stir(Task::Receive(self.tree.across(port)));
    }

    pub(super) fn set_old(&mut self, port: Port, is_old: bool) {
        self.wires[self.tree.child_of(port)].is_old = is_old;
        if is_old {
            self.hang_up(port);
        }
    }

    pub(super) fn hang_up(&mut self, port: Port) {
        let End { serial, opened, .. } = std::mem::take(self.end(port));
        let Some(serial) = serial else {
            return;
        };
        self.note(|world| format!("{} hangs up", world.describe_port(port)));
        self.sever(port, serial);
        if let Some(opened) = opened {
            (self.processes[port.0].core).close(opened, "the connection broke");
            self.disturb(port.0);
        }
    }

    pub(super) fn note_closed(&mut self, at: usize, opened: Opened) {
        if self.end((at, opened.link)).opened == Some(opened) {
            self.hang_up((at, opened.link));
        }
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

    pub(super) fn note_transmit(&mut self, at: usize, opened: Opened) {
        let end = self.end((at, opened.link));
        end.has_snapshot |= end.opened == Some(opened);
        self.stir(Task::Transmit((at, opened.link)));
    }

    /// Sends the snapshot that the core has said it has.
    pub(super) fn transmit(&mut self, port: Port) -> Result<(), Failure> {
        let end = self.end(port);
        let (true, Some(opened)) = (std::mem::take(&mut end.has_snapshot), end.opened) else {
            return Ok(());
        };
        let core = &mut self.processes[port.0].core;
        let Some(Outgoing { pieces, snapshot }) = core.poll_snapshot(opened) else {
            let is_closed = core.opened(port.1).is_none();
            self.disturb(port.0);
            return is_closed.then_some(()).ok_or_else(|| self.silence(port));
        };
        self.snapshots += 1;
        self.cases[Case::Stall as usize] += u64::from(snapshot.is_stalled);
        let stops = || snapshot.notice.iter().flat_map(|it| &it.stops);
        let resumes = pieces.first().map_or(snapshot.body_offset, |it| it.offset) > 0;
        self.cases[Case::Backlog as usize] += u64::from(stops().any(|it| it.channel.is_none()));
        self.cases[Case::FullChannel as usize] += u64::from(stops().any(|it| it.channel.is_some()));
        self.cases[Case::Piece as usize] += pieces.len() as u64;
        self.cases[Case::Resumed as usize] += u64::from(resumes);
        (pieces.into_iter()).for_each(|piece| self.post(port, Packet::Piece(piece)));
        if let (Some(adverts), Some(set)) = (&mut self.adverts, &snapshot.update.reachable) {
            adverts[port.0].0 += 1;
            adverts[port.0].1 += set.len() as u64;
        }
        self.post(port, Packet::Snapshot(Box::new(snapshot)));
        Ok(())
    }

    /// Whatever the disk does, a heartbeat leaves on every connection.
    pub(super) fn check_heartbeat(&self, at: usize) -> Result<(), Failure> {
        let mut ends = self.processes[at].ends.iter();
        let silent = ends.position(|end| end.opened.is_some() && !end.has_snapshot);
        silent.map_or(Ok(()), |link| Err(self.silence((at, link))))
    }

    fn silence(&self, port: Port) -> Failure {
        let end = self.describe_port(port);
        Breach::Silent.because(format!("{end} owes a snapshot and sends none"))
    }

    /// Has `port` send its present state now, although it may be no news.
    pub fn repeat_snapshot(&mut self, port: Port) -> Result<(), Failure> {
        if let Some(connection) = self.processes[port.0].core.expose(port.1).connection {
            connection.is_due = true;
            self.end(port).has_snapshot = true;
        }
        self.apply(super::Action::Transmit(port))
    }

    /// Hands `port` the next packet of one of its link's connections, old or new.
    pub(super) fn receive(&mut self, port: Port, pick: u8) -> Result<(), Failure> {
        let (child, way) = self.way_to(port);
        let wire = &mut self.wires[child];
        let count = wire.connections.len();
        let mut order = (0..count).map(|index| (index + usize::from(pick)) % count);
        // What is left on a dead connection tends to come late.
        let is_ready =
            |it: &Connection| !it.in_flight[way].is_empty() && (pick < 24 || !it.is_broken);
        let Some(index) = order.find(|&it| is_ready(&wire.connections[it])) else {
            return Ok(());
        };
        let connection = &mut wire.connections[index];
        connection.packets_read[way] += 1;
        let (serial, read) = (connection.serial, connection.packets_read[way]);
        let (process, is_old) = (&self.processes[port.0], connection.is_old);
        // A socket does not outlive its process.
        let admitted = connection.admitted[way].filter(|it| it.1 == process.incarnation);
        let is_live = process.ends[port.1].serial == Some(serial);
        match (connection.in_flight[way].pop_front(), admitted) {
            (Some(Packet::Hello(process, kept)), _) if is_live || port.0 != child => {
                self.admit(port, serial, process, kept, is_old);
            }
            (Some(Packet::Piece(piece)), Some((opened, _))) => {
                self.processes[port.0].core.observe_piece(opened, piece);
                self.disturb(port.0);
            }
            (Some(Packet::Snapshot(mut snapshot)), Some((opened, _))) => {
                self.late_packets += u64::from(!is_live);
                if is_old {
                    self.read_as_old(port.0, &mut snapshot)?;
                }
                self.observe(port, opened, *snapshot, read);
            }
            _ => self.late_packets += 1,
        }
        self.wires[child].sweep();
        Ok(())
    }

    /// A node of the first release sees no notice, and discards a bundle's other parts.
    fn read_as_old(&mut self, at: usize, snapshot: &mut Snapshot) -> Result<(), Failure> {
        self.meet(Case::OldLink);
        snapshot.notice = None;
        let frames = snapshot.update.view.output.iter();
        let arriving = frames.filter(|frame| frame.destination.index() == at);
        let mut messages = arriving.flat_map(|frame| message::in_body(&frame.body));
        match messages.find(|&it| it != GHOST && self.ledger.entry(it).destination != at) {
            Some(valid) => Err(self.wronged(at, valid, Breach::Evicted)),
            None => Ok(()),
        }
    }

    fn admit(
        &mut self,
        port: Port,
        serial: Serial,
        process_id: u64,
        kept: Option<Kept>,
        is_old: bool,
    ) {
        let remote = Remote {
            is_current: !is_old,
            kept: kept.filter(|_| !is_old),
            process_id,
            address: String::new(),
            heartbeat_ms: 0,
            max_body_bytes: MAX_BODY_BYTES,
        };
        self.disturb(port.0);
        let process = &mut self.processes[port.0];
        let life = process.incarnation;
        let Ok(opened) = process.core.admit(port.1, remote) else {
            return self.sever(port, serial);
        };
        let (child, way) = self.way_to(port);
        if port.0 != child {
            self.hang_up(port);
            self.end(port).serial = Some(serial);
            self.greet(port);
        }
        self.end(port).opened = Some(opened);
        if let Some(connection) = self.wires[child].connection(serial) {
            connection.admitted[way] = Some((opened, life));
        }
        self.note(|world| format!("{} is connected", world.describe_port(port)));
        self.stir(Task::Mend(port));
    }

    fn observe(&mut self, port: Port, opened: Opened, snapshot: Snapshot, packets_read: u64) {
        let is_traced = self.trace.is_some() && self.traces_views;
        let before = is_traced.then(|| self.link(port).view.clone());
        let core = &mut self.processes[port.0].core;
        core.note_bytes_read(opened, packets_read);
        core.note_arrival(opened, &snapshot.signs);
        core.observe(opened, snapshot);
        self.disturb(port.0);
        if before.is_some_and(|before| before != self.link(port).view) {
            self.note(|world| {
                let (notation, view) = (world.notation(), &world.link(port).view);
                let view = view.as_ref().map(|view| notation.view(view));
                let (name, neighbour) = (world.tree.name(port.0), notation.neighbour(port));
                format!("{name} sees {neighbour}: {}", view.unwrap_or_default())
            });
        }
    }

    fn describe_port(&self, port: Port) -> String {
        let neighbour = self.notation().neighbour(port);
        format!("{}, on its link to {neighbour},", self.tree.name(port.0))
    }
}
