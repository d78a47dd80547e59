//! What a node asks its neighbours to keep: channels that are full, anywhere behind it, and what
//! it has too much of in parking. Both are said only away from their destination, and heeded only
//! from the next hop, so no two nodes can wait for each other.

use crate::Core;
use crate::queues::{Fullness, Stop, Stops};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Advert, LinkId};
use std::borrow::Cow;

/// Leaving a stop out costs isolation, and nothing else.
pub const MAX_STOPS: usize = 1024;
/// Enough stays parked to fill the next frames while senders hear that they may go on.
const FRAMES_IN_STOCK: usize = 3;
/// A neighbour that has lately sent a frame of this size may well send many more.
pub(super) const BULK_BYTES: usize = 16 << 10;
const CROWD: usize = 4;

/// Every snapshot carries it whole, so no fault in it outlasts the next.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notice {
    pub stops: Stops,
    /// Whether parking has room. A bundle that is built on this is accepted, whatever happens.
    pub has_room: bool,
    /// Among many senders, each may have two frames under way when it is stopped. Frames of this
    /// size let parking take them all.
    pub frame_bytes: Option<usize>,
}

#[derive(Clone, Default)]
pub struct PushBack {
    pub fullness: Fullness,
    /// Stops without a channel, for those who have added to the backlog.
    backlogs: Vec<Stop>,
    /// How many links bring bulk.
    pub crowd: usize,
    pub is_stale: bool,
}

impl Notice {
    pub(super) fn invites_bundles(&self) -> bool {
        self.has_room || flaw::is_on(Flaw::BundleNeedsNoRoom)
    }

    /// A backlog can ride with the snapshot that answers the neighbour's next frame.
    fn is_news_after(&self, sent: &Self) -> bool {
        let has_ended = !sent.stops.is_subset(&self.stops) || (self.has_room && !sent.has_room);
        (has_ended && !flaw::is_on(Flaw::StopEndsInSilence))
            || (self.stops.difference(&sent.stops)).any(|stop| stop.channel.is_some())
    }
}

impl Core {
    pub(crate) fn is_said_to_be_full(&self) -> bool {
        self.push_back.fullness != Fullness::default()
    }

    /// Takes the stops of each destination's next hop.
    pub(crate) fn heed_stops(&mut self) {
        let heard = self.ports.iter().enumerate().flat_map(|(link, port)| {
            let stops = port.connection.iter().flat_map(|it| &it.heard.stops);
            stops.map(move |&stop| (link, stop))
        });
        let heeded = heard.filter(|&(link, stop)| {
            self.node.route(stop.destination) == Some(link)
                || flaw::is_on(Flaw::PushBackGoesBothWays)
        });
        let stops = Stops::from_iter(heeded.map(|(_, stop)| stop));
        if stops != self.queues.stops {
            self.queues.stops = stops;
            self.push_back.is_stale = true;
            self.agenda.wake_all(&self.node);
        }
    }

    /// Tells each neighbour of changes in routes and stops that should not wait for a heartbeat.
    pub(crate) fn advertise(&mut self) {
        if !std::mem::take(&mut self.push_back.is_stale) {
            return;
        }
        self.push_back.backlogs = self.backlogs();
        for link in 0..self.ports.len() {
            let Some(connection) = &self.ports[link].connection else {
                continue;
            };
            if connection.session.sent_advert != *self.advert(link)
                || (connection.remote.is_current
                    && self.notice(link).is_news_after(&connection.told))
            {
                self.send_soon(link, |_| ());
            }
        }
    }

    fn backlogs(&self) -> Vec<Stop> {
        let (queues, mut backlogs) = (&self.queues, Vec::new());
        for destination in queues.parking.destinations() {
            let Some(link) = self.node.route(destination) else {
                continue;
            };
            let stock_bytes = FRAMES_IN_STOCK.saturating_mul(queues.ways[link].frame_bytes);
            let most_bytes = stock_bytes.min(queues.free_parking_bytes() / 4);
            let exceeds = |is_urgent: bool| {
                let lanes = queues.backlog_lanes(destination, is_urgent);
                lanes.map(|lane| lane.cost_bytes).sum::<usize>() > most_bytes
            };
            let exceeded = [false, true].into_iter().filter(|&it| exceeds(it));
            backlogs.extend(exceeded.map(|includes_urgent| Stop {
                destination,
                channel: None,
                includes_urgent,
            }));
        }
        backlogs.retain(|_| !flaw::is_on(Flaw::NoPushBack));
        backlogs
    }

    fn stops_for(&self, link: LinkId) -> Stops {
        let (full, heeded) = (&self.push_back.fullness.classes, &self.queues.stops);
        let backlogs = &self.push_back.backlogs;
        if full.is_empty() && heeded.is_empty() && backlogs.is_empty() {
            return Stops::new();
        }
        let own = full.iter().map(|class| Stop {
            destination: self.node.identity().id,
            channel: Some(class.channel),
            includes_urgent: class.is_urgent,
        });
        let behind = heeded.iter().filter(|it| it.channel.is_some());
        // A link whose own frames have left may send again, so busy links cannot starve it.
        let backlogs = backlogs.iter().filter(move |stop| {
            let mut lanes = self
                .queues
                .backlog_lanes(stop.destination, stop.includes_urgent);
            flaw::is_on(Flaw::PushBackGoesBothWays) || lanes.any(|lane| lane.may_have_come_by(link))
        });
        let away = behind.chain(backlogs).copied().filter(move |stop| {
            self.node.route(stop.destination) != Some(link)
                || flaw::is_on(Flaw::PushBackGoesBothWays)
        });
        own.chain(away).take(MAX_STOPS).collect()
    }

    pub(super) fn notice(&self, link: LinkId) -> Notice {
        let (free_bytes, crowd) = (self.queues.free_parking_bytes(), self.push_back.crowd);
        let is_crowded = crowd >= CROWD && self.limits().parking_bytes > 0;
        Notice {
            stops: self.stops_for(link),
            has_room: free_bytes > 0,
            // Rounded, since each change has the neighbour look at all its buffers.
            frame_bytes: is_crowded.then(|| (free_bytes / (4 * crowd)).next_power_of_two()),
        }
    }

    /// A stalled node advertises nothing, so that even a neighbour that knows nothing of stalls
    /// parks. One that knows nothing of stops is told that their destinations are full.
    pub(super) fn advert(&self, link: LinkId) -> Cow<'_, Advert> {
        if self.is_stalled {
            return Cow::default();
        }
        let mut advert = Cow::Borrowed(&self.node.routing.told[link]);
        if (self.ports[link].connection.as_ref()).is_some_and(|it| !it.remote.is_current) {
            (self.stops_for(link).iter())
                .for_each(|stop| advert.to_mut().full.insert(stop.destination));
        }
        advert
    }
}
