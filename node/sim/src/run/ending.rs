//! The second part of a run: the faults end, and the tree must make good its promise.

use super::plan::{Ending, Plan};
use super::schedule::Scheduler;
use super::storm::any_load;
use super::{changing, isolation};
use crate::message::MessageId;
use crate::topology::id;
use crate::world::{Action, Crash, Demand, Load, Manner, World};
use crate::{Breach, Failure};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use snaptree_core::{QueueKind, Reason};
use std::collections::VecDeque;

/// Paces differ less than in the storm, so that a deadline in tasks served means something.
const SPREAD: u32 = 3;
/// How many heartbeats a tree may need for `give_up`, which fires once in each.
pub(crate) const MOST_HEARTBEATS: usize = 20;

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
    match plan.ending {
        Ending::Isolation => isolation::isolate(run, &mut tested)?,
        Ending::Neglect => isolation::neglect(run)?,
        Ending::Crawl => isolation::crawl(run)?,
        Ending::Changes => return changing::play_ending(run).map(|()| tested),
        _ => {}
    }
    // One heartbeat mends what the fault did to links. After it only `give_up` may wait for one.
    remedy(run)?;
    if plan.ending == Ending::Flood {
        flood(run)?;
        tested.floods += 1;
    }
    let settle = |run: &mut Scheduler| match plan.ending {
        Ending::Lockstep => settle_in_lockstep(&mut run.world).map(drop),
        _ => settle(run),
    };
    settle(run)?;
    if plan.setup.habits.demand == Demand::Fickle {
        outlast_fickle_consumers(run)?;
    }
    run.world.judge_deliveries()?;
    run.world.judge_confirmations()?;
    if plan.ending == Ending::Removal {
        remove_a_member(run)?;
    }
    // An erasure, and then the husk that waited for it, are each stored at a heartbeat at latest.
    for _ in 0..2 {
        beat(run)?;
        settle(run)?;
    }
    run.world.judge_emptiness()?;
    Ok(tested)
}

/// A heartbeat lets a consumer that was late be trusted again, and a purge makes room.
fn outlast_fickle_consumers(run: &mut Scheduler) -> Result<(), Failure> {
    let mut quiet_rounds = 0;
    while quiet_rounds < 3 {
        quiet_rounds = if run.world.clear_letters()? {
            0
        } else {
            quiet_rounds + 1
        };
        beat(run)?;
        settle(run)?;
    }
    run.world.clear_letters().and_then(|_| settle(run))
}

pub(super) fn remedy(run: &mut Scheduler) -> Result<(), Failure> {
    let remedies = run.world.remedies();
    remedies.into_iter().try_for_each(|it| run.apply(it))
}

pub(super) fn beat(run: &mut Scheduler) -> Result<(), Failure> {
    (0..run.world.tree.len()).try_for_each(|at| run.apply(Action::Heartbeat(at)))
}

/// In tasks served; far above what any sound run has been seen to need.
fn deadline(world: &World) -> u64 {
    let (size, open) = (world.tree.len() as u64, world.ledger.open().count() as u64);
    40_000 + 400 * size * (4 * size + open)
}

fn livelock() -> Failure {
    Breach::Livelock.because("the faults have ended, and the rules do not come to rest")
}

pub(super) fn settle(run: &mut Scheduler) -> Result<(), Failure> {
    let mut heartbeats = 0..MOST_HEARTBEATS;
    for _ in 0..deadline(&run.world) {
        if !run.advance()? {
            match run.world.awaits_heartbeat() && heartbeats.next().is_some() {
                true => beat(run)?,
                false => return Ok(()),
            }
        }
    }
    Err(livelock())
}

/// Says how many rounds it took.
pub(crate) fn settle_in_lockstep(world: &mut World) -> Result<u64, Failure> {
    for round in 0..round_limit(world) {
        if !advance_in_lockstep(world)? {
            return Ok(round);
        }
    }
    Err(livelock())
}

/// A round, or heartbeats if only they can help. Says whether there was anything to do.
pub(crate) fn advance_in_lockstep(world: &mut World) -> Result<bool, Failure> {
    if world.round()? {
        return Ok(true);
    }
    let awaits = world.awaits_heartbeat();
    let mut nodes = (0..world.tree.len()).filter(|_| awaits);
    nodes.try_for_each(|at| world.apply(Action::Heartbeat(at)))?;
    Ok(awaits)
}

pub(crate) fn round_limit(world: &World) -> u64 {
    2_000 + 100 * (world.tree.len() + world.ledger.open().count()) as u64
}

pub(super) fn any_pair(run: &mut Scheduler) -> (usize, usize) {
    let size = run.world.tree.len();
    let from = run.rng.random_range(0..size);
    (from, (from + run.rng.random_range(1..size)) % size)
}

/// Keeps three flows' outboxes from ever running dry, until all other messages have arrived.
fn flood(run: &mut Scheduler) -> Result<(), Failure> {
    const AHEAD: usize = 4;
    let mut flows = [(); 3].map(|()| (any_pair(run), VecDeque::<MessageId>::new()));
    let mut awaited = 1;
    let mut last = run.world.ledger.issued();
    for tick in 0..4 * deadline(&run.world) {
        for ((from, to), sent) in &mut flows {
            sent.pop_front_if(|message| run.world.ledger.has_left(*message));
            if sent.len() < AHEAD {
                run.apply(Action::send(*from, *to))?;
                sent.push_back(run.world.ledger.issued());
            }
        }
        // Latecomers must get into a stream that is already running, one of them at its source.
        if tick == 100 {
            for (from, to) in [flows[0].0, any_pair(run)] {
                let manner = Manner::Stream { has_keys: false };
                let load = Load {
                    manner,
                    ..Load::ONE
                };
                run.apply(Action::Send { from, to, load })?;
            }
            last = run.world.ledger.issued();
        }
        let is_busy = run.advance()?;
        if (!is_busy || tick % 1000 == 999) && run.world.awaits_heartbeat() {
            beat(run)?;
        }
        while awaited <= last && !run.world.ledger.is_open(awaited) && tick > 100 {
            awaited += 1;
        }
        if (awaited > last && tick > 100) || !is_busy {
            return Ok(());
        }
    }
    // It may be lost rather than starved.
    run.world.judge_losses()?;
    Err(Breach::Starved.because(run.world.describe_stuck(awaited)))
}

/// Mail waits for a member that never comes. Once that is struck off, each accepted message must be
/// listed with that reason, and arrive once where an operator sends it instead.
fn remove_a_member(run: &mut Scheduler) -> Result<(), Failure> {
    let (size, (from, instead)) = (run.world.tree.len(), any_pair(run));
    let restart = |run: &mut Scheduler, has_absentee| {
        run.world.has_absentee = has_absentee;
        (0..size).try_for_each(|at| run.apply(Action::Crash(at, Crash::default())))?;
        settle(run)
    };
    restart(run, true)?;
    for _ in 0..4 {
        let manner = Manner::Stream { has_keys: false };
        let load = any_load(&mut run.rng);
        let load = Load { manner, ..load };
        run.apply(Action::Send {
            from,
            to: size,
            load,
        })?;
    }
    settle(run)?;
    restart(run, false)?;
    let world = &mut run.world;
    let records = QueueKind::ALL.map(|kind| world.queued(from, kind));
    let records = records.iter().flatten();
    let records = records.filter(|(listed, _)| listed.reason == Some(Reason::NotAMember));
    let listed = Vec::from_iter(records.flat_map(|(_, messages)| messages.clone()));
    let is_reported = !world.processes[from].core.problems().is_empty();
    if let Some(unlisted) = (world.ledger.open()).find(|it| !(listed.contains(it) && is_reported)) {
        return Err(Breach::WrongReason.because(world.describe_stuck(unlisted)));
    }
    (listed.iter()).for_each(|&message| world.ledger.redirect(message, instead));
    // Each call sends as much as the outbox has room for.
    for _ in &listed {
        run.world.resend(from, id(instead));
        settle(run)?;
    }
    run.world.judge_deliveries()
}
