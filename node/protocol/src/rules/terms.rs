//! The predicates that guards are made of.

use super::Passage;
use crate::flaw::{self, Flaw};
use crate::{Frame, HigherLayer, Link, LinkId, Mark, Node, Phase, Role, Token, View};

impl Link {
    pub fn is_up(&self) -> bool {
        self.up && self.view.is_some()
    }

    /// OUT is empty, or the neighbour is seen to have copied its frame.
    pub fn out_is_free(&self) -> bool {
        self.output.is_none() || self.out_is_copied()
    }

    pub(super) fn out_is_copied(&self) -> bool {
        let viewed = self.view.as_ref().and_then(|view| view.in_colour);
        self.output
            .as_ref()
            .is_some_and(|frame| viewed == Some(frame.colour))
    }

    /// IN holds a frame whose original is seen to be gone.
    pub fn in_is_settled(&self) -> bool {
        match (self.input.frame(), &self.view) {
            (Some(frame), Some(view)) => view.out_colour() != Some(frame.colour),
            (Some(_), None) => flaw::is_on(Flaw::UnknownViewIsEmpty),
            (None, _) => false,
        }
    }

    /// The view, if a buffer marked `own` may read the marks in it. While the link is down only a
    /// confirmed path does: searches dissolve, and an escort, which may hold EXT, waits.
    pub(super) fn marks_seen_by(&self, own: Option<&Mark>) -> Option<&View> {
        let is_confirmed =
            own.is_some_and(|mark| matches!(mark.phase, Phase::Confirm | Phase::Escort));
        let waits = is_confirmed && !flaw::is_on(Flaw::EscortLeavesDownLink);
        self.view.as_ref().filter(|_| self.up || waits)
    }

    /// The mark before this link's IN `mark` on its path.
    pub(super) fn up_of_in(&self, mark: &Mark) -> Option<&Mark> {
        let viewed = self.marks_seen_by(Some(mark))?.out_mark.as_ref()?;
        joins_across_link(viewed, mark).then_some(viewed)
    }

    /// The mark after this link's OUT `mark` on its path.
    pub(super) fn down_of_out(&self, mark: &Mark) -> Option<&Mark> {
        let viewed = self.marks_seen_by(Some(mark))?.in_mark.as_ref()?;
        joins_across_link(mark, viewed).then_some(viewed)
    }

    /// The neighbour's IN mark, if it is of the same token as `mark`.
    pub(super) fn viewed_in_of_token(&self, mark: &Mark) -> Option<&Mark> {
        let viewed = self.marks_seen_by(None)?.in_mark.as_ref()?;
        (viewed.token == mark.token).then_some(viewed)
    }
}

/// Whether a path runs from an OUT to the IN that it feeds.
fn joins_across_link(output: &Mark, input: &Mark) -> bool {
    match (output.role, input.role) {
        (Role::Close, Role::Root) => output.token == input.token,
        (_, Role::Root) => false,
        (Role::Via, _) => input.follows(output) && input.offer == output.offer,
        _ => false,
    }
}

impl Node {
    pub(super) fn is_in_range(&self, mark: &Mark) -> bool {
        !self.is_vacant(mark.link) && mark.position <= self.max_position()
    }

    /// Whether a search by `token` may write over `mark`.
    pub(super) fn is_takeable(&self, mark: Option<&Mark>, token: Token) -> bool {
        mark.is_none_or(|mark| {
            mark.phase == Phase::Search
                && self.precedence(mark.token.rank) > self.precedence(token.rank)
        })
    }

    /// Whether a search may go on from `mark`. Under stale views a path without a root could
    /// otherwise chase its own tail for ever.
    pub(super) fn can_extend(&self, mark: &Mark) -> bool {
        mark.phase == Phase::Search && mark.position < self.max_position()
    }

    /// The mark of the same token on the OUT that an IN `mark` points at, whatever its position.
    pub(super) fn next_of_in(&self, mark: &Mark) -> Option<&Mark> {
        let next = self.state.links.get(mark.link)?.out_mark.as_ref()?;
        (next.token == mark.token).then_some(next)
    }

    pub(super) fn down_of_in(&self, link: LinkId, mark: &Mark) -> Option<&Mark> {
        let next = self.next_of_in(mark)?;
        (mark.role.leads_on() && next.follows(mark) && next.link == link).then_some(next)
    }

    pub(super) fn up_of_out(&self, link: LinkId, mark: &Mark) -> Option<&Mark> {
        let before = self.state.links.get(mark.link)?.in_mark.as_ref()?;
        (before.role.leads_on() && mark.follows(before) && before.link == link).then_some(before)
    }

    /// Whether an IN has given its frame to EXT for the OUT of `link` to take.
    pub(super) fn has_holder(&self, link: LinkId) -> bool {
        self.in_marks()
            .any(|holder| holder.link == link && self.is_holder(holder))
    }

    pub(super) fn ext_is_held(&self) -> bool {
        self.in_marks().any(|holder| self.is_holder(holder))
    }

    /// How an escort may move `frame` to the OUT of `link`, if it may yet.
    ///
    /// A confirmed path may follow a route that has since been mended, and must not take a parked
    /// frame the wrong way. Without a route nobody can tell, so neither frame may go on.
    pub(super) fn passage(
        &self,
        frame: &Frame,
        link: LinkId,
        higher: &impl HigherLayer,
    ) -> Option<Passage> {
        if !higher.has_parked(frame.destination) || flaw::is_on(Flaw::EscortPassesParking) {
            return Some(Passage::Direct);
        }
        let exchange = (higher.can_exchange(frame.destination)).then_some(Passage::Exchange);
        match self.route(frame.destination) {
            _ if flaw::is_on(Flaw::EscortAlwaysExchanges) => exchange,
            Some(route) if route == link => exchange,
            Some(_) => Some(Passage::Direct),
            None => higher.can_park(frame).then_some(Passage::Park),
        }
    }

    fn is_holder(&self, mark: &Mark) -> bool {
        mark.phase == Phase::Escort && self.closes_confirmed_cycle(mark)
    }

    /// Whether an IN `mark` is where a cycle breaks, and points at that cycle's confirmed OUT.
    pub(super) fn closes_confirmed_cycle(&self, mark: &Mark) -> bool {
        mark.role.breaks_cycles() && mark.is_confirmed_by(self.next_of_in(mark))
    }

    fn in_marks(&self) -> impl Iterator<Item = &Mark> {
        self.state
            .links
            .iter()
            .filter_map(|link| link.in_mark.as_ref())
    }
}
