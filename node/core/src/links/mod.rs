//! This node's end of each link: its one live connection, and what that may be sent.

mod connection;
mod exchange;
mod lineage;
mod pace;
mod pieces;
mod push_back;
mod snapshot;
mod timing;

pub use connection::{Connection, Opened, Remote};
pub use lineage::Lineage;
pub use pace::Pace;
pub use pieces::{Kept, Partial, Piece};
pub use push_back::{MAX_STOPS, Notice, PushBack};
pub use snapshot::{Outgoing, Signs, Snapshot};
pub use timing::Timing;

use crate::{Core, Effect, Time, batch};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::link::{ConnectionId, Gate};
use snaptree_protocol::{LinkId, View};
use std::time::Duration;

const CUT: &str = "it is cut by an injected fault";
/// A twin redials within seconds, so one that has not been heard of for longer has gone.
const TWIN_MEMORY: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub struct LinkStatus {
    pub up: bool,
    /// When it last came up, or went down.
    pub since: Time,
    /// Why it is down.
    pub reason: String,
    pub cut: bool,
    pub delay_ms: u32,
    pub connections: u64,
    pub dials: u64,
    pub snapshots_sent: u64,
    pub snapshots_received: u64,
    pub frames_sent: u64,
    pub frames_received: u64,
    pub body_bytes_sent: u64,
    pub body_bytes_received: u64,
    pub round_trip: Duration,
    /// What its latest large frame made.
    pub bytes_per_second: u64,
    /// What its frames are filled to.
    pub frame_bytes: usize,
}

#[derive(Clone)]
pub struct Port {
    gate: Gate,
    pub connection: Option<Connection>,
    /// The latest state that is stored, and so may be sent.
    pub published: View,
    /// Whether the link's variables are ahead of the latest commit to have begun.
    is_changed: bool,
    pub status: LinkStatus,
    pub pace: Pace,
    pub partial: Option<Partial>,
    /// For how many heartbeats more it counts among the links that bring bulk.
    bulk_beats: u8,
    /// The latest second process to claim the neighbour's name, and when.
    twin: Option<(String, Time)>,
}

/// Why a connection is not admitted.
#[derive(Debug)]
pub enum Obstacle {
    Refused(String),
    /// Another process, at this address, holds the link on this connection. It has been asked for
    /// a sign of life, so `Alive` or `Close` follows.
    Taken(Opened, String),
}

impl Port {
    pub fn new(published: View) -> Self {
        Self {
            gate: Gate::default(),
            connection: None,
            published,
            is_changed: false,
            status: LinkStatus {
                reason: "it has not connected yet".to_owned(),
                ..LinkStatus::default()
            },
            pace: Pace::default(),
            partial: None,
            bulk_beats: 0,
            twin: None,
        }
    }

    pub fn twin(&self, now: Time) -> Option<&str> {
        let (report, at) = self.twin.as_ref()?;
        (now < *at + TWIN_MEMORY).then_some(report)
    }

    pub fn is_stalled(&self) -> bool {
        (self.connection.as_ref()).is_some_and(|connection| connection.is_stalled)
    }

    fn live(&mut self, id: ConnectionId) -> Option<(&mut Connection, &mut LinkStatus)> {
        let connection = self.connection.as_mut()?;
        (self.gate.live() == Some(id)).then_some((connection, &mut self.status))
    }
}

impl Core {
    /// Makes a greeted connection the live one. What the old one still brings is ignored.
    pub fn admit(&mut self, link: LinkId, remote: Remote) -> Result<Opened, Obstacle> {
        let unfit = self
            .oversize(link, &remote)
            .or(self.unreadable(link, &remote));
        if let Some(obstacle) = self.obstacle(link).or(unfit) {
            self.note_down(link, &obstacle);
            return Err(Obstacle::Refused(obstacle));
        }
        let mut gate = self.ports[link].gate.clone();
        let (admitted, old) = (gate.admit(remote.process_id), self.opened(link));
        match (admitted, old) {
            (Some(id), _) => {
                if let Some(old) = old {
                    self.close(old, "a new connection replaced the old one");
                }
                let port = &mut self.ports[link];
                (port.gate, port.connection) = (gate, Some(Connection::new(remote)));
                port.status.connections += 1;
                self.send_soon(link, |_| ());
                Ok(Opened { link, id })
            }
            (None, Some(old)) => {
                let mut address = String::new();
                self.send_soon(link, |connection| {
                    connection.probe();
                    address.clone_from(&connection.remote.address);
                });
                Err(Obstacle::Taken(old, address))
            }
            (None, None) => Err(Obstacle::Refused("the link is taken".to_owned())),
        }
    }

    /// The live connection of `link`.
    pub fn opened(&self, link: LinkId) -> Option<Opened> {
        self.ports[link].gate.live().map(|id| Opened { link, id })
    }

    /// Why `link` can have no connection just now.
    fn obstacle(&self, link: LinkId) -> Option<String> {
        let name = self.members().own_name();
        match self.ports[link].status.cut {
            true => Some(format!("{CUT} at {name}")),
            false => (!self.commits.is_past_start())
                .then(|| format!("{name} has not yet been able to write to its store")),
        }
    }

    /// A frame in OUT is never withdrawn or hidden, since the neighbour may have it.
    fn oversize(&self, link: LinkId, remote: &Remote) -> Option<String> {
        let size = self.ports[link].published.output.as_ref()?.body.len();
        let (members, most) = (self.members(), remote.max_body_bytes);
        (size > most).then(|| {
            let (own, neighbour) = (members.own_name(), members.neighbour(link));
            format!(
                "{own} holds a frame of {size} bytes, and {neighbour} takes at most {most}; \
                 upgrade {neighbour}, or raise the size limits of both"
            )
        })
    }

    /// An older node would take a bundle's other parts for ghosts.
    fn unreadable(&self, link: LinkId, remote: &Remote) -> Option<String> {
        let members = self.members();
        let (own, neighbour) = (members.own_name(), members.neighbour(link));
        let outputs = [
            &self.ports[link].published.output,
            &self.node.state.links[link].output,
        ];
        let outputs = (outputs.into_iter().flatten()).chain(self.commits.unrevealed_output(link));
        let holds_bundle = { outputs }.any(|frame| {
            members.name(frame.destination) == neighbour && batch::is_bundle(&frame.body, neighbour)
        });
        (holds_bundle && !remote.is_current && !flaw::is_on(Flaw::BundleMeetsOldNode)).then(|| {
            format!(
                "{own} holds a frame for several destinations, which {neighbour} cannot unpack; \
                 upgrade {neighbour}"
            )
        })
    }

    pub fn close(&mut self, opened: Opened, reason: &str) {
        let link = opened.link;
        let port = &mut self.ports[link];
        if !port.gate.close(opened.id) {
            return;
        }
        if (port.connection.take().and_then(|it| it.timing)).is_some_and(|it| it.body_bytes > 0) {
            port.pace.note_cut(self.queues.limits.max_frame_bytes);
        }
        if std::mem::take(&mut port.status.up) {
            port.status.since = self.queues.now;
        }
        (self.effects).push_back(Effect::Close(opened, reason.to_owned()));
        self.note_down(link, reason);
        self.take_down(link);
        if self.members().parent() == Some(link) {
            self.set_ancestors(Vec::new());
        }
    }

    /// To the rules and the routing.
    fn take_down(&mut self, link: LinkId) {
        self.node.disconnect(link);
        self.routing_is_stale = true;
        self.watch_flight(link);
        self.refresh_way(link);
        self.agenda.wake_all(&self.node);
    }

    /// Records why a link has no connection. A reason is logged once, however often it repeats.
    pub fn note_down(&mut self, link: LinkId, reason: &str) {
        let port = &mut self.ports[link];
        if port.connection.is_none() && port.status.reason != reason {
            let neighbour = self.queues.members.neighbour(link);
            tracing::warn!(neighbour, "link down: {reason}");
            reason.clone_into(&mut port.status.reason);
        }
    }

    pub fn note_twin(&mut self, link: LinkId, report: String) {
        let (port, now) = (&mut self.ports[link], self.queues.now);
        if port.twin(now) != Some(&report) {
            tracing::error!("{report}");
        }
        port.twin = Some((report, now));
    }

    /// Whether `link` may have a connection just now.
    pub fn may_dial(&self, link: LinkId) -> bool {
        self.obstacle(link).is_none()
    }

    pub fn note_dial(&mut self, link: LinkId) {
        self.ports[link].status.dials += 1;
    }

    pub fn cut(&mut self, link: LinkId) {
        self.ports[link].status.cut = true;
        let reason = self.obstacle(link).unwrap_or_default();
        match self.opened(link) {
            Some(opened) => self.close(opened, &reason),
            None => self.note_down(link, &reason),
        }
    }

    pub fn delay(&mut self, link: LinkId, delay_ms: u32) {
        self.ports[link].status.delay_ms = delay_ms;
    }

    pub fn heal(&mut self, link: LinkId) {
        let status = &mut self.ports[link].status;
        (status.cut, status.delay_ms) = (false, 0);
    }
}
