//! The states from which a run begins.

use super::{changing, forge, junk, plan::Plan, schedule::Scheduler, storm};
use crate::Failure;
use crate::message::{self, GHOST};
use crate::topology::{Topology, id};
use crate::world::World;
use bytes::Bytes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use snaptree_protocol::fault::{self, Targets};
use snaptree_protocol::{Frame, Input, NodeId, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Start {
    /// Nothing is corrupted.
    Clean,
    /// Nearly every buffer holds a valid message, headed anywhere.
    Jam,
    /// Every variable is uniformly random.
    Random,
    /// Nodes, marks and views come from different moments of one run, with a few fields damaged.
    NearLegal,
    /// Marks that fit together lie along chains of full buffers.
    Forged,
    /// Every node has been through the daemon's own `Corrupt`.
    Injected,
}

impl Start {
    pub const ALL: [Self; 6] = [
        Self::Clean,
        Self::Jam,
        Self::Random,
        Self::NearLegal,
        Self::Forged,
        Self::Injected,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::Jam => "jam",
            Self::Random => "random",
            Self::NearLegal => "near-legal",
            Self::Forged => "forged",
            Self::Injected => "injected",
        }
    }
}

impl std::str::FromStr for Start {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|start| start.name() == name);
        known.ok_or_else(|| format!("the starts are {}", Self::ALL.map(Self::name).join(", ")))
    }
}

pub(crate) fn build(plan: &Plan, rng: &mut SmallRng) -> Result<World, Failure> {
    let tree = plan.tree.clone();
    if tree.changes.is_some() {
        return changing::build(plan, rng);
    }
    if plan.start == Start::Clean && rng.random() {
        return Ok(World::new(tree, plan.setup));
    }
    let mut world = World::connected(tree, plan.setup)?;
    corrupt(&mut world, plan, rng);
    let is_corrupted = !matches!(plan.start, Start::Clean | Start::Jam);
    let holds_tables = is_corrupted && rng.random_ratio(2, 3);
    for at in 0..plan.tree.len() {
        if holds_tables && rng.random_ratio(7, 8) {
            world.hold_table(at);
        }
    }
    world.planted()?;
    if is_corrupted && plan.start != Start::Injected {
        junk::add(&mut world, rng);
    }
    if is_corrupted {
        world.ledger.ghosts_allowed = most_ghosts(&world);
    }
    Ok(world)
}

/// Writes the nodes' own variables.
pub(crate) fn corrupt(world: &mut World, plan: &Plan, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    let mut ghost = |to, rng: &mut SmallRng| ghost_body(&tree, to, rng);
    match plan.start {
        Start::Clean => {}
        Start::Jam => jam(world, rng),
        Start::Random => {
            let targets = Targets {
                routes: rng.random_ratio(3, 4),
                ..Targets::ALL
            };
            for at in 0..tree.len() {
                fault::scramble(world.node_mut(at), targets, rng, &mut ghost);
            }
        }
        Start::Injected => {
            for at in 0..tree.len() {
                fault::corrupt(world.node_mut(at), Targets::ALL, rng, &mut ghost);
            }
        }
        Start::NearLegal => splice(world, plan, rng),
        Start::Forged => forge::forge(world, rng),
    }
}

fn ghost_body(tree: &Topology, to: NodeId, rng: &mut SmallRng) -> Bytes {
    match rng.random_range(0..50) {
        0 => message::oversized_body(),
        1 | 2 => Bytes::from_static(b"no batch"),
        _ => message::body(tree, GHOST, to),
    }
}

/// Fills the buffers with valid messages, as wrong routes could have.
fn jam(world: &mut World, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    for port in tree.ports() {
        let mut frame = |is_output: bool| {
            // Most must go on from the node that they reach next, or they would free a buffer.
            let reaches = if is_output {
                tree.across(port).0
            } else {
                port.0
            };
            let to = (reaches + rng.random_range(1..tree.len())) % tree.len();
            rng.random_ratio(15, 16).then(|| world.plant(to)).flatten()
        };
        let (input, output) = (frame(false), frame(true));
        let link = world.link_mut(port);
        (link.input, link.output) = (input.into(), output);
    }
}

impl World {
    /// A frame with a new valid message, which comes from no outbox.
    pub(crate) fn plant(&mut self, to: usize) -> Option<Frame> {
        self.last_fresh += 1;
        Some(Frame {
            destination: id(to),
            colour: self.last_fresh,
            body: message::body(&self.tree, self.ledger.plant(to)?, id(to)),
        })
    }
}

/// Runs a jam for a while, and takes each piece of state from a moment of its own.
fn splice(world: &mut World, plan: &Plan, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    let mut earlier = world.clone();
    jam(&mut earlier, rng);
    // Whatever goes wrong in this run is only another way to reach a corrupted state.
    let _ = earlier.planted();
    let mut scheduler = Scheduler::new(earlier, SmallRng::from_rng(rng), plan.follows_agenda);
    scheduler.change_pace(2);
    let mut moments: Vec<Vec<State>> = Vec::new();
    for index in 0..4 {
        let longest = tree.len() * if index == 0 { 60 } else { 12 };
        let _ = storm::blow(&mut scheduler, &plan.weather, rng.random_range(1..=longest));
        let states = scheduler.world.processes.iter();
        moments.push(states.map(|it| it.core.node().state.clone()).collect());
    }
    world.last_fresh = scheduler.world.last_fresh;
    let any_moment =
        |at: usize, rng: &mut SmallRng| &moments[rng.random_range(0..moments.len())][at];
    let make_ghost =
        |frame: &mut Frame| frame.body = message::body(&tree, GHOST, frame.destination);
    for at in 0..tree.len() {
        let node = world.node_mut(at);
        node.state = any_moment(at, rng).clone();
        let table = &scheduler.world.node(at).routing.table;
        node.routing.table.clone_from(table);
        for (index, link) in node.state.links.iter_mut().enumerate() {
            let other = &any_moment(at, rng).links[index];
            match rng.random_range(0..6) {
                0 => link.view.clone_from(&other.view),
                1 => link.in_mark = other.in_mark,
                2 => link.out_mark = other.out_mark,
                _ => {}
            }
            link.up = true;
            let viewed = link.view.get_or_insert_default().output.as_mut();
            let input = match &mut link.input {
                Input::Loaded(frame) => Some(frame),
                _ => None,
            };
            let frames = [input, link.output.as_mut(), viewed];
            frames.into_iter().flatten().for_each(make_ghost);
        }
        node.state.ext.iter_mut().for_each(make_ghost);
        if rng.random_ratio(1, 3) {
            fault::damage_mark(node, rng);
        }
    }
}

/// A frame in a buffer is one ghost. Each false snapshot, view or session can add two:
/// the frame that it shows, and a second copy of a frame whose original it hides.
pub(crate) fn most_ghosts(world: &World) -> u64 {
    let frames = world
        .processes
        .iter()
        .map(|it| it.core.node().frames().count());
    let connections = world.wires.iter().flat_map(|wire| &wire.connections);
    let in_flight: usize = connections
        .flat_map(|it| &it.in_flight)
        .map(|it| it.len())
        .sum();
    (frames.sum::<usize>() + 2 * (in_flight + 3 * world.tree.ports().count())) as u64
}
