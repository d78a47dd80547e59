//! The rules. Guards choose a buffer's first enabled rule without changing anything (`input`,
//! `output`), and `effects` carries it out.

mod effects;
mod gather;
mod input;
mod output;
mod soundness;
mod terms;

pub use gather::{Source, Sources};

use crate::{Buffer, Fresh, HigherLayer, LinkId, Mark, Node, NodeId, Queue, Role, Rule};

/// A rule that has fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Firing {
    pub rule: Rule,
    pub buffer: Buffer,
    /// The link of the other buffer that the rule changed, when it moved a frame between two.
    pub other_link: Option<LinkId>,
}

/// An enabled rule, with what its guard found.
#[derive(Clone, Copy)]
struct Enabled(Rule, Effect);

#[derive(Clone, Copy)]
enum Effect {
    /// Writes the buffer's mark.
    Mark(Option<Mark>),
    /// Writes this mark with a fresh nonce.
    Initiate(Mark),
    /// Writes this mark with a fresh offer id.
    Offer(Mark),
    /// Writes this mark as an end, with a fresh seal.
    End(Mark, Role),
    /// IN becomes a copy of the viewed OUT, and gets this mark.
    Copy(Option<Mark>),
    EmptyIn,
    Deliver,
    Discard,
    Park,
    /// IN's frame moves to EXT, and IN gets this mark.
    Break(Mark),
    /// IN's frame moves to the OUT that this mark points at, and IN gets the mark.
    Escort(Mark, Passage),
    /// OUT takes the frame of this link's IN.
    Pull(LinkId),
    /// OUT takes a frame from the higher layer.
    Load(Queue, NodeId),
    /// OUT takes EXT's frame, and gets this mark.
    Drain(Mark, Passage),
    EmptyOut,
    EvictOut,
    EvictExt,
}

/// How an escorted frame keeps its place behind those parked for its destination.
#[derive(Clone, Copy)]
enum Passage {
    Direct,
    /// It joins them, and the oldest goes on instead.
    Exchange,
    /// It joins them, and nothing goes on.
    Park,
}

impl Node {
    /// The rule that [`Node::step`] would fire.
    pub fn enabled(&self, buffer: Buffer, higher: &impl HigherLayer) -> Option<Rule> {
        self.first_enabled(buffer, higher)
            .map(|Enabled(rule, _)| rule)
    }

    /// Fires the first enabled rule of `buffer`, if it has one.
    pub fn step(
        &mut self,
        buffer: Buffer,
        higher: &mut impl HigherLayer,
        fresh: &mut impl Fresh,
    ) -> Option<Firing> {
        let Enabled(rule, effect) = self.first_enabled(buffer, higher)?;
        let other_link = match effect {
            Effect::Pull(from) => Some(from),
            Effect::Escort(mark, _) => Some(mark.link),
            _ => None,
        };
        self.apply(buffer, effect, higher, fresh);
        Some(Firing {
            rule,
            buffer,
            other_link,
        })
    }

    fn first_enabled(&self, buffer: Buffer, higher: &impl HigherLayer) -> Option<Enabled> {
        match buffer {
            Buffer::In(link) | Buffer::Out(link) if link >= self.degree() => None,
            Buffer::In(link) => self.in_rule(link, higher),
            Buffer::Out(link) => self.out_rule(link, higher),
            Buffer::Ext => {
                let is_stray = self.state.ext.is_some() && !self.ext_is_held();
                is_stray.then_some(Enabled(Rule::Evict, Effect::EvictExt))
            }
        }
    }
}

impl Enabled {
    fn unmark(rule: Rule) -> Option<Self> {
        Some(Self(rule, Effect::Mark(None)))
    }

    fn mark(rule: Rule, mark: Mark) -> Option<Self> {
        Some(Self(rule, Effect::Mark(Some(mark))))
    }
}
