//! Everything that a seed decides before a run begins. Each run has only some kinds of trouble, as
//! one kind tends to hide another: a link that keeps dropping dissolves every token.

use super::{Settings, Start, storm::Weather};
use crate::topology::Topology;
use crate::world::Capacity;
use rand::{Rng, rngs::SmallRng};
use std::sync::Arc;

/// Above this many nodes a run ends in lockstep, and no inbox fills, which spares it most of
/// the adverts.
const MOST_NODES_AT_RANDOM: usize = 128;

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub tree: Arc<Topology>,
    pub start: Start,
    pub capacity: Capacity,
    pub follows_agenda: bool,
    pub has_store: bool,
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
    /// A leaf is dead and a consumer stalled, and the others' traffic must flow.
    Isolation,
    Lockstep,
}

impl Plan {
    pub fn draw(settings: &Settings, rng: &mut SmallRng) -> Self {
        // The rare failures need few nodes, and small trees cost less.
        let largest = [3, 4, 6, 12][rng.random_range(0..4)];
        let tree = Arc::new(Topology::random(rng.random_range(2..=largest), rng));
        let tree = settings.tree.clone().unwrap_or(tree);
        let start = match rng.random_range(0..10) {
            0 => Start::Clean,
            1 => Start::Jam,
            2 => Start::Random,
            3 => Start::Injected,
            4..7 => Start::NearLegal,
            _ => Start::Forged,
        };
        let ending = match rng.random_range(0..5) {
            _ if tree.len() > MOST_NODES_AT_RANDOM => Ending::Lockstep,
            _ if tree.len() == 1 => Ending::Quiet,
            0 => Ending::Flood,
            1 => Ending::Isolation,
            _ => Ending::Quiet,
        };
        let ample = Capacity::AMPLE;
        let mut capacity = Capacity {
            inbox: [1, 2, 4, ample.inbox, ample.inbox][rng.random_range(0..5)],
            parking: [0, 0, 1, 2, 5, ample.parking][rng.random_range(0..6)],
        };
        if ending == Ending::Isolation {
            capacity.inbox = capacity.inbox.min(3);
            capacity.parking = [capacity.parking, 8, ample.parking][rng.random_range(0..3)];
        }
        if ending == Ending::Lockstep {
            capacity.inbox = ample.inbox;
        }
        let weather = Weather::draw(rng);
        let length_per_node = [5, 30, 80, 150][rng.random_range(0..4)];
        Self {
            start: settings.start.unwrap_or(start),
            capacity,
            follows_agenda: rng.random(),
            has_store: weather.crashes > 0,
            weather,
            storm_length: (length_per_node * tree.len()).min(20_000),
            ending,
            ending_seed: rng.random(),
            tree,
        }
    }
}
