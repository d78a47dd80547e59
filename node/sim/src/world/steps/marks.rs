//! A step in the order of `observed_node` in MarksReferee.v.

use super::Variables;
use bytes::Bytes;
use snaptree_protocol::{Frame, Input, Link, Mark, Node, NodeId, Rank, View};
use std::collections::{BTreeSet, HashMap};

/// The proof counts in ones, so values get small names.
#[derive(PartialEq, Eq, Hash)]
enum Value {
    Number(u64),
    Token(Rank, u64),
    Body(NodeId, Bytes),
}

struct Line<'a> {
    node: &'a Node,
    words: Vec<usize>,
    names: HashMap<Value, usize>,
    /// All that occur, and those next to them.
    positions: BTreeSet<u32>,
}

pub(super) fn words(
    node: &Node,
    before: &Variables,
    after: &Variables,
    evicts: bool,
) -> Vec<usize> {
    let links = before.state.links.iter().chain(&after.state.links);
    let marks = links.flat_map(|link| {
        let view = link.view.clone().unwrap_or_default();
        [link.in_mark, link.out_mark, view.in_mark, view.out_mark]
    });
    let positions = (marks.flatten().map(|it| it.position)).chain([0, node.max_position()]);
    let mut line = Line {
        node,
        words: vec![node.degree()],
        names: HashMap::from([(Value::Number(0), 0)]),
        positions: BTreeSet::from_iter(positions.flat_map(|it| [it, it.saturating_add(1)])),
    };
    let blank = Link::default();
    for (link, new) in after.state.links.iter().enumerate() {
        line.port(link, before.state.links.get(link).unwrap_or(&blank), new);
    }
    for ext in [&before.state.ext, &after.state.ext] {
        line.optional(ext.as_ref(), Line::frame);
    }
    line.position(node.max_position());
    line.drawn(|value| before.last_fresh < value && value <= after.last_fresh);
    line.words.push(evicts.into());
    line.words
}

impl Line<'_> {
    fn name(&mut self, value: Value) {
        let next = self.names.len();
        self.words.push(*self.names.entry(value).or_insert(next));
    }

    fn number(&mut self, number: u64) {
        self.name(Value::Number(number));
    }

    /// Keeps the order, and which positions follow one another.
    fn position(&mut self, position: u32) {
        self.words.push(self.positions.range(..position).count());
    }

    fn optional<T>(&mut self, item: Option<T>, write: impl FnOnce(&mut Self, T)) {
        self.words.push(item.is_some().into());
        if let Some(item) = item {
            write(self, item);
        }
    }

    fn frame(&mut self, frame: &Frame) {
        self.number(frame.colour);
        self.name(Value::Body(frame.destination, frame.body.clone()));
    }

    fn mark(&mut self, mark: Mark) {
        self.words.push(mark.phase as usize);
        self.name(Value::Token(mark.token.rank, mark.token.nonce));
        self.position(mark.position);
        self.words.push(mark.role as usize);
        self.number(mark.seal);
        self.number(mark.offer);
        self.words.push(mark.link.min(self.node.degree()));
    }

    fn view(&mut self, view: &View) {
        self.optional(view.in_colour, Self::number);
        self.optional(view.out_colour(), Self::number);
        self.optional(view.in_mark, Self::mark);
        self.optional(view.out_mark, Self::mark);
    }

    fn variables(&mut self, link: &Link) {
        self.optional(link.input.colour(), |line, colour| match &link.input {
            Input::Loaded(frame) => {
                line.words.push(1);
                line.frame(frame);
            }
            _ => {
                line.words.push(0);
                line.number(colour);
            }
        });
        let most_bytes = self.node.identity().max_body_bytes;
        self.optional(link.output.as_ref(), |line, frame| {
            let is_sendable = frame.body.len() <= most_bytes;
            line.optional(is_sendable.then_some(frame.colour), Self::number);
        });
        self.optional(link.in_mark, Self::mark);
        self.optional(link.out_mark, Self::mark);
        self.optional(link.view.as_ref(), Self::view);
    }

    fn port(&mut self, link: usize, old: &Link, new: &Link) {
        self.variables(old);
        self.variables(new);
        let node = self.node;
        let facts = [
            node.is_vacant(link),
            (old.in_mark).is_some_and(|it| it.token.rank == node.rank_on(link)),
            (old.input.frame()).is_some_and(|it| node.ends_here(it.destination)),
        ];
        self.words.extend(facts.map(usize::from));
    }

    fn drawn(&mut self, is_drawn: impl Fn(u64) -> bool) {
        let drawn = self.names.iter().filter(|(value, _)| match value {
            Value::Number(number) | Value::Token(_, number) => is_drawn(*number),
            Value::Body(..) => false,
        });
        let names = BTreeSet::from_iter(drawn.map(|(_, &name)| name));
        self.words.push(names.len());
        self.words.extend(names);
    }
}
