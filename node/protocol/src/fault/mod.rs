//! Overwrites a node's variables with arbitrary values.
//!
//! Uniformly random marks almost never form a path, so they vanish at once and test little. A fault
//! therefore also forges paths, and damages a few fields of marks that are otherwise in order.

mod forgery;

pub use forgery::Forgery;

use crate::{Advert, Frame, Input, Mark, Node, NodeId, NodeSet, Phase, Rank, Role, Token, View};
use bytes::Bytes;
use rand::Rng;

/// The variables that a fault reaches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Targets {
    pub buffers: bool,
    pub ext: bool,
    pub marks: bool,
    pub views: bool,
    pub routes: bool,
    pub pointers: bool,
}

impl Targets {
    pub const ALL: Self = Self {
        buffers: true,
        ext: true,
        marks: true,
        views: true,
        routes: true,
        pointers: true,
    };
}

/// Corrupts `targets`. `ghost_body` makes the body of a frame for the given destination.
///
/// The marks are of one of three kinds: uniformly random; pieces of forged paths, which run from a
/// viewed OUT through this node to a viewed IN; or nearly legal, which is the marks that the node
/// had and such pieces, with a few fields damaged.
pub fn corrupt<R: Rng>(
    node: &mut Node,
    targets: Targets,
    rng: &mut R,
    ghost_body: &mut impl FnMut(NodeId, &mut R) -> Bytes,
) {
    let kind = rng.random_range(0..3);
    let (is_uniform, is_near_legal) = (kind == 0, kind == 1);
    let scrambled = Targets {
        marks: targets.marks && !is_near_legal,
        ..targets
    };
    scramble(node, scrambled, rng, ghost_body);
    if is_uniform || !targets.marks {
        return;
    }
    for link in 0..node.degree() {
        if node.state.links[link].in_mark.is_none() || !is_near_legal {
            forgery::lay_piece(node, link, targets, rng, ghost_body);
        }
    }
    if is_near_legal {
        for _ in 0..rng.random_range(1..=3) {
            damage_mark(node, rng);
        }
    }
    node.clear_vacant_links();
}

/// Changes one field of one of the node's own marks, if it has any.
pub fn damage_mark<R: Rng>(node: &mut Node, rng: &mut R) {
    let mut draw = Draw::new(node, rng, ());
    let links = node.state.links.iter_mut();
    let marks = links.flat_map(|link| [&mut link.in_mark, &mut link.out_mark]);
    let mut marks: Vec<&mut Mark> = marks.flatten().collect();
    if marks.is_empty() {
        return;
    }
    let mark = marks.swap_remove(draw.rng.random_range(0..marks.len()));
    let other = draw.any_mark();
    match draw.rng.random_range(0..8) {
        0 => mark.token.rank = other.token.rank,
        1 => mark.token.nonce = other.token.nonce,
        2 => mark.position = other.position,
        3 => mark.role = other.role,
        4 => mark.seal = other.seal,
        5 => mark.offer = other.offer,
        6 => mark.link = other.link,
        _ => mark.phase = other.phase,
    }
}

/// Gives `targets` uniformly random values.
pub fn scramble<R: Rng>(
    node: &mut Node,
    targets: Targets,
    rng: &mut R,
    ghost_body: &mut impl FnMut(NodeId, &mut R) -> Bytes,
) {
    let mut draw = Draw::new(node, rng, ghost_body);
    for link in &mut node.state.links {
        if targets.buffers {
            link.input = match draw.rng.random_bool(0.15) {
                true => Input::Husk(draw.value()),
                false => draw.frame().into(),
            };
            link.output = draw.frame();
        }
        if targets.marks {
            (link.in_mark, link.out_mark) = (draw.mark(), draw.mark());
        }
        if targets.views {
            link.view = Some(draw.view());
        }
        if targets.pointers {
            link.fair_pointer = draw.rng.random();
        }
    }
    if targets.ext {
        node.state.ext = draw.frame();
    }
    if targets.routes {
        let routing = &mut node.routing;
        for entry in &mut routing.table {
            *entry = draw.rng.random_bool(0.95).then(|| draw.link() as u16);
        }
        routing.full = draw.set(0.05);
        for advert in routing.heard.iter_mut().chain(&mut routing.told) {
            *advert = Advert {
                reachable: draw.set(0.5),
                full: draw.set(0.05),
            };
        }
    }
    node.clear_vacant_links();
}

struct Draw<'a, R, G> {
    rng: &'a mut R,
    ghost_body: G,
    members: u32,
    degree: usize,
    max_position: u32,
}

impl<'a, R: Rng, G> Draw<'a, R, G> {
    fn new(node: &Node, rng: &'a mut R, ghost_body: G) -> Self {
        Self {
            rng,
            ghost_body,
            members: node.identity().member_count as u32,
            degree: node.degree(),
            max_position: node.identity().max_position(),
        }
    }

    /// Few values, so that unrelated colours and seals often match.
    fn value(&mut self) -> u64 {
        self.rng.random_range(0..4)
    }

    fn node(&mut self) -> NodeId {
        match self.rng.random_bool(0.03) {
            true => NodeId::STRANGER,
            false => NodeId(self.rng.random_range(0..self.members.max(1))),
        }
    }

    fn link(&mut self) -> usize {
        match self.rng.random_bool(0.03) {
            true => self.degree,
            false => self.rng.random_range(0..self.degree.max(1)),
        }
    }

    fn set(&mut self, share: f64) -> NodeSet {
        (0..self.members)
            .filter(|_| self.rng.random_bool(share))
            .map(NodeId)
            .collect()
    }

    fn mark(&mut self) -> Option<Mark> {
        self.rng.random_bool(0.6).then(|| self.any_mark())
    }

    fn any_mark(&mut self) -> Mark {
        Mark {
            token: Token {
                rank: Rank {
                    initiator: self.node(),
                    neighbour: self.node(),
                },
                nonce: self.value(),
            },
            position: self
                .rng
                .random_range(0..=self.max_position.saturating_add(1)),
            phase: Phase::ALL[self.rng.random_range(0..Phase::ALL.len())],
            role: Role::ALL[self.rng.random_range(0..Role::ALL.len())],
            seal: self.value(),
            offer: self.value(),
            link: self.link(),
        }
    }
}

impl<R: Rng, G: FnMut(NodeId, &mut R) -> Bytes> Draw<'_, R, G> {
    fn frame(&mut self) -> Option<Frame> {
        self.rng.random_bool(0.8).then(|| {
            let destination = self.node();
            Frame {
                destination,
                colour: self.value(),
                body: (self.ghost_body)(destination, self.rng),
            }
        })
    }

    fn view(&mut self) -> View {
        let in_colour = self.rng.random_bool(0.8).then(|| self.value());
        View {
            in_colour,
            in_is_husk: in_colour.is_some() && self.rng.random_bool(0.15),
            output: self.frame(),
            in_mark: self.mark(),
            out_mark: self.mark(),
        }
    }
}
