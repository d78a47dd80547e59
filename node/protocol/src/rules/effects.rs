//! What a rule does once its guard has held.

use super::{Effect, Passage};
use crate::flaw::{self, Flaw};
use crate::{Buffer, Colour, Frame, Fresh, HigherLayer, Input, Link, Mark, Node, Source, Token};

impl Link {
    /// Removes IN's frame. While the sender may still hold the original, a husk stays to keep it
    /// from being copied again.
    pub(super) fn take(&mut self) -> Option<Frame> {
        let frame = self.input.frame()?.clone();
        self.input = if self.in_is_settled() {
            self.viewed_output()
        } else if flaw::is_on(Flaw::NoHusk) {
            Input::Empty
        } else {
            Input::Husk(frame.colour)
        };
        Some(frame)
    }

    /// Writes OUT under a fresh colour, so that no old view can pass for an acknowledgement.
    pub(super) fn put(&mut self, frame: Option<Frame>, fresh: &mut impl Fresh) {
        let colour = match flaw::is_on(Flaw::AdjacentColours) {
            true => self.colour_unlike_viewed_in(),
            false => fresh.fresh(),
        };
        self.output = frame.map(|frame| Frame { colour, ..frame });
    }

    fn colour_unlike_viewed_in(&self) -> Colour {
        let viewed = self.view.as_ref().and_then(|view| view.in_colour);
        Colour::from(viewed == Some(0))
    }

    fn viewed_output(&self) -> Input {
        self.view
            .as_ref()
            .and_then(|view| view.output.clone())
            .into()
    }
}

fn draw(fresh: &mut impl Fresh, unless: Flaw) -> u64 {
    if flaw::is_on(unless) {
        0
    } else {
        fresh.fresh()
    }
}

impl Passage {
    /// The frame that goes into the OUT.
    fn pass(self, frame: Option<Frame>, higher: &mut impl HigherLayer) -> Option<Frame> {
        match self {
            Self::Direct => frame,
            Self::Exchange => Some(higher.exchange(frame?)),
            Self::Park => {
                higher.park(frame?);
                None
            }
        }
    }
}

impl Node {
    pub(super) fn apply(
        &mut self,
        buffer: Buffer,
        effect: Effect,
        higher: &mut impl HigherLayer,
        fresh: &mut impl Fresh,
    ) {
        // Only `EvictExt` belongs to EXT, and it uses no link.
        let link = match buffer {
            Buffer::In(link) | Buffer::Out(link) => link,
            Buffer::Ext => 0,
        };
        let links = &mut self.state.links;
        match effect {
            Effect::Mark(mark) => self.write_mark(buffer, mark),
            Effect::Initiate(mark) => {
                let token = Token {
                    nonce: draw(fresh, Flaw::NoNonce),
                    ..mark.token
                };
                self.write_mark(buffer, Some(Mark { token, ..mark }));
            }
            Effect::Offer(mark) => self.write_mark(
                buffer,
                Some(Mark {
                    offer: draw(fresh, Flaw::NoOfferId),
                    ..mark
                }),
            ),
            Effect::End(mark, role) => {
                self.write_mark(buffer, Some(mark.ending(role, draw(fresh, Flaw::NoSeal))))
            }
            Effect::Copy(mark) => {
                links[link].input = links[link].viewed_output();
                links[link].in_mark = mark;
            }
            Effect::EmptyIn => links[link].input = Input::Empty,
            Effect::Deliver => links[link]
                .take()
                .into_iter()
                .for_each(|frame| higher.deliver_from(link, frame)),
            Effect::Discard => links[link]
                .take()
                .into_iter()
                .for_each(|frame| higher.discard(frame)),
            Effect::Park => links[link]
                .take()
                .into_iter()
                .for_each(|frame| higher.park_from(link, frame)),
            Effect::Break(mark) => {
                self.state.ext = links[link].take();
                links[link].in_mark = Some(mark);
            }
            Effect::Escort(mark, passage) => {
                let frame = passage.pass(links[link].take(), higher);
                links[mark.link].put(frame, fresh);
                links[link].in_mark = Some(mark);
            }
            Effect::Pull(from) => {
                let frame = links[from].take();
                self.fill(link, (Source::In(from), frame), higher, fresh);
            }
            Effect::Load(queue, destination) => {
                let frame = higher.take(queue, destination).map(|body| Frame {
                    destination,
                    colour: 0,
                    body,
                });
                self.fill(link, (Source::Queue(queue), frame), higher, fresh);
            }
            Effect::Drain(mark, passage) => {
                links[link].put(passage.pass(self.state.ext.take(), higher), fresh);
                links[link].out_mark = Some(mark);
            }
            Effect::EmptyOut => links[link].output = None,
            Effect::EvictOut => links[link]
                .output
                .take()
                .into_iter()
                .for_each(|frame| higher.evict(frame)),
            Effect::EvictExt => self
                .state
                .ext
                .take()
                .into_iter()
                .for_each(|frame| higher.evict(frame)),
        }
    }

    fn write_mark(&mut self, buffer: Buffer, mark: Option<Mark>) {
        match buffer {
            Buffer::In(link) => self.state.links[link].in_mark = mark,
            Buffer::Out(link) => self.state.links[link].out_mark = mark,
            Buffer::Ext => {}
        }
    }
}
