//! Marks that fit together like a token's path, although no token laid them.

use super::Targets;
use crate::Phase::{Confirm, Escort, Frozen, Search, Validate};
use crate::{Frame, Input, LinkId, Mark, Node, NodeId, Phase, Rank, Role, Token};
use bytes::Bytes;
use rand::Rng;

/// The phases of the first buffer, of those before a turning point, and of those after it, at each
/// moment in the life of a real token.
const MOMENTS: [[Phase; 3]; 9] = [
    [Search, Search, Search],
    [Search, Search, Validate],
    [Validate, Validate, Validate],
    [Confirm, Confirm, Validate],
    [Confirm, Confirm, Confirm],
    [Confirm, Confirm, Escort],
    [Escort, Confirm, Confirm],
    [Escort, Confirm, Escort],
    [Frozen, Frozen, Search],
];

/// What the marks of one forged path have in common.
pub struct Forgery {
    token: Token,
    seal: u64,
    offer: u64,
    first_position: u32,
    phases: Vec<Phase>,
}

impl Forgery {
    /// A path of `length` buffers, whose phases are mostly those of some legal moment.
    pub fn new(rank: Rank, first_position: u32, length: usize, rng: &mut impl Rng) -> Self {
        let [first, before, after] = MOMENTS[rng.random_range(0..MOMENTS.len())];
        let turn = rng.random_range(1..=length.max(1));
        let noise = [0.0, 0.0, 0.2, 1.0][rng.random_range(0..4)];
        let phase = |index| match index {
            _ if rng.random_bool(noise) => Phase::ALL[rng.random_range(0..Phase::ALL.len())],
            0 => first,
            _ if index < turn => before,
            _ => after,
        };
        let phases = (0..length).map(phase).collect();
        // Few values, so that separate forgeries often agree.
        let mut value = || rng.random_range(0..2);
        Self {
            token: Token {
                rank,
                nonce: value(),
            },
            seal: value(),
            offer: value(),
            first_position,
            phases,
        }
    }

    /// The mark for the buffer at `index` on the path.
    pub fn mark(&self, index: usize, role: Role, link: LinkId) -> Mark {
        Mark {
            token: self.token,
            position: self.first_position.saturating_add(index as u32),
            phase: self.phases.get(index).copied().unwrap_or(Search),
            role,
            seal: self.seal,
            offer: self.offer,
            link,
        }
    }
}

/// Lays as much of a path as one node holds: the viewed OUT and the IN of `link`, then an OUT and
/// its viewed IN. Where `targets` allows, buffers and routes are made to fit.
pub(super) fn lay_piece<R: Rng>(
    node: &mut Node,
    link: LinkId,
    targets: Targets,
    rng: &mut R,
    ghost_body: &mut impl FnMut(NodeId, &mut R) -> Bytes,
) {
    let members = node.identity().member_count.max(1) as u32;
    let role = [Role::Root, Role::Via, Role::Via, Role::Loop][rng.random_range(0..4)];
    let (rank, first_position, next) = match role {
        Role::Root => (node.rank_on(link), 0, link),
        _ => (
            Rank {
                initiator: NodeId(rng.random_range(0..members)),
                neighbour: NodeId(rng.random_range(0..members)),
            },
            rng.random_range(2..node.identity().max_position().max(3)),
            rng.random_range(0..node.degree()),
        ),
    };
    let forgery = Forgery::new(rank, first_position, 3, rng);
    let in_mark = forgery.mark(0, role, next);
    let out_mark = match role {
        // The path has passed this OUT before, coming from another IN.
        Role::Loop => Mark {
            position: 1,
            ..forgery.mark(1, Role::Via, (link + 1) % node.degree())
        },
        _ => forgery.mark(1, Role::Via, link),
    };
    let viewed_out = match role {
        Role::Root => forgery.mark(2, Role::Close, 0),
        _ => Mark {
            position: first_position - 1,
            ..forgery.mark(0, Role::Via, 0)
        },
    };
    let viewed_in = Mark {
        position: out_mark.position.saturating_add(1),
        ..forgery.mark(2, Role::Via, 0)
    };

    let destination = node.identity().neighbours[rng.random_range(0..node.degree())];
    if targets.routes
        && let Some(entry) = node.routing.table.get_mut(destination.index())
    {
        *entry = u16::try_from(next).ok();
    }
    let links = &mut node.state.links;
    (links[link].in_mark, links[next].out_mark) = (Some(in_mark), Some(out_mark));
    if targets.buffers {
        // Colours that no view has, so that the IN is settled and the OUT is busy.
        let mut frame = || Frame {
            destination,
            colour: rng.random(),
            body: ghost_body(destination, rng),
        };
        (links[link].input, links[next].output) = (Input::Loaded(frame()), Some(frame()));
    }
    if targets.views {
        links[link].view.get_or_insert_default().out_mark = Some(viewed_out);
        links[next].view.get_or_insert_default().in_mark = Some(viewed_in);
    }
}
