//! Leaving in order. The roster says who is leaving, so no node takes a new message for it. The
//! leaver then sends out waves, and each node that holds nothing for it answers with its *spell*:
//! a value that is drawn anew whenever it has held something. If two waves in a row bring back the
//! same spell from every member, there was a moment between them when nobody held anything.

use super::{Entry, Standing};
use crate::members::some_of;
use crate::{Core, QueueKind, batch};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Frame, Fresh, LinkId, NodeId};
use std::collections::BTreeMap;

type Spells = BTreeMap<NodeId, u64>;

/// It goes out from the leaver along the routes, and comes back with spells.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wave {
    pub leaver: NodeId,
    pub nonce: u64,
    pub spells: Spells,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Departure {
    Staying,
    /// With what it waits for.
    Leaving(Vec<String>),
    /// It has left, or been removed, and a neighbour has stored that.
    Gone,
}

#[derive(Clone, Default)]
pub struct Leaving {
    /// By leaver, while this node holds nothing for it.
    spells: Spells,
    /// Of this node's own wave.
    nonce: Option<u64>,
    /// What the wave before it brought back.
    earlier: Option<Spells>,
    is_clear: bool,
    /// Whether the neighbours may have something else to hear.
    pub is_stale: bool,
}

impl Leaving {
    /// After any change of the roster, so that every member has stored it before this node goes.
    pub(super) fn start_again(&mut self) {
        *self = Self {
            is_stale: true,
            ..Self::default()
        };
    }
}

impl Core {
    fn has_frame_for(&self, leaver: NodeId) -> bool {
        let name = self.members().name(leaver);
        self.node.frames().any(|frame: &Frame| {
            let mut batches = batch::Batch::all(&frame.body);
            frame.destination == leaver || batches.any(|it| it.header.destination == name)
        })
    }

    fn holds_for(&self, leaver: NodeId) -> bool {
        self.queues.used_bytes(leaver) + self.queues.parking.cost_bytes_for(leaver) > 0
            || self.has_frame_for(leaver)
    }

    /// After every step, since a frame may only pass through.
    pub(crate) fn note_holdings(&mut self) {
        let leavers = self.roster.leaving.spells.keys().copied();
        for leaver in Vec::from_iter(leavers.filter(|&it| self.holds_for(it))) {
            self.roster.leaving.spells.remove(&leaver);
            self.roster.leaving.is_stale = true;
        }
        // An escort can carry a frame for the leaver out of the leaver itself.
        if self.is_leaving() && self.has_frame_for(self.members().identity().id) {
            let leaving = &mut self.roster.leaving;
            (leaving.nonce, leaving.earlier, leaving.is_clear) = (None, None, false);
        }
    }

    pub(crate) fn tend_waves(&mut self, fresh: &mut impl Fresh) {
        let own = self.members().identity().id;
        if !self.members().leaving().is_empty() && self.roster_is_stored() {
            self.note_holdings();
            for leaver in Vec::from_iter(self.members().leaving().iter()) {
                let has_spell = self.roster.leaving.spells.contains_key(&leaver);
                if leaver != own && !has_spell && !self.holds_for(leaver) {
                    self.roster.leaving.spells.insert(leaver, fresh.fresh());
                    self.roster.leaving.is_stale = true;
                }
            }
            if self.is_leaving() && !self.has_frame_for(own) {
                self.run_waves(fresh);
            }
        }
        if !std::mem::take(&mut self.roster.leaving.is_stale) {
            return;
        }
        for link in 0..self.ports.len() {
            let connection = self.ports[link].connection.as_ref();
            let Some(connection) = connection.filter(|it| it.remote.knows_changes) else {
                continue;
            };
            let waves = self.waves_for(link);
            if connection.gossip.told_waves != waves {
                self.send_soon(link, |connection| {
                    (connection.gossip.told_waves, connection.gossip.owes_waves) = (waves, true);
                });
            }
        }
    }

    pub(crate) fn is_leaving(&self) -> bool {
        let members = self.members();
        members.leaving().contains(members.identity().id) && !members.is_out()
    }

    fn run_waves(&mut self, fresh: &mut impl Fresh) {
        let leaving = &self.roster.leaving;
        let is_due = leaving.is_stale && !leaving.is_clear && self.members().member_count() > 1;
        if is_due && leaving.nonce.is_some() && self.unheard_members().is_empty() {
            let spells = self.own_spells();
            let leaving = &mut self.roster.leaving;
            leaving.is_clear =
                leaving.earlier.as_ref() == Some(&spells) || flaw::is_on(Flaw::OneWave);
            (leaving.earlier, leaving.nonce) = (Some(spells), None);
        }
        let leaving = &mut self.roster.leaving;
        leaving.is_clear |= flaw::is_on(Flaw::NoWaves);
        if !leaving.is_clear && leaving.nonce.is_none() {
            (leaving.nonce, leaving.is_stale) = (Some(fresh.fresh()), true);
        }
        if leaving.is_clear && self.obstacles_to_leaving().is_empty() {
            let standing = Standing {
                counter: self.members().joined + 1,
                stage: 1,
            };
            tracing::warn!("this node has left");
            let _ = self.merge(&[Entry::new(self.members().own_name(), standing)], None);
        }
    }

    fn heard_wave(&self, link: LinkId, leaver: NodeId) -> Option<&Wave> {
        let waves = &self.ports[link].connection.as_ref()?.gossip.heard_waves;
        waves.iter().find(|wave| wave.leaver == leaver)
    }

    /// What the links other than `except` have brought back of one wave.
    fn gathered(&self, leaver: NodeId, nonce: u64, except: Option<LinkId>) -> Spells {
        let links = (0..self.ports.len()).filter(|&link| Some(link) != except);
        let waves = links.filter_map(|link| self.heard_wave(link, leaver));
        let spells = waves
            .filter(|it| it.nonce == nonce)
            .flat_map(|it| &it.spells);
        let members = spells.filter(|(id, _)| self.members().is_member(**id));
        members.map(|(&id, &spell)| (id, spell)).collect()
    }

    fn own_spells(&self) -> Spells {
        let (own, nonce) = (self.members().identity().id, self.roster.leaving.nonce);
        nonce.map_or_else(Spells::new, |nonce| self.gathered(own, nonce, None))
    }

    fn unheard_members(&self) -> Vec<NodeId> {
        let spells = self.own_spells();
        Vec::from_iter(self.other_members().filter(|id| !spells.contains_key(id)))
    }

    fn waves_for(&self, link: LinkId) -> Vec<Wave> {
        let leaving = &self.roster.leaving;
        let wave_of = |leaver| {
            let route = self.node.route(leaver);
            let nonce = match route {
                Some(route) => self.heard_wave(route, leaver)?.nonce,
                None => (leaving.nonce).filter(|_| leaver == self.members().identity().id)?,
            };
            let mut spells = Spells::new();
            if route == Some(link) {
                spells = self.gathered(leaver, nonce, route);
                let own = leaving.spells.get(&leaver);
                spells.extend(own.map(|&spell| (self.members().identity().id, spell)));
            }
            Some(Wave {
                leaver,
                nonce,
                spells,
            })
        };
        Vec::from_iter(self.members().leaving().iter().filter_map(wave_of))
    }

    fn obstacles_to_leaving(&self) -> Vec<String> {
        let (members, queues) = (self.members(), &self.queues);
        let mut obstacles = Vec::new();
        let mut add = |ids: Vec<NodeId>, before: &str, after: &str| {
            let names = some_of(ids.iter().map(|&id| members.name(id)));
            obstacles.extend((!ids.is_empty()).then(|| format!("{before}{names}{after}")));
        };
        let neighbour = |link: LinkId| members.identity().neighbours[link];
        let hangs_below = |&link: &LinkId| {
            let path = self.heard_path(link);
            path.is_some_and(|path| path.nodes.contains(&members.identity().id))
        };
        let below = members.links().filter(hangs_below).map(neighbour);
        add(below.collect(), "another parent for ", "");
        let has_route = |id: &NodeId| self.node.route(*id).is_some();
        let unreachable = self.other_members().filter(|id| !has_route(id));
        add(unreachable.collect(), "", " to be reachable, or removed");
        if !self.roster.leaving.is_clear {
            let holders = self.unheard_members().into_iter().filter(has_route);
            add(holders.collect(), "", " to hold nothing more for it");
        }
        let is_busy =
            |&link: &LinkId| !self.node.is_blank(link) && !flaw::is_on(Flaw::LeavesWithFrames);
        let busy = members.links().filter(is_busy).map(neighbour);
        add(busy.collect(), "its buffers to and from ", " to empty");
        let mut letters = queues.dead_letters.iter();
        let holdings = [
            (
                QueueKind::Outbox,
                queues.outbox.cost_bytes() + queues.reserved.total_bytes() > 0,
            ),
            (QueueKind::Inbox, queues.inbox.cost_bytes() > 0),
            (
                QueueKind::Parking,
                queues.parking.cost_bytes() > 0 || self.node.state.ext.is_some(),
            ),
            (
                QueueKind::DeadLetters,
                letters.any(|it| !it.reason.is_eviction()),
            ),
        ];
        let held = holdings.into_iter().filter(|it| it.1);
        obstacles.extend(held.map(|(kind, _)| match kind {
            QueueKind::Outbox => "its outbox to empty".to_owned(),
            QueueKind::Inbox => "its inbox to be read, or purged".to_owned(),
            QueueKind::Parking => "its parking to empty".to_owned(),
            QueueKind::DeadLetters => "its dead letters to be sent again, or purged".to_owned(),
        }));
        if members.member_count() == 1 {
            obstacles.push("another member, since it is the last".to_owned());
        }
        obstacles
    }

    pub fn departure(&self) -> Departure {
        let members = self.members();
        let standing = members.standing(members.identity().id).unwrap_or_default();
        match members.is_out() {
            false if self.is_leaving() => Departure::Leaving(self.obstacles_to_leaving()),
            false => Departure::Staying,
            true if standing.has_left_in_order() && !self.roster.is_released => {
                Departure::Leaving(vec!["a neighbour to store its removal".to_owned()])
            }
            true => Departure::Gone,
        }
    }
}
