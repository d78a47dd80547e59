//! Forged paths: marks that fit together, laid along real chains of full buffers.

use crate::message::{self, GHOST};
use crate::topology::{Port, Topology, id};
use crate::world::World;
use rand::{Rng, rngs::SmallRng};
use snaptree_protocol::fault::{self, Forgery};
use snaptree_protocol::{Buffer, Frame, Input, LinkId, Phase, Rank, Role};

/// A buffer on a path, its role there, and the link that its mark names.
type Stop = (usize, Buffer, Role, LinkId);

pub(crate) fn forge(world: &mut World, rng: &mut SmallRng) {
    let tree = world.tree.clone();
    if tree.len() == 1 {
        return;
    }
    let fullness = rng.random_range(1..=4);
    for port in tree.ports() {
        let mut frame = || {
            let to = rng.random_range(0..tree.len());
            rng.random_ratio(fullness, 4).then(|| ghost(&tree, to, rng))
        };
        let (input, output) = (frame(), frame());
        let link = world.link_mut(port);
        (link.input, link.output) = (input.into(), output);
    }
    for index in 0..rng.random_range(1..=3.max(tree.len() / 4)) {
        lay(world, &walk(&tree, rng), rng);
        // A view that is not renewed goes on showing an earlier forgery.
        for port in tree
            .ports()
            .filter(|_| index == 0 || rng.random_ratio(3, 4))
        {
            world.show(port);
        }
    }
    if rng.random_ratio(1, 3) {
        let at = rng.random_range(0..tree.len());
        fault::damage_mark(world.node_mut(at), rng);
    }
}

fn ghost(tree: &Topology, to: usize, rng: &mut SmallRng) -> Frame {
    Frame {
        destination: id(to),
        colour: rng.random_range(0..crate::world::FIRST_FRESH),
        body: message::body(tree, GHOST, id(to)),
    }
}

/// Follows the buffer graph from some IN until the path meets itself or is cut short.
fn walk(tree: &Topology, rng: &mut SmallRng) -> Vec<Stop> {
    let at = rng.random_range(0..tree.len());
    let first: Port = (at, rng.random_range(0..tree.degree(at)));
    let is_rooted = rng.random_ratio(7, 8);
    let (mut stops, mut port): (Vec<Stop>, Port) = (Vec::new(), first);
    loop {
        let (at, link) = port;
        let (role, next) = match stops.is_empty() && is_rooted {
            true => (Role::Root, link),
            false => (Role::Via, rng.random_range(0..tree.degree(at))),
        };
        let is_loop = stops
            .iter()
            .any(|stop| (stop.0, stop.1) == (at, Buffer::Out(next)));
        stops.push((at, Buffer::In(link), role, next));
        if is_loop {
            return ended(stops, Role::Loop, rng);
        }
        if stops.len() > 1 && rng.random_ratio(1, 10) {
            return ended(stops, Role::Free, rng);
        }
        stops.push((at, Buffer::Out(next), Role::Via, link));
        port = tree.across((at, next));
        if port == first {
            return ended(stops, Role::Close, rng);
        }
        if rng.random_ratio(1, 10) {
            return ended(stops, Role::Free, rng);
        }
    }
}

/// Gives the path the end that fits it, or none, or any.
fn ended(mut stops: Vec<Stop>, fitting: Role, rng: &mut SmallRng) -> Vec<Stop> {
    if let Some(last) = stops.last_mut() {
        last.2 = match rng.random_range(0..8) {
            0 => Role::ALL[rng.random_range(0..Role::ALL.len())],
            1 | 2 => Role::Via,
            _ => fitting,
        };
    }
    stops
}

fn lay(world: &mut World, stops: &[Stop], rng: &mut SmallRng) {
    let tree = world.tree.clone();
    let (at, _, role, link) = stops[0];
    let rank = Rank {
        initiator: id(at),
        neighbour: id(tree.across((at, link)).0),
    };
    let first_position = if role == Role::Root {
        0
    } else {
        rng.random_range(0..4)
    };
    let forgery = Forgery::new(rank, first_position, stops.len(), rng);
    let last_breaks = rng.random_ratio(1, 4);
    for (index, &(at, buffer, role, link)) in stops.iter().enumerate() {
        let mut mark = forgery.mark(index, role, link);
        if role == Role::Loop && last_breaks {
            mark.phase = Phase::Escort;
        }
        let node = world.node_mut(at);
        // An OUT's frame is for any node but the next, and an IN's for any but this one.
        let skipped = match buffer {
            Buffer::Out(own) => tree.across((at, own)).0,
            _ => at,
        };
        let mut to = (skipped + rng.random_range(1..tree.len())) % tree.len();
        if let Buffer::In(_) = buffer {
            if rng.random_ratio(3, 4) {
                to = tree.across((at, link)).0;
            }
            node.routing.table[to] = u16::try_from(link).ok();
        }
        let frame = (role != Role::Free).then(|| ghost(&tree, to, rng));
        match buffer {
            Buffer::In(own) => {
                let own = &mut node.state.links[own];
                (own.input, own.in_mark) = (Input::from(frame), Some(mark));
            }
            Buffer::Out(own) => {
                let own = &mut node.state.links[own];
                (own.output, own.out_mark) = (frame, Some(mark));
            }
            Buffer::Ext => {}
        }
        if mark.phase == Phase::Escort && matches!(role, Role::Root | Role::Loop) {
            node.state.ext = rng.random_ratio(7, 8).then(|| ghost(&tree, to, rng));
        }
    }
}
