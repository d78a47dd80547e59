//! When a mark in Search, Validate or Confirm could be the work of the rules. Any other is frozen.
//! Paper: R26–R34, R40–R44, R'17.

use crate::Phase::{Confirm, Escort, Frozen, Search, Validate};
use crate::flaw::{self, Flaw};
use crate::mark::is_in;
use crate::{Input, LinkId, Mark, Node, Role};

impl Node {
    pub(super) fn in_is_sound(&self, link: LinkId, mark: &Mark) -> bool {
        let up = self.state.links[link].up_of_in(mark);
        self.in_has_shape(link, mark)
            && self.in_has_content(link, mark)
            && (mark.role == Role::Root || agrees_with_up(mark, up))
            && self.in_agrees_with_down(link, mark)
            && (!self.in_should_be_an_end(link, mark) || flaw::is_on(Flaw::NoEndCheck))
    }

    pub(super) fn out_is_sound(&self, link: LinkId, mark: &Mark) -> bool {
        let own = &self.state.links[link];
        let down = own.down_of_out(mark);
        let has_shape = match mark.role {
            Role::Via => true,
            Role::Close => mark.phase != Search,
            Role::Free => mark.phase == Validate,
            Role::Root | Role::Loop => false,
        };
        let has_content = match mark.role {
            Role::Free => own.out_is_free(),
            _ => !own.out_is_free() || (mark.phase == Confirm && is_in(down, Escort)),
        };
        let agrees_with_down = match mark.role {
            Role::Free => true,
            Role::Close => down.is_some_and(|root| close_agrees_with_root(mark, root)),
            _ => agrees_with_down(mark, down),
        };
        let should_be_an_end = mark.is(Role::Via, Search)
            && own
                .viewed_in_of_token(mark)
                .is_some_and(|viewed| viewed.role == Role::Root);
        has_shape
            && has_content
            && agrees_with_up(mark, self.up_of_out(link, mark))
            && agrees_with_down
            && (!should_be_an_end || flaw::is_on(Flaw::NoEndCheck))
    }

    fn in_has_shape(&self, link: LinkId, mark: &Mark) -> bool {
        match mark.role {
            Role::Root => {
                mark.token.rank == self.rank_on(link)
                    && mark.position == 0
                    && mark.link == link
                    && mark.phase != Validate
            }
            Role::Via => true,
            Role::Loop => mark.phase != Search,
            Role::Free => mark.phase == Validate,
            Role::Close => false,
        }
    }

    fn in_has_content(&self, link: LinkId, mark: &Mark) -> bool {
        let own = &self.state.links[link];
        if mark.role == Role::Free {
            return own.input == Input::Empty;
        }
        own.in_is_settled()
            && own
                .input
                .frame()
                .is_some_and(|frame| !self.ends_here(frame.destination))
            && (mark.phase != Search || self.route_from(link) == Some(mark.link))
    }

    fn in_agrees_with_down(&self, link: LinkId, mark: &Mark) -> bool {
        match mark.role {
            Role::Free => true,
            Role::Loop => self.next_of_in(mark).is_some_and(|next| {
                next.role == Role::Via && next.link != link && loop_agrees_with_next(mark, next)
            }),
            _ => agrees_with_down(mark, self.down_of_in(link, mark)),
        }
    }

    /// Freezing on any other mark of the same token, which may be stale, would invite a livelock.
    fn in_should_be_an_end(&self, link: LinkId, mark: &Mark) -> bool {
        mark.is(Role::Via, Search) && self.next_of_in(mark).is_some_and(|next| next.link != link)
    }
}

fn agrees_with_up(mark: &Mark, up: Option<&Mark>) -> bool {
    up.is_some_and(|up| match (mark.phase, up.phase) {
        (Search | Validate, Search) => true,
        (Validate, Validate | Confirm) | (Confirm, Confirm) => up.seal == mark.seal,
        (Confirm, Escort) => up.seal == mark.seal && up.role == Role::Root,
        _ => false,
    })
}

fn agrees_with_down(mark: &Mark, down: Option<&Mark>) -> bool {
    let Some(down) = down else {
        return mark.phase == Search;
    };
    match (mark.phase, down.phase) {
        (Search, Search | Validate | Frozen) => true,
        (Validate, Validate) | (Confirm, Validate | Confirm | Escort) => down.seal == mark.seal,
        _ => false,
    }
}

fn close_agrees_with_root(close: &Mark, root: &Mark) -> bool {
    match (close.phase, root.phase) {
        (Validate, Search) => true,
        (_, Confirm) | (Confirm, Escort) => root.seal == close.seal,
        _ => false,
    }
}

fn loop_agrees_with_next(end: &Mark, next: &Mark) -> bool {
    match (end.phase, next.phase) {
        (Validate, Search) => true,
        (Validate, Validate) | (_, Confirm) => next.seal == end.seal,
        _ => false,
    }
}
