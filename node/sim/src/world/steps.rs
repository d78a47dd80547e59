//! Writes down what each step did to a node's variables, for `node/protocol/proof` to judge. A step
//! is a line of numbers, in the order of `observed` in Referee.v.

use super::World;
use crate::message::{self, GHOST, MessageId};
use snaptree_core::QueueKind;
use snaptree_protocol::{Colour, Frame, Input, Link, Rule};
use std::collections::HashMap;

const REMEMBERED_COLOURS: usize = 4;

#[derive(Clone, Debug, Default)]
pub(crate) struct Steps {
    pub lines: Vec<String>,
    /// By node and link.
    used: HashMap<(usize, usize), Vec<Colour>>,
}

pub(super) struct Variables {
    links: Box<[Link]>,
    ext: Vec<MessageId>,
    /// With those in EXT.
    held: Vec<MessageId>,
    inbox: Vec<MessageId>,
    letters: Vec<MessageId>,
}

impl World {
    /// `None` unless steps are wanted.
    pub(super) fn variables(&self, at: usize) -> Option<Variables> {
        self.steps.as_ref()?;
        let queued = |kind| Vec::from_iter(self.queued(at, kind).into_iter().flat_map(|it| it.1));
        let state = &self.processes[at].core.node().state;
        let ext = Vec::from_iter(state.ext.iter().flat_map(|it| message::in_body(&it.body)));
        Some(Variables {
            links: state.links.clone(),
            held: [
                queued(QueueKind::Outbox),
                queued(QueueKind::Parking),
                ext.clone(),
            ]
            .concat(),
            ext,
            inbox: queued(QueueKind::Inbox),
            letters: queued(QueueKind::DeadLetters),
        })
    }

    pub(super) fn note_step(&mut self, at: usize, before: Variables, rule: Option<Rule>) {
        let (Some(after), Some(mut steps)) = (self.variables(at), self.steps.take()) else {
            return;
        };
        let mut line = Line {
            world: self,
            at,
            words: vec![after.links.len()],
            names: HashMap::new(),
        };
        let blank = Link::default();
        for (link, new) in after.links.iter().enumerate() {
            let old = before.links.get(link).unwrap_or(&blank);
            let used = steps.used.entry((at, link)).or_default();
            line.link(old, new, used);
            let colour = new.output.as_ref().map(|it| it.colour);
            used.extend(colour.filter(|it| used.last() != Some(it)));
            used.drain(..used.len().saturating_sub(REMEMBERED_COLOURS));
        }
        let evicted = match rule {
            // The dead letters may have no room for it.
            Some(Rule::Evict) => before.ext,
            _ => added(&before.letters, after.letters),
        };
        for list in [
            before.held,
            after.held,
            added(&before.inbox, after.inbox),
            evicted,
        ] {
            line.messages(list);
        }
        let words = Vec::from_iter(line.words.iter().map(usize::to_string));
        steps.lines.push(words.join(" "));
        self.steps = Some(steps);
    }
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
