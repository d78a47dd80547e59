//! This node's end of each link: its one live connection, and what it may be sent.

use super::Driver;
use super::connection::{Closed, Connection, Opened, Remote};
use crate::wire::{Decoder, Detail, Encoder};
use rand::SeedableRng;
use snaptree_proto::v1::{LinkStatus, Names, Snapshot};
use snaptree_protocol::link::{ConnectionId, Gate};
use snaptree_protocol::{Advert, LinkId, View};
use std::task::{Poll, Waker};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::Instant;

pub(super) struct Port {
    gate: Gate,
    connection: Option<Connection>,
    /// The latest state that is stored, and so may be sent.
    published: View,
    pub is_changed: bool,
    since: Instant,
    status: LinkStatus,
    /// The latest second process to claim the neighbour's name, and when.
    twin: Option<(String, Instant)>,
}

pub enum Admission {
    Opened(Opened, Closed),
    Cut,
    /// Another process holds the link, and has been asked for a sign of life. `answer` reaches
    /// `probe` if it gives one, and closes if its connection does.
    Taken {
        address: String,
        probe: u64,
        answer: watch::Receiver<u64>,
    },
}

impl Port {
    pub fn new(published: View) -> Self {
        Self {
            gate: Gate::default(),
            connection: None,
            published,
            is_changed: false,
            since: Instant::now(),
            status: LinkStatus {
                reason: "it has not connected yet".to_owned(),
                ..Default::default()
            },
            twin: None,
        }
    }

    pub fn advertise(&mut self, advert: &Advert) {
        if let Some(connection) = &mut self.connection
            && connection.session.sent_advert != *advert
        {
            connection.send_soon();
        }
    }

    pub fn tell_lineage(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.owes_lineage = true;
            connection.send_soon();
        }
    }

    pub fn received_advert(&self) -> Option<&Advert> {
        Some(&self.connection.as_ref()?.session.received_advert)
    }

    pub fn status(&self) -> LinkStatus {
        LinkStatus {
            since_ms: self.since.elapsed().as_millis() as u64,
            ..self.status.clone()
        }
    }

    /// A twin redials within seconds, so one that has not been heard of for longer has gone.
    pub fn twin(&self) -> Option<&str> {
        let (report, at) = self.twin.as_ref()?;
        (at.elapsed() < Duration::from_secs(10)).then_some(report)
    }

    fn live(&mut self, id: ConnectionId) -> Option<(&mut Connection, &mut LinkStatus)> {
        let connection = self
            .connection
            .as_mut()
            .filter(|_| self.gate.live() == Some(id))?;
        Some((connection, &mut self.status))
    }
}

impl Driver {
    /// Makes a greeted connection the live one. What the old one still brings is ignored.
    pub fn admit(&mut self, link: LinkId, remote: &Remote) -> Admission {
        let port = &mut self.ports[link];
        if port.status.cut {
            return Admission::Cut;
        }
        let mut gate = port.gate.clone();
        let Some(id) = gate.admit(remote.process_id) else {
            return port.connection.as_mut().map_or(Admission::Cut, |old| {
                let (probe, answer) = old.probe();
                Admission::Taken {
                    address: old.remote.address.clone(),
                    probe,
                    answer,
                }
            });
        };
        if let Some(old) = port.gate.live() {
            self.close(link, old, "a new connection replaced the old one");
        }
        let (connection, closed) = Connection::new(remote.clone());
        let port = &mut self.ports[link];
        (port.gate, port.connection) = (gate, Some(connection));
        port.status.connections += 1;
        // Even a generator that was cloned with its machine then draws fresh values.
        if let Ok(fresh) = SeedableRng::try_from_os_rng() {
            self.fresh = fresh;
        }
        self.note_change(link);
        Admission::Opened(Opened { link, id }, closed)
    }

    pub fn close(&mut self, link: LinkId, id: ConnectionId, reason: &str) {
        let port = &mut self.ports[link];
        if !port.gate.close(id) {
            return;
        }
        port.connection
            .take()
            .into_iter()
            .for_each(|connection| connection.close(reason));
        if std::mem::take(&mut port.status.up) {
            port.since = Instant::now();
        }
        self.note_down(link, reason);
        self.node.disconnect(link);
        self.routing_is_stale = true;
        self.agenda.wake_all(&self.node);
        if self.is_parent(link) {
            self.set_ancestors(Vec::new());
        }
    }

    /// Records why a link has no connection. A reason is logged once, however often it repeats.
    pub fn note_down(&mut self, link: LinkId, reason: &str) {
        let port = &mut self.ports[link];
        if port.connection.is_none() && port.status.reason != reason {
            tracing::warn!(
                neighbour = self.members.neighbour(link),
                "link down: {reason}"
            );
            reason.clone_into(&mut port.status.reason);
        }
    }

    pub fn note_twin(&mut self, link: LinkId, report: String) {
        if self.ports[link].twin() != Some(&report) {
            tracing::error!("{report}");
        }
        self.ports[link].twin = Some((report, Instant::now()));
    }

    /// Counts an attempt to reach the parent, unless the link is cut.
    pub fn may_dial(&mut self, link: LinkId) -> bool {
        let status = &mut self.ports[link].status;
        status.dials += u64::from(!status.cut);
        !status.cut
    }

    pub fn cut(&mut self, link: LinkId) {
        const REASON: &str = "it is cut by an injected fault";
        self.ports[link].status.cut = true;
        match self.ports[link].gate.live() {
            Some(id) => self.close(link, id, REASON),
            None => self.note_down(link, REASON),
        }
    }

    pub fn delay(&mut self, link: LinkId, delay_ms: u32) {
        self.ports[link].status.delay_ms = delay_ms;
    }

    pub fn heal(&mut self, link: LinkId) {
        let status = &mut self.ports[link].status;
        (status.cut, status.delay_ms) = (false, 0);
    }

    /// Notes the signs of life in a snapshot that has just come, and says how long to hold it.
    pub fn note_arrival(&mut self, opened: Opened, snapshot: &Snapshot) -> Duration {
        let Some((connection, status)) = self.ports[opened.link].live(opened.id) else {
            return Duration::ZERO;
        };
        connection.note_arrival(snapshot);
        Duration::from_millis(status.delay_ms.into())
    }

    /// Makes a snapshot this node's view. An error means that the connection must close.
    pub fn observe(&mut self, opened: Opened, mut snapshot: Snapshot) -> Result<(), String> {
        let link = opened.link;
        let port = &mut self.ports[link];
        let Some((connection, status)) = port.live(opened.id) else {
            return Ok(());
        };
        let lineage = snapshot.lineage.take();
        let decoder = Decoder {
            members: &self.members,
            is_strict: false,
        };
        let update = decoder
            .update(snapshot)
            .map_err(|why| format!("a snapshot is malformed: {why}"))?;
        status.snapshots_received += 1;
        if let Some(frame) = update.view.output.as_ref().filter(|_| update.has_body) {
            status.frames_received += 1;
            status.body_bytes_received += frame.body.len() as u64;
        }
        let (view, advert) = connection
            .session
            .decode(update)
            .map_err(|error| error.to_string())?;
        self.routing_is_stale |= self.node.routing.hear(link, advert);
        self.node.observe(link, view);
        if std::mem::replace(&mut status.up, true) {
            self.agenda.wake_link(&self.node, link);
        } else {
            tracing::info!(neighbour = self.members.neighbour(link), "link up");
            status.reason.clear();
            port.since = Instant::now();
            self.routing_is_stale = true;
            self.agenda.wake_all(&self.node);
        }
        if let Some(lineage) = lineage.filter(|_| self.is_parent(link)) {
            let names = lineage.names.iter().take(self.members.names().len());
            self.set_ancestors(names.filter_map(|name| self.members.id(name)).collect());
        }
        Ok(())
    }

    /// The next snapshot to send, or `None` once the connection is retired.
    pub fn poll_snapshot(&mut self, opened: Opened, waker: &Waker) -> Poll<Option<Snapshot>> {
        let is_child = !self.is_parent(opened.link);
        let Port {
            gate,
            connection,
            published,
            status,
            ..
        } = &mut self.ports[opened.link];
        let Some(connection) = connection
            .as_mut()
            .filter(|_| gate.live() == Some(opened.id))
        else {
            return Poll::Ready(None);
        };
        let Some(signs_of_life) = connection.take_due(waker) else {
            return Poll::Pending;
        };
        let update = connection
            .session
            .encode(published, &self.node.routing.told[opened.link]);
        status.snapshots_sent += 1;
        if let Some(frame) = update.view.output.as_ref().filter(|_| update.has_body) {
            status.frames_sent += 1;
            status.body_bytes_sent += frame.body.len() as u64;
        }
        let lineage = (std::mem::take(&mut connection.owes_lineage) && is_child).then(|| Names {
            names: self
                .lineage
                .for_children()
                .map(|id| self.members.name(id).to_owned())
                .collect(),
        });
        let encoder = Encoder {
            members: &self.members,
            detail: Detail::Body,
        };
        Poll::Ready(Some(encoder.snapshot(
            &update,
            Snapshot {
                lineage,
                ..signs_of_life
            },
        )))
    }

    pub(super) fn has_news(&self, link: LinkId) -> bool {
        self.ports[link]
            .connection
            .as_ref()
            .is_some_and(|connection| {
                let (advert, theirs) = (
                    &self.node.routing.told[link],
                    self.node.state.links[link].view.as_ref(),
                );
                connection.is_due
                    || connection
                        .session
                        .has_news(&self.node.snapshot(link), advert, theirs)
            })
    }

    /// The link's present state has been stored.
    pub(super) fn publish(&mut self, link: LinkId) {
        let has_news = self.has_news(link);
        let port = &mut self.ports[link];
        (port.published, port.is_changed) = (self.node.snapshot(link), false);
        if let Some(connection) = port.connection.as_mut().filter(|_| has_news) {
            connection.send_soon();
        }
    }

    /// Sends the heartbeats, and closes connections that are silent or that ignore this node.
    pub(super) fn beat_links(&mut self) {
        for link in 0..self.ports.len() {
            let port = &mut self.ports[link];
            if let (Some(id), Some(connection)) = (port.gate.live(), &mut port.connection)
                && !connection.beat(self.config.heartbeat_ms)
            {
                self.close(
                    link,
                    id,
                    "it was silent, or ignored this node, for three heartbeats",
                );
            }
        }
    }

    fn is_parent(&self, link: LinkId) -> bool {
        link == 0 && self.config.parent.is_some()
    }
}
