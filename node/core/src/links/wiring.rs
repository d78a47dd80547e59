//! Which links a node has. Every pair of nodes has one, but an end is kept only while it is wanted
//! or holds something.

use super::Port;
use crate::queues::Way;
use crate::{Core, Members};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Agenda, Fresh, LinkId, View};

pub const PARENT_COST: u32 = 1;
/// So that spare links are a last resort.
pub const USUAL_PEER_COST: u32 = 1000;
pub const PRIORITY_WITHOUT_PARENT: u32 = 100;
pub const PRIORITY_WITH_PARENT: u32 = 200;

/// The links that a node is configured with.
#[derive(Clone, Debug, Default)]
pub struct Wiring {
    pub parent: Option<String>,
    /// It dials these too, and they may dial it. Each has its link's cost.
    pub peers: Vec<(String, u32)>,
    pub children: Vec<String>,
    /// Whether any other node may dial it too.
    pub admits_any: bool,
    pub priority: Option<u32>,
}

/// What the wiring says of one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// The link's cost, if this node dials it.
    pub dials_at: Option<u32>,
    pub may_dial_in: bool,
}

impl Wiring {
    pub(crate) fn of(members: &Members) -> Self {
        let name = |link| members.neighbour(link).to_owned();
        let children = members.links().filter(|&it| members.parent() != Some(it));
        Self {
            parent: members.parent().map(name),
            children: children.map(name).collect(),
            ..Self::default()
        }
    }
}

impl Core {
    /// Closes the connections that `wiring` no longer allows. What their links hold is settled
    /// through the tree.
    pub fn rewire(&mut self, wiring: &Wiring) {
        let parent = (wiring.parent.iter()).map(|name| (name, Some(PARENT_COST), false));
        let children = wiring.children.iter().map(|name| (name, None, true));
        let peers = (wiring.peers.iter()).map(|(name, cost)| (name, Some(*cost), true));
        let members = self.members_mut();
        let mut open = |(name, dials_at, may_dial_in): (&String, _, _)| {
            let role = Role {
                dials_at,
                may_dial_in,
            };
            Some((members.open_link(name)?, role))
        };
        let roles = Vec::from_iter(parent.chain(children).chain(peers).filter_map(&mut open));
        let parent = wiring.parent.as_ref().and_then(|name| members.link(name));
        let has_moved = std::mem::replace(&mut members.parent, parent) != parent;
        self.adopt_members();
        self.admits_any = wiring.admits_any;
        self.priority = wiring.priority.unwrap_or(match parent {
            Some(_) => PRIORITY_WITH_PARENT,
            None => PRIORITY_WITHOUT_PARENT,
        });
        self.ports
            .iter_mut()
            .for_each(|it| it.role = Role::default());
        for (link, role) in roles {
            self.ports[link].role = role;
        }
        for link in 0..self.ports.len() {
            self.close_if_unwanted(link);
        }
        if has_moved {
            self.set_ancestors(Vec::new());
            (0..self.ports.len())
                .for_each(|link| self.send_soon(link, |it| it.owes_lineage = true));
        }
    }

    fn close_if_unwanted(&mut self, link: LinkId) {
        let (opened, port) = (self.opened(link), &mut self.ports[link]);
        if port.role.dials_at.is_none() {
            port.reading.abandon_dial();
        }
        let is_allowed = port
            .connection
            .as_ref()
            .is_some_and(|it| match it.is_dialled {
                true => port.role.dials_at.is_some(),
                false => port.role.may_dial_in || self.admits_any,
            });
        if let Some(opened) = opened.filter(|_| !is_allowed) {
            let own = self.members().own_name();
            self.close(opened, &format!("it is no longer in the config of {own}"));
        }
    }

    /// The link to a name, which is made if there is none.
    pub(crate) fn open_link(&mut self, name: &str) -> Option<LinkId> {
        self.members().link(name).or_else(|| {
            let link = self.members_mut().open_link(name)?;
            self.adopt_members();
            Some(link)
        })
    }

    /// Gives every part room for the names and links that `members` now has.
    pub(crate) fn adopt_members(&mut self) {
        let members = self.members().clone();
        let mut identity = members.identity().clone();
        identity.max_body_bytes = self.node.identity().max_body_bytes;
        let (before, degree) = (self.node.degree(), identity.neighbours.len());
        self.node.reshape(identity, members.census());
        let now = self.queues.now;
        self.ports.resize_with(degree, || Port::new(now));
        self.queues.resize_links(degree);
        self.stored_buffers.resize(degree);
        if degree != before {
            self.agenda = Agenda::new(&self.node);
        }
        self.agenda.wake_all(&self.node);
        self.routing_is_stale = true;
    }

    /// Looks after the ends that have no connection.
    pub(crate) fn tend_loose_ends(&mut self, fresh: &mut impl Fresh) {
        for link in 0..self.ports.len() {
            let is_connected = self.ports[link].connection.is_some();
            if self.node.is_vacant(link) || (is_connected && !flaw::is_on(Flaw::ConnectedEndReads))
            {
                continue;
            }
            let neighbour = self.node.identity().neighbours[link];
            let is_member = self.members().is_member(neighbour);
            match is_member {
                true => self.ask_if_due(link, fresh),
                false => self.clear_buried_link(link),
            }
            // A child that is merely absent keeps its link, so that `status` shows it as down.
            let is_absent = is_member && self.node.route(neighbour).is_none();
            if !is_absent && !is_connected && !self.ports[link].is_wanted() {
                self.give_up_link(link);
            }
        }
    }

    /// That is a restart with an unknown view, so nobody need be told.
    fn give_up_link(&mut self, link: LinkId) {
        let (port, own) = (&self.ports[link], &mut self.node.state.links[link]);
        if let Some(frame) = own.output.take_if(|_| flaw::is_on(Flaw::FrameIsWithdrawn)) {
            self.queues.take_back(frame);
            self.agenda.wake_all(&self.node);
            return self.note_change(link);
        }
        let is_offered = own.view.as_ref().and_then(View::out_colour).is_some();
        let has_frame_to_copy = is_offered && own.input.colour().is_none();
        let is_asking = port.reading.nonce.is_some() || port.asking.is_due;
        let is_awaited = is_asking && self.way_to_neighbour(link).is_some();
        let is_blank = self.node.is_blank(link) && !flaw::is_on(Flaw::NoForgetting);
        if has_frame_to_copy || is_awaited || !is_blank {
            return;
        }
        if port.is_changed || self.commits.is_storing(link) {
            // An answer for a forgotten end is blank, and so must wait until that is stored.
            self.commits.is_due |= port.is_changed;
            return;
        }
        tracing::debug!(neighbour = self.members().neighbour(link), "link forgotten");
        let queues = &mut self.queues;
        (self.stored_buffers).forget(link, &queues.members, &mut queues.journal);
        queues.ways[link] = Way::default();
        queues.counters.links_forgotten += 1;
        self.ports[link].vacate();
        self.members_mut().vacate(link);
        self.adopt_members();
    }
}
