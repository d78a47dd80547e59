//! The states found so far, the moves between them, and the search for a fair cycle.

use hashbrown::{DefaultHashBuilder, HashTable};
use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;

/// Numbers states in the order in which they were found.
pub(super) type StateId = u32;
/// A position in the model's list of moves, of which there are at most 64.
pub(super) type MoveId = u8;

const NOWHERE: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Graph {
    /// Every state, end to end.
    arena: Vec<u8>,
    state_ends: Vec<usize>,
    /// Each state with half its hash, so that growing and most mismatches need not read it.
    index: HashTable<(StateId, u32)>,
    hasher: DefaultHashBuilder,
    /// By state: the one from which it was first reached.
    parents: Vec<StateId>,
    /// By expanded state: its enabled moves as a set, and where their targets begin.
    expansions: Vec<(u64, usize)>,
    targets: Vec<StateId>,
}

fn spread(half: u32) -> u64 {
    u64::from(half).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Graph {
    pub fn len(&self) -> usize {
        self.state_ends.len()
    }

    pub fn expanded(&self) -> usize {
        self.expansions.len()
    }

    pub fn transitions(&self) -> usize {
        self.targets.len()
    }

    pub fn state(&self, state: StateId) -> &[u8] {
        let start = state
            .checked_sub(1)
            .map_or(0, |it| self.state_ends[it as usize]);
        &self.arena[start..self.state_ends[state as usize]]
    }

    pub fn insert(&mut self, bytes: &[u8], parent: Option<StateId>) -> StateId {
        let half = self.hasher.hash_one(bytes) as u32;
        let is_same = |&(state, hash): &(StateId, u32)| hash == half && self.state(state) == bytes;
        if let Some(&(known, _)) = self.index.find(spread(half), is_same) {
            return known;
        }
        let state = self.len() as StateId;
        self.arena.extend_from_slice(bytes);
        self.state_ends.push(self.arena.len());
        self.parents.push(parent.unwrap_or(NOWHERE));
        self.index
            .insert_unique(spread(half), (state, half), |it| spread(it.1));
        state
    }

    /// Records the moves of the first state that has not been expanded, in ascending order.
    pub fn expand(&mut self, edges: &[(MoveId, StateId)]) {
        let enabled = edges.iter().fold(0, |set, edge| set | 1 << edge.0);
        self.expansions.push((enabled, self.targets.len()));
        self.targets.extend(edges.iter().map(|edge| edge.1));
    }

    fn enabled(&self, state: StateId) -> u64 {
        self.expansions.get(state as usize).map_or(0, |it| it.0)
    }

    fn successors(&self, state: StateId) -> &[StateId] {
        let expansion = self.expansions.get(state as usize);
        expansion.map_or(&[], |&(set, first)| {
            &self.targets[first..][..set.count_ones() as usize]
        })
    }

    fn edges(&self, state: StateId) -> impl Iterator<Item = (MoveId, StateId)> {
        let enabled = self.enabled(state);
        let moves = (0..64).filter(move |it| enabled >> it & 1 == 1);
        moves.zip(self.successors(state).iter().copied())
    }

    /// The start from which `state` was first reached, and the moves from there.
    pub fn path_to(&self, mut state: StateId) -> (StateId, Vec<MoveId>) {
        let mut moves = Vec::new();
        while self.parents[state as usize] != NOWHERE {
            let parent = self.parents[state as usize];
            moves.extend(
                self.edges(parent)
                    .find(|edge| edge.1 == state)
                    .map(|edge| edge.0),
            );
            state = parent;
        }
        moves.reverse();
        (state, moves)
    }

    /// The first state from which none leads to one that `is_goal`.
    pub fn cut_off_from(&self, is_goal: Vec<bool>) -> Option<StateId> {
        let (mut leads_there, mut has_grown) = (is_goal, true);
        while std::mem::take(&mut has_grown) {
            for state in (0..self.len()).rev() {
                let mut successors = self.successors(state as StateId).iter();
                if !leads_there[state] && successors.any(|&it| leads_there[it as usize]) {
                    (leads_there[state], has_grown) = (true, true);
                }
            }
        }
        (0..).zip(leads_there).find(|it| !it.1).map(|it| it.0)
    }

    /// A state, and moves that lead back to it, during which every move is made or is at some
    /// point disabled: an endless run that a weakly fair scheduler could produce.
    ///
    /// One exists exactly if some strongly connected component, taken whole, is such a run. The
    /// components come from Tarjan's algorithm. Also gives the number that hold any cycle at all.
    pub fn fair_cycle(&mut self) -> (Option<(StateId, Vec<MoveId>)>, u64) {
        self.index = HashTable::new();
        // By state: 0 before its visit, then the lowest visit that it reaches, then `NOWHERE`.
        let mut lows = vec![0; self.len()];
        let (mut open, mut calls): (Vec<StateId>, Vec<(StateId, u32, usize)>) = (vec![], vec![]);
        let (mut visits, mut cyclic) = (0, 0);
        for root in 0..self.len() as StateId {
            let mut entering = (lows[root as usize] == 0).then_some(root);
            loop {
                if let Some(state) = entering.take() {
                    visits += 1;
                    lows[state as usize] = visits;
                    open.push(state);
                    calls.push((state, visits, 0));
                }
                let Some((state, visit, next)) = calls.last_mut() else {
                    break;
                };
                let state = *state;
                if let Some(&target) = self.successors(state).get(*next) {
                    match lows[target as usize] {
                        0 => entering = Some(target),
                        low => {
                            lows[state as usize] = low.min(lows[state as usize]);
                            *next += 1;
                        }
                    }
                    continue;
                }
                if lows[state as usize] == *visit {
                    let first = open.iter().rposition(|&it| it == state).unwrap_or(0);
                    let component = &open[first..];
                    if component.len() > 1 || self.successors(state).contains(&state) {
                        cyclic += 1;
                        // Whatever it reaches outside itself has been closed already.
                        let is_inside = |state: StateId| lows[state as usize] != NOWHERE;
                        if self.is_fair(component, is_inside) {
                            let entry = component.iter().copied().min().unwrap_or(state);
                            return (Some((entry, self.tour(entry, is_inside))), cyclic);
                        }
                    }
                    open.drain(first..)
                        .for_each(|it| lows[it as usize] = NOWHERE);
                }
                calls.pop();
            }
        }
        (None, cyclic)
    }

    fn is_fair(&self, component: &[StateId], is_inside: impl Fn(StateId) -> bool) -> bool {
        let neglected = component.iter().fold(u64::MAX, |neglected, &state| {
            let inner = self.edges(state).filter(|edge| is_inside(edge.1));
            inner.fold(neglected & self.enabled(state), |set, edge| {
                set & !(1 << edge.0)
            })
        });
        neglected == 0
    }

    /// A fair cycle through `entry`, in a component that has one.
    fn tour(&self, entry: StateId, is_inside: impl Fn(StateId) -> bool) -> Vec<MoveId> {
        let (mut state, mut moves, mut neglected) = (entry, Vec::new(), self.enabled(entry));
        while neglected != 0 || state != entry {
            let left_after = |(action, target): (MoveId, StateId)| {
                neglected & self.enabled(target) & !(1u64 << action)
            };
            let is_goal = |edge: (MoveId, StateId)| match neglected {
                0 => edge.1 == entry,
                _ => left_after(edge) != neglected,
            };
            let leg = self.shortest(state, &is_inside, is_goal);
            let Some(&last) = leg.last() else { break };
            (neglected, state) = (left_after(last), last.1);
            moves.extend(leg.iter().map(|edge| edge.0));
        }
        moves
    }

    fn shortest(
        &self,
        from: StateId,
        is_inside: impl Fn(StateId) -> bool,
        is_goal: impl Fn((MoveId, StateId)) -> bool,
    ) -> Vec<(MoveId, StateId)> {
        let mut came_by: HashMap<StateId, (StateId, MoveId)> = HashMap::new();
        let mut queue = VecDeque::from([from]);
        while let Some(mut state) = queue.pop_front() {
            for edge in self.edges(state).filter(|edge| is_inside(edge.1)) {
                if is_goal(edge) {
                    let mut leg = vec![edge];
                    while state != from {
                        let (before, action) = came_by[&state];
                        leg.push((action, state));
                        state = before;
                    }
                    leg.reverse();
                    return leg;
                }
                came_by.entry(edge.1).or_insert_with(|| {
                    queue.push_back(edge.1);
                    (state, edge.0)
                });
            }
        }
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn graph(edges: &[&[(MoveId, StateId)]]) -> Graph {
        let mut graph = Graph::default();
        for (state, edges) in edges.iter().enumerate() {
            graph.insert(&[state as u8], None);
            graph.expand(edges);
        }
        graph
    }

    #[test]
    fn a_cycle_that_neglects_a_way_out_is_not_fair() {
        let mut graph = graph(&[&[(0, 1), (1, 2)], &[(0, 0), (1, 2)], &[]]);
        assert_eq!(graph.fair_cycle(), (None, 1));
    }

    #[test]
    fn a_cycle_is_fair_if_the_way_out_is_at_times_disabled() {
        let mut graph = graph(&[&[(2, 1)], &[(0, 2), (1, 3)], &[(0, 1)], &[]]);
        assert_eq!(graph.fair_cycle().0, Some((1, vec![0, 0])));
    }

    #[test]
    fn a_move_that_leads_back_at_once_is_a_cycle() {
        assert_eq!(graph(&[&[(3, 0)]]).fair_cycle().0, Some((0, vec![3])));
    }
}
