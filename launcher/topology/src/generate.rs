//! Graphs made from a shape and a size.

use crate::{Error, MAX_NODES, graph::Graph};

pub(crate) const FORMS: &str = "chain:N, star:N, binary:N, random:N:SEED, ring:N and grid:WxH";

pub(crate) fn is_generator(spec: &str) -> bool {
    let shape = spec.split(':').next();
    matches!(
        shape,
        Some("chain" | "star" | "binary" | "random" | "ring" | "grid")
    )
}

pub(crate) fn graph(spec: &str) -> Result<Graph, Error> {
    let refuse = |cause: &str| Error::new(format!("{spec:?}: {cause}"));
    let (size, mut parent_of): (_, Box<dyn FnMut(usize) -> usize>) =
        match spec.split(':').collect::<Vec<_>>()[..] {
            ["chain" | "ring", size] => (size, Box::new(|node| node - 1)),
            ["star", size] => (size, Box::new(|_| 0)),
            ["binary", size] => (size, Box::new(|node| (node - 1) / 2)),
            ["grid", sides] => {
                let cause = format!("write it as grid:WxH, with 1 to {MAX_NODES} nodes in all");
                return grid(sides).ok_or_else(|| refuse(&cause));
            }
            ["random", size, seed] => {
                let mut state = seed
                    .parse()
                    .map_err(|_| refuse("SEED must be a whole number from 0 to 2^64 - 1"))?;
                let earlier = move |node| (split_mix(&mut state) % node as u64) as usize;
                (size, Box::new(earlier))
            }
            _ => return Err(refuse(&format!("the generators are {FORMS}"))),
        };
    let size = size.parse().ok().filter(|n| (1..=MAX_NODES).contains(n));
    let size = size.ok_or_else(|| refuse(&format!("N must be from 1 to {MAX_NODES}")))?;
    let mut graph = Graph::default();
    for node in 0..size {
        graph.node(&format!("n{node}"), None)?;
        if node > 0 {
            graph.link(parent_of(node), node, None)?;
        }
    }
    if spec.starts_with("ring") && size > 2 {
        graph.link(0, size - 1, None)?;
    }
    Ok(graph)
}

/// Numbered row by row.
fn grid(sides: &str) -> Option<Graph> {
    let (width, height) = sides.split_once(['x', 'X', '×'])?;
    let (width, height): (usize, usize) = (width.parse().ok()?, height.parse().ok()?);
    let size = (width.checked_mul(height)).filter(|size| (1..=MAX_NODES).contains(size))?;
    let mut graph = Graph::default();
    for node in 0..size {
        graph.node(&format!("n{node}"), None).ok()?;
        let left = (node % width > 0).then(|| node - 1);
        for earlier in left.into_iter().chain(node.checked_sub(width)) {
            graph.link(earlier, node, None).ok()?;
        }
    }
    Some(graph)
}

/// SplitMix64, spelt out so that no update of a dependency changes the tree of a seed.
fn split_mix(state: &mut u64) -> u64 {
    *state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (*state ^ (*state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}
