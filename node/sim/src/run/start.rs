//! The states from which a run begins.

use super::{forge, plan::Plan, schedule::Scheduler, storm};
use crate::message::{self, GHOST};
use crate::topology::{Port, id};
use crate::world::{Packet, World};
use bytes::Bytes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use snaptree_protocol::fault::{self, Targets};
use snaptree_protocol::link::Session;
use snaptree_protocol::{Frame, Input, NodeId, State, View};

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

pub(crate) fn build(plan: &Plan, rng: &mut SmallRng) -> World {
    let (tree, capacity) = (plan.tree.clone(), plan.capacity);
    let mut world = match plan.start == Start::Clean && rng.random() {
        true => World::new(tree, capacity),
        false => World::connected(tree, capacity),
    };
    corrupt(&mut world, plan, rng);
    let is_corrupted = !matches!(plan.start, Start::Clean | Start::Jam);
    if is_corrupted {
        if plan.start != Start::Injected {
            add_junk(&mut world, rng);
        }
        let holds_tables = rng.random_ratio(2, 3);
        for process in &mut world.processes {
            process.holds_table = holds_tables && rng.random_ratio(7, 8);
        }
        world.ledger.ghosts_allowed = most_ghosts(&world);
    }
    world.planted(plan.has_store);
    world
}

/// Writes the nodes' own variables.
pub(crate) fn corrupt(world: &mut World, plan: &Plan, rng: &mut SmallRng) {
    match plan.start {
        Start::Clean => {}
        Start::Jam => jam(world, rng),
        Start::Random => {
            let routes = rng.random_ratio(3, 4);
            for process in &mut world.processes {
                let targets = Targets {
                    routes,
                    ..Targets::ALL
                };
                fault::scramble(&mut process.node, targets, rng, &mut ghost_body);
            }
        }
        Start::Injected => {
            for process in &mut world.processes {
                fault::corrupt(&mut process.node, Targets::ALL, rng, &mut ghost_body);
            }
        }
        Start::NearLegal => splice(world, plan, rng),
        Start::Forged => forge::forge(world, rng),
    }
}

fn ghost_body(_: NodeId, rng: &mut SmallRng) -> Bytes {
    match rng.random_ratio(1, 50) {
        true => message::oversized_body(),
        false => message::body(GHOST),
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
            body: message::body(self.ledger.issue(None, to)?),
        })
    }
}

/// Runs a jam for a while, and takes each piece of state from a moment of its own.
fn splice(world: &mut World, plan: &Plan, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    let mut earlier = world.clone();
    jam(&mut earlier, rng);
    earlier.planted(false);
    let mut scheduler = Scheduler::new(earlier, SmallRng::from_rng(rng), plan.follows_agenda);
    scheduler.change_pace(2);
    let mut moments: Vec<Vec<State>> = Vec::new();
    for index in 0..4 {
        let longest = tree.len() * if index == 0 { 30 } else { 6 };
        // Whatever goes wrong in this run is only another way to reach a corrupted state.
        let _ = storm::blow(&mut scheduler, &plan.weather, rng.random_range(1..=longest));
        let states = scheduler.world.processes.iter();
        moments.push(states.map(|it| it.node.state.clone()).collect());
    }
    world.last_fresh = scheduler.world.last_fresh;
    for (at, process) in world.processes.iter_mut().enumerate() {
        let node = &mut process.node;
        node.state = moments[rng.random_range(0..moments.len())][at].clone();
        let table = &scheduler.world.node(at).routing.table;
        node.routing.table.clone_from(table);
        for (index, link) in node.state.links.iter_mut().enumerate() {
            let other = &moments[rng.random_range(0..moments.len())][at].links[index];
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
            frames.into_iter().for_each(make_ghost);
        }
        make_ghost(node.state.ext.as_mut());
        if rng.random_ratio(1, 3) {
            fault::damage_mark(node, rng);
        }
    }
}

fn make_ghost(frame: Option<&mut Frame>) {
    if let Some(frame) = frame {
        frame.body = message::body(GHOST);
    }
}

/// Puts false snapshots in flight, and corrupts what the sessions remember.
fn add_junk(world: &mut World, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    let share = rng.random_range(0..3);
    for port in tree.ports() {
        while rng.random_ratio(share, 5) {
            let (view, advert) = (junk_view(world, port, rng), junk_advert(world, port, rng));
            let mut session = match rng.random_ratio(1, 8) {
                true => Session::default(),
                false => world.processes[port.0].ends[port.1]
                    .session
                    .clone()
                    .unwrap_or_default(),
            };
            world.post(port, Packet::Update(session.encode(&view, &advert)));
            if rng.random_ratio(7, 8) {
                world.processes[port.0].ends[port.1].session = Some(session);
            }
        }
        if rng.random_ratio(share, 20) {
            world.processes[port.0].ends[port.1].session = Some(Session {
                sent_view: Some(junk_view(world, port, rng)),
                sent_advert: junk_advert(world, port, rng),
                received_frame: junk_view(world, port, rng).output,
                received_advert: junk_advert(world, port, rng),
            });
        }
    }
}

/// What `port` shows, with parts of what it shows or sees elsewhere, and phases changed.
fn junk_view(world: &World, port: Port, rng: &mut SmallRng) -> View {
    let node = world.node(port.0);
    let mut any = || match rng.random_range(0..4) {
        0 => node.snapshot(rng.random_range(0..node.degree())),
        1 => world
            .link(world.tree.across(port))
            .view
            .clone()
            .unwrap_or_default(),
        _ => node.snapshot(port.1),
    };
    let mut view = View {
        output: any().output,
        in_mark: any().in_mark,
        out_mark: any().out_mark,
        ..any()
    };
    for mark in [&mut view.in_mark, &mut view.out_mark]
        .into_iter()
        .flatten()
    {
        if rng.random() {
            let phases = snaptree_protocol::Phase::ALL;
            mark.phase = phases[rng.random_range(0..phases.len())];
        }
    }
    view
}

fn junk_advert(world: &World, port: Port, rng: &mut SmallRng) -> snaptree_protocol::Advert {
    let mut advert = world.node(port.0).routing.told[port.1].clone();
    let member = id(rng.random_range(0..world.tree.len()));
    match rng.random_range(0..8) {
        0 => advert.reachable.insert(member),
        1 => advert.full.insert(member),
        _ => {}
    }
    advert
}

/// A frame in a buffer is one ghost. Each false snapshot or view, and each session, can add two:
/// the frame that it shows, and a second copy of a frame whose original it hides.
pub(crate) fn most_ghosts(world: &World) -> u64 {
    let frames = world.processes.iter().map(|it| it.node.frames().count());
    let connections = world.wires.iter().flat_map(|wire| &wire.connections);
    let in_flight: usize = connections
        .flat_map(|it| &it.in_flight)
        .map(|it| it.len())
        .sum();
    (frames.sum::<usize>() + 2 * (in_flight + 2 * world.tree.ports().count())) as u64
}
