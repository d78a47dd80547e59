//! Runs in which sites join, move, die and leave, and links are cut for good.

mod ending;
mod upsets;

pub(super) use ending::play as play_ending;
pub(super) use upsets::Upsets;

use super::plan::Plan;
use super::schedule::Scheduler;
use super::{Start, ending::settle};
use crate::Failure;
use crate::topology::{Changes, Topology};
use crate::world::{Action, Life, Site, Sites, World};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use std::sync::Arc;

/// The network of one run.
pub(super) fn draw_network(given: &Arc<Topology>, rng: &mut SmallRng) -> Arc<Topology> {
    let Some(changes @ Changes::Drawn { .. }) = given.changes.clone() else {
        return given.clone();
    };
    let size = [3, 3, 4, 4, 4, 5, 5, 6, 7][rng.random_range(0..9)];
    let names = (0..size).map(|node| format!("n{node}")).collect();
    Arc::new(Topology::complete(names, changes))
}

fn has_spares(tree: &Topology) -> bool {
    match &tree.changes {
        Some(Changes::Given(_, spares)) => !spares.is_empty(),
        Some(Changes::Drawn { has_spares }) => *has_spares,
        None => false,
    }
}

fn draw_sites(plan: &Plan, rng: &mut SmallRng) -> Vec<Site> {
    let size = plan.tree.len();
    let mut sites = vec![Site::default(); size];
    let mut order = Vec::from_iter(0..size);
    if let Some(Changes::Given(parents, spares)) = &plan.tree.changes {
        (sites.iter_mut().zip(parents)).for_each(|(site, &parent)| site.parent = parent);
        spares.iter().for_each(|&(a, b)| sites[a].peers |= 1 << b);
    } else {
        order.shuffle(rng);
        let spares = if has_spares(&plan.tree) {
            rng.random_range(1..=size)
        } else {
            0
        };
        order.truncate((size - rng.random_range(0..2)).max(2 + usize::from(spares > 0)));
        for index in 1..order.len() {
            sites[order[index]].parent = Some(order[rng.random_range(0..index)]);
        }
        let mut pairs = Vec::from_iter(
            order
                .iter()
                .flat_map(|&a| order.iter().map(move |&b| (a, b))),
        );
        pairs.shuffle(rng);
        pairs.retain(|&(a, b)| a != b && sites[a].parent != Some(b));
        // The first closes a cycle. A later one may only have both ends dial.
        pairs.sort_by_key(|&(a, b)| sites[b].parent == Some(a));
        (pairs.iter().take(spares)).for_each(|&(a, b)| sites[a].peers |= 1 << b);
    }
    let knows_founders = rng.random_ratio(7, 8);
    let may_pin = knows_founders && plan.setup.has_stores && rng.random_ratio(1, 6);
    for &founder in &order {
        let site = &mut sites[founder];
        (site.life, site.knows_founders) = (Life::Running, knows_founders);
        site.is_pinned = may_pin && rng.random();
    }
    sites
}

pub(super) fn build(plan: &Plan, rng: &mut SmallRng) -> Result<World, Failure> {
    let (tree, all) = (&plan.tree, draw_sites(plan, rng));
    let founders = (0..tree.len()).filter(|&at| all[at].life == Life::Running);
    let mut world = World::with_members(tree.clone(), plan.setup, |at| {
        snaptree_core::Members::of(tree.member_name(at), &[], 0)
    });
    world.sites = Some(Sites {
        founders: founders.map(|at| tree.member_name(at).to_owned()).collect(),
        all,
        ..Sites::default()
    });
    (0..tree.len()).for_each(|at| world.install(at));
    // Order is owed only once the tree has come to rest.
    world.ledger.note_table(false, true);
    world.ledger.ignores_urgency = true;
    if plan.start == Start::Clean && rng.random_ratio(1, 4) {
        return Ok(world);
    }
    let mut run = Scheduler::new(world, SmallRng::from_rng(rng), true);
    run.change_pace(0);
    settle(&mut run)?;
    match plan.start {
        Start::Clean => {}
        Start::Jam => run.apply(Action::Jam(rng.random()))?,
        _ => run.apply(Action::Strike(rng.random()))?,
    }
    Ok(run.world)
}
