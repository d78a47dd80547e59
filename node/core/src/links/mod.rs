//! This node's end of each link: its one live connection, and what that may be sent.

mod admission;
mod connection;
mod exchange;
mod lineage;
mod news;
mod pace;
mod paths;
mod pieces;
mod push_back;
mod reads;
mod snapshot;
mod timing;
mod wiring;

pub use admission::{Introduction, Obstacle};
pub use connection::{Connection, Opened, Remote};
pub use lineage::Lineage;
pub use news::{Digests, Gossip, News};
pub use pace::Pace;
pub use pieces::{Kept, Partial, Piece};
pub use push_back::{MAX_STOPS, Notice, PushBack};
pub use reads::{Answer, Ask, Asking, Content, MAX_READS, MAX_READS_BYTES, Read};
pub use snapshot::{Outgoing, Signs, Snapshot};
pub use timing::Timing;
pub use wiring::{USUAL_PEER_COST, Wiring};

use crate::{Core, Effect, Time};
use paths::Probation;
use snaptree_protocol::link::{ConnectionId, Gate};
use snaptree_protocol::{LinkId, Reading, View};
use std::time::Duration;
use wiring::Role;

/// A twin redials within seconds, so one that has not been heard of for longer has gone.
const TWIN_MEMORY: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub struct LinkStatus {
    /// Whether it has a connection that has brought a snapshot.
    pub up: bool,
    /// Whether that connection is left out of the tree.
    pub stands_by: bool,
    /// Whether the neighbour was last seen to run a release whose tree cannot change.
    pub is_outdated: bool,
    /// Whether this node's config names the neighbour.
    pub is_configured: bool,
    pub cost: u32,
    /// In its OUT, while it has no connection.
    pub waiting_messages: u64,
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
    role: Role,
    pub reading: Reading,
    pub asking: Asking,
    probation: Probation,
    /// Whether the neighbour pinned its roster when it last connected.
    pub was_pinned: bool,
}

impl Port {
    pub fn new(now: Time) -> Self {
        Self {
            gate: Gate::default(),
            connection: None,
            published: View::default(),
            is_changed: false,
            status: LinkStatus {
                reason: "it has not connected yet".to_owned(),
                since: now,
                ..LinkStatus::default()
            },
            pace: Pace::default(),
            partial: None,
            bulk_beats: 0,
            twin: None,
            role: Role::default(),
            reading: Reading::default(),
            asking: Asking::default(),
            probation: Probation::default(),
            was_pinned: false,
        }
    }

    /// The gate stays, so that the next link in this place gives no connection a number twice.
    fn vacate(&mut self) {
        *self = Self {
            gate: self.gate.clone(),
            ..Self::new(self.status.since)
        };
    }

    /// Drops all that was meant for, or came from, a node that has been removed.
    pub fn forget_neighbour(&mut self) {
        (self.published, self.partial) = (View::default(), None);
        (self.reading.nonce, self.asking) = (None, Asking::default());
        self.was_pinned = false;
    }

    pub fn is_configured(&self) -> bool {
        self.role != Role::default()
    }

    fn is_wanted(&self) -> bool {
        self.is_configured() || self.status.cut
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
    /// The live connection of `link`.
    pub fn opened(&self, link: LinkId) -> Option<Opened> {
        self.ports[link].gate.live().map(|id| Opened { link, id })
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
        port.status.stands_by = false;
        port.reading.note_connection();
        port.asking = Asking::default();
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

    pub fn cut(&mut self, link: LinkId) {
        self.ports[link].status.cut = true;
        let reason = self.obstacle(Some(link)).unwrap_or_default();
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
