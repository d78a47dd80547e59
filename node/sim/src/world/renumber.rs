//! Where names come and go, each process numbers them in its own way. This stands in for the wire,
//! which carries the names.

use super::World;
use crate::topology::id;
use snaptree_core::{Content, Core, Members, Read, Snapshot, Stop};
use snaptree_protocol::{Buffer, Firing, LinkId, Node, NodeId, NodeSet};

pub(super) fn renumber(snapshot: &mut Snapshot, new_id: &mut impl FnMut(NodeId) -> NodeId) {
    snapshot.update.view.renumber(new_id);
    if let Some(notice) = &mut snapshot.notice {
        let renumbered = notice.stops.iter().map(|&stop| Stop {
            destination: new_id(stop.destination),
            ..stop
        });
        notice.stops = renumbered.collect();
    }
    (snapshot.lineage.iter_mut().flatten()).for_each(|it| *it = new_id(*it));
    let Some(news) = &mut snapshot.news else {
        return;
    };
    for advert in [&mut news.advert.gained, &mut news.advert.lost] {
        for set in [&mut advert.reachable, &mut advert.full] {
            *set = NodeSet::from_iter(set.iter().map(&mut *new_id));
        }
    }
    (news.path.iter_mut().flat_map(|it| &mut it.nodes)).for_each(|it| *it = new_id(*it));
    for wave in news.waves.iter_mut().flatten() {
        wave.leaver = new_id(wave.leaver);
        wave.spells = (wave.spells.iter())
            .map(|(&id, &spell)| (new_id(id), spell))
            .collect();
    }
    (news.reads.iter_mut()).for_each(|read| renumber_read(read, new_id));
}

pub(super) fn renumber_read(read: &mut Read, new_id: &mut impl FnMut(NodeId) -> NodeId) {
    read.to = new_id(read.to);
    if let Content::Answer(answer) = &mut read.content {
        answer.view.renumber(new_id);
    }
}

/// From the ids of a process with `theirs` to those of `core`.
pub(super) fn translator(core: &mut Core, theirs: &Members) -> impl FnMut(NodeId) -> NodeId {
    move |id| {
        let name = theirs.name(id);
        let known = core.members().known(name).or_else(|| {
            core.hear_of([name]);
            core.members().known(name)
        });
        known.unwrap_or(NodeId::STRANGER)
    }
}

impl World {
    /// The place of a core's link among its node's ports.
    fn shown_link(&self, at: usize, link: LinkId) -> LinkId {
        let neighbour = self.tree.member_index(self.members(at).neighbour(link));
        neighbour.map_or(LinkId::MAX, |other| self.tree.port_to(at, other).1)
    }

    /// A node's variables, numbered as the judge numbers nodes and links.
    pub(super) fn shown_node(&self, at: usize) -> Node {
        let (own, members) = (self.node(at), self.members(at));
        if self.sites.is_none() {
            return own.clone();
        }
        let mut shown = self.tree.new_node(at);
        let mut new_id =
            |own| (self.tree.member_index(members.name(own))).map_or(NodeId::STRANGER, id);
        for link in members.links() {
            let mut copy = own.state.links[link].clone();
            copy.renumber(&mut new_id);
            for mark in copy.in_mark.iter_mut().chain(&mut copy.out_mark) {
                mark.link = self.shown_link(at, mark.link);
            }
            shown.state.links[self.shown_link(at, link)] = copy;
        }
        shown.state.ext.clone_from(&own.state.ext);
        (shown.state.ext.iter_mut()).for_each(|it| it.destination = new_id(it.destination));
        shown
    }

    pub(super) fn describe_firing(&self, at: usize, mut firing: Firing) -> String {
        if let (Some(_), Buffer::In(link) | Buffer::Out(link)) = (&self.sites, &mut firing.buffer) {
            *link = self.shown_link(at, *link);
        }
        self.notation().firing(&self.shown_node(at), firing)
    }
}
