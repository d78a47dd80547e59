//! Scenarios: a planted state, steps in a chosen order, and what they should lead to. Whatever the
//! lines do, the faults then end and every valid message must be delivered exactly once.

mod parse;

use crate::message::{self, GHOST, MessageId};
use crate::run::ending::{MOST_HEARTBEATS, round_limit};
use crate::topology::{Port, Topology, id};
use crate::world::{Action, Setup, Task, Turn, World};
use crate::{Breach, Failure};
use serde::Serialize;
use snaptree_core::{Limits, QueueKind, RECORD_OVERHEAD_BYTES};
use snaptree_protocol::{Buffer, Colour, Frame, Input, Mark, Rule};
use std::{collections::HashMap, sync::Arc};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct ScenarioError {
    pub line: usize,
    pub cause: String,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    tree: Arc<Topology>,
    /// By message number.
    labels: Vec<String>,
    lines: Vec<Line>,
}

#[derive(Clone, Debug)]
struct Line {
    number: usize,
    text: String,
    command: Command,
}

/// A node and one of its buffers.
type Place = (usize, Buffer);

#[derive(Clone, Copy, Debug)]
enum Content {
    Empty,
    Husk(Colour),
    Frame {
        message: MessageId,
        to: usize,
        colour: Option<Colour>,
    },
}

#[derive(Clone, Copy, Debug)]
enum Command {
    Plant(Place, Content, Option<Mark>),
    Apply(Action),
    Parking(usize),
    Inbox(usize),
    AtomicViews(bool),
    Show(Port),
    Step(Place, Option<Rule>),
    /// Until the rule fires, or else until nothing is enabled.
    Run(Option<Rule>),
    /// One node runs until it rests, while its views stand still.
    Rest(usize),
    ExpectIdle(Place),
    ExpectFired(Rule, bool),
    ExpectDelivered(MessageId, bool),
    ExpectHolds(Place, MessageId),
}

/// What one line of a scenario did.
#[derive(Clone, Debug, Serialize)]
pub struct Act {
    /// Absent for the run to the end, which follows the last line.
    pub line: Option<usize>,
    pub text: String,
    pub effects: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Replay {
    pub acts: Vec<Act>,
    pub delivered: u64,
    pub ghosts_delivered: u64,
    /// It came about in the last act.
    pub failure: Option<Failure>,
    /// What was left in the buffers.
    pub end: Vec<String>,
}

impl std::str::FromStr for Scenario {
    type Err = ScenarioError;

    fn from_str(text: &str) -> Result<Self, ScenarioError> {
        parse::parse(text)
    }
}

impl Scenario {
    pub fn replay(&self) -> Replay {
        let setup = Setup {
            has_stores: true,
            ..Setup::PLAIN
        };
        let mut world = match World::connected(self.tree.clone(), setup) {
            Ok(world) => world,
            Err(failure) => {
                return Replay {
                    failure: Some(failure),
                    ..Replay::default()
                };
            }
        };
        world.labels.clone_from(&self.labels);
        world.traces_views = false;
        let mut stage = Stage {
            world,
            has_atomic_views: true,
            next_node: 0,
            colours: HashMap::new(),
        };
        let (mut acts, mut result) = (Vec::new(), Ok(()));
        for line in self.lines.iter().map(Some).chain([None]) {
            stage.world.trace = Some(Vec::new());
            result = match line {
                Some(line) => stage.play(line.command),
                None => stage.finish(),
            };
            acts.push(Act {
                line: line.map(|line| line.number),
                text: line
                    .map_or("(the faults end)", |line| &line.text)
                    .to_owned(),
                effects: stage.world.trace.take().unwrap_or_default(),
            });
            if result.is_err() {
                break;
            }
        }
        Replay {
            acts,
            delivered: stage.world.ledger.delivered,
            ghosts_delivered: stage.world.ledger.ghosts_delivered(),
            failure: result.err(),
            end: stage.world.describe_state(),
        }
    }
}

struct Stage {
    world: World,
    has_atomic_views: bool,
    next_node: usize,
    colours: HashMap<MessageId, Colour>,
}

fn expect(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), Failure> {
    match holds {
        true => Ok(()),
        false => Err(Breach::Unexpected.because(otherwise())),
    }
}

impl Stage {
    fn play(&mut self, command: Command) -> Result<(), Failure> {
        let world = &mut self.world;
        match command {
            Command::Plant(place, content, mark) => self.plant(place, content, mark)?,
            Command::Apply(action) => world.apply(action)?,
            Command::Parking(frames) => self.resize(frames, |limits| &mut limits.parking_bytes),
            Command::Inbox(frames) => self.resize(frames, |limits| &mut limits.inbox_bytes),
            Command::AtomicViews(is_atomic) => self.has_atomic_views = is_atomic,
            Command::Show(port) => {
                world.repeat_snapshot(world.tree.across(port))?;
                while world.has_work(Task::Receive(port)) {
                    world.apply(Action::Receive(port, 0))?;
                }
            }
            Command::Step((at, buffer), wanted) => {
                let fired = world
                    .step(at, Turn::Only(buffer))?
                    .map(|firing| firing.rule);
                expect(
                    fired.is_some() && (wanted.is_none() || fired == wanted),
                    || {
                        fired.map_or("no rule is enabled".to_owned(), |rule| {
                            format!("{rule} fired")
                        })
                    },
                )?;
            }
            Command::Run(until) => self.run(until)?,
            Command::Rest(at) => while world.step(at, Turn::Agenda)?.is_some() {},
            Command::ExpectIdle((at, buffer)) => {
                let rule = world.processes[at].core.enabled(buffer);
                expect(rule.is_none(), || {
                    format!("{} is enabled", rule.map_or("", Rule::name))
                })?;
            }
            Command::ExpectFired(rule, wanted) => {
                let times = world.firings[rule as usize];
                expect((times > 0) == wanted, || {
                    format!("{rule} has fired {times} times")
                })?;
            }
            Command::ExpectDelivered(message, wanted) => {
                let inbox = world.queued(world.ledger.entry(message).destination, QueueKind::Inbox);
                let is_in_inbox = inbox.iter().any(|it| it.1.contains(&message));
                expect(
                    (is_in_inbox || world.ledger.is_delivered(message)) == wanted,
                    || match wanted {
                        true => world.describe_stuck(message),
                        false => "it has been delivered".to_owned(),
                    },
                )?;
            }
            Command::ExpectHolds((at, buffer), message) => {
                let state = &world.node(at).state;
                let frame = match buffer {
                    Buffer::In(link) => state.links[link].input.frame(),
                    Buffer::Out(link) => state.links[link].output.as_ref(),
                    Buffer::Ext => state.ext.as_ref(),
                };
                let holds = frame.is_some_and(|it| message::carried_by(it).contains(&message));
                expect(holds, || world.notation().holding(world.node(at), buffer))?;
            }
        }
        match self.has_atomic_views {
            true => self.exchange(),
            false => (0..self.world.tree.len()).try_for_each(|at| self.world.store(at)),
        }
    }

    /// Every frame of a scenario has the same size.
    fn resize(&mut self, frames: usize, limit: fn(&mut Limits) -> &mut usize) {
        let frame_bytes = message::body(&self.world.tree, GHOST, id(0)).len();
        for process in &mut self.world.processes {
            let mut limits = *process.core.limits();
            *limit(&mut limits) = frames * (frame_bytes + RECORD_OVERHEAD_BYTES);
            process.core.set_limits(limits);
        }
    }

    fn plant(
        &mut self,
        (at, buffer): Place,
        content: Content,
        mark: Option<Mark>,
    ) -> Result<(), Failure> {
        let world = &mut self.world;
        let input = match content {
            Content::Empty => Input::Empty,
            Content::Husk(colour) => Input::Husk(colour),
            Content::Frame {
                message,
                to,
                colour,
            } => {
                if message > world.ledger.issued() {
                    world.ledger.plant(to);
                }
                // Copies of one valid message share a colour.
                world.last_fresh += 1;
                let own_colour = match message {
                    GHOST => world.last_fresh,
                    _ => *self.colours.entry(message).or_insert(world.last_fresh),
                };
                Input::Loaded(Frame {
                    destination: id(to),
                    colour: colour.unwrap_or(own_colour),
                    body: message::body(&world.tree, message, id(to)),
                })
            }
        };
        world.ledger.ghosts_allowed += 2;
        let (state, frame) = (&mut world.node_mut(at).state, input.frame().cloned());
        match buffer {
            Buffer::In(link) => {
                (state.links[link].input, state.links[link].in_mark) = (input, mark)
            }
            Buffer::Out(link) => {
                (state.links[link].output, state.links[link].out_mark) = (frame, mark)
            }
            Buffer::Ext => state.ext = frame,
        }
        world.planted()
    }

    /// Lets connections, views and routes catch up while no rule fires.
    fn exchange(&mut self) -> Result<(), Failure> {
        let world = &mut self.world;
        let tree = world.tree.clone();
        (0..tree.len()).try_for_each(|at| world.store(at))?;
        tree.ports()
            .try_for_each(|port| world.repeat_snapshot(port))?;
        let is_of_shell = |task: &Task| !matches!(task, Task::Run(_));
        loop {
            let due = world
                .tasks()
                .filter(is_of_shell)
                .filter(|&it| world.has_work(it));
            let due = Vec::from_iter(due);
            if due.is_empty() {
                return Ok(());
            }
            due.iter().try_for_each(|task| world.apply(task.action()))?;
            (0..tree.len()).try_for_each(|at| world.store(at))?;
        }
    }

    /// The nodes take turns, one step each, with atomic views.
    fn run(&mut self, until: Option<Rule>) -> Result<(), Failure> {
        let (size, mut idle_turns) = (self.world.tree.len(), 0);
        self.exchange()?;
        for _ in 0..round_limit(&self.world) * size as u64 {
            let at = self.next_node;
            self.next_node = (at + 1) % size;
            let fired = self.world.step(at, Turn::Agenda)?.map(|firing| firing.rule);
            idle_turns += 1;
            if fired.is_some() {
                idle_turns = 0;
                self.exchange()?;
            }
            if fired.is_some() && fired == until {
                return Ok(());
            }
            if idle_turns == size {
                return expect(until.is_none(), || {
                    "the rules came to rest first".to_owned()
                });
            }
        }
        Err(Breach::Livelock.because("the rules do not come to rest"))
    }

    fn finish(&mut self) -> Result<(), Failure> {
        let remedies = self.world.remedies();
        remedies
            .into_iter()
            .try_for_each(|it| self.world.apply(it))?;
        self.run(None)?;
        for _ in 0..MOST_HEARTBEATS {
            if self.world.awaits_heartbeat() {
                let mut nodes = 0..self.world.tree.len();
                nodes.try_for_each(|at| self.world.apply(Action::Heartbeat(at)))?;
                self.run(None)?;
            }
        }
        self.world.judge_deliveries()?;
        self.world.judge_emptiness()
    }
}
