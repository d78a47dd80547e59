//! The first part of a run: traffic, and everything that the promise says it can bear.

use super::changing::Upsets;
use super::schedule::Scheduler;
use crate::Failure;
use crate::topology::Port;
use crate::world::{Action, Crash, Load, Manner, Mishap, Space};
use rand::{Rng, rngs::SmallRng};

/// Rates are per this many tasks served.
const PER: u32 = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Gust {
    Send,
    Flap,
    Drop,
    Crash,
    Stall,
    Heartbeat,
    Disk,
    Client,
}

#[derive(Clone, Debug)]
pub(crate) struct Weather {
    rates: [(Gust, u32); 8],
    pub changes_limits: bool,
    pub upsets: Option<Upsets>,
    /// The slowest task is up to 2 to this power times slower than the fastest.
    spread: u32,
    /// If set, most messages belong to one of two flows, which puts their order to the test.
    favourites: Option<[u16; 4]>,
}

impl Weather {
    pub fn draw(rng: &mut SmallRng) -> Self {
        let mut one_of = |rates: &[u32]| rates[rng.random_range(0..rates.len())];
        Self {
            rates: [
                (Gust::Send, one_of(&[20, 60, 120])),
                (Gust::Flap, one_of(&[0, 0, 10, 60])),
                (Gust::Drop, one_of(&[0, 0, 4, 25])),
                (Gust::Crash, one_of(&[0, 0, 0, 4, 20])),
                (Gust::Stall, one_of(&[0, 0, 10])),
                (Gust::Heartbeat, one_of(&[0, 5, 30])),
                (Gust::Disk, one_of(&[0, 0, 0, 0, 30, 100])),
                (Gust::Client, one_of(&[0, 0, 15])),
            ],
            spread: one_of(&[0, 2, 4, 8]),
            changes_limits: rng.random(),
            upsets: None,
            favourites: rng.random::<bool>().then(|| rng.random()),
        }
    }

    fn has(&self, gust: Gust) -> bool {
        self.rates.iter().any(|&it| it.0 == gust && it.1 > 0)
    }

    pub fn needs_stores(&self) -> bool {
        self.has(Gust::Crash) || self.has(Gust::Disk)
    }

    pub fn breaks_streams(&self) -> bool {
        self.has(Gust::Crash) || self.has(Gust::Client)
    }

    fn crash(&self, rng: &mut SmallRng) -> Crash {
        Crash {
            lands: rng.random(),
            is_power_cut: rng.random(),
            limits_seed: (self.changes_limits && rng.random()).then(|| rng.random()),
        }
    }
}

pub(crate) fn blow(run: &mut Scheduler, weather: &Weather, length: usize) -> Result<(), Failure> {
    let size = run.world.tree.len();
    if size == 1 {
        return Ok(());
    }
    let total: u32 = weather.rates.iter().map(|it| it.1).sum();
    let mut aftershocks = Aftershocks::default();
    for tick in 0..length {
        if tick % (80 * size) == 0 {
            run.change_pace(weather.spread);
        }
        let is_busy = run.advance()?;
        aftershocks.strike(run, weather, tick)?;
        (weather.upsets.iter()).try_for_each(|it| it.strike(run, is_busy))?;
        let mut draw = run.rng.random_range(0..if is_busy { PER } else { total });
        let is_drawn = |it: &&(Gust, u32)| draw.checked_sub(it.1).map(|rest| draw = rest).is_none();
        if let Some(&(gust, _)) = weather.rates.iter().find(is_drawn) {
            let action = choose(run, weather, gust);
            run.apply(action)?;
        }
    }
    Ok(())
}

/// Crashes at the few moments when they tell most: after a commit in doubt, and again before the
/// node that has found that commit on its disk has synced it.
#[derive(Default)]
struct Aftershocks {
    /// Where the power will fail, and at which tick.
    power_cut: Option<(usize, usize)>,
}

impl Aftershocks {
    fn strike(
        &mut self,
        run: &mut Scheduler,
        weather: &Weather,
        tick: usize,
    ) -> Result<(), Failure> {
        if let Some((at, _)) = self.power_cut.take_if(|it| it.1 == tick) {
            let crash = Crash {
                is_power_cut: true,
                ..Crash::default()
            };
            run.apply(Action::Crash(at, crash))?;
            run.apply(Action::SetDisk(at, Space::Plenty, None))?;
        }
        let doubted = run.doubted.take().filter(|_| weather.has(Gust::Crash));
        let Some(at) = doubted.filter(|_| run.rng.random_ratio(3, 4)) else {
            return Ok(());
        };
        run.apply(Action::Crash(at, Crash::default()))?;
        if self.power_cut.is_none() && run.rng.random() {
            self.power_cut = Some((at, tick + 20 * run.world.tree.len()));
            run.apply(Action::SetDisk(at, Space::Hung, None))?;
        }
        Ok(())
    }
}

fn choose(run: &mut Scheduler, weather: &Weather, gust: Gust) -> Action {
    let (tree, rng) = (&run.world.tree, &mut run.rng);
    let size = tree.len();
    let at = rng.random_range(0..size);
    let to = (at + rng.random_range(1..size)) % size;
    let port: Port = (at, rng.random_range(0..tree.degree(at)));
    match (gust, rng.random_range(0..4)) {
        (Gust::Send, choice @ 1..) if let Some(favourites) = weather.favourites => {
            let [from, distance] = [0, 1].map(|it| usize::from(favourites[choice / 2 * 2 + it]));
            Action::Send {
                from: from % size,
                to: (from + 1 + distance % (size - 1)) % size,
                load: Load {
                    manner: Load::ONE.manner,
                    channel: 0,
                    ..any_load(rng)
                },
            }
        }
        (Gust::Send, _) => Action::Send {
            from: at,
            to: if rng.random_ratio(1, 6) { at } else { to },
            load: any_load(rng),
        },
        (Gust::Flap, 0) => Action::ReleaseTable(at),
        (Gust::Flap, _) => Action::Misroute {
            at,
            to,
            link: port.1,
        },
        (Gust::Drop, _) if weather.upsets.is_some() => Action::HangUp(port),
        (Gust::Drop, 0) if rng.random_ratio(1, 2) => Action::SetOld(port, rng.random()),
        (Gust::Drop, 0 | 1) => Action::HangUp(port),
        (Gust::Drop, choice) => Action::SetCut(port, choice == 2 && rng.random()),
        (Gust::Crash, _) => Action::Crash(at, weather.crash(rng)),
        (Gust::Stall, choice) if rng.random() => Action::SetNeglected(at, choice < 2),
        (Gust::Stall, choice) => Action::SetStalled(at, choice < 2),
        (Gust::Heartbeat, _) => Action::Heartbeat(at),
        (Gust::Disk, 0) => {
            let spaces = [Space::Little, Space::None, Space::Hung];
            Action::SetDisk(at, spaces[rng.random_range(0..spaces.len())], None)
        }
        (Gust::Disk, 1) => Action::Timer(at),
        (Gust::Disk, _) => {
            use Mishap::{DoubtsAndLands, DoubtsAndLoses, Refuses};
            let mishaps = [Refuses, DoubtsAndLoses, DoubtsAndLands, DoubtsAndLands];
            let mishap = mishaps.get(rng.random_range(0..6)).copied();
            Action::SetDisk(at, Space::Plenty, mishap)
        }
        (Gust::Client, 0 | 1) => Action::DropProducers(at),
        (Gust::Client, _) => Action::DropConsumers(at),
    }
}

pub(super) fn any_load(rng: &mut SmallRng) -> Load {
    Load {
        manner: match rng.random_range(0..6) {
            0 => Manner::Mixed,
            1 => Manner::Single,
            choice => Manner::Stream {
                has_keys: choice % 2 == 0,
            },
        },
        count: [1, 1, 1, 2, 4][rng.random_range(0..5)],
        size: [0, 0, 255, rng.random()][rng.random_range(0..4)],
        channel: rng.random_ratio(1, 4).into(),
        is_urgent: rng.random_ratio(1, 6),
    }
}
