//! Exhaustive search of small trees: every interleaving from every start of a [`Case`].
//!
//! Safety: no move loses, duplicates or evicts a valid message. Liveness: a state without a move
//! holds no frame, mark or request, and no weakly fair run goes on for ever. As the traffic is
//! finite, that means that every request is generated and delivered, and every ghost goes.

mod cases;
mod codec;
mod graph;
mod message;
mod model;
mod settling;

pub use cases::{CASES, Case, Starts};
pub use model::Reads;

use crate::notation::Notation;
use crate::{Breach, Failure, Topology};
use codec::Encoder;
use graph::{Graph, MoveId, StateId};
use model::{Model, Move};
use serde::Serialize;
use snaptree_protocol::Rule;

/// State numbers are 32 bits wide.
pub const MOST_STATES: u64 = 4_000_000_000;
const STATES_PER_PROGRESS_REPORT: usize = 1 << 16;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub case: &'static str,
    pub covers: String,
    /// Distinct, after renaming.
    pub starts: u64,
    pub states: u64,
    pub transitions: u64,
    /// Whether every reachable state was expanded.
    pub is_complete: bool,
    /// Every run of up to this many moves was followed.
    pub depth: u64,
    /// Sets of states that a run can circle in for ever, but only by neglecting an enabled move.
    pub unfair_cycles: u64,
    pub rules_never_fired: Vec<&'static str>,
    pub counterexample: Option<Trace>,
}

/// A shortest run that shows a failure.
#[derive(Clone, Debug, Serialize)]
pub struct Trace {
    pub failure: Failure,
    pub start: Vec<String>,
    pub steps: Vec<String>,
    /// For a livelock: the steps that then repeat for ever.
    pub cycle: Vec<String>,
    pub end: Vec<String>,
}

struct Search {
    graph: Graph,
    model: Model,
    moves: Vec<Move>,
    encoder: Encoder,
    has_fired: [bool; Rule::ALL.len()],
}

/// Searches `case` until it is done, fails, or has found `max_states`. `on_progress` is told the
/// number of states now and then.
pub fn check(case: &Case, max_states: u64, mut on_progress: impl FnMut(u64)) -> Report {
    if matches!(case.starts, Starts::DeadLink) {
        let report = Report {
            case: case.name,
            covers: case.description(),
            starts: 0,
            states: 0,
            transitions: 0,
            is_complete: false,
            depth: 0,
            unfair_cycles: 0,
            rules_never_fired: Rule::ALL.iter().map(|rule| rule.name()).collect(),
            counterexample: None,
        };
        return settling::check(report, max_states.min(MOST_STATES));
    }
    let model = case.empty_model();
    let mut search = Search {
        graph: Graph::default(),
        moves: model.moves(),
        model,
        encoder: Encoder::default(),
        has_fired: [false; Rule::ALL.len()],
    };
    case.for_each_start(|start| {
        search.graph.insert(search.encoder.encode(start), None);
    });
    let starts = search.graph.len();
    let (mut depth, mut level_end) = (0, starts);
    let mut counterexample = None;
    let (mut bytes, mut edges) = (Vec::new(), Vec::new());
    while counterexample.is_none()
        && search.graph.expanded() < search.graph.len()
        && (search.graph.len() as u64) < max_states.min(MOST_STATES)
    {
        counterexample = search.expand(&mut bytes, &mut edges).err();
        if search.graph.expanded() == level_end {
            (depth, level_end) = (depth + 1, search.graph.len());
        }
        if search
            .graph
            .expanded()
            .is_multiple_of(STATES_PER_PROGRESS_REPORT)
        {
            on_progress(search.graph.len() as u64);
        }
    }
    let mut unfair_cycles = 0;
    if counterexample.is_none() {
        let (fair, cyclic) = search.graph.fair_cycle();
        unfair_cycles = cyclic - u64::from(fair.is_some());
        counterexample =
            fair.map(|(state, cycle)| search.trace(Breach::Livelock, state, None, &cycle));
    }
    let unfired = Rule::ALL
        .iter()
        .filter(|&&rule| !search.has_fired[rule as usize]);
    Report {
        case: case.name,
        covers: case.description(),
        starts: starts as u64,
        states: search.graph.len() as u64,
        transitions: search.graph.transitions() as u64,
        is_complete: search.graph.expanded() == search.graph.len(),
        depth,
        unfair_cycles,
        rules_never_fired: unfired.map(|rule| rule.name()).collect(),
        counterexample: counterexample.map(|trace| *trace),
    }
}

impl Search {
    /// Expands the next state. The arguments are scratch space.
    fn expand(
        &mut self,
        bytes: &mut Vec<u8>,
        edges: &mut Vec<(MoveId, StateId)>,
    ) -> Result<(), Box<Trace>> {
        let state = self.graph.expanded() as StateId;
        bytes.clear();
        bytes.extend_from_slice(self.graph.state(state));
        edges.clear();
        let owed = codec::decode(bytes, &mut self.model);
        let is_enabled = |&(_, &action): &(MoveId, &Move)| self.model.is_enabled(action);
        let enabled = (0..).zip(&self.moves).filter(is_enabled);
        edges.extend(enabled.map(|(action, _)| (action, state)));
        for (index, (action, target)) in edges.iter_mut().enumerate() {
            if index > 0 {
                codec::decode(bytes, &mut self.model);
            }
            let delivered_before = self.model.delivered;
            match self.model.make(self.moves[usize::from(*action)]) {
                Ok(firing) => firing
                    .into_iter()
                    .for_each(|it| self.has_fired[it.rule as usize] = true),
                Err(breach) => return Err(self.trace(breach, state, Some(*action), &[])),
            }
            if self.model.reads == Reads::Stale {
                self.model.forget_dead_views();
            }
            let encoded = self.encoder.encode(&self.model);
            if encoded != *bytes {
                *target = self.graph.insert(encoded, Some(state));
            }
            if self.encoder.owed() + self.model.delivered < owed + delivered_before {
                return Err(self.trace(Breach::Lost, state, Some(*action), &[]));
            }
        }
        // A read that brings nothing that a rule could use is no move.
        let is_read = |action: MoveId| matches!(self.moves[usize::from(action)], Move::Read(_));
        edges.retain(|&(action, target)| target != state || !is_read(action));
        if edges.is_empty() && !self.model.is_empty() {
            return Err(self.trace(Breach::Deadlock, state, None, &[]));
        }
        self.graph.expand(edges);
        Ok(())
    }

    /// Replays the way to `state`, and then `last` or `cycle`. Values are not renamed on the way.
    fn trace(
        &mut self,
        breach: Breach,
        state: StateId,
        last: Option<MoveId>,
        cycle: &[MoveId],
    ) -> Box<Trace> {
        let (start, moves) = self.graph.path_to(state);
        codec::decode(self.graph.state(start), &mut self.model);
        Box::new(Trace {
            failure: breach.because(explain(breach)),
            start: self.describe_state(),
            steps: self.replay(moves.into_iter().chain(last)),
            cycle: self.replay(cycle.iter().copied()),
            end: self.describe_state(),
        })
    }

    fn replay(&mut self, moves: impl Iterator<Item = MoveId>) -> Vec<String> {
        let (tree, labels) = (self.model.tree.clone(), labels());
        let notation = notation(&tree, &labels);
        let mut lines = Vec::new();
        for action in moves.map(|action| self.moves[usize::from(action)]) {
            let model = &mut self.model;
            let rule = match action {
                Move::Step(at, buffer) => model.nodes[at].enabled(buffer, &model.requests[at]),
                _ => None,
            };
            // Only the last move can fail, and the trace says how.
            let _ = model.make(action);
            if model.reads == Reads::Atomic {
                model.show_all();
            }
            lines.push(match action {
                Move::Step(at, buffer) => {
                    let rule = rule.map_or("", Rule::name);
                    format!("{rule:<20} {}", notation.holding(&model.nodes[at], buffer))
                }
                Move::Post(port) => {
                    format!(
                        "{} sends {} a snapshot",
                        notation.neighbour(port),
                        tree.name(port.0)
                    )
                }
                Move::Read(port) => {
                    format!(
                        "{} renews its view of {}",
                        tree.name(port.0),
                        notation.neighbour(port)
                    )
                }
                Move::Reroute(at) => format!("{}'s routes come right", tree.name(at)),
            });
        }
        lines
    }

    fn describe_state(&self) -> Vec<String> {
        let (tree, labels) = (&*self.model.tree, &labels());
        let notation = notation(tree, labels);
        let mut lines = notation.state(&self.model.nodes.iter().collect::<Vec<_>>());
        for (at, requests) in self.model.requests.iter().enumerate() {
            let line = |frame| format!("{}.outbox = {}", tree.name(at), notation.frame(frame));
            lines.extend(requests.outbox.iter().map(line));
        }
        lines
    }
}

fn explain(breach: Breach) -> &'static str {
    match breach {
        Breach::Lost => "a valid message is overwritten or erased before its delivery",
        Breach::Duplicated => "a valid message is delivered twice",
        Breach::Evicted => "a valid message is thrown away",
        Breach::Livelock => "a fair run goes on for ever",
        _ => "no move is left, but a frame, a mark or a request is",
    }
}

fn labels() -> [String; 2] {
    ["ghost", "delivered"].map(String::from)
}

fn notation<'a>(tree: &'a Topology, labels: &'a [String]) -> Notation<'a> {
    Notation {
        tree,
        labels,
        carried_by: |frame| vec![message::carried_by(frame)],
    }
}
