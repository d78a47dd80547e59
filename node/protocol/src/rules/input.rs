//! The guards of an IN buffer, in the order in which they are tried.

use super::{Effect, Enabled};
use crate::Phase::{Confirm, Escort, Frozen, Search, Validate};
use crate::flaw::{self, Flaw};
use crate::mark::is_in;
use crate::{HigherLayer, Input, LinkId, Mark, Node, Rank, Role, Rule, Token};

impl Node {
    pub(super) fn in_rule(&self, link: LinkId, higher: &impl HigherLayer) -> Option<Enabled> {
        let own = &self.state.links[link];
        if let (Input::Husk(colour), Some(view)) = (&own.input, &own.view)
            && view.out_colour() != Some(*colour)
        {
            return Some(Enabled(Rule::DropHusk, Effect::EmptyIn));
        }
        match &own.in_mark {
            Some(mark) => self
                .marked_in_rule(link, mark, higher)
                .or_else(|| self.answer_offer(link)),
            None => self
                .answer_offer(link)
                .or_else(|| self.move_frame(link, higher))
                .or_else(|| self.initiate(link)),
        }
    }

    fn marked_in_rule(
        &self,
        link: LinkId,
        mark: &Mark,
        higher: &impl HigherLayer,
    ) -> Option<Enabled> {
        if !self.is_in_range(mark) {
            return Enabled::unmark(Rule::DropMark);
        }
        let own = &self.state.links[link];
        let up_is_confirmed = mark.is_confirmed_by(own.up_of_in(mark));
        let down = self.down_of_in(link, mark);
        let turned = |phase| Mark { phase, ..*mark };
        match mark.phase {
            Frozen if down.is_none() => Enabled::unmark(Rule::Thaw),
            Frozen => None,
            Confirm | Escort if own.view.is_none() => None,
            Escort if up_is_confirmed || self.closes_confirmed_cycle(mark) => None,
            Escort => Enabled::unmark(Rule::Clean),
            _ if !self.in_is_sound(link, mark) => Enabled::mark(Rule::Freeze, turned(Frozen)),
            Search => {
                let seal = down.filter(|down| down.phase == Validate)?.seal;
                match mark.role {
                    Role::Root => Enabled::mark(
                        Rule::StartConfirm,
                        Mark {
                            seal,
                            ..turned(Confirm)
                        },
                    ),
                    _ => Enabled::mark(
                        Rule::Validate,
                        Mark {
                            seal,
                            ..turned(Validate)
                        },
                    ),
                }
            }
            Validate if !up_is_confirmed => None,
            Validate if mark.role == Role::Free => Some(Enabled(
                Rule::EscortFromFreeIn,
                Effect::Copy(Some(turned(Escort))),
            )),
            Validate => Enabled::mark(Rule::Confirm, turned(Confirm)),
            Confirm if up_is_confirmed && self.closes_confirmed_cycle(mark) => {
                self.break_cycle(mark)
            }
            Confirm if is_in(down, Escort) => self.escort_in(link, turned(Escort), higher),
            Confirm => None,
        }
    }

    /// R13, R14, R'11, R'12.
    fn break_cycle(&self, mark: &Mark) -> Option<Enabled> {
        if self.ext_is_held() && !flaw::is_on(Flaw::NoGiveUp) {
            // The holder may be forged, and wait for this very cycle.
            let frozen = Mark {
                phase: Frozen,
                ..*mark
            };
            return Enabled::mark(Rule::GiveUp, frozen).filter(|_| self.may_give_up());
        }
        let rule = match mark.role {
            Role::Root => Rule::BreakFullCycle,
            _ => Rule::BreakSubCycle,
        };
        let effect = Effect::Break(Mark {
            phase: Escort,
            ..*mark
        });
        self.state.ext.is_none().then_some(Enabled(rule, effect))
    }

    /// R18, R'4. Before a sub-cycle the next OUT has been refilled from EXT, and the frame stays.
    fn escort_in(
        &self,
        link: LinkId,
        escorted: Mark,
        higher: &impl HigherLayer,
    ) -> Option<Enabled> {
        let next = &self.state.links[escorted.link];
        if next.out_is_free() {
            let frame = self.state.links[link].input.frame()?;
            let passage = self.passage(frame, escorted.link, higher)?;
            return Some(Enabled(Rule::Escort, Effect::Escort(escorted, passage)));
        }
        // Without a view, a busy OUT cannot be told from a free one.
        next.view
            .as_ref()
            .and(Enabled::mark(Rule::Escort, escorted))
    }

    /// R2, R5, R7: the neighbour's OUT offers its search to this IN.
    fn answer_offer(&self, link: LinkId) -> Option<Enabled> {
        let own = &self.state.links[link];
        let offer = own.marks_seen_by(None)?.out_mark.as_ref()?;
        let is_offer = offer.role == Role::Via && self.can_extend(offer);
        if !is_offer || !self.is_takeable(own.in_mark.as_ref(), offer.token) {
            return None;
        }
        if own.input == Input::Empty {
            let mark = offer.extended(link, offer.offer);
            return Some(Enabled(Rule::FoundFreeIn, Effect::End(mark, Role::Free)));
        }
        let route = self.route_from(link).filter(|_| own.in_is_settled())?;
        let mark = offer.extended(route, offer.offer);
        match self.next_of_in(&mark) {
            None => Enabled::mark(Rule::Search, mark),
            Some(next) if next.is(Role::Via, Search) && next.link != link => {
                Some(Enabled(Rule::FoundSubCycle, Effect::End(mark, Role::Loop)))
            }
            Some(_) => None,
        }
    }

    /// R'5, R'2, and parking. Forwarding is the OUT's choice.
    fn move_frame(&self, link: LinkId, higher: &impl HigherLayer) -> Option<Enabled> {
        let own = &self.state.links[link];
        match &own.input {
            Input::Empty => {
                let has_frame = own.view.as_ref()?.output.is_some();
                has_frame.then_some(Enabled(Rule::Copy, Effect::Copy(None)))
            }
            Input::Husk(_) => None,
            Input::Loaded(frame) if frame.destination == self.identity().id => higher
                .can_deliver(frame)
                .then_some(Enabled(Rule::Deliver, Effect::Deliver)),
            Input::Loaded(frame) if self.ends_here(frame.destination) => {
                Some(Enabled(Rule::Discard, Effect::Discard))
            }
            Input::Loaded(frame) => {
                let is_parked = match self.open_route(frame.destination) {
                    Some(route) => self.steps_aside(frame, link, route, higher),
                    None => higher.can_park(frame),
                };
                is_parked.then_some(Enabled(Rule::Park, Effect::Park))
            }
        }
    }

    /// R'10, R1, R39. On a tree, every cycle of buffers has a frame that turns back.
    fn initiate(&self, link: LinkId) -> Option<Enabled> {
        let own = &self.state.links[link];
        if !own.in_is_settled() || self.route_from(link) != Some(link) || own.out_is_free() {
            return None;
        }
        if flaw::is_on(Flaw::NoToken) {
            return None;
        }
        let token = Token {
            rank: self.rank_on(link),
            nonce: 0,
        };
        let root = Mark {
            token,
            position: 0,
            phase: Search,
            role: Role::Root,
            seal: 0,
            offer: 0,
            link,
        };
        Some(Enabled(Rule::Initiate, Effect::Initiate(root)))
    }

    #[doc(hidden)]
    pub fn rank_on(&self, link: LinkId) -> Rank {
        Rank {
            initiator: self.identity().id,
            neighbour: self.identity().neighbours[link],
        }
    }
}
