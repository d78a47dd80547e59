//! The guards of an OUT buffer, in the order in which they are tried.

use super::{Effect, Enabled};
use crate::Phase::{Confirm, Escort, Frozen, Search, Validate};
use crate::mark::is_in;
use crate::{HigherLayer, LinkId, Mark, Node, Queue, Role, Rule, Source};

impl Node {
    pub(super) fn out_rule(&self, link: LinkId, higher: &impl HigherLayer) -> Option<Enabled> {
        let own = &self.state.links[link];
        if own
            .output
            .as_ref()
            .is_some_and(|frame| !self.is_sendable(frame))
        {
            return Some(Enabled(Rule::EraseUnsendable, Effect::EvictOut));
        }
        let by_mark = own
            .out_mark
            .as_ref()
            .and_then(|mark| self.marked_out_rule(link, mark, higher));
        let erase = Enabled(Rule::Erase, Effect::EmptyOut);
        by_mark
            .or_else(|| self.serve(link, higher))
            .or_else(|| own.out_is_copied().then_some(erase))
    }

    fn marked_out_rule(
        &self,
        link: LinkId,
        mark: &Mark,
        higher: &impl HigherLayer,
    ) -> Option<Enabled> {
        if !self.is_in_range(mark) {
            return Enabled::unmark(Rule::DropMark);
        }
        let own = &self.state.links[link];
        let up_is_confirmed = mark.is_confirmed_by(self.up_of_out(link, mark));
        let down = own.down_of_out(mark);
        let turned = |phase| Mark { phase, ..*mark };
        match mark.phase {
            Frozen if down.is_none() || mark.role == Role::Close => Enabled::unmark(Rule::Thaw),
            Frozen => None,
            Escort if up_is_confirmed => None,
            Escort => Enabled::unmark(Rule::Clean),
            Confirm if own.view.is_none() => None,
            _ if !self.out_is_sound(link, mark) => Enabled::mark(Rule::Freeze, turned(Frozen)),
            Search => {
                let seal = down.filter(|down| down.phase == Validate)?.seal;
                Enabled::mark(
                    Rule::Validate,
                    Mark {
                        seal,
                        ..turned(Validate)
                    },
                )
            }
            Validate if !up_is_confirmed => None,
            Validate if mark.role == Role::Free => {
                Enabled::mark(Rule::EscortFromFreeOut, turned(Escort))
            }
            Validate => Enabled::mark(Rule::Confirm, turned(Confirm)),
            Confirm if !is_in(down, Escort) => None,
            Confirm => match &self.state.ext {
                Some(frame) if own.out_is_free() && self.has_holder(link) => {
                    let effect = Effect::Drain(turned(Escort), self.passage(frame, link, higher)?);
                    Some(Enabled(Rule::DrainExt, effect))
                }
                _ => Enabled::mark(Rule::Escort, turned(Escort)),
            },
        }
    }

    /// A search that wants this OUT goes before any frame.
    fn serve(&self, link: LinkId, higher: &impl HigherLayer) -> Option<Enabled> {
        let own = &self.state.links[link];
        if !own.is_up() {
            return None;
        }
        match self.best_bidder(link) {
            Some((from, bidder)) => self.answer_bid(link, from, bidder),
            None if own.out_mark.is_none() && own.out_is_free() => self.pick_fairly(link, higher),
            None => None,
        }
    }

    fn best_bidder(&self, link: LinkId) -> Option<(LinkId, &Mark)> {
        let links = self.state.links.iter().enumerate();
        links
            .filter_map(|(from, other)| Some((from, other.in_mark.as_ref()?)))
            .filter(|(_, mark)| mark.link == link && mark.role.leads_on() && self.can_extend(mark))
            .min_by_key(|(_, mark)| self.precedence(mark.token.rank))
    }

    /// R3, R4, R6.
    fn answer_bid(&self, link: LinkId, from: LinkId, bidder: &Mark) -> Option<Enabled> {
        let own = &self.state.links[link];
        if !self.is_takeable(own.out_mark.as_ref(), bidder.token) {
            return None;
        }
        let mark = bidder.extended(from, 0);
        if own.out_is_free() {
            return Some(Enabled(Rule::FoundFreeOut, Effect::End(mark, Role::Free)));
        }
        match own.viewed_in_of_token(bidder) {
            None => Some(Enabled(Rule::Search, Effect::Offer(mark))),
            Some(viewed) if viewed.is(Role::Root, Search) => Some(Enabled(
                Rule::FoundFullCycle,
                Effect::End(mark, Role::Close),
            )),
            Some(_) => None,
        }
    }

    /// R'1, R'3, R'9: round robin among the INs, the outbox and parking.
    fn pick_fairly(&self, link: LinkId, higher: &impl HigherLayer) -> Option<Enabled> {
        let start = self.state.links[link].fair_pointer as usize;
        self.sources_from(start).find_map(|source| match source {
            Source::In(from) => {
                let rule = match from == link {
                    true => Rule::TurnBack,
                    false => Rule::Forward,
                };
                (self.ready_frame(from, link, higher)).map(|_| Enabled(rule, Effect::Pull(from)))
            }
            Source::Queue(queue) => {
                let rule = match queue {
                    Queue::Outbox => Rule::Generate,
                    Queue::Parking => Rule::Unpark,
                };
                let destination = higher.oldest(queue, |id| self.open_route(id) == Some(link))?;
                Some(Enabled(rule, Effect::Load(queue, destination)))
            }
        })
    }
}
