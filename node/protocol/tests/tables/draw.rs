//! A node with two links, on a path or two, with any part of it knocked out of place.

use crate::Higher;
use bytes::Bytes;
use rand::{RngCore, rngs::SmallRng};
use snaptree_protocol::Phase::{Confirm, Escort, Search, Validate};
use snaptree_protocol::Role::{Close, Free, Loop, Root, Via};
use snaptree_protocol::*;

struct Draw<'a> {
    rng: &'a mut SmallRng,
    /// In 32nds.
    noise: u32,
    phases: [Phase; 2],
}

impl Draw<'_> {
    fn any<T: Copy>(&mut self, values: &[T]) -> T {
        values[self.rng.next_u32() as usize % values.len()]
    }

    fn mostly<T: Copy>(&mut self, usual: T, others: &[T]) -> T {
        if self.rng.next_u32() % 32 < self.noise {
            self.any(others)
        } else {
            usual
        }
    }

    fn frame(&mut self, colour: u64, destination: u32) -> Option<Frame> {
        let frame = Frame {
            destination: NodeId(self.mostly(destination, &[0, 1, 2, 7])),
            colour: self.mostly(colour, &[0, 1, 2, 3]),
            body: Bytes::from(self.mostly("", &["", "x", "xx"])),
        };
        self.any(&[true, true, true, false]).then_some(frame)
    }

    fn mark(&mut self, token: Token, position: u32, role: Role, link: LinkId) -> Option<Mark> {
        let [first, second] = self.phases;
        let phase = self.any(&[first, first, second]);
        let mut mark = Mark {
            token,
            position: self.mostly(position, &[0, 1, 2, 3, 7, 8, 9]),
            phase: self.mostly(phase, &Phase::ALL),
            role: self.mostly(role, &Role::ALL),
            seal: self.mostly(0, &[1]),
            offer: self.mostly(0, &[1]),
            link: self.mostly(link, &[0, 1, 2]),
        };
        mark.token.nonce = self.mostly(0, &[0, 1]);
        mark.token.rank.initiator = self.mostly(token.rank.initiator, &[NodeId(0), NodeId(2)]);
        self.mostly(true, &[false]).then_some(mark)
    }
}

pub fn state(rng: &mut SmallRng) -> (Node, Higher) {
    let mut draw = Draw {
        rng,
        noise: 0,
        phases: [Search; 2],
    };
    draw.noise = draw.any(&[1, 2, 4, 8]);
    draw.phases = draw.any(&[
        [Search, Search],
        [Search, Validate],
        [Validate, Confirm],
        [Confirm, Validate],
        [Confirm, Escort],
        [Confirm, Escort],
    ]);
    let mut node = Node::new(Identity {
        id: NodeId(1),
        member_count: 3,
        neighbours: vec![NodeId(0), NodeId(2)],
        max_body_bytes: 1,
    });
    for (link, own) in node.state.links.iter_mut().enumerate() {
        let (mine, theirs) = (draw.any(&[0, 2]), draw.any(&[0, 0, 0, 2]));
        own.input = draw
            .mostly(None, &[Some(0), Some(1)])
            .map_or(draw.frame(0, mine).into(), Input::Husk);
        own.output = draw.frame(2, 2 * link as u32);
        own.fair_pointer = draw.any(&[0, 1, 2, 3, 4, 7]);
        own.up = draw.mostly(true, &[false]);
        own.view = Some(View {
            in_colour: draw.any(&[None, Some(2), Some(3), Some(3)]),
            output: draw.frame(1, theirs),
            ..View::default()
        });
    }
    let home = draw.any(&[0, 1]);
    let rank = Rank {
        initiator: NodeId(1),
        neighbour: NodeId(2 * home as u32),
    };
    for link in [1 - home, home] {
        lay(&mut node, link, Token { rank, nonce: 0 }, &mut draw);
    }
    for own in &mut node.state.links {
        own.view.take_if(|_| draw.mostly(false, &[true, false]));
    }
    node.state.ext = draw.frame(0, 0).filter(|_| draw.any(&[true, false]));
    for (destination, link) in [(0, 0), (2, 1)] {
        node.routing.table[destination] = draw.mostly(Some(link), &[None, Some(0), Some(1)]);
    }
    node.routing
        .full
        .insert(draw.mostly(NodeId::STRANGER, &[NodeId(0), NodeId(2)]));
    let higher = Higher {
        outbox: draw.any(&[0, 1, 4, 5]),
        parked: draw.any(&[0, 0, 0, 1, 4]),
        can_deliver: draw.any(&[true, false]),
        can_park: draw.any(&[true, false]),
    };
    (node, higher)
}

/// Marks the viewed OUT and the IN of `link`, the next OUT and its viewed IN, as far as a path gets.
fn lay(node: &mut Node, link: LinkId, token: Token, draw: &mut Draw) {
    let role = draw.any(&[Root, Root, Via, Via, Via, Loop, Free]);
    let (x, next, before) = match role {
        Root => (0, link, (3, Close)),
        _ => {
            let x = draw.any(&[2, 2, 6, 7, 8]);
            (x, draw.any(&[0, 1]), (x - 1, Via))
        }
    };
    let end = draw.any(&[Via, Via, Via, Close, Free]);
    let marks = [
        draw.mark(token, before.0, before.1, 0),
        draw.mark(token, x, role, next),
        match role {
            Loop => draw.mark(token, 1, Via, 1 - link),
            _ => draw.mark(token, x + 1, end, link),
        },
        match draw.any(&[end == Close, end == Close, true]) {
            true => draw.mark(token, 0, Root, 0),
            false => draw.mark(token, x + 2, Via, 0),
        },
    ];
    let (links, length) = (
        &mut node.state.links,
        draw.any(&[0, 1, 2, 2, 3, 4, 4, 4, 4, 4]),
    );
    for (index, mark) in marks.into_iter().enumerate().take(length) {
        let is_skipped = draw.mostly(false, &[true]);
        *match index {
            _ if is_skipped => continue,
            0 => &mut links[link].view.get_or_insert_default().out_mark,
            1 => &mut links[link].in_mark,
            2 => &mut links[next].out_mark,
            _ => &mut links[next].view.get_or_insert_default().in_mark,
        } = mark;
    }
}
