//! Which buffers a planted deadlock fills, and with frames for whom.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// The four buffers of one link, each waiting for the next
    FullCycle,
    /// Such a ring, found by a token that starts outside it: seven buffers on three nodes
    SubCycle,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    In,
    Out,
}

/// A buffer and its frame, with nodes as positions on the path.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub side: Side,
    pub node: usize,
    pub neighbour: usize,
    pub destination: usize,
}

impl Shape {
    /// How many nodes in a row it takes.
    pub fn path_len(self) -> usize {
        match self {
            Self::FullCycle => 2,
            Self::SubCycle => 3,
        }
    }

    /// Every path that it fits on, given the tree's links.
    pub fn paths(self, links: &[(String, String)]) -> Vec<Vec<String>> {
        let pairs = links.iter().map(|(a, b)| vec![a.clone(), b.clone()]);
        if self == Self::FullCycle {
            return pairs.collect();
        }
        let directed = || links.iter().flat_map(|(a, b)| [(a, b), (b, a)]);
        let triples = directed().flat_map(|(a, b)| {
            let onward = directed().filter(move |&(from, to)| from == b && to != a);
            onward.map(move |(_, c)| vec![a.clone(), b.clone(), c.clone()])
        });
        triples.collect()
    }

    /// In the order in which each waits for the next, which is the token's walk.
    pub(super) fn slots(self) -> Vec<Slot> {
        use Side::{In, Out};
        let slots: &[_] = match self {
            Self::FullCycle => &[(In, 0, 1, 1), (Out, 0, 1, 1), (In, 1, 0, 0), (Out, 1, 0, 0)],
            Self::SubCycle => &[
                (In, 0, 1, 2),
                (Out, 0, 1, 2),
                (In, 1, 0, 2),
                (Out, 1, 2, 2),
                (In, 2, 1, 1),
                (Out, 2, 1, 1),
                (In, 1, 2, 2),
            ],
        };
        let slot = |&(side, node, neighbour, destination)| Slot {
            side,
            node,
            neighbour,
            destination,
        };
        slots.iter().map(slot).collect()
    }

    pub(super) fn rule(self) -> &'static str {
        match self {
            Self::FullCycle => "break_full_cycle",
            Self::SubCycle => "break_sub_cycle",
        }
    }
}
