//! Exhaustive search of a link that is settled by reads. Three nodes form a chain, and the link
//! between its ends has died with frames in its OUTs.
//!
//! Answers are delayed, dropped, repeated and reordered at will. An ask arrives at once, since a late
//! one does no more than the same ask made later. Ends are forgotten. Once,
//! at any time, the link is dialled again, stands by, and breaks at one end before the other.
//! Since reads may be dropped for ever, liveness is that every state can still lead to the end.

use super::graph::{Graph, MoveId, StateId};
use super::model::{FIRST_OWED, Model, Move, Reads, SPENT, frame};
use super::{Report, Trace, labels, message, notation};
use crate::topology::{Changes, Port};
use crate::{Breach, Topology};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Buffer, Frame, Link, Reading, Rule, View};
use std::collections::VecDeque;
use std::sync::Arc;

/// The dead link's ends, at the first node and at the last. The first dials.
const ENDS: [Port; 2] = [(0, 1), (2, 0)];
/// Answers, for each end.
const MOST_IN_FLIGHT: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Event {
    Step(usize, Buffer),
    Ask(usize),
    /// Of an end's answers, by its place.
    Arrive(usize, usize),
    Drop(usize, usize),
    Forget(usize),
    Dial,
    Accept,
    Reply,
    Snapshot(usize),
    Close(usize),
}

#[derive(Clone, Default)]
struct End {
    reading: Reading,
    owes_ask: bool,
    is_connected: bool,
    in_flight: Vec<(u64, View)>,
}

#[derive(Clone)]
enum Call {
    Unmade,
    Dialled,
    /// With the snapshot that follows the reply.
    Accepted(View),
    Over,
}

#[derive(Clone)]
struct State {
    model: Model,
    ends: [End; 2],
    call: Call,
}

impl State {
    /// One OUT of the dead link has a frame for any node, or each has one for the other end.
    fn starts() -> Vec<Self> {
        let names = ["n0", "n1", "n2"].map(String::from).to_vec();
        let tree = Arc::new(Topology::complete(
            names,
            Changes::Drawn { has_spares: true },
        ));
        let mut model = Model::new(tree.clone(), Reads::Atomic);
        for (at, node) in model.nodes.iter_mut().enumerate() {
            let way = |to| tree.port_to(at, if at == 1 { to } else { 1 }).1 as u16;
            node.routing.table = (0..3).map(|to| (to != at).then(|| way(to))).collect();
        }
        model.last_fresh = 10;
        let alone = (0..3).flat_map(|to| [[Some(to), None], [None, Some(to)]]);
        let fillings = alone.chain([[Some(2), Some(0)]]);
        let start = |filling: [Option<usize>; 2]| {
            let mut model = model.clone();
            for (end, (at, link)) in ENDS.into_iter().enumerate() {
                model.nodes[at].state.links[link] = Link {
                    output: filling[end].map(|to| frame(FIRST_OWED + end as u32, to, end as u64)),
                    ..Link::default()
                };
            }
            Self {
                model,
                ends: Default::default(),
                call: Call::Unmade,
            }
        };
        fillings.map(start).collect()
    }

    fn events(&self) -> Vec<Event> {
        let mut events = vec![Event::Dial, Event::Accept, Event::Reply];
        for (at, node) in self.model.nodes.iter().enumerate() {
            events.extend(node.buffers().map(|buffer| Event::Step(at, buffer)));
        }
        for end in 0..2 {
            events.extend(
                [Event::Ask, Event::Forget, Event::Snapshot, Event::Close].map(|it| it(end)),
            );
            for place in 0..MOST_IN_FLIGHT {
                events.extend([Event::Arrive(end, place), Event::Drop(end, place)]);
            }
        }
        events
    }

    fn link(&mut self, end: usize) -> &mut Link {
        &mut self.model.nodes[ENDS[end].0].state.links[ENDS[end].1]
    }

    fn snapshot(&self, end: usize) -> View {
        self.model.nodes[ENDS[end].0].snapshot(ENDS[end].1)
    }

    fn is_enabled(&self, event: Event) -> bool {
        let is_idle = |end: usize| {
            let ((at, link), own) = (ENDS[end], &self.ends[end]);
            self.model.nodes[at].is_blank(link) && !own.owes_ask && own.reading.nonce.is_none()
        };
        match event {
            Event::Step(at, buffer) => self.model.is_enabled(Move::Step(at, buffer)),
            Event::Ask(end) => {
                let own = &self.ends[end];
                !own.is_connected && !is_idle(end) && own.in_flight.len() < MOST_IN_FLIGHT
            }
            Event::Arrive(end, place) | Event::Drop(end, place) => {
                place < self.ends[end].in_flight.len()
            }
            Event::Forget(end) => is_idle(end) && !self.ends[end].is_connected,
            Event::Dial => matches!(self.call, Call::Unmade),
            Event::Accept => matches!(self.call, Call::Dialled),
            Event::Reply => matches!(self.call, Call::Accepted(_)),
            Event::Snapshot(_) => self.ends.iter().all(|it| it.is_connected),
            Event::Close(end) => self.ends[end].is_connected,
        }
    }

    fn make(&mut self, event: Event) -> Result<Option<Rule>, Breach> {
        match event {
            Event::Step(at, buffer) => return self.step(at, buffer),
            Event::Ask(end) => {
                let answer = self.snapshot(1 - end);
                let (has_frame, drawn) = (
                    self.snapshot(end).output.is_some(),
                    &mut self.model.last_fresh,
                );
                let own = &mut self.ends[end];
                own.owes_ask &= own.reading.nonce.is_some();
                let nonce = own.reading.ask(&mut || {
                    *drawn += 1;
                    *drawn
                });
                own.in_flight.push((nonce, answer));
                self.ends[1 - end].owes_ask |= has_frame && !flaw::is_on(Flaw::NoAskingInReturn);
            }
            Event::Arrive(end, place) => {
                let (nonce, view) = self.ends[end].in_flight.remove(place);
                if !self.ends[end].is_connected && self.ends[end].reading.believe(nonce) {
                    self.link(end).view = Some(view);
                }
            }
            Event::Drop(end, place) => drop(self.ends[end].in_flight.remove(place)),
            Event::Forget(end) => *self.link(end) = Link::default(),
            Event::Dial => {
                self.ends[0].reading.begin_dial(0);
                self.call = Call::Dialled;
            }
            Event::Accept => {
                self.set_connected(1, true);
                self.call = Call::Accepted(self.snapshot(1));
            }
            Event::Reply => {
                let call = std::mem::replace(&mut self.call, Call::Over);
                if let (Call::Accepted(view), true) = (call, self.ends[0].reading.is_dialling(0)) {
                    self.set_connected(0, true);
                    self.link(0).view = Some(view);
                }
            }
            Event::Snapshot(end) => self.link(end).view = Some(self.snapshot(1 - end)),
            Event::Close(end) => self.set_connected(end, false),
        }
        // Nonces are fresh, so an answer that would not be believed now never will be.
        for End {
            reading, in_flight, ..
        } in &mut self.ends
        {
            in_flight.retain(|(nonce, _)| reading.clone().believe(*nonce));
        }
        Ok(None)
    }

    fn set_connected(&mut self, end: usize, is_connected: bool) {
        self.ends[end].is_connected = is_connected;
        self.ends[end].reading.note_connection();
    }

    fn owed(&self) -> u32 {
        let frames = self.model.nodes.iter().flat_map(|node| node.frames());
        frames.fold(0, |set, it| set | 1 << message::carried_by(it)) >> FIRST_OWED
    }

    fn step(&mut self, at: usize, buffer: Buffer) -> Result<Option<Rule>, Breach> {
        let (owed, delivered) = (self.owed(), self.model.delivered);
        let firing = self.model.make(Move::Step(at, buffer))?;
        let gone = owed & !self.owed();
        if gone.count_ones() as usize > self.model.delivered - delivered {
            return Err(Breach::Lost);
        }
        let reads = self.ends.iter_mut().flat_map(|end| &mut end.in_flight);
        let answers = reads.map(|(_, view)| view);
        let held = match &mut self.call {
            Call::Accepted(view) => Some(view),
            _ => None,
        };
        for frame in answers.chain(held).flat_map(|view| &mut view.output) {
            if gone << FIRST_OWED >> message::carried_by(frame) & 1 == 1 {
                frame.body = message::body(SPENT);
            }
        }
        // The other links have atomic reads.
        let views = [0, 1].map(|end| self.link(end).view.take());
        self.model.show_all();
        (views.into_iter().enumerate()).for_each(|(end, view)| self.link(end).view = view);
        Ok(firing.map(|it| it.rule))
    }

    /// Only one frame crosses each link each way, so a colour says no more than that it is there.
    fn encode(&self) -> Vec<u8> {
        let cargo = |it: Option<&Frame>| {
            it.map_or(0, |it| {
                (message::carried_by(it) * 4 + it.destination.0) as u8
            })
        };
        let seen =
            |view: &View| cargo(view.output.as_ref()) * 2 + u8::from(view.in_colour.is_some());
        let mut bytes = Vec::with_capacity(32);
        for link in self.model.nodes.iter().flat_map(|node| &node.state.links) {
            let has_colour = u8::from(link.input.colour().is_some());
            bytes.extend([
                cargo(link.input.frame()) * 2 + has_colour,
                cargo(link.output.as_ref()),
            ]);
        }
        for (end, (at, link)) in self.ends.iter().zip(ENDS) {
            let view = self.model.nodes[at].state.links[link].view.as_ref();
            let flags = [
                end.reading.nonce.is_some(),
                end.reading.is_dialling(0),
                end.owes_ask,
                end.is_connected,
            ];
            bytes.extend([
                view.map_or(u8::MAX, seen),
                flags.into_iter().fold(0, |all, it| all * 2 + u8::from(it)),
            ]);
            let mut reads = [u8::MAX; MOST_IN_FLIGHT];
            for (code, (nonce, view)) in reads.iter_mut().zip(&end.in_flight) {
                *code = seen(view) * 2 + u8::from(end.reading.nonce == Some(*nonce));
            }
            reads.sort_unstable();
            bytes.extend(reads);
        }
        bytes.push(match &self.call {
            Call::Unmade => 64,
            Call::Dialled => 65,
            Call::Over => 66,
            Call::Accepted(view) => seen(view),
        });
        bytes
    }

    fn describe(&self) -> Vec<String> {
        let labels = labels();
        notation(&self.model.tree, &labels).state(&Vec::from_iter(&self.model.nodes))
    }
}

pub(super) fn check(mut report: Report, max_states: u64) -> Report {
    let starts = State::starts();
    let events = starts[0].events();
    let mut graph = Graph::default();
    for start in &starts {
        graph.insert(&start.encode(), None);
    }
    let mut open = VecDeque::from(starts.clone());
    let (mut is_settled, mut failure, mut fired) = (Vec::new(), None, Vec::new());
    while let Some(state) = open
        .pop_front()
        .filter(|_| failure.is_none() && (graph.len() as u64) < max_states)
    {
        let (id, mut edges) = (graph.expanded() as StateId, Vec::new());
        is_settled.push(state.model.is_empty());
        for (number, &event) in (0..).zip(&events).filter(|it| state.is_enabled(*it.1)) {
            let (mut next, known) = (state.clone(), graph.len());
            match next.make(event) {
                Ok(rule) => fired.extend(rule.filter(|it| !fired.contains(it))),
                Err(breach) => failure = failure.or(Some((breach, id, Some(number)))),
            }
            edges.push((number, graph.insert(&next.encode(), Some(id))));
            open.extend((graph.len() > known).then_some(next));
        }
        graph.expand(&edges);
    }
    report.is_complete = graph.expanded() == graph.len();
    if failure.is_none() && report.is_complete {
        failure = (graph.cut_off_from(is_settled)).map(|state| (Breach::Deadlock, state, None));
    }
    (report.starts, report.states) = (starts.len() as u64, graph.len() as u64);
    report.transitions = graph.transitions() as u64;
    report.depth = graph
        .path_to(graph.expanded().saturating_sub(1) as StateId)
        .1
        .len() as u64;
    report
        .rules_never_fired
        .retain(|&name| fired.iter().all(|rule| rule.name() != name));
    report.counterexample = failure.map(|(breach, state, last)| {
        let (start, moves) = graph.path_to(state);
        let moves = moves
            .into_iter()
            .chain(last)
            .map(|it: MoveId| events[usize::from(it)]);
        trace(breach, starts[start as usize].clone(), moves)
    });
    report
}

fn trace(breach: Breach, mut state: State, events: impl Iterator<Item = Event>) -> Trace {
    let start = state.describe();
    let steps = events.map(|event| match (state.make(event), event) {
        (Ok(Some(rule)), Event::Step(at, buffer)) => format!("{rule} at {buffer:?} of n{at}"),
        _ => format!("{event:?}"),
    });
    let steps = steps.collect();
    let detail = match breach {
        Breach::Deadlock => "the link can no longer become blank",
        _ => super::explain(breach),
    };
    Trace {
        failure: breach.because(detail),
        start,
        steps,
        cycle: Vec::new(),
        end: state.describe(),
    }
}
