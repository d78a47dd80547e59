//! Holds the guards to the tables of docs/design/protocol.md. `reference` transcribes those row by row,
//! with no care for speed, and the two must pick the same rule in states drawn close to real paths.

mod draw;
mod reference;

use bytes::Bytes;
use rand::{SeedableRng, rngs::SmallRng};
use snaptree_protocol::{
    Buffer, Frame, HigherLayer, Identity, Input, Node, NodeId, Queue, Rule, View,
};

/// Sets of destinations are bit masks.
#[derive(Debug)]
struct Higher {
    outbox: u8,
    parked: u8,
    can_deliver: bool,
    can_park: bool,
}

impl Higher {
    fn holds(&self, queue: Queue, destination: NodeId) -> bool {
        let set = if queue == Queue::Outbox {
            self.outbox
        } else {
            self.parked
        };
        destination.0 < 8 && set >> destination.0 & 1 == 1
    }
}

impl HigherLayer for Higher {
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        (0..8)
            .map(NodeId)
            .find(|&id| self.holds(queue, id) && wanted(id))
    }
    fn take(&mut self, _: Queue, _: NodeId) -> Option<Bytes> {
        Some(Bytes::new())
    }
    fn can_deliver(&self, _: &Frame) -> bool {
        self.can_deliver
    }
    fn deliver(&mut self, _: Frame) {}
    fn discard(&mut self, _: Frame) {}
    fn evict(&mut self, _: Frame) {}
    fn can_park(&self, _: &Frame) -> bool {
        self.can_park
    }
    fn park(&mut self, _: Frame) {}
    fn has_parked(&self, destination: NodeId) -> bool {
        self.holds(Queue::Parking, destination)
    }
    fn exchange(&mut self, frame: Frame) -> Frame {
        match self.has_parked(frame.destination) {
            true => Frame {
                body: PARKED,
                ..frame
            },
            false => frame,
        }
    }
}

const FRESH: u64 = 99;
const PARKED: Bytes = Bytes::from_static(b"p");

#[test]
fn the_engine_fires_the_rule_that_the_tables_give() {
    let mut has_fired = [false; Rule::ALL.len()];
    let rng = &mut SmallRng::seed_from_u64(1);
    for _ in 0..60_000 {
        let (before, mut higher) = draw::state(rng);
        for buffer in before.buffers() {
            let expected = reference::step(&before, &higher, buffer);
            let rule = expected.as_ref().map(|it| it.0);
            assert_eq!(
                before.enabled(buffer, &higher),
                rule,
                "{buffer:?} {before:#?} {higher:?}"
            );
            let Some((rule, links, ext)) = expected else {
                continue;
            };
            let mut node = before.clone();
            let firing = node.step(buffer, &mut higher, &mut || FRESH).unwrap();
            assert_eq!(
                (&node.state.links, &node.state.ext),
                (&links, &ext),
                "{rule} {before:#?}"
            );
            // A driver stores only the links that a firing names.
            for (link, now) in node.state.links.iter().enumerate() {
                let is_own = [Buffer::In(link), Buffer::Out(link)].contains(&buffer);
                assert!(
                    is_own || firing.other_link == Some(link) || *now == before.state.links[link]
                );
            }
            has_fired[rule as usize] = true;
        }
    }
    for &rule in Rule::ALL {
        assert!(has_fired[rule as usize], "{rule} never fired");
    }
}

/// A node whose every IN, outbox and parking has something for the OUT of link 0.
fn crowded(degree: usize) -> (Node, Higher) {
    let mut node = Node::new(Identity {
        id: NodeId(0),
        member_count: 7,
        neighbours: (1..=degree as u32).map(NodeId).collect(),
        max_body_bytes: 0,
    });
    node.routing.table.fill(Some(0));
    for link in 0..degree {
        node.observe(link, View::default());
        node.state.links[link].input = Input::Loaded(Frame {
            destination: NodeId(1),
            colour: 0,
            body: Bytes::new(),
        });
    }
    let higher = Higher {
        outbox: 1 << 5,
        parked: 1 << 6,
        can_deliver: true,
        can_park: true,
    };
    (node, higher)
}

#[test]
fn every_source_gets_one_turn_a_round_at_any_degree() {
    for degree in 1..5 {
        let (mut node, mut higher) = crowded(degree);
        let forwards = (1..degree).map(|link| (Rule::Forward, Some(link)));
        let round: Vec<_> = [(Rule::TurnBack, Some(0))]
            .into_iter()
            .chain(forwards)
            .chain([(Rule::Generate, None), (Rule::Unpark, None)])
            .collect();
        for turn in round.repeat(3) {
            let firing = node
                .step(Buffer::Out(0), &mut higher, &mut || FRESH)
                .unwrap();
            assert_eq!((firing.rule, firing.other_link), turn, "degree {degree}");
            let pointer = node.state.links[0].fair_pointer;
            node = crowded(degree).0;
            node.state.links[0].fair_pointer = pointer;
        }
    }
}

#[test]
fn a_buffer_that_does_not_exist_has_no_rule() {
    let (node, higher) = crowded(2);
    assert_eq!(node.enabled(Buffer::In(2), &higher), None);
    assert_eq!(node.enabled(Buffer::Out(2), &higher), None);
}
