//! Faults and jams that strike in the middle of a run whose tree changes.

use super::{Case, Packet, World};
use crate::Failure;
use crate::message::{self, GHOST};
use crate::topology::id;
use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};
use snaptree_core::{Answer, Content, Entry, Read, Standing, Wave};
use snaptree_protocol::fault::{self, Targets};
use snaptree_protocol::{Frame, Input, NodeId};

impl World {
    fn nodes_at_hand(&self) -> Vec<usize> {
        Vec::from_iter((0..self.tree.len()).filter(|&at| self.is_at_hand(at)))
    }

    /// Corrupts some of the nodes. Only the messages that are made from now on are valid.
    pub(super) fn strike(&mut self, seed: u32) -> Result<(), Failure> {
        let rng = &mut SmallRng::seed_from_u64(seed.into());
        self.note(|_| "a fault strikes".to_owned());
        self.meet(Case::Fault);
        self.ledger.expose_all();
        self.sites.iter_mut().for_each(|it| it.has_lost_news = true);
        let (tree, share) = (self.tree.clone(), rng.random_range(1..=3));
        for at in self.nodes_at_hand() {
            if !rng.random_ratio(share, 3) {
                continue;
            }
            let members = self.members(at).clone();
            let mut ghost = |to, _: &mut SmallRng| {
                let to = tree.member_index(members.name(to)).unwrap_or(tree.len());
                message::body(&tree, GHOST, id(to))
            };
            fault::corrupt(self.node_mut(at), Targets::ALL, rng, &mut ghost);
            let core = &mut self.processes[at].core;
            core.corrupt_paths(&mut || rng.next_u64());
            core.corrupt_reads(&mut || rng.next_u64());
            self.scramble_gossip(at, rng);
            self.store(at)?;
            self.disturb(at);
        }
        self.damage_entries_in_flight(rng);
        Ok(())
    }

    fn scramble_gossip(&mut self, at: usize, rng: &mut SmallRng) {
        let members = self.members(at).clone();
        let count = members.identity().member_count as u32;
        for link in members.links() {
            let mut any = || NodeId(rng.random_range(0..count));
            let (from, to, leaver) = (any(), any(), any());
            let node = self.node(at);
            let view = node.snapshot(rng.random_range(0..node.degree()));
            let Some(connection) = self.processes[at].core.expose(link).connection else {
                continue;
            };
            let gossip = &mut connection.gossip;
            if rng.random() {
                *gossip = Default::default();
            }
            gossip.heard_waves.push(Wave {
                leaver,
                nonce: rng.random_range(0..4),
                spells: [(from, 0), (to, 1)].into(),
            });
            // It cannot forge an entry, but may repeat one that is true.
            let standing = members.standing(from).filter(|it| it.is_member());
            gossip.reads.extend(standing.map(|standing| Read {
                from: Entry::new(members.name(from), Standing::at(standing.counter)),
                to,
                hops_left: rng.random_range(0..20),
                nonce: rng.random_range(0..4),
                content: Content::Answer(Answer {
                    view,
                    has_body: rng.random(),
                    entries: Vec::new(),
                }),
            }));
        }
    }

    fn damage_entries_in_flight(&mut self, rng: &mut SmallRng) {
        let connections = self.wires.iter_mut().flat_map(|wire| &mut wire.connections);
        for packet in connections.flat_map(|it| &mut it.in_flight).flatten() {
            if let Packet::Snapshot(snapshot, _) = packet {
                let entries = snapshot.news.iter_mut().flat_map(|news| &mut news.entries);
                entries.for_each(|it| it.standing.counter ^= u64::from(rng.random_ratio(1, 3)));
            }
        }
    }

    /// Fills the empty buffers of the links in use with valid messages, as wrong routes could have.
    pub(super) fn jam(&mut self, seed: u32) -> Result<(), Failure> {
        let rng = &mut SmallRng::seed_from_u64(seed.into());
        self.note(|_| "the buffers are jammed".to_owned());
        let stays = |world: &Self, at| {
            world
                .site(at)
                .is_some_and(|it| !it.was_asked_to_leave && it.counter == 0)
        };
        for at in self.nodes_at_hand() {
            let members = self.members(at).clone();
            let is_member = |to| self.id_at(at, to).is_some_and(|id| members.is_member(id));
            let others = (0..self.tree.len()).filter(|&to| stays(self, to) && is_member(to));
            let others = Vec::from_iter(others);
            for link in members.links().filter(|_| !members.is_pinned()) {
                let own = &self.node(at).state.links[link];
                if !own.is_up() || own.in_mark.or(own.out_mark).is_some() || others.is_empty() {
                    continue;
                }
                let (has_in, has_out) = (own.input != Input::Empty, own.output.is_some());
                // Most must go on from the node that they reach next, or they would free a buffer.
                let mut frame = |world: &mut Self, reaches: &str| {
                    let mut draws = (0..4).map(|_| others[rng.random_range(0..others.len())]);
                    let to = draws.find(|&to| world.tree.member_name(to) != reaches)?;
                    let destination = world.id_at(at, to)?;
                    world.plant(to).map(|it| Frame { destination, ..it })
                };
                if !has_in {
                    self.link_mut((at, link)).input = frame(self, members.own_name()).into();
                }
                if !has_out {
                    self.link_mut((at, link)).output = frame(self, members.neighbour(link));
                }
            }
            self.store(at)?;
            self.disturb(at);
        }
        Ok(())
    }
}
