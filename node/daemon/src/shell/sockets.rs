//! The tasks that serve each link's live connection.

use super::Shell;
use crate::transport::BytesRead;
use rand::SeedableRng;
use snaptree_core::{Obstacle, Opened, Outgoing, Remote, Signs};
use snaptree_protocol::Dial;
use std::task::{Poll, Waker};
use std::time::Duration;
use tokio::sync::{oneshot, watch};

/// Resolves with the reason when the core closes the connection.
pub type Closed = oneshot::Receiver<String>;

pub(super) struct Socket {
    opened: Opened,
    bytes_read: BytesRead,
    writer: Option<Waker>,
    closed: oneshot::Sender<String>,
    alive: watch::Sender<()>,
}

impl Shell {
    /// Makes a greeted connection the live one, or says what stands in its way.
    pub fn admit(
        &mut self,
        neighbour: &str,
        remote: &Remote,
        dial: Option<Dial>,
        bytes_read: &BytesRead,
    ) -> Result<(Opened, Closed), Obstacle> {
        let opened = self.core.admit(neighbour, remote.clone(), dial)?;
        // That closes the old socket.
        self.carry_out_effects();
        let (closed, on_close) = oneshot::channel();
        self.sockets.resize_with(self.core.node().degree(), || None);
        self.sockets[opened.link] = Some(Socket {
            opened,
            bytes_read: bytes_read.clone(),
            writer: None,
            closed,
            alive: watch::Sender::new(()),
        });
        // Even a generator that was cloned with its machine then draws fresh values.
        if let Ok(fresh) = SeedableRng::try_from_os_rng() {
            self.fresh = fresh;
        }
        Ok((opened, on_close))
    }

    /// It changes when the far end answers a probe, and closes with the connection.
    pub fn watch_life(&mut self, opened: Opened) -> Option<watch::Receiver<()>> {
        Some(self.socket(opened)?.alive.subscribe())
    }

    /// The next snapshot to send, or `None` once the connection is retired.
    pub fn poll_snapshot(&mut self, opened: Opened, waker: &Waker) -> Poll<Option<Outgoing>> {
        self.count_bytes_read_on(opened);
        let snapshot = self.core.poll_snapshot(opened);
        match (snapshot, self.socket(opened)) {
            (None, Some(socket)) => {
                socket.writer = Some(waker.clone());
                Poll::Pending
            }
            (snapshot, _) => Poll::Ready(snapshot),
        }
    }

    /// Says how long an injected fault holds the rest of the snapshot back.
    pub fn note_arrival(&mut self, opened: Opened, signs: &Signs) -> Duration {
        self.count_bytes_read_on(opened);
        self.core.note_arrival(opened, signs)
    }

    pub(super) fn count_bytes_read(&mut self) {
        for socket in self.sockets.iter().flatten() {
            (self.core).note_bytes_read(socket.opened, socket.bytes_read.get());
        }
    }

    fn count_bytes_read_on(&mut self, opened: Opened) {
        if let Some(total) = self.socket(opened).map(|socket| socket.bytes_read.get()) {
            self.core.note_bytes_read(opened, total);
        }
    }

    pub(super) fn wake_writer(&mut self, opened: Opened) {
        let writer = self.socket(opened).and_then(|socket| socket.writer.take());
        writer.into_iter().for_each(Waker::wake);
    }

    pub(super) fn report_alive(&mut self, opened: Opened) {
        if let Some(socket) = self.socket(opened) {
            socket.alive.send_replace(());
        }
    }

    pub(super) fn close_socket(&mut self, opened: Opened, reason: String) {
        self.wake_writer(opened);
        let slot = self.sockets.get_mut(opened.link);
        if let Some(socket) = slot.and_then(|slot| slot.take_if(|it| it.opened == opened)) {
            // The reader may have ended first.
            let _ = socket.closed.send(reason);
        }
    }

    fn socket(&mut self, opened: Opened) -> Option<&mut Socket> {
        let socket = self.sockets.get_mut(opened.link)?.as_mut();
        socket.filter(|socket| socket.opened == opened)
    }
}
