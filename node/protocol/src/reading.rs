//! Views of a link that has no connection. Its ends read each other through the tree, until both
//! are blank, and still a view never goes back in time.

use crate::flaw::{self, Flaw};
use crate::{Fresh, Input, LinkId, Mark, Node, View};

/// Names one attempt to connect.
pub type Dial = u64;

/// Sees to it that whatever becomes an end's view was true after the view before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Reading {
    /// Of the ask that awaits its answer. A fault may set it.
    pub nonce: Option<u64>,
    dial: Option<Dial>,
}

impl Reading {
    /// The nonce to send. Asking again repeats it, so that no path is too slow to be heard.
    pub fn ask(&mut self, fresh: &mut impl Fresh) -> u64 {
        *self.nonce.get_or_insert_with(|| fresh.fresh())
    }

    /// Says whether an answer is believed, at an end without a connection.
    pub fn believe(&mut self, nonce: u64) -> bool {
        let is_awaited = self.nonce == Some(nonce) || flaw::is_on(Flaw::AnswerNeedsNoNonce);
        if is_awaited {
            self.nonce.take_if(|_| !flaw::is_on(Flaw::NonceIsNotSpent));
            // The reply to a dial may bring a snapshot that is older than this answer.
            self.dial.take_if(|_| !flaw::is_on(Flaw::AnswerSparesDial));
        }
        is_awaited
    }

    /// Abandons any earlier one.
    pub fn begin_dial(&mut self, dial: Dial) {
        self.dial = Some(dial);
    }

    pub fn is_dialling(&self, dial: Dial) -> bool {
        self.dial == Some(dial)
    }

    pub fn abandon_dial(&mut self) {
        self.dial = None;
    }

    /// A connection opens or closes, so whatever else is on its way may be out of date.
    pub fn note_connection(&mut self) {
        self.nonce
            .take_if(|_| !flaw::is_on(Flaw::ConnectionKeepsNonce));
        self.dial = None;
    }
}

impl Node {
    /// Whether this end of `link` is as one that has never been used, so that it can be forgotten.
    pub fn is_blank(&self, link: LinkId) -> bool {
        let own = &self.state.links[link];
        let is_spent = matches!(own.input, Input::Husk(_)) && flaw::is_on(Flaw::HuskIsBlank);
        (own.input == Input::Empty || is_spent)
            && own.output.is_none()
            && (own.in_mark, own.out_mark) == (None, None)
            && self.marks().all(|mark| mark.link != link)
    }
}

impl View {
    /// Tells two views apart as far as it takes to know that a read is worth while. It holds no
    /// id, so that both ends work it out alike.
    pub fn gist(&self) -> u64 {
        let of_mark = |mark: Option<Mark>| mark.map(|it| it.token.nonce ^ (it.phase as u64) << 60);
        let parts = [
            self.in_colour,
            self.out_colour(),
            of_mark(self.in_mark),
            of_mark(self.out_mark),
        ];
        parts.into_iter().fold(0, |gist: u64, part| {
            let word = part.map_or(0, |value| !value);
            (gist.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        })
    }
}
