//! What happens to the sites during a storm.

use super::has_spares;
use crate::Failure;
use crate::run::schedule::Scheduler;
use crate::run::storm::any_load;
use crate::topology::Topology;
use crate::world::{Action, Change};
use rand::{Rng, rngs::SmallRng};

/// The rate is per this many tasks served.
const PER: u32 = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Upset {
    Move,
    Spare,
    /// For good, unless it happens to be healed.
    Cut,
    /// The same link goes and comes again and again.
    Flap,
    /// Answers come late, or again.
    Echo,
    Join,
    Die,
    Force,
    Leave,
    Jam,
    Fault,
}

/// Each run has only some kinds, as in any storm.
#[derive(Clone, Debug)]
pub(crate) struct Upsets {
    rate: u32,
    kinds: Vec<Upset>,
    flapping: [u16; 2],
}

impl Upsets {
    pub fn draw(tree: &Topology, rng: &mut SmallRng) -> Self {
        use Upset::*;
        let mut kinds = vec![Move];
        for kind in [
            Move, Spare, Cut, Cut, Flap, Flap, Flap, Echo, Echo, Join, Join, Die, Force, Leave,
            Jam, Fault,
        ] {
            let is_possible = kind != Spare || has_spares(tree);
            kinds.extend(
                (is_possible && rng.random_ratio(if kind == Fault { 1 } else { 2 }, 4))
                    .then_some(kind),
            );
        }
        Self {
            rate: [10, 25, 60][rng.random_range(0..3)],
            kinds,
            flapping: rng.random(),
        }
    }

    pub fn strike(&self, run: &mut Scheduler, is_busy: bool) -> Result<(), Failure> {
        if let Some(at) = run.world.last_break.take().filter(|_| run.rng.random()) {
            return self.break_escort(run, at);
        }
        if !run
            .rng
            .random_ratio(self.rate, if is_busy { PER } else { 4 * self.rate })
        {
            return Ok(());
        }
        let (tree, rng) = (run.world.tree.clone(), &mut run.rng);
        let size = tree.len();
        let at = rng.random_range(0..size);
        let other = (at + rng.random_range(1..size)) % size;
        let action = match (
            self.kinds[rng.random_range(0..self.kinds.len())],
            rng.random_range(0..4),
        ) {
            (Upset::Move, 0) if rng.random_ratio(1, 4) => Change::Move(None).at(at),
            (Upset::Move, _) => Change::Move(Some(other)).at(at),
            (Upset::Spare, choice) => Change::SetPeer(other, choice > 0).at(at),
            (Upset::Cut, choice) => Action::SetCut(tree.port_to(at, other), choice > 0),
            (Upset::Flap, choice) => return self.flap(run, choice),
            (Upset::Echo, 0) => Action::Withhold(rng.random()),
            (Upset::Echo, _) => Action::Echo,
            (Upset::Join, 1) if let Some(parent) = run.world.site(at).and_then(|it| it.parent) => {
                let (link, load) = (rng.random_range(0..size - 1), any_load(rng));
                run.apply(Action::Misroute {
                    at: parent,
                    to: at,
                    link,
                })?;
                Action::Send {
                    from: parent,
                    to: at,
                    load,
                }
            }
            (Upset::Join, 0) => Change::Start(other).at(at),
            (Upset::Join, _) => return announce(run, at, other),
            (Upset::Die, 0 | 1) => Change::Die.at(at),
            (Upset::Die, 2) => Change::Unpin.at(at),
            (Upset::Die, _) => Change::Revive.at(at),
            (Upset::Force, 0 | 1) => Change::Force(other).at(at),
            (Upset::Leave, 0) => Change::SetLeaving(false).at(at),
            (Upset::Leave, 1 | 2) => {
                let load = any_load(rng);
                run.apply(Action::Send {
                    from: other,
                    to: at,
                    load,
                })?;
                Change::SetLeaving(true).at(at)
            }
            (Upset::Force | Upset::Leave, _) => return announce(run, at, other),
            (Upset::Jam, _) => Action::Jam(rng.random()),
            (Upset::Fault, _) => Action::Strike(rng.random()),
        };
        run.apply(action)
    }

    fn flap(&self, run: &mut Scheduler, choice: u32) -> Result<(), Failure> {
        let (tree, [from, distance]) = (run.world.tree.clone(), self.flapping.map(usize::from));
        let (size, load) = (tree.len(), any_load(&mut run.rng));
        let (from, to) = (from % size, (from + 1 + distance % (size - 1)) % size);
        let (near, far) = (tree.port_to(from, to), tree.port_to(to, from));
        run.apply(Action::Send {
            from: to,
            to: from,
            load,
        })?;
        let actions = match choice {
            0 => vec![Action::HangUp(near), Action::HangUp(far), Action::Echo],
            1 => return hold_up_reply(run, from),
            _ => {
                vec![Change::SetPeer(to, has_spares(&tree) && run.rng.random_ratio(3, 4)).at(from)]
            }
        };
        actions.into_iter().try_for_each(|it| run.apply(it))
    }

    /// A confirmed escort is short-lived, so it is singled out.
    fn break_escort(&self, run: &mut Scheduler, at: usize) -> Result<(), Failure> {
        let (tree, members) = (run.world.tree.clone(), run.world.members(at));
        let link = run.rng.random_range(0..run.world.node(at).degree().max(1));
        let Some(other) = tree.member_index(members.neighbour(link)) else {
            return Ok(());
        };
        let dies = run.rng.random() && self.kinds.contains(&Upset::Die);
        run.apply(match dies {
            true => Change::Die.at(other),
            false => Action::SetCut(tree.port_to(at, other), true),
        })
    }
}

/// Announces a site wherever that makes sense, and has mail sent to it while that is news.
fn announce(run: &mut Scheduler, at: usize, first: usize) -> Result<(), Failure> {
    let size = run.world.tree.len();
    let is_missing = |&it: &usize| {
        !run.world
            .standing_at(at, it)
            .is_some_and(|it| it.is_member())
    };
    let Some(to) = (first..size).chain(0..first).find(is_missing) else {
        return Ok(());
    };
    run.apply(Change::Announce(to).at(at))?;
    if run.rng.random_ratio(1, 4) {
        run.apply(Change::Mislay(to).at(at))?;
    }
    let (parent, load) = (run.rng.random_range(0..size), any_load(&mut run.rng));
    if run.rng.random() {
        run.apply(Change::Start(parent).at(to))?;
    }
    run.apply(Action::Send { from: at, to, load })
}

/// The reply to a dial is held up, with a frame. The end that sent it gives up, and the two may
/// settle by reads before it comes.
fn hold_up_reply(run: &mut Scheduler, from: usize) -> Result<(), Failure> {
    let Some(to) = run.world.site(from).and_then(|site| site.parent) else {
        return Ok(());
    };
    let (near, far) = (
        run.world.tree.port_to(from, to),
        run.world.tree.port_to(to, from),
    );
    let send = Action::Send {
        from: to,
        to: from,
        load: any_load(&mut run.rng),
    };
    let (crawl, hurry) = (
        Action::SetCrawling(near, true),
        Action::SetCrawling(near, false),
    );
    let redial = [
        Action::HangUp(near),
        Action::HangUp(far),
        hurry,
        Action::Mend(near),
    ];
    let reply = [
        Action::Receive(far, u8::MAX),
        Action::EndTurn(to),
        Action::Transmit(far),
    ];
    let stages: [(&[Action], usize); 5] = [
        (&[crawl, send], 40),
        (&redial, 0),
        (&reply, 0),
        (&[crawl, Action::HangUp(far)], run.rng.random_range(0..300)),
        (
            &[hurry, Action::Receive(near, 0), Action::Receive(near, 0)],
            0,
        ),
    ];
    for (actions, tasks) in stages {
        actions.iter().try_for_each(|&action| run.apply(action))?;
        (0..tasks).try_for_each(|_| run.advance().map(drop))?;
    }
    Ok(())
}
