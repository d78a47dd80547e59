//! Times each link's frames and probes, and tells the rules what follows.

use super::Pace;
use crate::queues::Way;
use crate::{Core, Time};
use snaptree_protocol::LinkId;
use std::time::Duration;

/// How long a frame may keep an IN from others, beside the time that the disks need.
const PATIENCE: Duration = Duration::from_millis(25);
const MOST_PATIENCE: Duration = Duration::from_millis(100);

/// A probe that has left, and how much of a frame went before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub since: Time,
    pub body_bytes: usize,
    /// Whether no frame has crossed either way since.
    pub is_alone: bool,
}

impl Core {
    pub fn pace(&self, link: LinkId) -> &Pace {
        &self.ports[link].pace
    }

    /// Has the snapshot that is about to leave, behind `body_bytes`, carry a probe if one is due.
    pub(super) fn start_timing(&mut self, link: LinkId, body_bytes: usize) {
        let (port, queues) = (&mut self.ports[link], &self.queues);
        let Some(connection) = &mut port.connection else {
            return;
        };
        let is_large = port
            .pace
            .is_large(body_bytes, queues.limits.max_frame_bytes);
        let is_quiet = body_bytes == 0 && connection.session.received_frame.is_none();
        let is_due = connection.beats_to_probe == 0 && (is_quiet || port.pace.round_trip.is_none());
        port.pace.is_in_use |= is_large;
        if is_large || (is_due && connection.timing.is_none()) {
            connection.probe();
            connection.timing = Some(Timing {
                since: queues.now,
                body_bytes: if is_large { body_bytes } else { 0 },
                is_alone: is_quiet,
            });
        }
    }

    /// The latest probe has been answered.
    pub(super) fn end_timing(&mut self, link: LinkId, timing: Timing) {
        let took = self.queues.now.saturating_sub(timing.since);
        let pace = &mut self.ports[link].pace;
        pace.note_round_trip(took, timing.is_alone);
        if timing.body_bytes > 0 {
            pace.note_transfer(timing.body_bytes, took, self.queues.limits.max_frame_bytes);
        }
        self.refresh_way(link);
    }

    fn patience(&self) -> Duration {
        (PATIENCE + 2 * self.commits.last_took).min(MOST_PATIENCE)
    }

    /// Notes when OUT is filled, and when it is free again.
    pub(crate) fn watch_flight(&mut self, link: LinkId) {
        let (own, now) = (&self.node.state.links[link], self.queues.now);
        let colour = own.output.as_ref().filter(|_| !own.out_is_free());
        let colour = colour.map(|frame| frame.colour).filter(|_| own.is_up());
        let (patience, pace) = (self.patience(), &mut self.ports[link].pace);
        if pace.flight.map(|it| it.0) == colour {
            return;
        }
        let ended = std::mem::replace(&mut pace.flight, colour.map(|colour| (colour, now)));
        if let Some((_, since)) = ended {
            pace.is_slow = now.saturating_sub(since) >= patience;
        }
        if pace.is_slow {
            // What did not fit in this frame must now step aside.
            self.agenda.wake_all(&self.node);
        }
        self.refresh_way(link);
    }

    /// When a link that some frame waits for will count as slow.
    pub(crate) fn slowness_deadline(&self) -> Option<Time> {
        let frames = self
            .node
            .state
            .links
            .iter()
            .filter_map(|it| it.input.frame());
        let paces = frames.filter_map(|frame| Some(self.pace(self.node.route(frame.destination)?)));
        let flights = paces.filter_map(|pace| pace.flight.filter(|_| !pace.is_slow));
        let since = flights.map(|(_, since)| since).min()?;
        (self.limits().parking_bytes > 0).then(|| since.saturating_add(self.patience()))
    }

    pub(crate) fn notice_slowness(&mut self) {
        let (patience, now) = (self.patience(), self.queues.now);
        for link in 0..self.ports.len() {
            let pace = &mut self.ports[link].pace;
            pace.is_slow |= (pace.flight).is_some_and(|it| it.1.saturating_add(patience) <= now);
            self.refresh_way(link);
        }
    }

    /// Without parking, frames are gathered and nothing more, as close to the paper as can be.
    pub(crate) fn refresh_way(&mut self, link: LinkId) {
        let (port, limits) = (&self.ports[link], self.limits());
        let connection = port.connection.as_ref();
        let heard = connection
            .filter(|it| it.remote.is_current)
            .map(|it| &it.heard);
        let asked_bytes = heard.and_then(|it| it.frame_bytes).unwrap_or(usize::MAX);
        let way = match limits.parking_bytes {
            0 => Way {
                frame_bytes: limits.max_frame_bytes,
                most_bytes: limits.max_frame_bytes,
                ..Way::default()
            },
            _ => Way {
                frame_bytes: (port.pace.frame_bytes(limits.max_frame_bytes)).min(asked_bytes),
                most_bytes: limits.max_frame_bytes.min(asked_bytes),
                is_slow: port.pace.is_slow,
                takes_bundles: heard.is_some_and(|it| it.invites_bundles()),
            },
        };
        if std::mem::replace(&mut self.queues.ways[link], way) != way {
            self.agenda.wake_all(&self.node);
        }
    }
}
