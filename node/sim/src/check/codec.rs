//! States as short strings of bytes, such that states which no rule can tell apart are equal.
//!
//! The rules only ever compare fresh values for equality, so each is renamed to its rank of first
//! appearance. Colours and offer ids are compared only within one direction of one link, and are
//! renamed there; nonces and seals are renamed over the whole tree, each kind by itself. Bodies
//! are never read, so the messages still owed are renamed in the same way.
//!
//! Left out, since no rule reads them: the colour in EXT, the seal of a mark in Search or Frozen
//! (Validate overwrites it), and where a fair pointer stands among sources that are empty for good.

use super::message;
use super::model::{FIRST_OWED, Model, Reads, SPENT};
use crate::message::MessageId;
use snaptree_protocol::{Frame, Input, Mark, NodeId, Phase, Rank, Role, Token, View};

/// Above every renamed value.
const FIRST_FRESH: u64 = 256;
const NONE: u8 = u8::MAX;
const HUSK: u8 = u8::MAX - 1;

#[derive(Default)]
struct Names(Vec<u64>);

impl Names {
    fn of(&mut self, value: u64) -> u8 {
        let known = self.0.iter().position(|&known| known == value);
        known.unwrap_or_else(|| {
            self.0.push(value);
            self.0.len() - 1
        }) as u8
    }
}

#[derive(Default)]
pub(super) struct Encoder {
    bytes: Vec<u8>,
    colours: Names,
    offers: Names,
    nonces: Names,
    seals: Names,
    messages: Names,
}

/// Two small numbers in one byte. The trees and cases that can be searched keep them below 15.
fn pack(high: u8, low: u8) -> u8 {
    assert!(high < 15 && low < 16, "the tree is too large to be checked");
    high << 4 | low
}

fn node_code(id: NodeId) -> u8 {
    id.0.min(14) as u8
}

fn node_of(code: u8) -> NodeId {
    match code {
        14 => NodeId::STRANGER,
        _ => NodeId(code.into()),
    }
}

impl Encoder {
    /// How many messages were still owed in the state last encoded.
    pub fn owed(&self) -> usize {
        self.messages.0.len()
    }

    pub fn encode(&mut self, model: &Model) -> &[u8] {
        self.bytes.clear();
        for names in [&mut self.nonces, &mut self.seals, &mut self.messages] {
            names.0.clear();
        }
        for (at, node) in model.nodes.iter().enumerate() {
            let outbox = &model.requests[at].outbox;
            outbox.iter().for_each(|frame| self.cargo(frame));
            self.bytes.push(NONE);
            match &node.state.ext {
                Some(frame) => self.cargo(frame),
                None => self.bytes.push(NONE),
            }
            for pair in node.routing.table.chunks(2) {
                let code = |index| {
                    pair.get(index)
                        .copied()
                        .flatten()
                        .map_or(14, |it: u16| it.min(13))
                };
                self.bytes.push(pack(code(0) as u8, code(1) as u8));
            }
            for link in 0..node.degree() {
                self.direction(model, at, link);
            }
        }
        &self.bytes
    }

    /// Everything about the frames that go out on one link, at both its ends.
    fn direction(&mut self, model: &Model, at: usize, link: usize) {
        self.colours.0.clear();
        self.offers.0.clear();
        let (other, back) = model.tree.across((at, link));
        let (sender, receiver) = (
            &model.nodes[at].state.links[link],
            &model.nodes[other].state.links[back],
        );
        let degree = model.tree.degree(at);
        let sources = degree + usize::from(!model.requests[at].outbox.is_empty());
        let pointer = sender.fair_pointer as usize % (degree + 2);
        self.bytes
            .push(if pointer < sources { pointer as u8 } else { 0 });
        self.frame(sender.output.as_ref());
        self.mark(sender.out_mark.as_ref());
        match &receiver.input {
            Input::Husk(colour) => self.bytes.extend([HUSK, self.colours.of(*colour)]),
            input => self.frame(input.frame()),
        }
        self.mark(receiver.in_mark.as_ref());
        if model.reads != Reads::Atomic {
            self.viewed_out(receiver.view.as_ref());
            self.viewed_in(sender.view.as_ref());
        }
        if model.reads == Reads::Delayed {
            let (ahead, behind) = (&model.in_flight[other][back], &model.in_flight[at][link]);
            self.bytes
                .push(pack(ahead.is_some().into(), behind.is_some().into()));
            self.viewed_out(ahead.as_ref());
            self.viewed_in(behind.as_ref());
        }
    }

    fn viewed_out(&mut self, view: Option<&View>) {
        if let Some(view) = view {
            self.frame(view.output.as_ref());
            self.mark(view.out_mark.as_ref());
        }
    }

    fn viewed_in(&mut self, view: Option<&View>) {
        if let Some(view) = view {
            let colour = view.in_colour.map(|colour| self.colours.of(colour));
            self.bytes.push(colour.unwrap_or(NONE));
            self.mark(view.in_mark.as_ref());
        }
    }

    fn cargo(&mut self, frame: &Frame) {
        let label = match message::carried_by(frame) {
            owed @ FIRST_OWED.. => FIRST_OWED as u8 + self.messages.of(owed.into()),
            other => other as u8,
        };
        self.bytes
            .push(label << 3 | frame.destination.0.min(7) as u8);
    }

    fn frame(&mut self, frame: Option<&Frame>) {
        match frame {
            Some(frame) => {
                self.cargo(frame);
                self.bytes.push(self.colours.of(frame.colour));
            }
            None => self.bytes.push(NONE),
        }
    }

    fn mark(&mut self, mark: Option<&Mark>) {
        let Some(mark) = mark else {
            return self.bytes.push(NONE);
        };
        let seal = match mark.phase {
            Phase::Search | Phase::Frozen => 0,
            _ => self.seals.of(mark.seal),
        };
        let rank = mark.token.rank;
        self.bytes.extend([
            pack(mark.phase as u8, mark.role as u8),
            pack(node_code(rank.initiator), node_code(rank.neighbour)),
            pack(mark.link.min(14) as u8, self.offers.of(mark.offer)),
            mark.position.min(255) as u8,
            self.nonces.of(mark.token.nonce),
            seal,
        ]);
    }
}

/// Overwrites `model` with what [`Encoder::encode`] made of a model of the same tree. Says how
/// many messages are owed in it.
pub(super) fn decode(bytes: &[u8], model: &mut Model) -> usize {
    let mut reader = Reader {
        bytes,
        next: 0,
        last_label: SPENT,
    };
    model.last_fresh = FIRST_FRESH;
    for at in 0..model.nodes.len() {
        let outbox = &mut model.requests[at].outbox;
        outbox.clear();
        outbox.extend(std::iter::from_fn(|| reader.cargo()));
        model.nodes[at].state.ext = reader.cargo();
        for pair in model.nodes[at].routing.table.chunks_mut(2) {
            let (high, low) = reader.pair();
            for (entry, code) in pair.iter_mut().zip([high, low]) {
                *entry = (code != 14).then_some(code.into());
            }
        }
        for link in 0..model.tree.degree(at) {
            reader.direction(model, at, link);
        }
    }
    if model.reads == Reads::Atomic {
        model.show_all();
    }
    (reader.last_label - SPENT) as usize
}

struct Reader<'a> {
    bytes: &'a [u8],
    next: usize,
    last_label: MessageId,
}

impl Reader<'_> {
    fn byte(&mut self) -> u8 {
        self.next += 1;
        self.bytes[self.next - 1]
    }

    fn skip(&mut self, expected: u8) -> bool {
        let is_there = self.bytes[self.next] == expected;
        self.next += usize::from(is_there);
        is_there
    }

    fn pair(&mut self) -> (u8, u8) {
        let byte = self.byte();
        (byte >> 4, byte & 15)
    }

    fn direction(&mut self, model: &mut Model, at: usize, link: usize) {
        let (other, back) = model.tree.across((at, link));
        let sender = &mut model.nodes[at].state.links[link];
        sender.fair_pointer = self.byte().into();
        (sender.output, sender.out_mark) = (self.frame(), self.mark());
        let receiver = &mut model.nodes[other].state.links[back];
        receiver.input = match self.skip(HUSK) {
            true => Input::Husk(self.byte().into()),
            false => self.frame().into(),
        };
        receiver.in_mark = self.mark();
        if model.reads != Reads::Atomic {
            self.viewed_out(true, &mut receiver.view);
            self.viewed_in(true, &mut model.nodes[at].state.links[link].view);
        }
        if model.reads == Reads::Delayed {
            let (ahead, behind) = self.pair();
            self.viewed_out(ahead == 1, &mut model.in_flight[other][back]);
            self.viewed_in(behind == 1, &mut model.in_flight[at][link]);
        }
    }

    fn viewed_out(&mut self, is_there: bool, view: &mut Option<View>) {
        if !is_there {
            return *view = None;
        }
        let view = view.get_or_insert_default();
        (view.output, view.out_mark) = (self.frame(), self.mark());
    }

    fn viewed_in(&mut self, is_there: bool, view: &mut Option<View>) {
        if !is_there {
            return *view = None;
        }
        let view = view.get_or_insert_default();
        view.in_colour = (!self.skip(NONE)).then(|| self.byte().into());
        view.in_mark = self.mark();
    }

    fn cargo(&mut self) -> Option<Frame> {
        let byte = (!self.skip(NONE)).then(|| self.byte())?;
        let label = MessageId::from(byte >> 3);
        self.last_label = self.last_label.max(label);
        Some(Frame {
            destination: node_of(if byte & 7 == 7 { 14 } else { byte & 7 }),
            colour: 0,
            body: message::body(label),
        })
    }

    fn frame(&mut self) -> Option<Frame> {
        let mut frame = self.cargo()?;
        frame.colour = self.byte().into();
        Some(frame)
    }

    fn mark(&mut self) -> Option<Mark> {
        let (phase, role) = (!self.skip(NONE)).then(|| self.pair())?;
        let ((initiator, neighbour), (link, offer)) = (self.pair(), self.pair());
        let rank = Rank {
            initiator: node_of(initiator),
            neighbour: node_of(neighbour),
        };
        let (position, nonce) = (self.byte().into(), self.byte().into());
        Some(Mark {
            token: Token { rank, nonce },
            position,
            phase: Phase::ALL[usize::from(phase)],
            role: Role::ALL[usize::from(role)],
            seal: self.byte().into(),
            offer: offer.into(),
            link: link.into(),
        })
    }
}
