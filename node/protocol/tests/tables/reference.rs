//! The terms and tables of docs/design/protocol.md, in their own order and words.

use crate::{FRESH, Higher, PARKED};
use snaptree_protocol::Phase::{
    Confirm as F, Escort as E, Frozen as G, Search as S, Validate as V,
};
use snaptree_protocol::Role::{Close, Free, Loop, Root, Via};
use snaptree_protocol::*;

/// 4(n − 1) for three nodes.
const BOUND: u32 = 8;

struct Reference<'a> {
    node: &'a Node,
    higher: &'a Higher,
    links: Box<[Link]>,
    ext: Option<Frame>,
}

/// The rule that fires, and the links and EXT after it.
pub fn step(
    node: &Node,
    higher: &Higher,
    buffer: Buffer,
) -> Option<(Rule, Box<[Link]>, Option<Frame>)> {
    let State { links, ext } = node.state.clone();
    let mut it = Reference {
        node,
        higher,
        links,
        ext,
    };
    let rule = match buffer {
        Buffer::In(link) => it.input(link),
        Buffer::Out(link) => it.output(link),
        Buffer::Ext => (!it.has_any_holder())
            .then(|| it.ext.take())?
            .map(|_| Rule::Evict),
    };
    Some((rule?, it.links, it.ext))
}

fn phase(mark: Option<Mark>) -> Option<Phase> {
    mark.map(|mark| mark.phase)
}

fn sealed_f(own: Mark, other: Option<Mark>) -> bool {
    other.is_some_and(|other| other.phase == F && other.seal == own.seal)
}

fn takeable(own: Option<Mark>, by: Mark) -> bool {
    own.is_none_or(|own| own.phase == S && own.token.rank > by.token.rank)
}

fn across(output: Mark, input: Mark) -> bool {
    let is_next = input.position == output.position + 1 && input.offer == output.offer;
    let is_plain = output.role == Via && input.role != Root && is_next;
    output.token == input.token && (is_plain || (output.role, input.role) == (Close, Root))
}

fn after(before: Mark, phase: Phase, role: Role, offer: u64, link: LinkId) -> Option<Mark> {
    let (position, seal) = (before.position + 1, if phase == V { FRESH } else { 0 });
    Some(Mark {
        position,
        phase,
        role,
        seal,
        offer,
        link,
        ..before
    })
}

fn up_is_sound(own: Mark, up: Option<Mark>) -> bool {
    up.is_some_and(|up| {
        let pair = (own.phase, up.phase);
        let if_sealed =
            [(V, V), (V, F), (F, F)].contains(&pair) || (pair == (F, E) && up.role == Root);
        [(S, S), (V, S)].contains(&pair) || (if_sealed && own.seal == up.seal)
    })
}

fn down_is_sound(own: Mark, down: Option<Mark>) -> bool {
    match down {
        _ if own.phase == S => [None, Some(S), Some(V), Some(G)].contains(&phase(down)),
        Some(down) if down.seal == own.seal => {
            [(V, V), (F, V), (F, F), (F, E)].contains(&(own.phase, down.phase))
        }
        _ => false,
    }
}

impl Reference<'_> {
    /// The viewed IN mark and OUT mark, as a buffer marked `own` sees them.
    fn seen(&self, link: LinkId, own: Option<Mark>) -> (Option<Mark>, Option<Mark>) {
        let may_read = self.links[link].up || [Some(F), Some(E)].contains(&phase(own));
        let view = self.links[link].view.as_ref().filter(|_| may_read);
        view.map_or((None, None), |view| (view.in_mark, view.out_mark))
    }

    fn is_up(&self, link: LinkId) -> bool {
        matches!(
            self.links[link],
            Link {
                up: true,
                view: Some(_),
                ..
            }
        )
    }

    fn viewed_out(&self, link: LinkId) -> Option<Frame> {
        self.links[link].view.as_ref()?.output.clone()
    }

    fn is_copied(&self, link: LinkId) -> bool {
        let Link { output, view, .. } = &self.links[link];
        matches!((output, view), (Some(frame), Some(view)) if view.in_colour == Some(frame.colour))
    }

    fn is_free(&self, link: LinkId) -> bool {
        self.links[link].output.is_none() || self.is_copied(link)
    }

    fn is_settled(&self, link: LinkId) -> bool {
        let Link { input, view, .. } = &self.links[link];
        matches!((input, view), (Input::Loaded(frame), Some(view)) if view.out_colour() != Some(frame.colour))
    }

    fn destination(&self, link: LinkId) -> Option<NodeId> {
        self.links[link]
            .input
            .frame()
            .map(|frame| frame.destination)
    }

    fn route(&self, link: LinkId) -> Option<LinkId> {
        self.node.route(self.destination(link)?)
    }

    fn next(&self, mark: Mark) -> Option<Mark> {
        self.links
            .get(mark.link)?
            .out_mark
            .filter(|next| next.token == mark.token)
    }

    fn inside(&self, from: LinkId, to: LinkId) -> Option<(Mark, Mark)> {
        let (input, output) = (self.links.get(from)?.in_mark?, self.links[to].out_mark?);
        let point =
            (input.link, output.link) == (to, from) && output.position == input.position + 1;
        (point && input.token == output.token && [Root, Via].contains(&input.role))
            .then_some((input, output))
    }

    fn has_holder(&self, link: LinkId) -> bool {
        let mut marks = self.links.iter().filter_map(|it| it.in_mark);
        marks.any(|it| {
            it.phase == E
                && [Root, Loop].contains(&it.role)
                && it.link == link
                && sealed_f(it, self.next(it))
        })
    }

    fn has_any_holder(&self) -> bool {
        (0..self.links.len()).any(|link| self.has_holder(link))
    }

    fn take(&mut self, link: LinkId) -> Option<Frame> {
        let frame = self.links[link].input.frame()?.clone();
        self.links[link].input = match self.is_settled(link) {
            true => self.viewed_out(link).into(),
            false => Input::Husk(frame.colour),
        };
        Some(frame)
    }

    fn put(&mut self, link: LinkId, frame: Option<Frame>) {
        self.links[link].output = frame.map(|frame| Frame {
            colour: FRESH,
            ..frame
        });
    }

    /// What an escort of `frame` puts into the OUT of `link`. `None` if it must wait.
    fn escorted(&self, frame: Frame, link: LinkId) -> Option<Option<Frame>> {
        let route = self.node.route(frame.destination);
        match (self.higher.has_parked(frame.destination), route) {
            (true, None) => self.higher.can_park.then_some(None),
            (true, _) if route == Some(link) => Some(Some(Frame {
                body: PARKED,
                ..frame
            })),
            _ => Some(Some(frame)),
        }
    }

    fn in_is_sound(&self, link: LinkId, own: Mark, up: Option<Mark>, down: Option<Mark>) -> bool {
        let (next, identity) = (self.next(own), self.node.identity());
        let rank = (own.token.rank.initiator, own.token.rank.neighbour);
        let by_role = match own.role {
            Root => {
                let is_home = rank == (identity.id, identity.neighbours[link]);
                is_home
                    && (own.position, own.link) == (0, link)
                    && own.phase != V
                    && down_is_sound(own, down)
            }
            Via => {
                down_is_sound(own, down)
                    && !(own.phase == S && next.is_some_and(|it| it.link != link))
            }
            Loop => next.is_some_and(|next| {
                let pair = (own.phase, next.phase);
                let fits = pair == (V, S)
                    || (next.seal == own.seal && [(V, V), (V, F), (F, F)].contains(&pair));
                next.role == Via && next.link != link && fits
            }),
            Free => own.phase == V,
            Close => false,
        };
        let goes_on = self
            .destination(link)
            .is_some_and(|to| to != identity.id && identity.is_member(to));
        let content = match own.role {
            Free => self.links[link].input == Input::Empty,
            _ => {
                self.is_settled(link)
                    && goes_on
                    && (own.phase != S || self.route(link) == Some(own.link))
            }
        };
        by_role && content && (own.role == Root || up_is_sound(own, up))
    }

    fn out_is_sound(&self, link: LinkId, own: Mark, up: Option<Mark>, down: Option<Mark>) -> bool {
        let viewed = self.seen(link, Some(own)).0;
        let feeds_root = viewed.is_some_and(|it| it.token == own.token && it.role == Root);
        let by_role = match own.role {
            Via => down_is_sound(own, down) && !(own.phase == S && feeds_root),
            Close => down.is_some_and(|root| {
                let pair = (own.phase, root.phase);
                pair == (V, S)
                    || (root.seal == own.seal && [(V, F), (F, F), (F, E)].contains(&pair))
            }),
            Free => own.phase == V,
            Root | Loop => false,
        };
        let content = match own.role {
            Free => self.is_free(link),
            _ => !self.is_free(link) || (own.phase, phase(down)) == (F, Some(E)),
        };
        by_role && content && up_is_sound(own, up)
    }

    fn input(&mut self, link: LinkId) -> Option<Rule> {
        let Link {
            input,
            view,
            in_mark,
            ..
        } = &self.node.state.links[link];
        if matches!((input, view), (Input::Husk(colour), Some(view)) if view.out_colour() != Some(*colour))
        {
            self.links[link].input = Input::Empty;
            return Some(Rule::DropHusk);
        }
        let marked = in_mark.and_then(|own| self.marked_input(link, own));
        if let Some((rule, mark)) = marked.or_else(|| self.offer(link)) {
            self.links[link].in_mark = mark;
            return Some(rule);
        }
        let (identity, to) = (self.node.identity(), self.destination(link));
        let rule = match to {
            _ if in_mark.is_some() => return None,
            None if *input == Input::Empty => {
                self.links[link].input = Input::Loaded(self.viewed_out(link)?);
                return Some(Rule::Copy);
            }
            Some(to) if to == identity.id && self.higher.can_deliver => Rule::Deliver,
            Some(to) if to == identity.id => return None,
            Some(to) if !identity.is_member(to) => Rule::Discard,
            Some(to) if self.node.open_route(to).is_none() && self.higher.can_park => Rule::Park,
            _ if self.is_settled(link) && self.route(link) == Some(link) && !self.is_free(link) => {
                let (initiator, neighbour) = (identity.id, identity.neighbours[link]);
                let token = Token {
                    rank: Rank {
                        initiator,
                        neighbour,
                    },
                    nonce: FRESH,
                };
                let root = Mark {
                    token,
                    position: 0,
                    phase: S,
                    role: Root,
                    seal: 0,
                    offer: 0,
                    link,
                };
                self.links[link].in_mark = Some(root);
                return Some(Rule::Initiate);
            }
            _ => return None,
        };
        self.take(link).map(|_| rule)
    }

    fn marked_input(&mut self, link: LinkId, own: Mark) -> Option<(Rule, Option<Mark>)> {
        if own.link >= self.links.len() || own.position > BOUND {
            return Some((Rule::DropMark, None));
        }
        let up = self.seen(link, Some(own)).1.filter(|&up| across(up, own));
        let down = self.inside(link, own.link).map(|pair| pair.1);
        let closes = [Root, Loop].contains(&own.role) && sealed_f(own, self.next(own));
        let (rule, phase, seal) = match (own.phase, phase(down)) {
            (F | E, _) if self.links[link].view.is_none() => return None,
            (G, None) => return Some((Rule::Thaw, None)),
            (E, _) if !sealed_f(own, up) && !closes => return Some((Rule::Clean, None)),
            (G | E, _) => return None,
            _ if !self.in_is_sound(link, own, up, down) => (Rule::Freeze, G, own.seal),
            (S, Some(V)) if own.role == Root => (Rule::StartConfirm, F, down?.seal),
            (S, Some(V)) => (Rule::Validate, V, down?.seal),
            (V, _) if sealed_f(own, up) && own.role == Free => {
                self.links[link].input = self.viewed_out(link).into();
                (Rule::EscortFromFreeIn, E, own.seal)
            }
            (V, _) if sealed_f(own, up) => (Rule::Confirm, F, own.seal),
            (F, _) if sealed_f(own, up) && closes && self.has_any_holder() => {
                (Rule::GiveUp, G, own.seal)
            }
            (F, _) if sealed_f(own, up) && closes && self.ext.is_none() => {
                self.ext = self.take(link);
                let rule = if own.role == Root {
                    Rule::BreakFullCycle
                } else {
                    Rule::BreakSubCycle
                };
                (rule, E, own.seal)
            }
            (F, Some(E)) if self.is_free(own.link) => {
                let frame = self.escorted(self.links[link].input.frame()?.clone(), own.link)?;
                self.take(link);
                self.put(own.link, frame);
                (Rule::Escort, E, own.seal)
            }
            (F, Some(E)) if self.links[own.link].view.is_some() => (Rule::Escort, E, own.seal),
            _ => return None,
        };
        Some((rule, Some(Mark { phase, seal, ..own })))
    }

    fn offer(&self, link: LinkId) -> Option<(Rule, Option<Mark>)> {
        let offer = self.seen(link, None).1?;
        if (offer.role, offer.phase) != (Via, S)
            || offer.position >= BOUND
            || !takeable(self.links[link].in_mark, offer)
        {
            return None;
        }
        if self.links[link].input == Input::Empty {
            return Some((Rule::FoundFreeIn, after(offer, V, Free, offer.offer, link)));
        }
        let route = self.route(link).filter(|_| self.is_settled(link))?;
        match self.links[route]
            .out_mark
            .filter(|it| it.token == offer.token)
        {
            None => Some((Rule::Search, after(offer, S, Via, offer.offer, route))),
            Some(it) => ((it.role, it.phase) == (Via, S) && it.link != link).then(|| {
                (
                    Rule::FoundSubCycle,
                    after(offer, V, Loop, offer.offer, route),
                )
            }),
        }
    }

    fn output(&mut self, link: LinkId) -> Option<Rule> {
        if self.links[link]
            .output
            .take_if(|frame| frame.body.len() > 1)
            .is_some()
        {
            return Some(Rule::EraseUnsendable);
        }
        let own = self.links[link].out_mark;
        let is_bidder = |it: &Mark| {
            it.phase == S
                && [Root, Via].contains(&it.role)
                && it.position < BOUND
                && it.link == link
        };
        let bidders = (0..self.links.len())
            .filter_map(|from| Some((self.links[from].in_mark.filter(is_bidder)?, from)));
        let bidder = bidders.min_by_key(|(it, from)| (it.token.rank, *from));
        let marked = own.and_then(|own| self.marked_output(link, own));
        if let Some((rule, mark)) = marked.or_else(|| self.bid(link, bidder?)) {
            self.links[link].out_mark = mark;
            return Some(rule);
        }
        if self.is_up(link) && own.is_none() && bidder.is_none() && self.is_free(link) {
            let (pointer, sources) = (self.links[link].fair_pointer as usize, self.links.len() + 2);
            for source in (0..sources).map(|turn| (pointer + turn) % sources) {
                if let Some((rule, frame)) = self.pick(link, source) {
                    self.put(link, Some(frame));
                    self.links[link].fair_pointer = ((source + 1) % sources) as u32;
                    return Some(rule);
                }
            }
        }
        self.is_copied(link)
            .then(|| self.links[link].output.take())
            .map(|_| Rule::Erase)
    }

    fn marked_output(&mut self, link: LinkId, own: Mark) -> Option<(Rule, Option<Mark>)> {
        if own.link >= self.links.len() || own.position > BOUND {
            return Some((Rule::DropMark, None));
        }
        let up = self.inside(own.link, link).map(|pair| pair.0);
        let down = self
            .seen(link, Some(own))
            .0
            .filter(|&down| across(own, down));
        let (rule, phase, seal) = match (own.phase, phase(down)) {
            (F, _) if self.links[link].view.is_none() => return None,
            (G, down) if down.is_none() || own.role == Close => return Some((Rule::Thaw, None)),
            (E, _) if !sealed_f(own, up) => return Some((Rule::Clean, None)),
            (G | E, _) => return None,
            _ if !self.out_is_sound(link, own, up, down) => (Rule::Freeze, G, own.seal),
            (S, Some(V)) => (Rule::Validate, V, down?.seal),
            (V, _) if sealed_f(own, up) && own.role == Free => {
                (Rule::EscortFromFreeOut, E, own.seal)
            }
            (V, _) if sealed_f(own, up) => (Rule::Confirm, F, own.seal),
            (F, Some(E)) if self.is_free(link) && self.has_holder(link) && self.ext.is_some() => {
                let frame = self.escorted(self.ext.clone()?, link)?;
                self.ext = None;
                self.put(link, frame);
                (Rule::DrainExt, E, own.seal)
            }
            (F, Some(E)) => (Rule::Escort, E, own.seal),
            _ => return None,
        };
        Some((rule, Some(Mark { phase, seal, ..own })))
    }

    fn bid(&self, link: LinkId, (bidder, from): (Mark, LinkId)) -> Option<(Rule, Option<Mark>)> {
        if !self.is_up(link) || !takeable(self.links[link].out_mark, bidder) {
            return None;
        }
        match self
            .seen(link, None)
            .0
            .filter(|it| it.token == bidder.token)
        {
            _ if self.is_free(link) => Some((Rule::FoundFreeOut, after(bidder, V, Free, 0, from))),
            None => Some((Rule::Search, after(bidder, S, Via, FRESH, from))),
            Some(it) => ((it.role, it.phase) == (Root, S))
                .then(|| (Rule::FoundFullCycle, after(bidder, V, Close, 0, from))),
        }
    }

    fn pick(&mut self, link: LinkId, source: usize) -> Option<(Rule, Frame)> {
        let queues = [
            (Rule::Generate, Queue::Outbox),
            (Rule::Unpark, Queue::Parking),
        ];
        if let Some((rule, queue)) = source
            .checked_sub(self.links.len())
            .map(|index| queues[index])
        {
            let destination = self
                .higher
                .oldest(queue, |to| self.node.open_route(to) == Some(link))?;
            return Some((
                rule,
                Frame {
                    destination,
                    colour: 0,
                    body: bytes::Bytes::new(),
                },
            ));
        }
        let is_ready = self.links[source].in_mark.is_none()
            && (source == link || !self.higher.has_parked(self.destination(source)?));
        let rule = if source == link {
            Rule::TurnBack
        } else {
            Rule::Forward
        };
        (is_ready && self.route(source) == Some(link))
            .then(|| self.take(source))?
            .map(|frame| (rule, frame))
    }
}
