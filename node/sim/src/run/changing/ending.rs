//! The changes end. First whatever is still joined must work by itself, with the dead still dead
//! and the cut links cut. Then an operator tidies up, and every message must be accounted for.

use crate::run::ending::{beat, remedy, settle};
use crate::run::schedule::Scheduler;
use crate::run::storm::any_load;
use crate::world::{Action, Case, Change, Life, Load, World};
use crate::{Breach, Failure};
use rand::{Rng, seq::SliceRandom};
use snaptree_core::Departure;

/// An end that asks in vain may come to pause for 64.
const MOST_HEARTBEATS: usize = 100;

pub(crate) fn play(run: &mut Scheduler) -> Result<(), Failure> {
    for at in 0..run.world.tree.len() {
        run.apply(Change::Unpin.at(at))?;
    }
    run.apply(Action::Withhold(false))?;
    for port in run.world.tree.clone().ports() {
        if run.world.wires[run.world.tree.wire_of(port).0].is_crawling {
            run.apply(Action::SetCrawling(port, false))?;
        }
    }
    remedy(run)?;
    until(run, |run| Ok(run.world.judge_parts()))?;
    let stayers = tidy_up(run)?;
    until(run, |run| {
        keep_house(run, &stayers)?;
        Ok(judge_outcome(&run.world, &stayers))
    })?;
    for at in (0..run.world.tree.len()).filter(|it| !stayers.contains(it)) {
        if run.world.is_running(at) {
            run.world.meet(Case::Left);
            run.apply(Change::Die.at(at))?;
        }
    }
    send_in_order(run, &stayers)?;
    until(run, |run| {
        keep_house(run, &stayers)?;
        Ok(run.world.judge_parts().and(run.world.judge_emptiness()))
    })
}

/// Lets heartbeats pass until the verdict of `judge` is good. Its outer error ends the run at once.
fn until(
    run: &mut Scheduler,
    mut judge: impl FnMut(&mut Scheduler) -> Result<Result<(), Failure>, Failure>,
) -> Result<(), Failure> {
    for _ in 0..MOST_HEARTBEATS {
        settle(run)?;
        if judge(run)?.is_ok() {
            return Ok(());
        }
        beat(run)?;
    }
    settle(run)?;
    judge(run)?
}

/// Decides each site's fate, and gives those that stay parents that they can reach. Returns them.
fn tidy_up(run: &mut Scheduler) -> Result<Vec<usize>, Failure> {
    let tree = run.world.tree.clone();
    let mut order = Vec::from_iter(0..tree.len());
    order.shuffle(&mut run.rng);
    let is_in = |world: &World, at: usize| {
        world.is_at_hand(at) && world.processes[at].core.departure() == Departure::Staying
    };
    for &at in &order {
        let Some(site) = run.world.site(at).cloned() else {
            continue;
        };
        let operator = order.iter().copied().find(|&it| is_in(&run.world, it));
        if site.is_announced {
            run.apply(Change::Start((at + 1) % tree.len()).at(at))?;
        } else if site.life == Life::Dead && !site.is_forced {
            if let Some(operator) = operator.filter(|_| run.rng.random()) {
                run.apply(Change::Force(at).at(operator))?;
            }
            run.apply(Change::Revive.at(at))?;
        }
    }
    for &at in &order {
        if run.world.site(at).is_some_and(|it| it.is_forced) {
            run.apply(Change::Die.at(at))?;
            run.world.abandon_site(at);
        }
    }
    remedy(run)?;
    order.retain(|&at| run.world.is_running(at));
    if !order.iter().any(|&at| is_in(&run.world, at))
        && let Some(&last) = order.iter().find(|&&at| !run.world.members(at).is_out())
    {
        run.world.processes[last].core.set_leaving(false).ok();
    }
    let stays = |at: usize| run.world.processes[at].core.departure() == Departure::Staying;
    let (stayers, leavers): (Vec<_>, Vec<_>) = order.into_iter().partition(|&at| stays(at));
    for (index, &at) in stayers.iter().chain(&leavers).enumerate() {
        let above = &stayers[..index.min(stayers.len())];
        let is_whole =
            |&&it: &&usize| !run.world.wires[tree.wire_of(tree.port_to(at, it)).0].is_cut;
        let parent = above.iter().rev().find(is_whole).or(above.first()).copied();
        if let Some(parent) = parent.filter(|it| !is_whole(&it)) {
            run.apply(Action::SetCut(tree.port_to(at, parent), false))?;
        }
        run.apply(Change::Move(parent).at(at))?;
    }
    Ok(stayers)
}

/// Repeats what an operator's changes have lost with the nodes that they were made at, and sends
/// dead letters on.
fn keep_house(run: &mut Scheduler, stayers: &[usize]) -> Result<(), Failure> {
    let (Some(&first), size) = (stayers.first(), run.world.tree.len()) else {
        return Ok(());
    };
    for other in 0..size {
        let Some(site) = run.world.site(other).cloned() else {
            continue;
        };
        if site.life == Life::Running {
            // Its parent refuses it on its own word.
            let is_behind = |&at: &usize| {
                run.world
                    .standing_at(at, other)
                    .is_some_and(|it| it.counter < site.counter)
            };
            if let Some(parent) = site.parent.filter(is_behind) {
                run.apply(Change::Announce(other).at(parent))?;
            }
        } else if run
            .world
            .parts()
            .iter()
            .any(|part| stayers.iter().all(|it| part.contains(it)))
        {
            run.apply(Change::Force(other).at(first))?;
        }
    }
    loop {
        let resent = run.world.cases[Case::Resent as usize];
        for at in 0..size {
            if run.world.is_running(at) && run.world.audit_letters(at, first)? {
                run.apply(Change::Resend(first).at(at))?;
            }
        }
        settle(run)?;
        if run.world.cases[Case::Resent as usize] == resent {
            return Ok(());
        }
    }
}

fn judge_outcome(world: &World, stayers: &[usize]) -> Result<(), Failure> {
    let Some(&first) = stayers.first() else {
        return Ok(());
    };
    for at in 0..world.tree.len() {
        let (name, departure) = (world.tree.name(at), world.processes[at].core.departure());
        if let (true, Departure::Leaving(obstacles)) = (world.is_running(at), departure) {
            let detail = format!("{name} still waits for {}", obstacles.join(", and "));
            return Err(Breach::WrongRoster.because(detail));
        }
        if world
            .standing_at(first, at)
            .is_some_and(|it| it.is_member())
            != stayers.contains(&at)
        {
            let detail = format!("{} is wrong about {name}", world.tree.name(first));
            return Err(Breach::WrongRoster.because(detail));
        }
    }
    if !world
        .parts()
        .iter()
        .any(|part| stayers.iter().all(|it| part.contains(it)))
    {
        return Err(Breach::WrongRoutes.because("the members stay apart"));
    }
    world.judge_parts()?;
    let has_letters = |&at: &usize| world.processes[at].core.status().undeliverable > 0;
    if let Some(at) = stayers
        .iter()
        .copied()
        .filter(|&it| world.processes[it].core.has_dead_letters())
        .find(has_letters)
    {
        return Err(Breach::Deadlock.because(format!("{} cannot resend", world.tree.name(at))));
    }
    judge_arrivals(world)
}

fn judge_arrivals(world: &World) -> Result<(), Failure> {
    world.judge_losses()?;
    let stuck = world.ledger.open().next();
    stuck.map_or(Ok(()), |it| {
        Err(Breach::Deadlock.because(world.describe_stuck(it)))
    })
}

/// The tree is at rest, so order is owed again.
fn send_in_order(run: &mut Scheduler, stayers: &[usize]) -> Result<(), Failure> {
    let [from, .., to] = *stayers else {
        return Ok(());
    };
    run.world.ledger.note_table(true, false);
    for _ in 0..3 {
        let load = Load {
            manner: Load::ONE.manner,
            ..any_load(&mut run.rng)
        };
        run.apply(Action::Send { from, to, load })?;
    }
    settle(run)?;
    judge_arrivals(&run.world)
}
