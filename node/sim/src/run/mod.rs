//! Seeded random runs. Each has a corrupted start, a storm of traffic and mishaps, and an ending
//! in which the tree must recover.

mod changing;
pub(crate) mod ending;
mod forge;
mod isolation;
mod junk;
pub(crate) mod plan;
mod schedule;
mod shrink;
pub(crate) mod start;
mod storm;
mod tally;

pub use schedule::CrashPoint;
pub use start::Start;
pub use tally::Tally;

use crate::world::{Demand, Steps};
use crate::{Failure, Topology};
use plan::Plan;
use rand::{SeedableRng, rngs::SmallRng};
use schedule::Scheduler;
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What is fixed. The seed chooses the rest.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Otherwise a tree of 2 to 12 nodes. See also [`Topology::changing`].
    pub tree: Option<Arc<Topology>>,
    pub start: Option<Start>,
    /// One more crash, at this place.
    pub crash_point: Option<CrashPoint>,
}

/// A failing run, cut down and put into words.
#[derive(Clone, Debug, Serialize)]
pub struct Counterexample {
    pub seed: u64,
    pub failure: Failure,
    pub setting: String,
    pub actions_before: usize,
    pub actions_after: usize,
    pub start: Vec<String>,
    pub steps: Vec<String>,
    pub end: Vec<String>,
}

struct Run {
    plan: Plan,
    scheduler: Scheduler,
    /// In actions.
    storm_length: usize,
}

impl Run {
    fn new(settings: &Settings, seed: u64) -> Result<Self, Failure> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut plan = Plan::draw(settings, &mut rng);
        // Half of the fixed trees have links without paths, as between nodes that know none.
        plan.setup.has_news = plan.ending == plan::Ending::Changes || seed.is_multiple_of(2);
        match seed % 16 {
            6 => plan.make_demands(Demand::Orderly),
            14 => plan.make_demands(Demand::Fickle),
            _ => {}
        }
        if settings.crash_point.is_some() {
            (plan.setup.has_stores, plan.setup.habits.auto_ack) = (true, false);
        }
        let mut scheduler =
            Scheduler::new(start::build(&plan, &mut rng)?, rng, plan.follows_agenda);
        scheduler.crash_point = settings.crash_point;
        Ok(Self {
            plan,
            scheduler,
            storm_length: 0,
        })
    }

    fn play(&mut self) -> Result<Tally, Failure> {
        let (plan, run) = (&self.plan, &mut self.scheduler);
        let stormed = storm::blow(run, &plan.weather, plan.storm_length);
        self.storm_length = run.actions as usize;
        // A crash would lose what is on a stream with `auto_ack`.
        let storm_commits = if plan.setup.habits.auto_ack {
            0
        } else {
            run.commits
        };
        run.crash_point = None;
        stormed?;
        let tested = ending::play(run, plan)?;
        Ok(Tally::of(run, storm_commits, tested))
    }
}

/// Plays the run of one seed.
pub fn run(settings: &Settings, seed: u64) -> Result<Tally, Failure> {
    Run::new(settings, seed)?.play()
}

/// Every line of the run of one seed, and how it ended.
pub fn trace(settings: &Settings, seed: u64) -> (Vec<String>, Result<(), Failure>) {
    let mut run = match Run::new(settings, seed) {
        Ok(run) => run,
        Err(failure) => return (Vec::new(), Err(failure)),
    };
    run.scheduler.world.trace = Some(run.scheduler.world.describe_state());
    let result = run.play().map(drop);
    (run.scheduler.world.trace.unwrap_or_default(), result)
}

/// The steps of one seed's run, as the proof's referee reads them, up to any failure.
#[doc(hidden)]
pub fn steps(settings: &Settings, seed: u64) -> Vec<String> {
    let Ok(mut run) = Run::new(settings, seed) else {
        return Vec::new();
    };
    let is_faultless = matches!(run.plan.start, Start::Clean | Start::Jam);
    run.scheduler.world.steps = Some(Steps::new(is_faultless));
    // The referee must find a flaw by itself.
    let _ = run.play();
    run.scheduler.world.steps.unwrap_or_default().lines
}

/// Shrinks the run of one seed. `None` if it passes.
pub fn explain(settings: &Settings, seed: u64) -> Option<Counterexample> {
    let mut run = Run::new(settings, seed).ok()?;
    let start = run.scheduler.world.clone();
    run.scheduler.history = Some(Vec::new());
    let failure = run.play().err()?;
    let history = run.scheduler.history.take().unwrap_or_default();
    let case = shrink::Case::new(&run.plan, start, history, run.storm_length, failure.breach);
    Some(case.shrunk(seed, failure))
}

/// Plays `runs` seeds from `first_seed` on, and gives their total, or the first seed that fails.
/// The result does not depend on `threads`. `on_run` is called after each.
pub fn run_many(
    settings: &Settings,
    first_seed: u64,
    runs: u64,
    threads: usize,
    on_run: impl Fn() + Sync,
) -> Result<Tally, u64> {
    let (next, limit) = (AtomicU64::new(0), AtomicU64::new(runs));
    let work = || {
        let mut total = Tally::default();
        loop {
            let index = next.fetch_add(1, Relaxed);
            if index >= limit.load(Relaxed) {
                return total;
            }
            match run(settings, first_seed.wrapping_add(index)) {
                Ok(tally) => total.add(&tally),
                Err(_) => drop(limit.fetch_min(index, Relaxed)),
            }
            on_run();
        }
    };
    let total = std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(work)).collect();
        let mut total = work();
        for other in others {
            total.add(
                &other
                    .join()
                    .unwrap_or_else(|it| std::panic::resume_unwind(it)),
            );
        }
        total
    });
    match limit.into_inner() {
        index if index < runs => Err(first_seed.wrapping_add(index)),
        _ => Ok(total),
    }
}
