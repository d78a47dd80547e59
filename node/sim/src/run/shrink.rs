//! Cuts a failing run down to what it needs in order to fail.

use super::plan::{Ending, Plan};
use super::{Counterexample, ending, schedule::Scheduler};
use crate::world::{Action, World, limits::AMPLE_BYTES};
use crate::{Breach, Failure};
use rand::{SeedableRng, rngs::SmallRng};
use snaptree_protocol::Input;

/// Shrinking stops after this many actions have been replayed in all.
const EFFORT: u64 = 20_000_000;
/// A livelock has no last step, so only the beginning of an ending is shown.
const MOST_ENDING_LINES: usize = 120;

pub(super) struct Case<'a> {
    plan: &'a Plan,
    start: World,
    actions: Vec<Action>,
    /// Whether the failure shows only in the ending that follows the actions.
    needs_ending: bool,
    breach: Breach,
    effort: u64,
}

impl<'a> Case<'a> {
    /// `history` is the whole run, and its first `storm_length` actions are the storm.
    pub fn new(
        plan: &'a Plan,
        start: World,
        history: Vec<Action>,
        storm_length: usize,
        breach: Breach,
    ) -> Self {
        let mut case = Self {
            plan,
            start,
            actions: history,
            needs_ending: false,
            breach,
            effort: 0,
        };
        // What an operator does in these is not all actions, so only the ending itself can replay it.
        let has_operator = matches!(plan.ending, Ending::Removal | Ending::Changes);
        if has_operator && case.actions.len() > storm_length || !case.fails() {
            case.actions.truncate(storm_length);
            case.needs_ending = true;
        }
        case
    }

    fn replay(&self, world: World) -> (Scheduler, Result<(), Failure>) {
        let mut run = Scheduler::new(world, SmallRng::seed_from_u64(0), self.plan.follows_agenda);
        let mut result = self.actions.iter().try_for_each(|&it| run.apply(it));
        if self.needs_ending && result.is_ok() {
            run.world.note(|_| ENDING.to_owned());
            result = ending::play(&mut run, self.plan).map(drop);
        }
        (run, result)
    }

    fn fails(&mut self) -> bool {
        let (run, result) = self.replay(self.start.clone());
        // Copying the start costs about as much as this many actions.
        self.effort += run.actions + 6 * (self.plan.tree.len() as u64).pow(2);
        result.is_err_and(|failure| failure.breach == self.breach)
    }

    fn shrink_actions(&mut self) {
        let mut chunk = self.actions.len();
        while chunk > 0 {
            let mut end = self.actions.len();
            while end > 0 && self.effort < EFFORT {
                let start = end.saturating_sub(chunk);
                let removed: Vec<Action> = self.actions.drain(start..end).collect();
                if !self.fails() {
                    self.actions.splice(start..start, removed);
                }
                end = start;
            }
            chunk /= 2;
        }
    }

    /// Tries the start without each ghost, mark and false view. Valid frames must stay, since the
    /// ledger expects them.
    fn shrink_start(&mut self) {
        let has_ghosts = self.start.ledger.issued() == 0 && self.start.sites.is_none();
        for port in self.plan.tree.ports().filter(|_| has_ghosts) {
            for part in 0..6 {
                if self.effort >= EFFORT {
                    return;
                }
                let before = self.start.clone();
                let world = &mut self.start;
                match part {
                    0 => world.link_mut(port).in_mark = None,
                    1 => world.link_mut(port).out_mark = None,
                    2 => world.link_mut(port).input = Input::Empty,
                    3 => world.link_mut(port).output = None,
                    4 => world.node_mut(port.0).state.ext = None,
                    _ => world.show(port),
                }
                if world.planted().is_err() || !self.fails() {
                    self.start = before;
                }
            }
        }
    }

    pub fn shrunk(mut self, seed: u64, original: Failure) -> Counterexample {
        let actions_before = self.actions.len();
        for _ in 0..2 {
            self.shrink_actions();
            self.shrink_start();
        }
        self.shrink_actions();
        let mut world = self.start.clone();
        world.trace = Some(Vec::new());
        let (mut run, result) = self.replay(world);
        let mut steps = run.world.trace.take().unwrap_or_default();
        let ending = steps.iter().position(|line| line == ENDING);
        let shown = ending.map_or(usize::MAX, |line| line + MOST_ENDING_LINES);
        if steps.len() > shown {
            let more = steps.len() - shown;
            steps.truncate(shown);
            steps.push(format!("... and {more} more"));
        }
        Counterexample {
            seed,
            failure: result.err().unwrap_or(original),
            setting: self.setting(),
            actions_before,
            actions_after: self.actions.len(),
            start: self.start.describe_state(),
            steps,
            end: run.world.describe_state(),
        }
    }

    fn setting(&self) -> String {
        let (plan, tree) = (self.plan, &self.plan.tree);
        let uplink = |child| Some((child, tree.across((child, tree.uplink(child)?)).0));
        let links = (0..tree.len()).filter_map(uplink).take(32);
        let links =
            links.map(|(child, parent)| format!("{}-{}", tree.name(parent), tree.name(child)));
        let (limits, storage) = (plan.setup.limits, ["no store", "stores"]);
        let bound = |bytes: usize| match bytes {
            AMPLE_BYTES => "any".to_owned(),
            _ => bytes.to_string(),
        };
        format!(
            "{} nodes ({}), {} start, {}; bytes in a frame: {}, an outbox: {}, an inbox: {}, \
             parking: {}, the cache: {}",
            tree.len(),
            links.collect::<Vec<_>>().join(" "),
            plan.start.name(),
            storage[usize::from(plan.setup.has_stores)],
            limits.max_frame_bytes,
            bound(limits.outbox_bytes),
            bound(limits.inbox_bytes),
            bound(limits.parking_bytes),
            bound(limits.cache_bytes),
        )
    }
}

const ENDING: &str = "(the faults end)";
