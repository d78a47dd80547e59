//! What the rules need to know of a roster that changes. Ids are then handed out as names are
//! heard of, so two nodes number the same name differently, and nothing that is compared may
//! depend on a number.

use crate::{Frame, Identity, Input, Link, LinkId, Mark, Node, NodeId, NodeSet, Rank, View};
use std::sync::Arc;

/// The most members of a roster that is not pinned.
pub const MAX_MEMBERS: usize = 20_000;

/// The default is a pinned roster, whose names are all members and all in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Census {
    /// Whether members can come and go.
    pub is_open: bool,
    /// Names that have been heard, and have no entry. A frame for one is a ghost.
    pub unlisted: NodeSet,
    /// To the rules these are members without a route.
    pub removed: NodeSet,
    /// The first ids are in the order of their names. For each of the others: how many of the first
    /// come before it, and how many of the others.
    pub later_places: Vec<(u32, u32)>,
}

impl Node {
    /// Takes in new names and links. Ids and links keep their numbers; a link that is no longer
    /// needed stays as a vacant one, whose neighbour is a stranger.
    pub fn reshape(&mut self, identity: Identity, census: Census) {
        let mut links = std::mem::take(&mut self.state.links).into_vec();
        links.resize_with(identity.neighbours.len(), Link::default);
        self.state.links = links.into();
        self.routing.resize(&identity);
        (self.identity, self.census) = (Arc::new(identity), Arc::new(census));
        self.clear_vacant_links();
    }

    pub fn is_vacant(&self, link: LinkId) -> bool {
        (self.identity.neighbours.get(link)).is_none_or(|&id| id == NodeId::STRANGER)
    }

    /// They have no buffers, so not even a fault can fill them.
    pub(crate) fn clear_vacant_links(&mut self) {
        for link in 0..self.degree() {
            if self.is_vacant(link) {
                self.state.links[link] = Link::default();
            }
        }
    }

    /// Orders ids as their names, with a stranger last.
    pub(crate) fn place_by_name(&self, id: NodeId) -> (u32, u32) {
        let later = &self.census.later_places;
        let first_count = self.identity.member_count.saturating_sub(later.len());
        let index = id.index().checked_sub(first_count);
        (index.and_then(|index| later.get(index).copied())).unwrap_or((id.0, u32::MAX))
    }

    /// The lower wins.
    pub(crate) fn precedence(&self, rank: Rank) -> [(u32, u32); 2] {
        [rank.initiator, rank.neighbour].map(|id| self.place_by_name(id))
    }

    /// A bound that shrank with the roster would remove a confirmed mark, and evict a valid frame.
    #[doc(hidden)]
    pub fn max_position(&self) -> u32 {
        match self.census.is_open {
            true => 4 * MAX_MEMBERS as u32,
            false => self.identity.max_position(),
        }
    }
}

fn renumber<'a>(
    frames: impl IntoIterator<Item = &'a mut Frame>,
    marks: [&mut Option<Mark>; 2],
    new_id: &mut impl FnMut(NodeId) -> NodeId,
) {
    for frame in frames {
        frame.destination = new_id(frame.destination);
    }
    for rank in marks.into_iter().flatten().map(|it| &mut it.token.rank) {
        (rank.initiator, rank.neighbour) = (new_id(rank.initiator), new_id(rank.neighbour));
    }
}

impl View {
    /// Turns another process's ids into this one's.
    pub fn renumber(&mut self, new_id: &mut impl FnMut(NodeId) -> NodeId) {
        let marks = [&mut self.in_mark, &mut self.out_mark];
        renumber(&mut self.output, marks, new_id);
    }
}

impl Link {
    /// Turns another process's ids into this one's.
    pub fn renumber(&mut self, new_id: &mut impl FnMut(NodeId) -> NodeId) {
        let input = match &mut self.input {
            Input::Loaded(frame) => Some(frame),
            Input::Empty | Input::Husk(_) => None,
        };
        let marks = [&mut self.in_mark, &mut self.out_mark];
        renumber(input.into_iter().chain(&mut self.output), marks, new_id);
        self.view.iter_mut().for_each(|it| it.renumber(new_id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(member_count: usize) -> Identity {
        Identity {
            id: NodeId(0),
            member_count,
            neighbours: Vec::new(),
            max_body_bytes: 0,
        }
    }

    #[test]
    fn names_that_came_later_rank_by_name_and_leave_the_bound_alone() {
        // b and d, and then e, c and a.
        let mut node = Node::new(identity(2));
        let mut census = Census {
            is_open: true,
            ..Census::default()
        };
        node.reshape(identity(2), census.clone());
        let bound = node.max_position();
        census.later_places = vec![(2, 2), (1, 1), (0, 0)];
        node.reshape(identity(5), census);
        let mut ids = [0, 1, 2, 3, 4, u32::MAX].map(NodeId);
        ids.sort_by_key(|&id| node.place_by_name(id));
        assert_eq!(ids, [4, 0, 3, 1, 2, u32::MAX].map(NodeId));
        assert_eq!(node.max_position(), bound);
    }
}
