//! What recovery and routing cost, counted in lockstep. In a *round* every node takes the
//! snapshots that have arrived, runs until it rests, and sends its own: one network trip.

use crate::message::MAX_BODY_BYTES;
use crate::run::ending::{advance_in_lockstep, round_limit, settle_in_lockstep};
use crate::run::{plan::Plan, start};
use crate::world::{Action, Setup, World};
use crate::{Breach, Failure, Settings, Start, Topology};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use snaptree_core::{Members, Snapshot};
use snaptree_protocol::{Advert, Input, Rule};
use std::sync::Arc;

/// At most this many nodes send after a fault.
const MOST_SENDERS: usize = 64;

#[derive(Clone, Debug, Serialize)]
pub struct Measurement {
    pub nodes: usize,
    pub depth: usize,
    pub diameter: usize,
    pub routing: Routing,
    /// Absent if no runs were asked for, or the tree has one node.
    pub recovery: Option<Recovery>,
    pub deadlock: Option<Deadlock>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub mean: f64,
    pub max: u64,
}

/// From a cold start until every route is right. The spreads are over nodes.
#[derive(Clone, Debug, Serialize)]
pub struct Routing {
    pub rounds: u64,
    /// The table, and the adverts that the node and its sessions hold.
    pub state_bytes_per_node: Spread,
    pub adverts_per_node: Spread,
    /// The names in those adverts.
    pub advertised_names_per_node: Spread,
}

/// After every node is corrupted and sends at once. The spreads are over runs.
#[derive(Clone, Debug, Serialize)]
pub struct Recovery {
    pub runs: u64,
    pub rounds_to_first_delivery: Spread,
    pub rounds_to_last_delivery: Spread,
    pub ghosts_delivered: Spread,
}

/// One cycle of full buffers along a longest path, with a frame that turns back at each end.
#[derive(Clone, Debug, Serialize)]
pub struct Deadlock {
    pub buffers: usize,
    /// Until the first frame moves to EXT.
    pub rounds_to_break: u64,
    /// Firings of the token's rules until that frame has left EXT again.
    pub token_steps: u64,
}

/// A node's joining, from its first dial until every node has a route to it.
#[derive(Clone, Debug, Serialize)]
pub struct Join {
    pub members: usize,
    pub rounds: u64,
    /// Both ways together, over all links but the newcomer's own, which carries the whole roster.
    pub bytes_per_link: Spread,
}

/// The last node of `tree`, which must be a leaf, joins the others.
pub fn join(tree: Arc<Topology>) -> Result<Join, Failure> {
    let last = tree.len() - 1;
    if last == 0 || tree.degree(last) != 1 {
        return Err(
            Breach::Unexpected.because("the last node must be a leaf, and not the only one")
        );
    }
    let names = tree.member_names();
    let mut earlier = Members::of(&names[0], &names[..last], MAX_BODY_BYTES).unpinned(0);
    let later = tree.members(last, false).unpinned(0);
    // Its id is then the same at every node.
    earlier.intern(&names[last]);
    let members = |at| {
        if at == last {
            later.clone()
        } else {
            tree.members_among(at, &earlier)
        }
    };
    let mut world = World::with_members(tree.clone(), Setup::PLAIN, members);
    world.apply(Action::SetCut((last, 0), true))?;
    let mut world = world.connect()?;
    settle_in_lockstep(&mut world)?;
    world.wire_bytes = Some(vec![0; tree.len()]);
    world.apply(Action::SetCut((last, 0), false))?;
    let rounds = settle_in_lockstep(&mut world)?;
    world.judge_deliveries()?;
    let bytes = world.wire_bytes.unwrap_or_default();
    Ok(Join {
        members: last,
        rounds,
        bytes_per_link: Spread::of(bytes[1..last].iter().copied()),
    })
}

/// No less than a snapshot without a frame takes as protobuf, with gRPC's and HTTP/2's prefixes.
pub(crate) fn weigh(snapshot: &Snapshot, members: &Members) -> u64 {
    const BARE_BYTES: usize = 120;
    const ENTRY_BYTES: usize = 28;
    let news = snapshot.news.iter();
    let adverts = news
        .clone()
        .flat_map(|it| [&it.advert.gained, &it.advert.lost]);
    let advertised = adverts.flat_map(|it| it.reachable.iter().chain(it.full.iter()));
    let paths = news.clone().flat_map(|it| &it.path).map(|it| &it.nodes);
    let listed = paths.chain(&snapshot.lineage).flatten().copied();
    let names = advertised
        .chain(listed)
        .map(|id| members.name(id).len() + 2);
    let entries = news
        .flat_map(|it| &it.entries)
        .map(|it| it.name.len() + ENTRY_BYTES);
    (BARE_BYTES + names.chain(entries).sum::<usize>()) as u64
}

pub fn measure(tree: Arc<Topology>, first_seed: u64, runs: u64) -> Result<Measurement, Failure> {
    let (from, to) = tree.farthest_pair();
    let has_runs = runs > 0 && tree.len() > 1;
    Ok(Measurement {
        nodes: tree.len(),
        depth: tree.height(),
        diameter: tree.path(from, to).len(),
        routing: routing(&tree)?,
        recovery: has_runs
            .then(|| recovery(&tree, first_seed, runs))
            .transpose()?,
        deadlock: has_runs.then(|| deadlock(&tree)).transpose()?,
    })
}

impl Spread {
    fn of(values: impl Iterator<Item = u64>) -> Self {
        let (count, sum, max) = values.fold((0, 0, 0), |(count, sum, max), value| {
            (count + 1, sum + value, value.max(max))
        });
        Self {
            mean: (10.0 * sum as f64 / count.max(1) as f64).round() / 10.0,
            max,
        }
    }
}

fn routing(tree: &Arc<Topology>) -> Result<Routing, Failure> {
    let mut world = World::new(tree.clone(), Setup::PLAIN);
    world.adverts = Some(vec![(0, 0); tree.len()]);
    let rounds = settle_in_lockstep(&mut world)?;
    world.judge_deliveries()?;
    let state_bytes = world.processes.iter_mut().map(|process| {
        let bytes = |it: &Advert| it.reachable.memory_bytes() + it.full.memory_bytes();
        let core = &mut process.core;
        let in_session = |link| {
            let session = &core.expose(link).connection?.session;
            Some(bytes(&session.sent_advert) + bytes(&session.received_advert))
        };
        let in_sessions: usize = (0..process.ends.len()).filter_map(in_session).sum();
        let routing = &core.node().routing;
        let in_adverts: usize = routing.heard.iter().chain(&routing.told).map(bytes).sum();
        (size_of_val(&*routing.table) + routing.full.memory_bytes() + in_adverts + in_sessions)
            as u64
    });
    let state_bytes_per_node = Spread::of(state_bytes);
    let adverts = || world.adverts.iter().flatten();
    Ok(Routing {
        rounds,
        state_bytes_per_node,
        adverts_per_node: Spread::of(adverts().map(|it| it.0)),
        advertised_names_per_node: Spread::of(adverts().map(|it| it.1)),
    })
}

fn recovery(tree: &Arc<Topology>, first_seed: u64, runs: u64) -> Result<Recovery, Failure> {
    let seeds = (0..runs).map(|run| first_seed.wrapping_add(run));
    let runs: Vec<[u64; 3]> = seeds
        .map(|seed| recover(tree, seed))
        .collect::<Result<_, _>>()?;
    let spread = |figure: usize| Spread::of(runs.iter().map(|run| run[figure]));
    Ok(Recovery {
        runs: runs.len() as u64,
        rounds_to_first_delivery: spread(0),
        rounds_to_last_delivery: spread(1),
        ghosts_delivered: spread(2),
    })
}

/// The rounds to the first and the last delivery, and the ghosts delivered. Nothing may be parked,
/// as in the paper.
fn recover(tree: &Arc<Topology>, seed: u64) -> Result<[u64; 3], Failure> {
    let settings = Settings {
        tree: Some(tree.clone()),
        start: Some(Start::Injected),
        ..Settings::default()
    };
    let rng = &mut SmallRng::seed_from_u64(seed);
    let mut world = World::connected(tree.clone(), Setup::PLAIN)?;
    start::corrupt(&mut world, &Plan::draw(&settings, rng), rng);
    world.ledger.ghosts_allowed = start::most_ghosts(&world);
    world.planted()?;
    let (size, senders) = (tree.len(), tree.len().min(MOST_SENDERS));
    for from in (0..senders).map(|index| index * size / senders) {
        let to = (from + rng.random_range(1..size)) % size;
        world.apply(Action::send(from, to))?;
    }
    world
        .remedies()
        .into_iter()
        .try_for_each(|it| world.apply(it))?;
    let first = rounds_until(&mut world, |world| world.ledger.delivered > 0)?;
    let more = rounds_until(&mut world, |world| world.ledger.delivered == senders as u64)?;
    settle_in_lockstep(&mut world)?;
    world.judge_deliveries()?;
    Ok([first, first + more, world.ledger.ghosts_delivered()])
}

fn rounds_until(world: &mut World, holds: impl Fn(&World) -> bool) -> Result<u64, Failure> {
    for round in 0..round_limit(world) {
        if holds(world) {
            return Ok(round);
        }
        advance_in_lockstep(world)?;
    }
    world.judge_deliveries()?;
    Err(Breach::Livelock.because("the measurement did not end"))
}

fn deadlock(tree: &Arc<Topology>) -> Result<Deadlock, Failure> {
    let mut world = World::connected(tree.clone(), Setup::PLAIN)?;
    let (one, other) = tree.farthest_pair();
    for (from, to) in [(one, other), (other, one)] {
        for port in tree.path(from, to) {
            let next = tree.across(port);
            world.link_mut(port).output = world.plant(to);
            let onward = if next.0 == to { from } else { to };
            world.link_mut(next).input = Input::from(world.plant(onward));
        }
    }
    let buffers = world.ledger.issued() as usize;
    world.planted()?;
    let fired = |world: &World, rule: Rule| world.firings[rule as usize];
    let rounds_to_break = rounds_until(&mut world, |it| fired(it, Rule::BreakFullCycle) > 0)?;
    rounds_until(&mut world, |it| fired(it, Rule::DrainExt) > 0)?;
    let token_rules = Rule::ALL.iter().filter(|&&rule| rule >= Rule::Initiate);
    let token_steps = token_rules.map(|&rule| fired(&world, rule)).sum();
    settle_in_lockstep(&mut world)?;
    world.judge_deliveries()?;
    Ok(Deadlock {
        buffers,
        rounds_to_break,
        token_steps,
    })
}
