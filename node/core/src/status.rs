//! What a node says about itself.

use crate::{
    CommitStats, Core, Counters, Departure, LinkStatus, QueueKind, QueueStatus, Time, batch, quoted,
};
use snaptree_protocol::{Advert, LinkId, NodeId, NodeSet, Phase, Rule};
use std::collections::BTreeMap;
use std::time::Duration;

/// A commit that takes this long is worth an operator's attention.
const SLOW_COMMIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Status {
    pub uptime: Time,
    pub is_paused: bool,
    pub links: Vec<(LinkId, LinkStatus)>,
    pub departure: Departure,
    pub wrong_routes: Vec<NodeId>,
    /// Members that no live link advertises, and members whose inbox, or a channel of it, is full.
    pub unreachable: Vec<NodeId>,
    pub full: Vec<NodeId>,
    pub queues: Vec<QueueStatus>,
    pub fired: Vec<(Rule, u64)>,
    pub counters: Counters,
    pub commits: CommitStats,
    pub store_error: Option<String>,
    /// Messages among the dead letters that the rules did not evict.
    pub undeliverable: u64,
    pub problems: Vec<String>,
}

/// Why messages for one destination wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    OwnStore,
    Paused,
    /// The destination is a neighbour, and this is its link.
    LinkDown(LinkId),
    NeighbourStalled,
    Unreachable,
    InboxFull,
    /// The neighbour on this link has enough for it parked.
    Backlog(LinkId),
    Busy(LinkId),
}

impl Core {
    pub fn status(&self) -> Status {
        let advertised = self.node.advertised_routes();
        let others = self.other_members();
        let own_if_full = Some(self.node.identity().id).filter(|_| self.is_said_to_be_full());
        let channels = self
            .queues
            .stops
            .iter()
            .filter(|stop| stop.channel.is_some());
        let full = (self.node.routing.full.iter()).chain(channels.map(|stop| stop.destination));
        let full = NodeSet::from_iter(full.chain(own_if_full));
        let queues = QueueKind::ALL.map(|kind| self.queue_statuses(kind));
        let letters = self.queues.dead_letters.iter();
        let undeliverable = letters.filter(|letter| !letter.reason.is_eviction());
        Status {
            uptime: self.queues.now,
            is_paused: self.is_paused,
            links: (self.members().links())
                .map(|link| (link, self.link_status(link)))
                .collect(),
            departure: self.departure(),
            wrong_routes: self.wrong_routes(),
            unreachable: (others.filter(|id| advertised[id.index()].is_none())).collect(),
            full: full.iter().collect(),
            queues: queues.into_iter().flatten().collect(),
            fired: Rule::ALL.iter().copied().zip(self.fired).collect(),
            counters: self.queues.counters,
            commits: self.commits.stats,
            store_error: self.commits.error().map(ToString::to_string),
            undeliverable: undeliverable.map(|it| it.record.messages as u64).sum(),
            problems: self.problems(),
        }
    }

    pub fn link_status(&self, link: LinkId) -> LinkStatus {
        let port = &self.ports[link];
        let waiting = self.node.state.links[link].output.as_ref();
        let waiting = waiting.filter(|_| port.connection.is_none());
        LinkStatus {
            is_configured: port.is_configured(),
            cost: self.link_cost(link),
            waiting_messages: waiting.map_or(0, |it| batch::message_count(&it.body) as u64),
            round_trip: port.pace.round_trip.unwrap_or_default(),
            bytes_per_second: port.pace.bytes_per_second,
            frame_bytes: self.queues.ways[link].frame_bytes,
            ..port.status.clone()
        }
    }

    /// Whether new messages can be stored, however slowly.
    pub fn is_healthy(&self) -> bool {
        self.commits.error().is_none()
    }

    pub(crate) fn other_members(&self) -> impl Iterator<Item = NodeId> {
        let ids = self.members().member_ids();
        ids.filter(|&id| id != self.node.identity().id)
    }

    /// A fault may have hit the adverts too, so the table is held against the connections' own.
    pub fn wrong_routes(&self) -> Vec<NodeId> {
        let mut healed = self.node.clone();
        for (heard, port) in healed.routing.heard.iter_mut().zip(&self.ports) {
            let connection = port.connection.as_ref();
            *heard = connection.map_or_else(Advert::default, |connection| {
                connection.session.received_advert.clone()
            });
        }
        let (table, advertised) = (&self.node.routing.table, healed.advertised_routes());
        let others = self.other_members();
        Vec::from_iter(others.filter(|id| table[id.index()] != advertised[id.index()]))
    }

    pub fn hold(&self, destination: NodeId) -> Hold {
        let link = self.members().link_to(destination);
        let (queues, stops) = (&self.queues, &self.queues.stops);
        let lanes = || (queues.outbox.lanes(destination)).chain(queues.parking.lanes(destination));
        let is_full = self.node.routing.is_full(destination)
            || lanes().any(|(class, _)| class.is_full(destination, stops));
        let is_stopped = lanes().any(|(class, _)| class.is_stopped(destination, stops));
        match (self.node.route(destination), link) {
            _ if self.store_stoppage().is_some() => Hold::OwnStore,
            _ if self.is_paused => Hold::Paused,
            (None, Some(link)) if !self.ports[link].status.up => Hold::LinkDown(link),
            (None, Some(link)) if self.ports[link].is_stalled() => Hold::NeighbourStalled,
            (None, _) => Hold::Unreachable,
            (Some(_), _) if is_full => Hold::InboxFull,
            (Some(link), _) if is_stopped => Hold::Backlog(link),
            (Some(link), _) => Hold::Busy(link),
        }
    }

    pub(crate) fn describe_hold(&self, destination: NodeId) -> String {
        let name = self.members().name(destination);
        let said = |what: fn(&Advert) -> &NodeSet| {
            let mut connections = self.ports.iter().filter_map(|it| it.connection.as_ref());
            connections.any(|it| what(&it.session.received_advert).contains(destination))
        };
        match self.hold(destination) {
            Hold::Unreachable if said(|it| &it.reachable) => {
                format!("a fault has this node believe, wrongly, that there is no way to {name}")
            }
            Hold::InboxFull if self.node.routing.is_full(destination) && !said(|it| &it.full) => {
                format!("a fault has this node believe, wrongly, that {name} has no room")
            }
            Hold::OwnStore => self.store_stoppage().unwrap_or_default(),
            Hold::Paused => "this node is paused".to_owned(),
            Hold::LinkDown(link) => {
                let reason = &self.ports[link].status.reason;
                format!("{name} is unreachable, since its link is down: {reason}")
            }
            Hold::NeighbourStalled => format!("{name} cannot write to its store"),
            Hold::Unreachable => format!("{name} is unreachable: no live link leads to it"),
            Hold::InboxFull if self.node.routing.is_full(destination) => {
                format!("the inbox of {name} is full")
            }
            Hold::InboxFull => format!("the inbox of {name} is full for one of their channels"),
            Hold::Backlog(link) => {
                let relay = self.members().neighbour(link);
                format!("{relay} has a backlog for {name}, since a link beyond it is slow")
            }
            Hold::Busy(link) => self.describe_busy(link),
        }
    }

    fn describe_busy(&self, link: LinkId) -> String {
        let (neighbour, pace) = (self.members().neighbour(link), self.pace(link));
        let round_trip_ms = pace.round_trip.unwrap_or_default().as_millis();
        match (pace.is_slow, pace.bytes_per_second.div_ceil(1000)) {
            (false, _) => format!("the link to {neighbour} is busy"),
            (true, 0) => {
                format!("the link to {neighbour} is slow, with a round trip of {round_trip_ms} ms")
            }
            (true, rate) => format!(
                "the link to {neighbour} is slow: {rate} kB/s, with a round trip of {round_trip_ms} ms"
            ),
        }
    }

    /// Why the queue for `destination` takes no more.
    pub(crate) fn describe_full(&self, destination: NodeId) -> String {
        let (name, limits) = (self.members().name(destination), self.limits());
        match self.queues.is_here(destination) {
            true => format!(
                "the inbox of {name} is full (inbox_bytes is {})",
                limits.inbox_bytes
            ),
            false => format!(
                "the outbox for {name} is full (outbox_bytes is {}): {}",
                limits.outbox_bytes,
                self.describe_hold(destination)
            ),
        }
    }

    /// How the store keeps everything waiting, if it does.
    pub(crate) fn store_stoppage(&self) -> Option<String> {
        match self.commits.error() {
            Some(error) if self.commits.is_stuck() => {
                Some(format!("the store has failed: {error}"))
            }
            _ => self.slowness(),
        }
    }

    fn slowness(&self) -> Option<String> {
        let began = self.commits.under_way_since()?;
        let took = (self.queues.now.saturating_sub(began)).max(self.commits.last_took);
        (took >= SLOW_COMMIT).then(|| {
            let seconds = took.as_secs();
            format!("the disk is slow: a commit has taken {seconds} s")
        })
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems = self.start_up_problems.clone();
        let error = self.commits.error();
        problems.extend(error.map(|error| format!("the store has failed: {error}")));
        problems.extend(self.slowness());
        if let lost @ 1.. = self.queues.counters.records_lost {
            problems.push(format!(
                "{lost} stored records could not be read; \
                 what is left of them was set aside in the data directory"
            ));
        }
        problems.extend(self.dead_letter_problems());
        problems.extend(self.cycle_report());
        problems.extend(self.twin_report());
        problems.extend(self.own_removal());
        for (id, (port, link)) in self.ports.iter().zip(&self.node.state.links).enumerate() {
            let neighbour = self.members().neighbour(id);
            problems.extend(port.twin(self.queues.now).map(str::to_owned));
            if port.is_stalled() {
                problems.push(format!(
                    "{neighbour} cannot write to its store, so messages for it or through it wait"
                ));
            }
            let mut marks = [link.in_mark, link.out_mark].into_iter().flatten();
            problems.extend(self.outdated_report(id));
            if !link.is_up() && marks.any(|it| matches!(it.phase, Phase::Confirm | Phase::Escort)) {
                problems.push(format!(
                    "an escort holds its path until the link to {neighbour} returns"
                ));
            }
        }
        problems
    }

    /// A node of the first release is in the way of a spare link, or of one that must be settled.
    fn outdated_report(&self, link: LinkId) -> Option<String> {
        self.ports[link].status.is_outdated.then_some(())?;
        let needs_changes = self.members().links().any(|other| {
            let status = self.link_status(other);
            (status.up && status.cost > 1 && !status.is_outdated)
                || (!status.is_configured && status.waiting_messages > 0 && other != link)
        });
        let neighbour = self.members().neighbour(link);
        needs_changes.then(|| format!("spare links and moves need {neighbour} to be upgraded"))
    }

    /// One for each reason.
    fn dead_letter_problems(&self) -> impl Iterator<Item = String> {
        let mut by_reason = BTreeMap::new();
        let letters = self.queues.dead_letters.iter();
        for letter in letters.filter(|letter| !letter.reason.is_eviction()) {
            let entry = by_reason.entry((letter.reason, letter.has_room));
            entry.or_insert((0, &letter.destination)).0 += letter.record.messages;
        }
        (by_reason.into_iter()).map(|((reason, has_room), (count, destination))| {
            let place = match has_room {
                true => "are in the dead letters",
                false => "stay where they were, as the dead letters have no room",
            };
            format!(
                "{count} messages {place}; the first is for {}: {reason}",
                quoted(destination)
            )
        })
    }
}
