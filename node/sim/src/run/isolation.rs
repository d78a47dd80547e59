//! Endings in which one part of the tree stays in trouble, and the rest must not notice.

use super::ending::{Tested, any_pair, remedy, settle};
use super::schedule::Scheduler;
use crate::world::{Action, Case, Crash, Load, Manner, Space};
use crate::{Breach, Failure};
use rand::Rng;

fn any_leaf(run: &mut Scheduler) -> usize {
    let tree = &run.world.tree;
    let leaves: Vec<usize> = (0..tree.len()).filter(|&at| tree.degree(at) == 1).collect();
    leaves[run.rng.random_range(0..leaves.len())]
}

/// Sends one more message, and fails with `circumstance` unless it arrives.
fn probe(run: &mut Scheduler, send: Action, circumstance: &str) -> Result<(), Failure> {
    run.apply(send)?;
    settle(run)?;
    let probe = run.world.ledger.issued();
    match run.world.ledger.is_open(probe) {
        true => Err(Breach::NotIsolated.because(format!(
            "{} while {circumstance}",
            run.world.describe_stuck(probe)
        ))),
        false => Ok(()),
    }
}

/// Ends every fault but for one leaf that is dead or has a full disk, and one stalled consumer.
/// It floods both, and then sends between the other nodes.
pub(super) fn isolate(run: &mut Scheduler, tested: &mut Tested) -> Result<(), Failure> {
    let tree = run.world.tree.clone();
    let dead = any_leaf(run);
    let stalled = run.rng.random_range(0..tree.len());
    let fills_disk = run.world.has_stores && run.rng.random();
    remedy(run)?;
    run.apply(Action::SetStalled(stalled, true))?;
    let death = run.rng.random_range(0..12);
    for index in 0..12 {
        if index == death && fills_disk {
            run.apply(Action::SetDisk(dead, Space::None, None))?;
        } else if index == death {
            run.apply(Action::SetCut((dead, 0), true))?;
            run.apply(Action::Crash(dead, Crash::default()))?;
        }
        let (from, to) = (any_pair(run).0, [dead, stalled][index % 2]);
        run.apply(Action::send(from, to))?;
        for _ in 0..2 * tree.len() {
            run.advance()?;
        }
    }
    settle(run)?;
    let first_probe = run.world.ledger.issued() + 1;
    for _ in 0..6 {
        let (from, to) = any_pair(run);
        if from != dead && to != dead && to != stalled {
            run.apply(Action::send(from, to))?;
        }
    }
    settle(run)?;
    run.world.judge_reasons()?;
    let mut probes = first_probe..=run.world.ledger.issued();
    tested.isolations += u64::from(!probes.is_empty());
    match probes.find(|&probe| run.world.ledger.is_open(probe)) {
        Some(_) if run.world.isolation_is_excused() => tested.isolations_excused += 1,
        Some(probe) => {
            let (dead, stalled) = (tree.name(dead), tree.name(stalled));
            let how = if fills_disk {
                "has a full disk"
            } else {
                "is dead"
            };
            let stuck = run.world.describe_stuck(probe);
            let detail = format!("{stuck} while {dead} {how} and {stalled} is stalled");
            return Err(Breach::NotIsolated.because(detail));
        }
        None => {}
    }
    Ok(())
}

/// Floods a channel that nobody reads, and then sends on the other, from the same nodes.
pub(super) fn neglect(run: &mut Scheduler) -> Result<(), Failure> {
    remedy(run)?;
    settle(run)?;
    let (size, (from, to)) = (run.world.tree.len(), any_pair(run));
    let senders = [from, run.rng.random_range(0..size)];
    run.apply(Action::SetNeglected(to, true))?;
    for from in senders.repeat(8) {
        let load = Load {
            count: 2,
            ..Load::ONE
        };
        run.apply(Action::Send { from, to, load })?;
        for _ in 0..4 * size {
            run.advance()?;
        }
    }
    settle(run)?;
    // An old link stops all channels or none.
    let is_promised = !run.world.wires.iter().any(|wire| wire.has_old_connection());
    let circumstance = format!("another channel of {} is not read", run.world.tree.name(to));
    for from in senders.repeat(2).into_iter().filter(|_| is_promised) {
        let manner = Manner::Stream { has_keys: false };
        let load = Load {
            manner,
            channel: 1,
            ..Load::ONE
        };
        probe(run, Action::Send { from, to, load }, &circumstance)?;
        run.world.meet(Case::ChannelPassed);
    }
    run.world.judge_reasons()
}

/// Floods a leaf whose link crawls, and then has the same senders reach other nodes.
pub(super) fn crawl(run: &mut Scheduler) -> Result<(), Failure> {
    remedy(run)?;
    settle(run)?;
    let (size, leaf) = (run.world.tree.len(), any_leaf(run));
    let other = |run: &mut Scheduler| (leaf + run.rng.random_range(1..size)) % size;
    let senders = [other(run), other(run)];
    run.apply(Action::SetCrawling((leaf, 0), true))?;
    for from in senders {
        let load = Load {
            count: 16,
            ..Load::ONE
        };
        run.apply(Action::Send {
            from,
            to: leaf,
            load,
        })?;
    }
    settle(run)?;
    let circumstance = format!("the link to {} crawls", run.world.tree.name(leaf));
    for from in senders.repeat(2) {
        let to = other(run);
        probe(run, Action::send(from, to), &circumstance)?;
        run.world.meet(Case::CrawlPassed);
    }
    run.world.judge_reasons()
}
