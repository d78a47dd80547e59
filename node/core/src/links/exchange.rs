//! Snapshots in and out, and the heartbeat that mends whatever a fault has left on a link.

use super::push_back::BULK_BYTES;
use super::{Connection, News, Opened, Outgoing, Signs, Snapshot};
use crate::{Core, Effect};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::link::Update;
use snaptree_protocol::{LinkId, View};
use std::time::Duration;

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
        if let Some(timing) = connection.timing.take_if(|_| is_answer) {
            self.end_timing(opened.link, timing);
        }
        if is_probe {
            self.send_soon(opened.link, |_| ());
        }
        self.effects
            .extend(is_answer.then_some(Effect::Alive(opened)));
        delay
    }

    /// Makes a snapshot this node's view.
    pub fn observe(&mut self, mut opened: Opened, mut snapshot: Snapshot) {
        let link = opened.link;
        if flaw::is_on(Flaw::LateDataBelieved) {
            opened = self.opened(link).unwrap_or(opened);
        }
        if self.opened(link) != Some(opened) {
            return;
        }
        self.count_arrival(link, &snapshot);
        if self.piece_together(link, &mut snapshot).is_none() {
            return self.close(
                opened,
                "a frame's last piece does not follow the one before it",
            );
        }
        let view = match self.decode(opened, snapshot.update, snapshot.news) {
            Ok(view) => view,
            Err(why) => return self.close(opened, &why),
        };
        let Some((connection, status)) = self.ports[link].live(opened.id) else {
            return;
        };
        if !std::mem::replace(&mut status.up, true) {
            tracing::info!(neighbour = self.queues.members.neighbour(link), "link up");
            status.reason.clear();
            status.since = self.queues.now;
        }
        let was_up = self.node.state.links[link].is_up();
        let advert = &connection.session.received_advert;
        self.routing_is_stale |= self.node.routing.hear(link, advert) || !was_up;
        self.node.observe(link, view);
        connection.is_stalled = snapshot.is_stalled;
        let stands_by = status.stands_by;
        let is_current = snapshot.notice.is_some();
        let was_current = std::mem::replace(&mut connection.remote.is_current, is_current);
        self.push_back.is_stale |= is_current != was_current;
        let before = std::mem::replace(&mut connection.heard, snapshot.notice.unwrap_or_default());
        if before.stops != connection.heard.stops {
            self.heed_stops();
        }
        self.watch_flight(link);
        self.refresh_way(link);
        if snapshot.is_stalled || stands_by {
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
            lineage.truncate(self.members().identity().member_count);
            self.set_ancestors(lineage);
        }
    }

    /// Takes in all of an update but its view. An error is a reason to reconnect.
    fn decode(
        &mut self,
        opened: Opened,
        update: Update,
        news: Option<News>,
    ) -> Result<View, String> {
        let link = opened.link;
        if news.is_some() != self.knows_changes(link) {
            return Err("a snapshot is not of the release that the greeting named".to_owned());
        }
        if let Some(news) = &news {
            self.merge(&news.entries, Some(link))?;
        }
        // An entry may have shut the neighbour out.
        let (connection, _) = self.ports[link].live(opened.id).ok_or("it is closed")?;
        let (session, members) = (&mut connection.session, &self.queues.members);
        let view = match news {
            None => session.decode_by(update, |advert| members.released_digest(advert)),
            Some(news) => (session.decode_view(update))
                .and_then(|view| self.hear_news(link, news).map(|()| view)),
        };
        view.map_err(|error| error.to_string())
    }

    fn count_arrival(&mut self, link: LinkId, snapshot: &Snapshot) {
        let (port, update) = (&mut self.ports[link], &snapshot.update);
        port.status.snapshots_received += 1;
        let Some(frame) = update.view.output.as_ref().filter(|_| update.has_body) else {
            return;
        };
        port.status.frames_received += 1;
        port.status.body_bytes_received += frame.body.len() as u64;
        if let Some(timing) = port.connection.as_mut().and_then(|it| it.timing.as_mut()) {
            timing.is_alone = false;
        }
        if snapshot.body_offset.saturating_add(frame.body.len()) >= BULK_BYTES {
            self.push_back.crowd += usize::from(port.bulk_beats == 0);
            port.bulk_beats = 2;
        }
    }

    /// The snapshot that is due, if any. It is made only now, so none ever queues.
    pub fn poll_snapshot(&mut self, opened: Opened) -> Option<Outgoing> {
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
        let (advert, notice) = (self.advert(link).into_owned(), self.notice(link));
        let port = &mut self.ports[link];
        let connection = port.connection.as_mut()?;
        connection.is_due = false;
        connection.told.clone_from(&notice);
        // A parent is told none, in case it takes this node for its own parent.
        let owes_lineage = std::mem::take(&mut connection.owes_lineage)
            && (is_to_child || connection.remote.knows_changes);
        let (update, news) = if connection.remote.knows_changes {
            let update = connection.session.encode_view(&port.published);
            let news = self.news_for(link, &update, &advert);
            (update, news)
        } else {
            let mut update = connection.session.encode(&port.published, &advert);
            update.advert_digest = self.members().released_digest(&advert);
            (update, None)
        };
        let mut snapshot = Snapshot {
            update,
            news,
            body_offset: 0,
            notice: Some(notice),
            lineage: owes_lineage.then(|| {
                self.lineage
                    .for_children()
                    .filter(|_| is_to_child)
                    .collect()
            }),
            is_stalled: self.is_stalled,
            signs: Signs::default(),
        };
        let pieces = self.cut_up(link, &mut snapshot);
        let last = snapshot.update.view.output.iter().map(|frame| &frame.body);
        let body_bytes = (pieces.iter().map(|it| &it.bytes).chain(last))
            .map(|it| it.len())
            .sum();
        self.start_timing(link, body_bytes);
        let port = &mut self.ports[link];
        port.status.snapshots_sent += 1;
        port.status.frames_sent += u64::from(snapshot.update.has_body);
        port.status.body_bytes_sent += body_bytes as u64;
        snapshot.signs = port.connection.as_ref()?.signs(self.heartbeat_ms);
        Some(Outgoing { pieces, snapshot })
    }

    /// If the link has a connection: changes it, and has it send a snapshot.
    pub(crate) fn send_soon(&mut self, link: LinkId, change: impl FnOnce(&mut Connection)) {
        if let (Some(opened), Some(connection)) =
            (self.opened(link), &mut self.ports[link].connection)
        {
            change(connection);
            connection.is_due = true;
            self.effects.push_back(Effect::Transmit(opened));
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

    /// Whether a message waits for the link's next snapshot: one in its OUT, or more of a flood.
    pub(crate) fn is_awaited(&self, link: LinkId) -> bool {
        self.node.state.links[link].output.is_some() || self.ports[link].bulk_beats > 0
    }

    /// Those that are awaited come first.
    pub(crate) fn take_changed_links(&mut self) -> Vec<LinkId> {
        let mut changed = std::mem::take(&mut self.changed);
        changed.sort_by_key(|&link| !self.is_awaited(link));
        (changed.iter()).for_each(|&link| self.ports[link].is_changed = false);
        changed
    }

    /// Whether a neighbour waits for something that the next commit would reveal.
    pub(crate) fn has_unstored_news(&self) -> bool {
        (self.changed.iter()).any(|&link| self.is_news(link, &self.node.snapshot(link)))
    }

    fn is_news(&self, link: LinkId, own: &View) -> bool {
        let (port, theirs) = (&self.ports[link], self.node.state.links[link].view.as_ref());
        let differs = || own.gist() != port.published.gist();
        let Some(connection) = &port.connection else {
            return self.way_to_neighbour(link).is_some() && differs();
        };
        // It cannot go while it keeps a husk.
        let is_leaving = (self.members().leaving()).contains(self.node.identity().neighbours[link]);
        connection.is_due
            || connection.owes_view
            || connection.session.has_news(own, &self.advert(link), theirs)
            || (is_leaving && differs())
    }

    /// This state of the link has been stored.
    pub(crate) fn publish(&mut self, link: LinkId, view: View) {
        if self.is_news(link, &view) {
            self.send_soon(link, |connection| connection.owes_view = false);
        }
        let port = &mut self.ports[link];
        // An ask tells the other end that there is something new to read.
        port.asking.is_due |= view.gist() != port.published.gist();
        port.published = view;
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
            port.pace.beat(self.queues.limits.max_frame_bytes);
            port.bulk_beats = port.bulk_beats.saturating_sub(1);
            port.asking.beat();
            if port.connection.is_some() {
                port.probation.beat();
            }
            let (connection, round_trip) = (port.connection.as_mut(), port.pace.round_trip());
            match opened.zip(connection.map(|it| it.beat(self.heartbeat_ms, round_trip))) {
                Some((_, true)) => self.send_soon(link, |connection| {
                    connection.owes_view = is_behind;
                    (connection.gossip.owes_digests, connection.gossip.owes_waves) = (true, true);
                    connection.owes_lineage |= !flaw::is_on(Flaw::LineageIsSentOnce);
                }),
                Some((opened, false)) => {
                    let reason = "it was silent, or ignored this node, for three heartbeats";
                    self.close(opened, reason);
                }
                None => self.node.disconnect(link),
            }
            self.watch_flight(link);
            self.refresh_way(link);
        }
        self.push_back.crowd = self.ports.iter().filter(|it| it.bulk_beats > 0).count();
        if (self.members().parent()).is_none_or(|link| self.opened(link).is_none()) {
            self.set_ancestors(Vec::new());
        }
        self.bar_cycle();
        self.listen_for_twin();
    }
}
