//! One connection of a link: when it owes a snapshot, and whether its far end is alive.

use crate::transport::BytesRead;
use snaptree_proto::v1::Snapshot;
use snaptree_protocol::LinkId;
use snaptree_protocol::link::{ConnectionId, Session};
use std::task::Waker;
use tokio::sync::{oneshot, watch};

const SILENT_HEARTBEATS: u32 = 3;
/// So much within one heartbeat is a large frame on a slow link, not HTTP/2's own chatter.
const TRANSFER_BYTES: u64 = 1024;

/// The far end of a connection.
#[derive(Clone)]
pub struct Remote {
    pub process_id: u64,
    pub address: String,
    pub heartbeat_ms: u32,
    pub bytes_read: BytesRead,
}

/// Names a connection to the driver.
#[derive(Clone, Copy)]
pub struct Opened {
    pub link: LinkId,
    pub id: ConnectionId,
}

/// Resolves with the reason when the driver closes the connection.
pub type Closed = oneshot::Receiver<String>;

pub(super) struct Connection {
    pub remote: Remote,
    pub session: Session,
    /// Whether a snapshot is to be sent. However many steps set this, one snapshot goes.
    pub is_due: bool,
    pub owes_lineage: bool,
    waker: Option<Waker>,
    closed: oneshot::Sender<String>,
    probe_sent: u64,
    probe_heard: u64,
    probe_answered: watch::Sender<u64>,
    /// How much of ours the neighbour last said it had read.
    echo: u64,
    /// Where this socket stood at the last heartbeat or whole snapshot.
    bytes_seen: u64,
    quiet_heartbeats: u32,
}

impl Connection {
    pub fn new(remote: Remote) -> (Self, Closed) {
        let (closed, on_close) = oneshot::channel();
        let connection = Self {
            session: Session::default(),
            is_due: false,
            owes_lineage: true,
            waker: None,
            closed,
            probe_sent: 0,
            probe_heard: 0,
            probe_answered: watch::Sender::new(0),
            echo: 0,
            bytes_seen: remote.bytes_read.get(),
            quiet_heartbeats: 0,
            remote,
        };
        (connection, on_close)
    }

    pub fn close(mut self, reason: &str) {
        self.send_soon();
        // The reader may have ended first.
        let _ = self.closed.send(reason.to_owned());
    }

    pub fn send_soon(&mut self) {
        self.is_due = true;
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    /// A snapshot with only the signs of life in it, if one is due. Otherwise `waker` waits.
    pub fn take_due(&mut self, waker: &Waker) -> Option<Snapshot> {
        if !std::mem::take(&mut self.is_due) {
            self.waker = Some(waker.clone());
            return None;
        }
        Some(Snapshot {
            bytes_read: self.remote.bytes_read.get(),
            probe: self.probe_sent,
            probe_answer: self.probe_heard,
            ..Snapshot::default()
        })
    }

    /// Asks for a sign of life. The receiver reaches the number once one has come.
    pub fn probe(&mut self) -> (u64, watch::Receiver<u64>) {
        self.probe_sent += 1;
        self.send_soon();
        (self.probe_sent, self.probe_answered.subscribe())
    }

    pub fn note_arrival(&mut self, snapshot: &Snapshot) {
        if std::mem::replace(&mut self.echo, snapshot.bytes_read) != snapshot.bytes_read {
            self.quiet_heartbeats = 0;
        }
        self.bytes_seen = self.remote.bytes_read.get();
        if std::mem::replace(&mut self.probe_heard, snapshot.probe) != snapshot.probe {
            self.send_soon();
        }
        if snapshot.probe_answer != *self.probe_answered.borrow() {
            self.probe_answered.send_replace(snapshot.probe_answer);
        }
    }

    /// Sends a heartbeat, and says whether the far end still counts as alive. It counts beats
    /// rather than time, so that a stall of this process is not blamed on others.
    pub fn beat(&mut self, own_heartbeat_ms: u32) -> bool {
        self.send_soon();
        let bytes_read = self.remote.bytes_read.get();
        if bytes_read - std::mem::replace(&mut self.bytes_seen, bytes_read) >= TRANSFER_BYTES {
            self.quiet_heartbeats = 0;
        }
        self.quiet_heartbeats = self.quiet_heartbeats.saturating_add(1);
        let beats_per_theirs = self.remote.heartbeat_ms.div_ceil(own_heartbeat_ms).max(1);
        self.quiet_heartbeats <= SILENT_HEARTBEATS.saturating_mul(beats_per_theirs)
    }
}
