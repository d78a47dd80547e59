//! Self-stabilizing routing. On each link a node advertises itself and whatever its other live
//! links advertise; on a tree that converges from any state in as many rounds as the diameter.

use crate::{Identity, LinkId, NodeId};
use smallvec::SmallVec;

/// A set of members. Its last word is never zero, so that equal sets compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct NodeSet(SmallVec<[u64; 2]>);

impl NodeSet {
    /// Adds a member. A stranger is left out.
    pub fn insert(&mut self, id: NodeId) {
        if id != NodeId::STRANGER {
            let word = id.index() / 64;
            self.grow(word + 1);
            self.0[word] |= 1 << (id.0 % 64);
        }
    }

    pub fn remove(&mut self, id: NodeId) {
        if let Some(word) = self.0.get_mut(id.index() / 64) {
            *word &= !(1 << (id.0 % 64));
            self.trim();
        }
    }

    /// Those that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        (rest.0.iter_mut().zip(&other.0)).for_each(|(word, taken)| *word &= !taken);
        rest.trim();
        rest
    }

    fn trim(&mut self) {
        while self.0.last() == Some(&0) {
            self.0.pop();
        }
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.0
            .get(id.index() / 64)
            .is_some_and(|word| word >> (id.0 % 64) & 1 == 1)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + usize::from(self.0.spilled()) * size_of_val(&*self.0)
    }

    pub fn iter(&self) -> impl Iterator<Item = NodeId> {
        self.0.iter().zip(0u32..).flat_map(|(&word, index)| {
            let remainders =
                std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            remainders
                .take_while(|&rest| rest != 0)
                .map(move |rest| NodeId(index * 64 + rest.trailing_zeros()))
        })
    }

    /// Sets the members' entries, a run of them at a time: most lie behind one link.
    fn fill<T: Copy>(&self, entries: &mut [T], value: T) {
        for (&word, entries) in self.0.iter().zip(entries.chunks_mut(64)) {
            let mut rest = word;
            while rest != 0 {
                let start = rest.trailing_zeros() as usize;
                let end = start + (rest >> start).trailing_ones() as usize;
                let length = entries.len();
                entries[start.min(length)..end.min(length)].fill(value);
                rest &= u64::MAX.checked_shl(end as u32).unwrap_or(0);
            }
        }
    }

    fn add_all(&mut self, other: &Self) {
        self.grow(other.0.len());
        for (word, added) in self.0.iter_mut().zip(&other.0) {
            *word |= added;
        }
    }

    fn grow(&mut self, words: usize) {
        if self.0.len() < words {
            self.0.resize(words, 0);
        }
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(ids: I) -> Self {
        let mut set = Self::default();
        ids.into_iter().for_each(|id| set.insert(id));
        set
    }
}

/// What lies behind a link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Advert {
    pub reachable: NodeSet,
    /// Destinations whose inbox is full.
    pub full: NodeSet,
}

impl Advert {
    /// Stands for the advert in snapshots that do not repeat it. It guards against faults, not
    /// against forgery; each step is a bijection, so no change of a single word goes unseen.
    pub fn digest(&self) -> u64 {
        let lengths = [self.reachable.0.len() as u64, self.full.0.len() as u64];
        let words = lengths.iter().chain(&self.reachable.0).chain(&self.full.0);
        words.fold(1, |digest: u64, word| {
            let mixed = (digest ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            mixed ^ (mixed >> 29)
        })
    }

    /// What it has, and `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        Self {
            reachable: self.reachable.without(&other.reachable),
            full: self.full.without(&other.full),
        }
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        self.reachable.add_all(&other.reachable);
        self.full.add_all(&other.full);
    }
}

/// A node's routing variables. The public ones are corruptible.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Routing {
    id: NodeId,
    inbox_is_full: bool,
    /// A link that would close a cycle, and so carries no routes.
    barred: Option<LinkId>,
    /// By link: what the neighbour advertises.
    pub heard: Box<[Advert]>,
    /// By link: what this node advertises.
    pub told: Box<[Advert]>,
    /// By destination: the link towards it.
    pub table: Box<[Option<u16>]>,
    /// The destinations that the table takes for full.
    pub full: NodeSet,
}

impl Routing {
    pub(crate) fn new(identity: &Identity) -> Self {
        let silence: Box<[Advert]> = vec![Advert::default(); identity.neighbours.len()].into();
        let mut routing = Self {
            id: identity.id,
            inbox_is_full: false,
            barred: None,
            heard: silence.clone(),
            told: silence,
            table: vec![None; identity.member_count].into(),
            full: NodeSet::default(),
        };
        routing.refresh_adverts(|_| false);
        routing
    }

    pub(crate) fn resize(&mut self, identity: &Identity) {
        fn resize<T: Default>(items: &mut Box<[T]>, length: usize) {
            let mut resized = std::mem::take(items).into_vec();
            resized.resize_with(length, T::default);
            *items = resized.into();
        }
        resize(&mut self.heard, identity.neighbours.len());
        resize(&mut self.told, identity.neighbours.len());
        resize(&mut self.table, identity.member_count);
    }

    pub(crate) fn barred(&self) -> Option<LinkId> {
        self.barred
    }

    /// The table's entry, which after a fault may name any link or none that exists.
    pub fn next_hop(&self, destination: NodeId) -> Option<LinkId> {
        self.table
            .get(destination.index())
            .copied()
            .flatten()
            .map(LinkId::from)
    }

    pub fn is_full(&self, destination: NodeId) -> bool {
        self.full.contains(destination)
    }

    /// Takes a neighbour's advert. This and the two setters say whether a refresh is due.
    pub fn hear(&mut self, link: LinkId, advert: &Advert) -> bool {
        let is_news = self.heard[link] != *advert;
        if is_news {
            self.heard[link] = advert.clone();
        }
        is_news
    }

    pub fn set_inbox_full(&mut self, is_full: bool) -> bool {
        std::mem::replace(&mut self.inbox_is_full, is_full) != is_full
    }

    pub fn set_barred(&mut self, link: Option<LinkId>) -> bool {
        std::mem::replace(&mut self.barred, link) != link
    }

    pub(crate) fn forget(&mut self, link: LinkId) {
        self.heard[link] = Advert::default();
    }

    /// Two sweeps give every link the union of all the others, without a pass per link.
    fn refresh_adverts(&mut self, is_up: impl Fn(LinkId) -> bool) -> bool {
        let counts = |link: LinkId| is_up(link) && self.barred != Some(link);
        let mut before = Advert::default();
        before.reachable.insert(self.id);
        if self.inbox_is_full {
            before.full.insert(self.id);
        }
        let mut told = Vec::with_capacity(self.heard.len());
        for (link, heard) in self.heard.iter().enumerate() {
            told.push(before.clone());
            if counts(link) {
                before.add_all(heard);
            }
        }
        let mut after = Advert::default();
        for (link, heard) in self.heard.iter().enumerate().rev() {
            told[link].add_all(&after);
            if counts(link) {
                after.add_all(heard);
            }
        }
        let changed = *self.told != *told;
        self.told = told.into();
        changed
    }

    fn advertised_table(&self, is_up: impl Fn(LinkId) -> bool) -> (Box<[Option<u16>]>, NodeSet) {
        let mut table = vec![None; self.table.len()];
        let mut full = NodeSet::default();
        // Backwards, so that of two links that claim a destination the first wins.
        for (link, heard) in self.heard.iter().enumerate().rev() {
            if !is_up(link) || self.barred == Some(link) {
                continue;
            }
            heard.reachable.fill(&mut table, u16::try_from(link).ok());
            full.add_all(&heard.full);
        }
        if let Some(own) = table.get_mut(self.id.index()) {
            *own = None;
        }
        (table.into(), full)
    }
}

impl crate::Node {
    /// Recomputes what this node advertises, and says whether that changed.
    pub fn refresh_adverts(&mut self) -> bool {
        let links = &self.state.links;
        self.routing.refresh_adverts(|link| links[link].is_up())
    }

    /// Recomputes the table from the neighbours' adverts, and says whether it changed.
    pub fn refresh_table(&mut self) -> bool {
        let (table, full) = self
            .routing
            .advertised_table(|link| self.state.links[link].is_up());
        let changed = table != self.routing.table || full != self.routing.full;
        (self.routing.table, self.routing.full) = (table, full);
        changed
    }

    /// By destination: the link that the next refresh would choose.
    pub fn advertised_routes(&self) -> Box<[Option<u16>]> {
        self.routing
            .advertised_table(|link| self.state.links[link].is_up())
            .0
    }
}
