//! Everything that a seed decides before a run begins. Each run has only some kinds of trouble, as
//! one kind tends to hide another: a link that keeps dropping dissolves every token.

use super::{Settings, Start, changing, storm::Weather};
use crate::topology::Topology;
use crate::world::limits::{self, AMPLE_BYTES};
use crate::world::{Demand, Habits, Setup};
use rand::{Rng, rngs::SmallRng};
use std::sync::Arc;

/// Above this many nodes a run ends in lockstep, and no inbox fills, which spares it most of
/// the adverts.
const MOST_NODES_AT_RANDOM: usize = 128;

/// Twenty small frames.
const CRAWL_PARKING_BYTES: usize = 4000;

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub tree: Arc<Topology>,
    pub start: Start,
    pub setup: Setup,
    pub follows_agenda: bool,
    pub weather: Weather,
    /// In tasks served.
    pub storm_length: usize,
    pub ending: Ending,
    pub ending_seed: u64,
}

/// What goes on while the tree recovers from the storm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Quiet,
    /// A few sources send for as long as any earlier message is undelivered.
    Flood,
    /// A leaf is dead or its disk full, and a consumer stalled, and the others' traffic must flow.
    Isolation,
    /// A channel that nobody reads is flooded, and its node's other channel must go on.
    Neglect,
    /// A leaf behind a crawling link is flooded with more than parking holds, and others must pass.
    Crawl,
    /// Afterwards a member is struck off while mail waits for it, and the mail is sent elsewhere.
    Removal,
    Lockstep,
    /// Of a run whose tree changes.
    Changes,
}

impl Plan {
    /// Has the applications ask for more, where the ending leaves room for that.
    pub fn make_demands(&mut self, demand: Demand) {
        if matches!(self.ending, Ending::Changes | Ending::Lockstep) {
            return;
        }
        let Setup { limits, habits, .. } = &mut self.setup;
        (habits.demand, self.ending) = (demand, Ending::Quiet);
        habits.auto_ack &= demand == Demand::Orderly;
        // Room for headers, and for the largest message as a dead letter.
        limits.max_payload = limits.max_payload.max(100);
        limits.dead_letter_bytes = limits.dead_letter_bytes.max(1300);
        self.weather.changes_limits = false;
    }

    pub fn draw(settings: &Settings, rng: &mut SmallRng) -> Self {
        // The rare failures need few nodes, and small trees cost less.
        let largest = [3, 4, 6, 12][rng.random_range(0..4)];
        let tree = Arc::new(Topology::random(rng.random_range(2..=largest), rng));
        let tree = (settings.tree.as_ref()).map_or(tree, |it| changing::draw_network(it, rng));
        let is_changing = tree.changes.is_some();
        let start = match rng.random_range(0..10) {
            draw if is_changing => {
                [Start::Clean, Start::Clean, Start::Jam, Start::Injected][draw as usize % 4]
            }
            0 => Start::Clean,
            1 => Start::Jam,
            2 => Start::Random,
            3 => Start::Injected,
            4..7 => Start::NearLegal,
            _ => Start::Forged,
        };
        let mut weather = Weather::draw(rng);
        weather.upsets = is_changing.then(|| changing::Upsets::draw(&tree, rng));
        let has_stores = rng.random_ratio(1, 4) || weather.needs_stores();
        let ending = match rng.random_range(0..20) {
            _ if is_changing => Ending::Changes,
            _ if tree.len() > MOST_NODES_AT_RANDOM => Ending::Lockstep,
            _ if tree.len() == 1 => Ending::Quiet,
            0..4 => Ending::Flood,
            4..8 => Ending::Isolation,
            8 if has_stores => Ending::Removal,
            9 => Ending::Neglect,
            10 if tree.len() <= 12 => Ending::Crawl,
            _ => Ending::Quiet,
        };
        let mut limits = limits::draw(rng);
        if ending == Ending::Isolation {
            limits.inbox_bytes = limits.inbox_bytes.min(600);
            limits.parking_bytes =
                [limits.parking_bytes, 4000, AMPLE_BYTES][rng.random_range(0..3)];
        }
        if ending == Ending::Neglect {
            (limits.inbox_bytes, limits.parking_bytes) = (limits.inbox_bytes.min(600), AMPLE_BYTES);
            limits.outbox_bytes = limits.outbox_bytes.max(3000);
            weather.changes_limits = false;
        }
        if ending == Ending::Crawl {
            (limits.max_frame_bytes, limits.parking_bytes) = (1, CRAWL_PARKING_BYTES);
            weather.changes_limits = false;
        }
        if ending == Ending::Lockstep {
            limits.inbox_bytes = AMPLE_BYTES;
            weather.changes_limits = false;
        }
        let habits = Habits {
            per_channel: [1, 1, 1, 2][rng.random_range(0..4)],
            auto_ack: rng.random()
                && !weather.breaks_streams()
                && !matches!(ending, Ending::Isolation | Ending::Changes),
            max_unacked: [0, 0, 1, 3][rng.random_range(0..4)],
            demand: Demand::Plain,
        };
        let length_per_node = [10, 40, 100, 240][rng.random_range(0..4)];
        Self {
            start: settings.start.unwrap_or(start),
            setup: Setup {
                limits,
                has_stores,
                habits,
                has_news: true,
            },
            follows_agenda: rng.random(),
            weather,
            storm_length: (length_per_node * tree.len()).min(40_000),
            ending,
            ending_seed: rng.random(),
            tree,
        }
    }
}
