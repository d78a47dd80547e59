//! Every value of a node's variables is legal input.

use bytes::Bytes;
use proptest::prelude::*;
use proptest::{option, sample::select, test_runner::RngSeed};
use rand::{SeedableRng, rngs::SmallRng};
use snaptree_protocol::fault::{self, Targets};
use snaptree_protocol::link::{Gate, Session};
use snaptree_protocol::*;

/// Gives every answer that a higher layer can, whether or not it is true.
pub struct Fickle {
    pub says_yes: bool,
    pub waiting: u32,
}

impl HigherLayer for Fickle {
    fn oldest(&self, _: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        (0..self.waiting).map(NodeId).find(|&id| wanted(id))
    }
    fn take(&mut self, _: Queue, _: NodeId) -> Option<Bytes> {
        self.waiting -= 1;
        self.says_yes.then(Bytes::new)
    }
    fn can_deliver(&self, _: &Frame) -> bool {
        self.says_yes
    }
    fn deliver(&mut self, _: Frame) {}
    fn discard(&mut self, _: Frame) {}
    fn evict(&mut self, _: Frame) {}
    fn can_park(&self, _: &Frame) -> bool {
        self.says_yes
    }
    fn park(&mut self, _: Frame) {}
    fn has_parked(&self, destination: NodeId) -> bool {
        destination.0 < self.waiting
    }
    fn exchange(&mut self, frame: Frame) -> Frame {
        frame
    }
}

/// Node 0 of 5, with links to the nodes from 1 to `degree`.
pub fn node(degree: usize) -> Node {
    Node::new(Identity {
        id: NodeId(0),
        member_count: 5,
        neighbours: (1..=degree as u32).map(NodeId).collect(),
        max_body_bytes: 1,
    })
}

fn node_id() -> impl Strategy<Value = NodeId> {
    select(&[0, 0, 1, 1, 2, 5, u32::MAX][..]).prop_map(NodeId)
}

fn frame() -> impl Strategy<Value = Option<Frame>> {
    let frame = (node_id(), 0..3u64, select(&["", "", "x", "too long"][..]));
    option::weighted(
        0.8,
        frame.prop_map(|(destination, colour, body)| Frame {
            destination,
            colour,
            body: body.into(),
        }),
    )
}

fn mark() -> impl Strategy<Value = Option<Mark>> {
    let position = select(&[0, 1, 2, 3, 15, 16, 17, u32::MAX][..]);
    let link = select(&[0, 0, 1, 2, 3, usize::MAX][..]);
    let kind = (select(&Phase::ALL[..]), select(&Role::ALL[..]));
    option::of(
        (node_id(), node_id(), 0..2u64, position, kind, link).prop_map(
            |(initiator, neighbour, value, position, (phase, role), link)| Mark {
                token: Token {
                    rank: Rank {
                        initiator,
                        neighbour,
                    },
                    nonce: 0,
                },
                position,
                phase,
                role,
                seal: value,
                offer: value,
                link,
            },
        ),
    )
}

prop_compose! {
    fn view()(
        in_colour in option::of(0..3u64), in_is_husk: bool, output in frame(),
        in_mark in mark(), out_mark in mark(),
    ) -> View {
        View { in_colour, in_is_husk, output, in_mark, out_mark }
    }
}

prop_compose! {
    fn link()(
        input in frame(), husk in option::weighted(0.2, 0..3u64), output in frame(),
        in_mark in mark(), out_mark in mark(), fair_pointer: u32,
        view in option::weighted(0.9, view()), up in prop::bool::weighted(0.8),
    ) -> Link {
        let input = husk.map_or(input.into(), Input::Husk);
        Link { input, output, in_mark, out_mark, fair_pointer, view, up }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_state_panics_and_every_state_comes_to_rest(
        links in prop::collection::vec(link(), 0..4),
        ext in frame(),
        table in prop::collection::vec(option::of(select(&[0, 1, 2, 3, u16::MAX][..])), 0..7),
        fault_seed in option::of(any::<u64>()),
        says_yes: bool,
        waiting in 0..4u32,
    ) {
        let mut node = node(links.len());
        node.state = State { links: links.into(), ext };
        node.routing.table = table.into();
        if let Some(seed) = fault_seed {
            let rng = &mut SmallRng::seed_from_u64(seed);
            fault::corrupt(&mut node, Targets::ALL, rng, &mut |_, _| Bytes::new());
        }
        let mut higher = Fickle { says_yes, waiting };
        let mut values = 100..;
        let mut fresh = || values.next().unwrap_or(0);
        let beyond = Buffer::In(node.degree());
        prop_assert_eq!(node.step(beyond, &mut higher, &mut fresh), None);
        let mut agenda = Agenda::new(&node);
        let steps = std::iter::from_fn(|| agenda.step(&mut node, &mut higher, &mut fresh));
        prop_assert!(steps.take(300).count() < 300);
        prop_assert!(node.buffers().all(|buffer| node.enabled(buffer, &higher).is_none()));
        node.refresh_adverts();
        node.refresh_table();
        for link in 0..node.degree() {
            let (own, advert) = (node.snapshot(link), &node.routing.told[link]);
            let (mut sender, mut receiver) = (Session::default(), Session::default());
            for _ in 0..2 {
                let update = sender.encode(&own, advert);
                prop_assert_eq!(receiver.decode(update), Ok((own.clone(), advert)));
            }
        }
    }
}

#[test]
fn corrupting_everything_leaves_most_buffers_full_and_most_routes_wrong() {
    let (mut frames, mut right_routes, mut whole_pieces) = (0, 0, 0);
    for seed in 0..300 {
        let mut node = node(4);
        let rng = &mut SmallRng::seed_from_u64(seed);
        fault::corrupt(&mut node, Targets::ALL, rng, &mut |_, _| Bytes::new());
        frames += node.frames().count();
        let is_right =
            |link: &usize| node.routing.next_hop(NodeId(*link as u32 + 1)) == Some(*link);
        right_routes += (0..4).filter(is_right).count();
        let links = &node.state.links;
        let leads_on = |mark: &Mark| {
            let next = links.get(mark.link).and_then(|link| link.out_mark);
            next.is_some_and(|next| next.token == mark.token && next.position == mark.position + 1)
        };
        whole_pieces += links
            .iter()
            .filter_map(|it| it.in_mark)
            .filter(leads_on)
            .count();
    }
    assert!(frames > 300 * 9 * 2 / 3, "{frames}");
    assert!(right_routes < 300 * 4 / 3, "{right_routes}");
    assert!(whole_pieces > 300, "{whole_pieces}");
}

#[test]
fn a_fault_keeps_to_its_targets() {
    let marks = Targets {
        marks: true,
        ..Targets::default()
    };
    for seed in 0..30 {
        let mut corrupted = node(3);
        let rng = &mut SmallRng::seed_from_u64(seed);
        fault::corrupt(&mut corrupted, marks, rng, &mut |_, _| Bytes::new());
        for link in &mut corrupted.state.links {
            (link.in_mark, link.out_mark) = (None, None);
        }
        assert_eq!(corrupted, node(3));
    }
}

#[test]
fn a_gate_admits_a_reconnection_but_not_a_twin() {
    let mut gate = Gate::default();
    let first = gate.admit(7).unwrap();
    assert_eq!(gate.admit(8), None);
    let second = gate.admit(7).unwrap();
    assert!(!gate.close(first) && gate.close(second));
    assert!(gate.admit(8).is_some());
}
