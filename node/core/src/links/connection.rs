//! One connection of a link: when it owes a snapshot, and whether its far end is alive.

use super::{Gossip, Introduction, Kept, Notice, Signs, Timing};
use snaptree_protocol::LinkId;
use snaptree_protocol::link::{ConnectionId, Session};
use std::time::Duration;

const SILENT_HEARTBEATS: u32 = 3;
const MAX_HEARTBEAT_MS: u32 = 600_000;
/// So much since the last snapshot is the next on its way, not HTTP/2's own chatter.
const TRANSFER_BYTES: u64 = 64;
/// The round trip of a link that has not been timed yet, in heartbeats.
const UNKNOWN_ROUND_TRIP: u32 = 10;
const BEATS_BETWEEN_PROBES: u8 = 10;

/// The far end of a connection, as its greeting describes it.
#[derive(Clone, Debug)]
pub struct Remote {
    pub process_id: u64,
    pub address: String,
    pub heartbeat_ms: u32,
    /// The largest frame body that it takes.
    pub max_body_bytes: usize,
    /// Whether it knows bundles, notices and pieces. Nodes of the first release do not.
    pub is_current: bool,
    /// Whether it knows rosters, paths and reads. Nor do those.
    pub knows_changes: bool,
    pub kept: Option<Kept>,
    pub introduction: Introduction,
}

/// Names a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opened {
    pub link: LinkId,
    pub id: ConnectionId,
}

/// A fault may set any of it.
#[derive(Clone, Debug)]
pub struct Connection {
    pub remote: Remote,
    /// Whether this node made it.
    pub is_dialled: bool,
    pub session: Session,
    pub gossip: Gossip,
    /// Whether a snapshot is to be sent. However many steps set this, one snapshot goes.
    pub is_due: bool,
    /// A heartbeat has gone with an old view, so the next one that is stored follows it.
    pub owes_view: bool,
    pub owes_lineage: bool,
    /// What the neighbour last said of itself.
    pub is_stalled: bool,
    /// The neighbour's last notice, and the last that it was sent.
    pub heard: Notice,
    pub told: Notice,
    pub timing: Option<Timing>,
    pub beats_to_probe: u8,
    pub probe_sent: u64,
    pub probe_answered: u64,
    pub probe_heard: u64,
    /// How much of ours the neighbour last said it had read.
    pub echo: u64,
    /// Where this socket stands, and where it stood at the last sign of life.
    pub bytes_read: u64,
    pub bytes_seen: u64,
    pub quiet_heartbeats: u32,
}

impl Connection {
    pub(super) fn new(remote: Remote, is_dialled: bool) -> Self {
        Self {
            remote,
            is_dialled,
            gossip: Gossip::default(),
            session: Session::default(),
            is_due: false,
            owes_view: false,
            owes_lineage: true,
            is_stalled: false,
            heard: Notice::default(),
            told: Notice::default(),
            timing: None,
            beats_to_probe: 0,
            probe_sent: 0,
            probe_answered: 0,
            probe_heard: 0,
            echo: 0,
            bytes_read: 0,
            bytes_seen: 0,
            quiet_heartbeats: 0,
        }
    }

    /// The next snapshot asks for an answer at once.
    pub(super) fn probe(&mut self) {
        self.probe_sent = self.probe_sent.wrapping_add(1);
        (self.timing, self.beats_to_probe) = (None, BEATS_BETWEEN_PROBES);
    }

    pub(super) fn signs(&self, heartbeat_ms: u32) -> Signs {
        Signs {
            bytes_read: self.bytes_read,
            probe: self.probe_sent,
            probe_answer: self.probe_heard,
            heartbeat_ms,
        }
    }

    /// Says whether the signs ask for an answer, and whether they answer the latest probe.
    pub(super) fn note_arrival(&mut self, signs: &Signs) -> (bool, bool) {
        use std::mem::replace;
        if replace(&mut self.echo, signs.bytes_read) != signs.bytes_read {
            self.quiet_heartbeats = 0;
        }
        self.bytes_seen = self.bytes_read;
        if signs.heartbeat_ms > 0 {
            self.remote.heartbeat_ms = signs.heartbeat_ms;
        }
        let is_new = replace(&mut self.probe_answered, signs.probe_answer) != signs.probe_answer;
        (
            replace(&mut self.probe_heard, signs.probe) != signs.probe,
            is_new && signs.probe_answer == self.probe_sent,
        )
    }

    /// Says whether the far end still counts as alive at this heartbeat. It counts beats rather
    /// than time, so that a stall of this process is not blamed on others.
    pub(super) fn beat(&mut self, own_heartbeat_ms: u32, round_trip: Option<Duration>) -> bool {
        self.beats_to_probe = self.beats_to_probe.saturating_sub(1);
        if self.bytes_read.wrapping_sub(self.bytes_seen) >= TRANSFER_BYTES {
            (self.bytes_seen, self.quiet_heartbeats) = (self.bytes_read, 0);
        }
        self.quiet_heartbeats = self.quiet_heartbeats.saturating_add(1);
        let own_ms = own_heartbeat_ms.max(1);
        let theirs_ms = self.remote.heartbeat_ms.clamp(1, MAX_HEARTBEAT_MS);
        let round_trips =
            round_trip.map_or(UNKNOWN_ROUND_TRIP, |it| 2 * it.as_millis() as u32 / own_ms);
        self.quiet_heartbeats <= SILENT_HEARTBEATS * theirs_ms.div_ceil(own_ms) + round_trips
    }
}
