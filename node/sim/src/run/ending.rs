//! The second part of a run: the faults end, and the tree must make good its promise.

use super::plan::{Ending, Plan};
use super::schedule::Scheduler;
use crate::topology::id;
use crate::world::{Action, World};
use crate::{Breach, Failure};
use rand::{Rng, SeedableRng, rngs::SmallRng};

/// Paces differ less than in the storm, so that a deadline in tasks served means something.
const SPREAD: u32 = 3;

/// What the ending got to put to the test.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tested {
    pub floods: u64,
    pub isolations: u64,
    pub isolations_excused: u64,
}

pub(crate) fn play(run: &mut Scheduler, plan: &Plan) -> Result<Tested, Failure> {
    let mut tested = Tested::default();
    run.rng = SmallRng::seed_from_u64(plan.ending_seed);
    run.change_pace(SPREAD);
    let mut remedies = run.world.remedies();
    if plan.ending == Ending::Isolation {
        isolate(run, remedies, &mut tested)?;
        remedies = run.world.remedies();
    }
    // One heartbeat mends what the fault did to views. From here on none may be needed to deliver.
    remedies.into_iter().try_for_each(|it| run.apply(it))?;
    if plan.ending == Ending::Flood {
        flood(run)?;
        tested.floods += 1;
    }
    let settle = |run: &mut Scheduler| match plan.ending {
        Ending::Lockstep => settle_in_lockstep(&mut run.world).map(drop),
        _ => settle(run),
    };
    settle(run)?;
    run.world.judge_deliveries()?;
    (0..plan.tree.len()).try_for_each(|at| run.apply(Action::Heartbeat(at)))?;
    settle(run)?;
    run.world.judge_emptiness()?;
    Ok(tested)
}

/// In tasks served; far above what any sound run has been seen to need.
fn deadline(world: &World) -> u64 {
    let (size, owed) = (world.tree.len() as u64, world.ledger.owed().count() as u64);
    20_000 + 200 * size * (4 * size + owed)
}

fn livelock() -> Failure {
    Breach::Livelock.because("the faults have ended, and the rules do not come to rest")
}

fn settle(run: &mut Scheduler) -> Result<(), Failure> {
    for _ in 0..deadline(&run.world) {
        if !run.advance()? {
            return Ok(());
        }
    }
    Err(livelock())
}

/// Says how many rounds it took.
pub(crate) fn settle_in_lockstep(world: &mut World) -> Result<u64, Failure> {
    for round in 0..round_limit(world) {
        if !world.round()? {
            return Ok(round);
        }
    }
    Err(livelock())
}

pub(crate) fn round_limit(world: &World) -> u64 {
    2_000 + 100 * (world.tree.len() + world.ledger.owed().count()) as u64
}

fn any_pair(run: &mut Scheduler) -> (usize, usize) {
    let size = run.world.tree.len();
    let from = run.rng.random_range(0..size);
    (from, (from + run.rng.random_range(1..size)) % size)
}

/// Keeps three flows' outboxes from ever running dry, until all other messages have arrived.
fn flood(run: &mut Scheduler) -> Result<(), Failure> {
    let flows = [(); 3].map(|()| any_pair(run));
    let mut awaited = 1;
    let mut last = run.world.ledger.issued();
    for tick in 0..4 * deadline(&run.world) {
        for (from, to) in flows {
            let outbox = &run.world.processes[from].queues.outbox;
            if !outbox.iter().any(|frame| frame.destination == id(to)) {
                run.apply(Action::Send { from, to })?;
            }
        }
        // Two latecomers must get into a stream that is already running.
        if tick == 100 {
            for (from, to) in [(); 2].map(|()| any_pair(run)) {
                run.apply(Action::Send { from, to })?;
                run.apply(Action::Commit(from))?;
            }
            last = run.world.ledger.issued();
        }
        let is_busy = run.advance()?;
        while awaited <= last && !run.world.ledger.is_owed(awaited) && tick > 100 {
            awaited += 1;
        }
        if (awaited > last && tick > 100) || !is_busy {
            return Ok(());
        }
    }
    // It may be lost rather than starved.
    match run.world.judge_deliveries() {
        Err(failure) if failure.breach == Breach::Lost => Err(failure),
        _ => Err(Breach::Starved.because(run.world.describe_stuck(awaited))),
    }
}

/// Ends every fault but for one dead leaf and one stalled consumer, floods both, and then sends
/// between the other nodes.
fn isolate(run: &mut Scheduler, remedies: Vec<Action>, tested: &mut Tested) -> Result<(), Failure> {
    let tree = run.world.tree.clone();
    let leaves: Vec<usize> = (0..tree.len()).filter(|&at| tree.degree(at) == 1).collect();
    let dead = leaves[run.rng.random_range(0..leaves.len())];
    let stalled = run.rng.random_range(0..tree.len());
    remedies.into_iter().try_for_each(|it| run.apply(it))?;
    run.apply(Action::SetStalled(stalled, true))?;
    let death = run.rng.random_range(0..12);
    for index in 0..12 {
        if index == death {
            run.apply(Action::SetCut((dead, 0), true))?;
            run.apply(Action::Crash(dead))?;
        }
        let (from, to) = (any_pair(run).0, [dead, stalled][index % 2]);
        if from != to {
            run.apply(Action::Send { from, to })?;
        }
        for _ in 0..tree.len() {
            run.advance()?;
        }
    }
    settle(run)?;
    let first_probe = run.world.ledger.issued() + 1;
    for _ in 0..6 {
        let (from, to) = any_pair(run);
        if from != dead && to != dead && to != stalled {
            run.apply(Action::Send { from, to })?;
        }
    }
    settle(run)?;
    let mut probes = first_probe..=run.world.ledger.issued();
    tested.isolations += u64::from(!probes.is_empty());
    match probes.find(|&probe| run.world.ledger.is_owed(probe)) {
        Some(_) if run.world.isolation_is_excused() => tested.isolations_excused += 1,
        Some(probe) => {
            let (dead, stalled) = (tree.name(dead), tree.name(stalled));
            let stuck = run.world.describe_stuck(probe);
            let detail = format!("{stuck} while {dead} is dead and {stalled} is stalled");
            return Err(Breach::NotIsolated.because(detail));
        }
        None => {}
    }
    Ok(())
}
