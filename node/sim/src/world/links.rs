//! Connections: the handshake, snapshots in flight, and ends that hang up one at a time.

use super::renumber::{renumber, translator};
use super::{Case, Task, World};
use crate::message::{self, GHOST, MAX_BODY_BYTES};
use crate::topology::Port;
use crate::{Breach, Failure};
use snaptree_core::{Members, Obstacle, Opened, Outgoing, Piece, Remote, Snapshot};
use snaptree_protocol::Dial;
use std::collections::VecDeque;
use std::sync::Arc;

/// Numbers the dials of one link.
type Serial = u32;

/// What a shell knows of one link.
#[derive(Clone, Debug, Default)]
pub(crate) struct End {
    /// The connection that this end is on, or has dialled.
    serial: Option<Serial>,
    dial: Option<Dial>,
    /// From the handshake on.
    opened: Option<Opened>,
    pub has_snapshot: bool,
    /// It has been refused for more than a moment, and dials again after its next heartbeat.
    pub is_backing_off: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Packet {
    /// From the end that has dialled, and then from the other, which may be refusing.
    Hello(Box<Remote>, bool),
    Piece(Piece),
    /// With what its ids mean.
    Snapshot(Box<Snapshot>, Arc<Members>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Connection {
    serial: Serial,
    /// An end has left. The other finds out in its own time, and data may still arrive.
    is_broken: bool,
    is_old: bool,
    dialler: usize,
    /// At each end: what the core calls it, and in which of its lives.
    admitted: [Option<(Opened, u64)>; 2],
    packets_read: [u64; 2],
    /// To each end.
    pub in_flight: [VecDeque<Packet>; 2],
}

/// The network between two nodes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wire {
    pub connections: Vec<Connection>,
    dials: Serial,
    pub is_cut: bool,
    pub is_old: bool,
    /// So slow that nothing arrives, although both ends take it to be up.
    pub is_crawling: bool,
}

impl End {
    pub fn is_connected(&self) -> bool {
        self.opened.is_some()
    }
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
    fn end(&mut self, (at, link): Port) -> &mut End {
        &mut self.processes[at].ends[link]
    }

    pub(super) fn has_mail(&self, port: Port) -> bool {
        let (wire, way) = self.tree.wire_of(port);
        let mut connections = self.wires[wire].connections.iter();
        connections.any(|it| !it.in_flight[way].is_empty()) && !self.wires[wire].is_crawling
    }

    /// Whether an end has a dead connection to notice, or has none and would dial. Dials that would
    /// fail for ever are left out, so that a world can come to rest.
    pub(super) fn needs_mending(&self, port: Port) -> bool {
        let (process, far) = (&self.processes[port.0], self.tree.across(port));
        let (end, wire) = (
            &process.ends[port.1],
            &self.wires[self.tree.wire_of(port).0],
        );
        let dials = || match self.site(port.0) {
            None => self.tree.uplink(port.0) == Some(port.1),
            Some(site) => site.parent == Some(far.0) || site.peers >> far.0 & 1 == 1,
        };
        match end.serial {
            // Where the tree changes, a crawling link also hides that its other end has gone.
            Some(serial) => wire.is_broken(serial) && !(wire.is_crawling && self.sites.is_some()),
            None if wire.is_cut || end.is_backing_off || !dials() || !self.is_running(far.0) => {
                false
            }
            None => {
                process.core.may_dial(self.far_name(port))
                    && self.processes[far.0].core.may_connect(self.far_name(far))
            }
        }
    }

    pub(super) fn mend(&mut self, port: Port) {
        if !self.needs_mending(port) {
            return;
        }
        if self.end(port).serial.is_some() {
            return self.hang_up(port);
        }
        let wire = &mut self.wires[self.tree.wire_of(port).0];
        wire.dials += 1;
        let serial = wire.dials;
        wire.connections.push(Connection {
            serial,
            is_old: wire.is_old,
            dialler: port.0,
            ..Connection::default()
        });
        let name = self.tree.member_name(self.tree.across(port).0);
        let dial = self.processes[port.0].core.begin_dial(name);
        (self.end(port).serial, self.end(port).dial) = (Some(serial), dial);
        self.note(|world| format!("{} dials", world.describe_port(port)));
        self.greet(port, serial, false);
    }

    fn greet(&mut self, port: Port, serial: Serial, is_refusal: bool) {
        let (process, name) = (&self.processes[port.0], self.far_name(port));
        let remote = Remote {
            is_current: true,
            knows_changes: self.has_news,
            kept: process.core.kept(name),
            process_id: process.incarnation,
            address: String::new(),
            heartbeat_ms: 0,
            max_body_bytes: MAX_BODY_BYTES,
            introduction: process.core.introduction(name),
        };
        self.post_on(
            port,
            Some(serial),
            Packet::Hello(Box::new(remote), is_refusal),
        );
    }

    pub(super) fn set_crawling(&mut self, port: Port, is_crawling: bool) {
        self.wires[self.tree.wire_of(port).0].is_crawling = is_crawling;
        self.stir(Task::Receive(port));
        self.stir(Task::Receive(self.tree.across(port)));
        if self.sites.is_some() {
            self.stir(Task::Mend(port));
            self.stir(Task::Mend(self.tree.across(port)));
        }
    }

    pub(super) fn set_old(&mut self, port: Port, is_old: bool) {
        self.wires[self.tree.wire_of(port).0].is_old = is_old;
        if is_old {
            self.hang_up(port);
        }
    }

    pub(super) fn hang_up(&mut self, port: Port) {
        let End {
            serial,
            opened,
            is_backing_off,
            ..
        } = std::mem::take(self.end(port));
        self.end(port).is_backing_off = is_backing_off;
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

    fn port_of(&self, at: usize, opened: Opened) -> Option<Port> {
        let ends = &self.processes[at].ends;
        let mut places = match self.sites {
            None => opened.link..opened.link + 1,
            Some(_) => 0..ends.len(),
        };
        Some((at, places.find(|&it| ends[it].opened == Some(opened))?))
    }

    pub(super) fn note_closed(&mut self, at: usize, opened: Opened) {
        (self.port_of(at, opened).into_iter()).for_each(|port| self.hang_up(port));
    }

    fn sever(&mut self, port: Port, serial: Serial) {
        let wire = &mut self.wires[self.tree.wire_of(port).0];
        if let Some(connection) = wire.connection(serial) {
            connection.is_broken = true;
        }
        wire.sweep();
        self.stir(Task::Mend(port));
        self.stir(Task::Mend(self.tree.across(port)));
    }

    /// Loses what is in flight on a link, and lets no dial through until it is healed.
    pub(super) fn set_cut(&mut self, port: Port, is_cut: bool) {
        let wire = &mut self.wires[self.tree.wire_of(port).0];
        wire.is_cut = is_cut;
        if is_cut {
            wire.connections.clear();
        }
        self.stir(Task::Mend(port));
        self.stir(Task::Mend(self.tree.across(port)));
    }

    /// Puts a packet on the connection that `port` is on.
    pub fn post(&mut self, port: Port, packet: Packet) {
        let serial = self.end(port).serial;
        self.post_on(port, serial, packet);
    }

    pub fn post_snapshot(&mut self, port: Port, snapshot: Snapshot) {
        let members = self.members(port.0).clone();
        self.post(port, Packet::Snapshot(Box::new(snapshot), members));
    }

    fn post_on(&mut self, port: Port, serial: Option<Serial>, packet: Packet) {
        let receiver = self.tree.across(port);
        let (wire, way) = self.tree.wire_of(receiver);
        if let Some(connection) = serial.and_then(|serial| self.wires[wire].connection(serial)) {
            connection.in_flight[way].push_back(packet);
            self.stir(Task::Receive(receiver));
        }
    }

    pub(super) fn note_transmit(&mut self, at: usize, opened: Opened) {
        let port = self.port_of(at, opened);
        port.into_iter()
            .for_each(|it| self.end(it).has_snapshot = true);
        if let Some(port) = port.or(self.sites.is_none().then_some((at, opened.link))) {
            self.stir(Task::Transmit(port));
        }
    }

    /// Sends the snapshot that the core has said it has.
    pub(super) fn transmit(&mut self, port: Port) -> Result<(), Failure> {
        let end = self.end(port);
        let (true, Some(opened)) = (std::mem::take(&mut end.has_snapshot), end.opened) else {
            return Ok(());
        };
        let core = &mut self.processes[port.0].core;
        let Some(Outgoing { pieces, snapshot }) = core.poll_snapshot(opened) else {
            let is_closed = core.opened(opened.link).is_none();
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
        let news = snapshot.news.as_ref().map(|it| &it.advert);
        let changed = news.map(|it| it.gained.reachable.len() + it.lost.reachable.len());
        let names = (snapshot.update.reachable.as_ref().map(|it| it.len()))
            .or(changed.filter(|&it| it > 0));
        if let (Some(adverts), Some(names)) = (&mut self.adverts, names) {
            adverts[port.0].0 += 1;
            adverts[port.0].1 += names as u64;
        }
        if let Some(bytes) = &mut self.wire_bytes {
            let members = self.processes[port.0].core.members();
            bytes[self.tree.wire_of(port).0] += crate::measure::weigh(&snapshot, members);
        }
        self.post_snapshot(port, snapshot);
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
        let (link, core) = (self.link_id(port), &mut self.processes[port.0].core);
        if let Some(connection) = link.and_then(|link| core.expose(link).connection) {
            connection.is_due = true;
            self.end(port).has_snapshot = true;
        }
        self.apply(super::Action::Transmit(port))
    }

    /// Hands `port` the next packet of one of its link's connections, old or new.
    pub(super) fn receive(&mut self, port: Port, pick: u8) -> Result<(), Failure> {
        let (wire, way) = self.tree.wire_of(port);
        let connections = &mut self.wires[wire].connections;
        let count = connections.len();
        let mut order = (0..count).map(|index| (index + usize::from(pick)) % count);
        // What is left on a dead connection tends to come late.
        let is_ready =
            |it: &Connection| !it.in_flight[way].is_empty() && (pick < 24 || !it.is_broken);
        let Some(index) = order.find(|&it| is_ready(&connections[it])) else {
            return Ok(());
        };
        let connection = &mut connections[index];
        connection.packets_read[way] += 1;
        let (serial, read) = (connection.serial, connection.packets_read[way]);
        let (process, is_old) = (&self.processes[port.0], connection.is_old);
        // A socket does not outlive its process.
        let admitted = connection.admitted[way].filter(|it| it.1 == process.incarnation);
        let is_live = process.ends[port.1].serial == Some(serial);
        let is_dialled = connection.dialler == port.0;
        match (connection.in_flight[way].pop_front(), admitted) {
            (Some(Packet::Hello(mut remote, is_refusal)), _) if is_live || !is_dialled => {
                if is_old {
                    (remote.is_current, remote.knows_changes, remote.kept) = (false, false, None);
                }
                match is_refusal {
                    true => self.take_refusal(port, &remote),
                    false => self.admit(port, serial, *remote, is_dialled),
                }
            }
            (Some(Packet::Piece(piece)), Some((opened, _))) => {
                self.processes[port.0].core.observe_piece(opened, piece);
                self.disturb(port.0);
            }
            (Some(Packet::Snapshot(mut snapshot, theirs)), Some((opened, _))) => {
                self.late_packets += u64::from(!is_live);
                if is_old {
                    self.read_as_old(port.0, &mut snapshot)?;
                }
                if self.sites.is_some() {
                    self.echoes.listen(&mut snapshot, &theirs);
                    renumber(
                        &mut snapshot,
                        &mut translator(&mut self.processes[port.0].core, &theirs),
                    );
                }
                self.observe(port, opened, *snapshot, read);
            }
            _ => self.late_packets += 1,
        }
        self.wires[wire].sweep();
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

    fn take_refusal(&mut self, port: Port, remote: &Remote) {
        let name = self.tree.member_name(self.tree.across(port).0);
        let _ = self.processes[port.0].core.meet(name, remote, true);
        self.disturb(port.0);
        self.end(port).is_backing_off = true;
        self.hang_up(port);
    }

    fn admit(&mut self, port: Port, serial: Serial, remote: Remote, is_dialled: bool) {
        self.disturb(port.0);
        let (process, far) = (&mut self.processes[port.0], self.tree.across(port));
        let (life, dial) = (process.incarnation, process.ends[port.1].dial);
        let name = self.tree.member_name(far.0);
        let opened = match process
            .core
            .admit(name, remote, dial.filter(|_| is_dialled))
        {
            Ok(opened) => opened,
            Err(Obstacle::Dismissed(_)) if !is_dialled => {
                self.meet(Case::Dismissed);
                return self.greet(port, serial, true);
            }
            Err(obstacle) => {
                let is_lasting =
                    matches!(obstacle, Obstacle::Dismissed(_) | Obstacle::Unwelcome(_));
                self.end(if is_dialled { port } else { far }).is_backing_off |= is_lasting;
                return self.sever(port, serial);
            }
        };
        let (wire, way) = self.tree.wire_of(port);
        if !is_dialled {
            self.hang_up(port);
            self.end(port).serial = Some(serial);
            self.greet(port, serial, false);
        }
        self.end(port).opened = Some(opened);
        if let Some(connection) = self.wires[wire].connection(serial) {
            connection.admitted[way] = Some((opened, life));
        }
        self.note(|world| format!("{} is connected", world.describe_port(port)));
        self.stir(Task::Mend(port));
    }

    fn observe(&mut self, port: Port, opened: Opened, snapshot: Snapshot, packets_read: u64) {
        let is_traced = self.trace.is_some() && self.traces_views;
        let view = |world: &Self| world.shown_node(port.0).state.links[port.1].view.clone();
        let before = is_traced.then(|| view(self));
        let core = &mut self.processes[port.0].core;
        core.note_bytes_read(opened, packets_read);
        core.note_arrival(opened, &snapshot.signs);
        core.observe(opened, snapshot);
        let stands_by = core.opened(opened.link).is_some() && core.stands_by(opened.link);
        self.cases[Case::StandsBy as usize] += u64::from(stands_by);
        self.disturb(port.0);
        if before.is_some_and(|before| before != view(self)) {
            self.note(|world| {
                let notation = world.notation();
                let view = view(world).map(|view| notation.view(&view));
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
