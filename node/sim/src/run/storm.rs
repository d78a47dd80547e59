//! The first part of a run: traffic, and everything that the promise says it can bear.

use super::schedule::Scheduler;
use crate::Failure;
use crate::topology::Port;
use crate::world::Action;
use rand::{Rng, rngs::SmallRng};

/// Rates are per this many tasks served.
const PER: u32 = 1024;

/// How often each thing happens, in 1,024 tasks served.
#[derive(Clone, Debug)]
pub(crate) struct Weather {
    sends: u32,
    flaps: u32,
    drops: u32,
    pub crashes: u32,
    stalls: u32,
    heartbeats: u32,
    /// The slowest task is up to 2 to this power times slower than the fastest.
    spread: u32,
    /// If set, most messages belong to one of two flows, which puts their order to the test.
    favourites: Option<[u16; 4]>,
}

impl Weather {
    pub fn draw(rng: &mut SmallRng) -> Self {
        let mut one_of = |rates: &[u32]| rates[rng.random_range(0..rates.len())];
        Self {
            sends: one_of(&[20, 60, 120]),
            flaps: one_of(&[0, 0, 10, 60]),
            drops: one_of(&[0, 0, 4, 25]),
            crashes: one_of(&[0, 0, 0, 4, 20]),
            stalls: one_of(&[0, 0, 10]),
            heartbeats: one_of(&[0, 5, 30]),
            spread: one_of(&[0, 2, 4, 8]),
            favourites: rng.random::<bool>().then(|| rng.random()),
        }
    }
}

pub(crate) fn blow(run: &mut Scheduler, weather: &Weather, length: usize) -> Result<(), Failure> {
    let size = run.world.tree.len();
    if size == 1 {
        return Ok(());
    }
    let rates = [
        weather.sends,
        weather.flaps,
        weather.drops,
        weather.crashes,
        weather.stalls,
        weather.heartbeats,
    ];
    let total: u32 = rates.iter().sum();
    for tick in 0..length {
        if tick % (40 * size) == 0 {
            run.change_pace(weather.spread);
        }
        let is_busy = run.advance()?;
        let mut draw = run.rng.random_range(0..if is_busy { PER } else { total });
        let mut is_drawn = |rate: &u32| draw.checked_sub(*rate).map(|rest| draw = rest).is_none();
        if let Some(kind) = rates.iter().position(&mut is_drawn) {
            disturb(run, weather, kind)?;
        }
    }
    Ok(())
}

/// `kind` is a position in the list of rates.
fn disturb(run: &mut Scheduler, weather: &Weather, kind: usize) -> Result<(), Failure> {
    let (tree, rng) = (&run.world.tree, &mut run.rng);
    let size = tree.len();
    let at = rng.random_range(0..size);
    let to = (at + rng.random_range(1..size)) % size;
    let port: Port = (at, rng.random_range(0..tree.degree(at)));
    let action = match (kind, rng.random_range(0..4)) {
        (0, choice @ 1..) if let Some(favourites) = weather.favourites => {
            let [from, distance] = [0, 1].map(|it| usize::from(favourites[choice / 2 * 2 + it]));
            Action::Send {
                from: from % size,
                to: (from + 1 + distance % (size - 1)) % size,
            }
        }
        (0, _) => Action::Send { from: at, to },
        (1, 0) => Action::ReleaseTable(at),
        (1, _) => Action::Misroute {
            at,
            to,
            link: port.1,
        },
        (2, 0 | 1) => Action::HangUp(port),
        (2, choice) => Action::SetCut(port, choice == 2 && rng.random()),
        (3, choice) => return run.crash(at, choice == 0),
        (4, choice) => Action::SetStalled(at, choice < 2),
        _ => Action::Heartbeat(at),
    };
    run.apply(action)
}
