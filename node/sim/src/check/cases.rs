//! The sets of starts.

use super::message;
use super::model::{FIRST_OWED, Model, Reads, frame};
use crate::message::GHOST;
use crate::run::{plan::Plan, start};
use crate::world::{Setup, World};
use crate::{Settings, Start, Topology};
use rand::{SeedableRng, rngs::SmallRng};
use snaptree_protocol::Input;
use std::sync::Arc;

/// A chain of nodes, a way of reading, and a set of starts.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub name: &'static str,
    pub nodes: usize,
    pub reads: Reads,
    pub starts: Starts,
    /// Whether each end of the chain has a message to send to the other.
    pub has_requests: bool,
    /// Whether `snaptree check` takes it when no case is named.
    pub is_default: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Starts {
    /// Every way to put this many valid messages, or fewer, into the IN and OUT buffers, with
    /// every destination. There are no marks, and views are true.
    Fillings { frames: usize, wrong_routes: bool },
    /// Every IN and OUT holds a valid message, for every destination but the node at which it
    /// stands or is about to arrive. There are no marks, and views are true.
    Jams { wrong_routes: bool },
    /// The simulator's corrupted starts, from this many seeds.
    Corrupted { seeds: u64 },
    /// A link between the two ends has died, with any frame or none in each of its OUTs.
    DeadLink,
}

const fn fillings(frames: usize, wrong_routes: bool) -> Starts {
    Starts::Fillings {
        frames,
        wrong_routes,
    }
}

const fn jams(wrong_routes: bool) -> Starts {
    Starts::Jams { wrong_routes }
}

const fn case(name: &'static str, nodes: usize, reads: Reads, starts: Starts) -> Case {
    Case {
        name,
        nodes,
        reads,
        starts,
        has_requests: true,
        is_default: true,
    }
}

pub const CASES: &[Case] = &[
    case("two-stale", 2, Reads::Stale, fillings(4, false)),
    case("two-delayed", 2, Reads::Delayed, fillings(4, false)),
    case(
        "two-corrupted",
        2,
        Reads::Stale,
        Starts::Corrupted { seeds: 2000 },
    ),
    case("three-jam", 3, Reads::Atomic, jams(false)).without_requests(),
    case("three-stale", 3, Reads::Stale, fillings(2, true)).without_requests(),
    case("three-settling", 3, Reads::Atomic, Starts::DeadLink).without_requests(),
    case("three-stale-more", 3, Reads::Stale, fillings(3, true))
        .without_requests()
        .on_request(),
    case("three-stale-jam", 3, Reads::Stale, jams(true))
        .without_requests()
        .on_request(),
];

impl Case {
    const fn without_requests(self) -> Self {
        Self {
            has_requests: false,
            ..self
        }
    }

    const fn on_request(self) -> Self {
        Self {
            is_default: false,
            ..self
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        CASES.iter().copied().find(|case| case.name == name)
    }

    /// Exactly what a search of this case covers.
    pub fn description(&self) -> String {
        let reads = match self.reads {
            Reads::Atomic => "atomic reads",
            Reads::Stale => "stale views",
            Reads::Delayed => "stale views and a snapshot in flight each way",
        };
        let routes = |are_wrong| match are_wrong {
            true => "every routing table, each coming right at any time",
            false => "right routes",
        };
        let starts = match self.starts {
            Starts::Fillings {
                frames,
                wrong_routes,
            } => format!(
                "every filling of the IN and OUT buffers with up to {frames} messages, {}",
                routes(wrong_routes)
            ),
            Starts::Jams { wrong_routes } => format!(
                "every jam (all IN and OUT buffers full, no message at its last hop), {}",
                routes(wrong_routes)
            ),
            Starts::DeadLink => "a dead link between its ends, with every filling of its OUTs, \
                 settled by reads that are delayed, dropped, repeated and reordered, while it is \
                 dialled once more"
                .to_owned(),
            Starts::Corrupted { seeds } => format!(
                "{seeds} seeded starts (random, near-legal, forged and injected) with corrupted \
                 buffers, marks, views and routes"
            ),
        };
        let requests = match self.has_requests {
            true => "; each end has a message to send",
            false => "",
        };
        format!(
            "{} nodes in a chain, {reads}; {starts}{requests}",
            self.nodes
        )
    }

    pub(super) fn empty_model(&self) -> Model {
        Model::new(Arc::new(Topology::chain(self.nodes)), self.reads)
    }

    pub(super) fn for_each_start(&self, mut visit: impl FnMut(&Model)) {
        let mut model = self.empty_model();
        if self.has_requests {
            let last = self.nodes - 1;
            model.requests[0].outbox.push(frame(FIRST_OWED, last, 0));
            model.requests[last]
                .outbox
                .push(frame(FIRST_OWED + 1, 0, 0));
        }
        let (frames, wrong_routes) = match self.starts {
            Starts::Fillings {
                frames,
                wrong_routes,
            } => (Some(frames), wrong_routes),
            Starts::Jams { wrong_routes } => (None, wrong_routes),
            Starts::DeadLink => return,
            Starts::Corrupted { seeds } => {
                return (0..seeds).for_each(|seed| {
                    corrupt(&mut model, seed);
                    visit(&model);
                });
            }
        };
        fill(&mut model, 0, frames, &mut |model| {
            model.show_all();
            match wrong_routes {
                true => misroute(model, 0, &mut visit),
                false => visit(model),
            }
        });
    }
}

/// Tries every content for the buffers from number `buffer` on: at most `frames` frames, or
/// without that a jam.
fn fill(
    model: &mut Model,
    buffer: usize,
    frames: Option<usize>,
    visit: &mut impl FnMut(&mut Model),
) {
    let Some((at, link)) = model.tree.ports().nth(buffer / 2) else {
        return visit(model);
    };
    let is_input = buffer.is_multiple_of(2);
    let reaches = if is_input {
        at
    } else {
        model.tree.across((at, link)).0
    };
    let fits = |&to: &usize| frames.map_or(to != reaches, |left| left > 0);
    for to in (0..model.nodes.len())
        .filter(fits)
        .map(Some)
        .chain(frames.map(|_| None))
    {
        let content = to.map(|to| frame(FIRST_OWED + 2 + buffer as u32, to, buffer as u64));
        let link = &mut model.nodes[at].state.links[link];
        match is_input {
            true => link.input = Input::from(content),
            false => link.output = content,
        }
        let left = frames.map(|left| left - usize::from(to.is_some()));
        fill(model, buffer + 1, left, visit);
    }
}

/// Tries every link for the table entries from number `entry` on.
fn misroute(model: &mut Model, entry: usize, visit: &mut impl FnMut(&Model)) {
    let size = model.nodes.len();
    let (at, to) = (entry / size, entry % size);
    if at == size {
        return visit(model);
    }
    for link in 0..if at == to { 1 } else { model.tree.degree(at) } {
        model.nodes[at].routing.table[to] = (at != to).then_some(link as u16);
        misroute(model, entry + 1, visit);
    }
}

fn corrupt(model: &mut Model, seed: u64) {
    let kinds = [
        Start::Forged,
        Start::NearLegal,
        Start::Random,
        Start::Forged,
        Start::Injected,
    ];
    let settings = Settings {
        tree: Some(model.tree.clone()),
        start: Some(kinds[seed as usize % kinds.len()]),
        ..Settings::default()
    };
    let rng = &mut SmallRng::seed_from_u64(seed);
    let Ok(mut world) = World::connected(model.tree.clone(), Setup::PLAIN) else {
        return;
    };
    start::corrupt(&mut world, &Plan::draw(&settings, rng), rng);
    for (at, node) in model.nodes.iter_mut().enumerate() {
        node.state.clone_from(&world.node(at).state);
        node.routing.table.clone_from(&world.node(at).routing.table);
        node.routing.table[at] = None;
    }
    model.for_each_frame(|frame| frame.body = message::body(GHOST));
}
