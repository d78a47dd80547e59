//! A step in the order of `observed` in Referee.v.

use super::Variables;
use crate::message::{self, GHOST, MessageId};
use crate::world::World;
use snaptree_core::QueueKind;
use snaptree_protocol::{Colour, Frame, Input, Link};
use std::collections::HashMap;

const REMEMBERED_COLOURS: usize = 4;

/// By node and link.
pub(super) type UsedColours = HashMap<(usize, usize), Vec<Colour>>;

pub(super) struct Queued {
    ext: Vec<MessageId>,
    /// With those in EXT.
    held: Vec<MessageId>,
    inbox: Vec<MessageId>,
    letters: Vec<MessageId>,
}

impl World {
    pub(super) fn queued_messages(&self, at: usize) -> Queued {
        let queued = |kind| Vec::from_iter(self.queued(at, kind).into_iter().flat_map(|it| it.1));
        let ext = self.node(at).state.ext.iter();
        let ext = Vec::from_iter(ext.flat_map(|it| message::in_body(&it.body)));
        Queued {
            held: [
                queued(QueueKind::Outbox),
                queued(QueueKind::Parking),
                ext.clone(),
            ]
            .concat(),
            ext,
            inbox: queued(QueueKind::Inbox),
            letters: queued(QueueKind::DeadLetters),
        }
    }
}

pub(super) fn words(
    world: &World,
    at: usize,
    (before, after): (Variables, Variables),
    evicts: bool,
    used: &mut UsedColours,
) -> Vec<usize> {
    let mut line = Line {
        world,
        at,
        words: vec![after.state.links.len()],
        names: HashMap::new(),
    };
    let blank = Link::default();
    for (link, new) in after.state.links.iter().enumerate() {
        let old = before.state.links.get(link).unwrap_or(&blank);
        let used = used.entry((at, link)).or_default();
        line.link(old, new, used);
        let colour = new.output.as_ref().map(|it| it.colour);
        used.extend(colour.filter(|it| used.last() != Some(it)));
        used.drain(..used.len().saturating_sub(REMEMBERED_COLOURS));
    }
    let (before, after) = (before.queued, after.queued);
    let evicted = match evicts {
        // The dead letters may have no room for it.
        true => before.ext,
        false => added(&before.letters, after.letters),
    };
    for list in [
        before.held,
        after.held,
        added(&before.inbox, after.inbox),
        evicted,
    ] {
        line.messages(list);
    }
    line.words
}

fn added(before: &[MessageId], mut after: Vec<MessageId>) -> Vec<MessageId> {
    for message in before {
        if let Some(place) = after.iter().position(|it| it == message) {
            after.swap_remove(place);
        }
    }
    after
}

struct Line<'a> {
    world: &'a World,
    at: usize,
    words: Vec<usize>,
    /// The proof counts in ones, so colours and messages get small names.
    names: HashMap<u64, usize>,
}

impl Line<'_> {
    fn name(&mut self, value: u64) {
        let next = self.names.len();
        self.words.push(*self.names.entry(value).or_insert(next));
    }

    /// Only those that are younger than the latest fault.
    fn messages(&mut self, mut messages: Vec<MessageId>) {
        let ledger = &self.world.ledger;
        messages.retain(|&it| it != GHOST && !ledger.is_exposed(it));
        self.words.push(messages.len());
        for message in messages {
            self.name(message.into());
            self.words
                .push((ledger.entry(message).destination != self.at).into());
        }
    }

    fn output(&mut self, frame: Option<&Frame>) {
        self.words.push(frame.is_some().into());
        if let Some(frame) = frame {
            self.frame(frame);
        }
    }

    fn frame(&mut self, frame: &Frame) {
        self.name(frame.colour);
        self.messages(message::in_body(&frame.body).collect());
    }

    fn input(&mut self, input: &Input) {
        match input {
            Input::Empty => self.words.push(0),
            Input::Husk(colour) => {
                self.words.push(1);
                self.name(*colour);
            }
            Input::Loaded(frame) => {
                self.words.push(2);
                self.frame(frame);
            }
        }
    }

    fn link(&mut self, old: &Link, new: &Link, used: &[Colour]) {
        self.input(&old.input);
        self.input(&new.input);
        for link in [old, new] {
            // No neighbour is ever shown a ghost that is too large to send.
            let is_sendable = |it: &&Frame| it.body.len() <= message::MAX_BODY_BYTES;
            self.output(link.output.as_ref().filter(is_sendable));
        }
        let view = old.view.as_ref();
        self.words.push(view.is_some().into());
        self.input(
            &view
                .and_then(|it| it.in_colour)
                .map_or(Input::Empty, Input::Husk),
        );
        self.output(view.and_then(|it| it.output.as_ref()));
        self.words.push(used.len());
        used.iter().for_each(|&colour| self.name(colour));
    }
}
