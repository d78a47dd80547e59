//! Snapshots in and out, and the heartbeat that mends whatever a fault has left on a link.

use super::{Connection, Opened, Signs, Snapshot};
use crate::{Core, Effect};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Advert, LinkId, View};
use std::sync::LazyLock;
use std::time::Duration;

/// What a stalled node advertises, so that even a neighbour that knows nothing of stalls parks.
static NOTHING: LazyLock<Advert> = LazyLock::new(Advert::default);

impl Core {
    /// Tells how much the connection's socket has read, which tells a large frame from silence.
    pub fn note_bytes_read(&mut self, opened: Opened, total: u64) {
        if let Some((connection, _)) = self.ports[opened.link].live(opened.id) {
            connection.bytes_read = total;
        }
    }

    /// Notes the signs of life in a snapshot that has just come, and says how long an injected
    /// fault holds the rest of it back.
    pub fn note_arrival(&mut self, opened: Opened, signs: &Signs) -> Duration {
        let Some((connection, status)) = self.ports[opened.link].live(opened.id) else {
            return Duration::ZERO;
        };
        let delay = Duration::from_millis(status.delay_ms.into());
        let (is_probe, is_answer) = connection.note_arrival(signs);
        if is_probe {
            self.send_soon(opened.link, |_| ());
        }
        self.effects
            .extend(is_answer.then_some(Effect::Alive(opened)));
        delay
    }

    /// Makes a snapshot this node's view.
    pub fn observe(&mut self, mut opened: Opened, snapshot: Snapshot) {
        let link = opened.link;
        if flaw::is_on(Flaw::LateDataBelieved) {
            opened = self.opened(link).unwrap_or(opened);
        }
        let Some((connection, status)) = self.ports[link].live(opened.id) else {
            return;
        };
        let update = snapshot.update;
        status.snapshots_received += 1;
        if let Some(frame) = update.view.output.as_ref().filter(|_| update.has_body) {
            status.frames_received += 1;
            status.body_bytes_received += frame.body.len() as u64;
        }
        let (view, advert) = match connection.session.decode(update) {
            Ok(whole) => whole,
            Err(error) => return self.close(opened, &error.to_string()),
        };
        if !std::mem::replace(&mut status.up, true) {
            tracing::info!(neighbour = self.queues.members.neighbour(link), "link up");
            status.reason.clear();
            status.since = self.queues.now;
        }
        let was_up = self.node.state.links[link].is_up();
        self.routing_is_stale |= self.node.routing.hear(link, advert) || !was_up;
        self.node.observe(link, view);
        connection.is_stalled = snapshot.is_stalled;
        if snapshot.is_stalled {
            // Its view is still true. But a search would wait for it, and hold buffers meanwhile.
            self.take_down(link);
        } else if was_up {
            self.agenda.wake_link(&self.node, link);
        } else {
            self.agenda.wake_all(&self.node);
        }
        if let Some(mut lineage) = snapshot.lineage
            && self.members().parent() == Some(link)
        {
            lineage.truncate(self.members().names().len());
            self.set_ancestors(lineage);
        }
    }

    /// The snapshot that is due, if any. It is made only now, so none ever queues.
    pub fn poll_snapshot(&mut self, opened: Opened) -> Option<Snapshot> {
        let link = opened.link;
        let is_held_up = flaw::is_on(Flaw::HeartbeatWaitsForDisk) && !self.is_disk_idle();
        let port = &self.ports[link];
        let connection = port.connection.as_ref().filter(|it| it.is_due)?;
        if port.gate.live() != Some(opened.id) || is_held_up {
            return None;
        }
        if let Some(reason) = self.oversize(link, &connection.remote) {
            self.close(opened, &reason);
            return None;
        }
        let is_to_child = self.members().parent() != Some(link);
        let port = &mut self.ports[link];
        let connection = port.connection.as_mut()?;
        connection.is_due = false;
        let advert = match self.is_stalled {
            true => &NOTHING,
            false => &self.node.routing.told[link],
        };
        let update = connection.session.encode(&port.published, advert);
        port.status.snapshots_sent += 1;
        if let Some(frame) = update.view.output.as_ref().filter(|_| update.has_body) {
            port.status.frames_sent += 1;
            port.status.body_bytes_sent += frame.body.len() as u64;
        }
        let owes_lineage = std::mem::take(&mut connection.owes_lineage) && is_to_child;
        Some(Snapshot {
            update,
            lineage: owes_lineage.then(|| self.lineage.for_children().collect()),
            is_stalled: self.is_stalled,
            signs: connection.signs(self.heartbeat_ms),
        })
    }

    /// If the link has a connection: changes it, and has it send a snapshot.
    pub(super) fn send_soon(&mut self, link: LinkId, change: impl FnOnce(&mut Connection)) {
        if let (Some(opened), Some(connection)) =
            (self.opened(link), &mut self.ports[link].connection)
        {
            change(connection);
            connection.is_due = true;
            self.effects.push_back(Effect::Transmit(opened));
        }
    }

    fn advert(&self, link: LinkId) -> &Advert {
        match self.is_stalled {
            true => &NOTHING,
            false => &self.node.routing.told[link],
        }
    }

    pub(crate) fn advertise(&mut self) {
        for link in 0..self.ports.len() {
            let connection = self.ports[link].connection.as_ref();
            if connection.is_some_and(|it| it.session.sent_advert != *self.advert(link)) {
                self.send_soon(link, |_| ());
            }
        }
    }

    /// Tells the neighbours when this node stops storing its steps, and when it starts again.
    pub(crate) fn announce_stall(&mut self) {
        let is_stalled = self.commits.is_stuck() && !flaw::is_on(Flaw::StallIsSilent);
        if std::mem::replace(&mut self.is_stalled, is_stalled) != is_stalled {
            (0..self.ports.len()).for_each(|link| self.send_soon(link, |_| ()));
        }
    }

    pub(crate) fn note_change(&mut self, link: LinkId) {
        if !std::mem::replace(&mut self.ports[link].is_changed, true) {
            self.changed.push(link);
        }
    }

    /// Those with a frame to pass on come first.
    pub(crate) fn take_changed_links(&mut self) -> Vec<LinkId> {
        let mut changed = std::mem::take(&mut self.changed);
        changed.sort_by_key(|&link| self.node.state.links[link].output.is_none());
        (changed.iter()).for_each(|&link| self.ports[link].is_changed = false);
        changed
    }

    /// Whether a neighbour waits for something that the next commit would reveal.
    pub(crate) fn has_unstored_news(&self) -> bool {
        (self.changed.iter()).any(|&link| self.is_news(link, &self.node.snapshot(link)))
    }

    fn is_news(&self, link: LinkId, own: &View) -> bool {
        let theirs = self.node.state.links[link].view.as_ref();
        (self.ports[link].connection.as_ref()).is_some_and(|connection| {
            connection.is_due
                || connection.owes_view
                || connection.session.has_news(own, self.advert(link), theirs)
        })
    }

    /// These states of their links have been stored.
    pub(crate) fn publish(&mut self, views: Vec<(LinkId, View)>) {
        for (link, view) in views {
            if self.is_news(link, &view) {
                self.send_soon(link, |connection| connection.owes_view = false);
            }
            self.ports[link].published = view;
        }
    }

    /// Sends the heartbeats, and closes connections that are silent or that ignore this node.
    /// Whatever is derived from something else is derived again.
    pub(crate) fn beat_links(&mut self) {
        let is_committing = self.commits.under_way_since().is_some();
        for link in 0..self.ports.len() {
            let (opened, port) = (self.opened(link), &mut self.ports[link]);
            let is_behind = port.is_changed || is_committing;
            if !is_behind {
                port.published = self.node.snapshot(link);
            }
            let connection = port.connection.as_mut();
            match opened.zip(connection.map(|it| it.beat(self.heartbeat_ms))) {
                Some((_, true)) => self.send_soon(link, |connection| {
                    connection.owes_view = is_behind;
                    connection.owes_lineage |= !flaw::is_on(Flaw::LineageIsSentOnce);
                }),
                Some((opened, false)) => {
                    let reason = "it was silent, or ignored this node, for three heartbeats";
                    self.close(opened, reason);
                }
                None => self.node.disconnect(link),
            }
        }
        if (self.members().parent()).is_none_or(|link| self.opened(link).is_none()) {
            self.set_ancestors(Vec::new());
        }
        self.bar_cycle();
    }
}
