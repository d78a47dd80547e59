//! Turns names, which the wire and the disk use, into the engine's numbers, and back, and says
//! which of them are members and which are neighbours.

use crate::roster::{Entry, Standing};
use ring::digest::{Context, SHA256};
use snaptree_protocol::{Advert, Census, Identity, LinkId, NodeId, NodeSet};
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

/// Those of the roster, and others that marks and adverts have brought since the start. Any further
/// one is a stranger.
pub const MAX_NAMES: usize = 40_000;

/// A name keeps its id for as long as the process runs. Holders of an older copy see older facts.
#[derive(Clone, Debug)]
pub struct Members {
    /// The members at the start, sorted.
    first: Arc<[String]>,
    first_hashes: Arc<OnceLock<Box<[u64]>>>,
    /// Each with its hash.
    later: Vec<(Arc<str>, u64)>,
    later_ids: BTreeMap<Arc<str>, NodeId>,
    identity: Identity,
    pub(crate) parent: Option<LinkId>,
    is_pinned: bool,
    /// It is meant to start as the only member, and is not just ignorant of the others.
    pub is_founder: bool,
    unlisted: NodeSet,
    removed: NodeSet,
    leaving: NodeSet,
    /// Those that differ from a new member's.
    standings: BTreeMap<NodeId, Standing>,
    digest: Arc<OnceLock<Arc<[u8]>>>,
    /// The counter under which this node joined.
    pub(crate) joined: u64,
}

impl Members {
    /// A pinned roster. `names` are sorted, and `parent` is the link that this node dials.
    pub fn new(names: Arc<[String]>, identity: Identity, parent: Option<LinkId>) -> Self {
        Self {
            first: names,
            first_hashes: Arc::default(),
            later: Vec::new(),
            later_ids: BTreeMap::new(),
            identity,
            parent,
            is_pinned: true,
            is_founder: false,
            unlisted: NodeSet::default(),
            removed: NodeSet::default(),
            leaving: NodeSet::default(),
            standings: BTreeMap::new(),
            digest: Arc::default(),
            joined: 0,
        }
    }

    /// A pinned roster of `own` and `others`, with no links yet.
    pub fn of(own: &str, others: &[String], max_body_bytes: usize) -> Self {
        let mut names = [others, &[own.to_owned()]].concat();
        names.sort_unstable();
        names.dedup();
        let identity = Identity {
            id: NodeId(names.partition_point(|name| **name < *own) as u32),
            member_count: names.len(),
            neighbours: Vec::new(),
            max_body_bytes,
        };
        Self::new(names.into(), identity, None)
    }

    /// The same names as the start of a roster that is learnt. An empty store joins under `counter`.
    pub fn unpinned(self, counter: u64) -> Self {
        Self {
            is_pinned: false,
            joined: counter,
            ..self
        }
    }

    /// The same roster at another node. The two share their memory, as a simulator needs.
    pub fn seen_from(&self, id: NodeId, neighbours: Vec<NodeId>, parent: Option<LinkId>) -> Self {
        let mut members = self.clone();
        (members.identity.id, members.identity.neighbours) = (id, neighbours);
        members.parent = parent;
        members
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    pub fn parent(&self) -> Option<LinkId> {
        self.parent
    }

    pub fn own_name(&self) -> &str {
        self.name(self.identity.id)
    }

    /// Empty for a stranger.
    pub fn name(&self, id: NodeId) -> &str {
        match id.index().checked_sub(self.first.len()) {
            None => &self.first[id.index()],
            Some(index) => self.later.get(index).map_or("", |it| &it.0),
        }
    }

    /// The id of any name that has been heard of.
    pub fn known(&self, name: &str) -> Option<NodeId> {
        match self.first.binary_search_by(|known| (**known).cmp(name)) {
            Ok(index) => Some(NodeId(index as u32)),
            Err(_) => self.later_ids.get(name).copied(),
        }
    }

    /// The id of a member, or of one that has been removed.
    pub fn listed(&self, name: &str) -> Option<NodeId> {
        self.known(name).filter(|&id| !self.unlisted.contains(id))
    }

    /// The id of a member.
    pub fn id(&self, name: &str) -> Option<NodeId> {
        self.known(name).filter(|&id| self.is_member(id))
    }

    pub fn is_member(&self, id: NodeId) -> bool {
        self.identity.is_member(id) && !self.unlisted.contains(id) && !self.removed.contains(id)
    }

    pub fn leaving(&self) -> &NodeSet {
        &self.leaving
    }

    /// Whether this node has been removed, as far as it knows.
    pub fn is_out(&self) -> bool {
        (self.standing(self.identity.id)).is_some_and(|it| it.counter > self.joined)
    }

    pub fn listed_ids(&self) -> impl Iterator<Item = NodeId> {
        let ids = (0..self.identity.member_count as u32).map(NodeId);
        ids.filter(|&id| !self.unlisted.contains(id))
    }

    pub fn member_ids(&self) -> impl Iterator<Item = NodeId> {
        self.listed_ids().filter(|&id| !self.removed.contains(id))
    }

    pub fn listed_count(&self) -> usize {
        self.identity.member_count - self.unlisted.len()
    }

    pub fn member_count(&self) -> usize {
        self.listed_count() - self.removed.len()
    }

    /// The members, sorted.
    pub fn names(&self) -> Vec<&str> {
        let mut names = Vec::from_iter(self.member_ids().map(|id| self.name(id)));
        names.sort();
        names
    }

    pub fn standing(&self, id: NodeId) -> Option<Standing> {
        let is_listed = self.identity.is_member(id) && !self.unlisted.contains(id);
        is_listed.then(|| self.standings.get(&id).copied().unwrap_or_default())
    }

    pub fn entry(&self, id: NodeId) -> Option<Entry> {
        Some(Entry::new(self.name(id), self.standing(id)?))
    }

    pub(crate) fn has_seen_removals(&self) -> bool {
        self.standings.values().any(|it| it.counter > 0)
    }

    /// Empty for a link that does not exist.
    pub fn neighbour(&self, link: LinkId) -> &str {
        let neighbour = self.identity.neighbours.get(link);
        neighbour.map_or("", |&id| self.name(id))
    }

    /// Those that are not vacant.
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        let neighbours = self.identity.neighbours.iter().enumerate();
        neighbours.filter_map(|(link, &id)| (id != NodeId::STRANGER).then_some(link))
    }

    pub fn link(&self, name: &str) -> Option<LinkId> {
        self.link_to(self.known(name)?)
    }

    pub(crate) fn link_to(&self, id: NodeId) -> Option<LinkId> {
        let mut neighbours = self.identity.neighbours.iter();
        neighbours.position(|&neighbour| neighbour == id)
    }

    /// Gives a name an id, and no entry, unless there are too many.
    pub fn intern(&mut self, name: &str) -> Option<NodeId> {
        if let Some(id) = self.known(name) {
            return Some(id);
        }
        if name.is_empty() || self.identity.member_count >= MAX_NAMES {
            return None;
        }
        let (id, name) = (NodeId(self.identity.member_count as u32), Arc::from(name));
        self.identity.member_count += 1;
        self.later.push((Arc::clone(&name), hash(&name)));
        self.later_ids.insert(name, id);
        self.unlisted.insert(id);
        Some(id)
    }

    pub(crate) fn set_standing(&mut self, id: NodeId, standing: Standing) {
        self.unlisted.remove(id);
        for (set, is_in) in [
            (&mut self.removed, !standing.is_member()),
            (&mut self.leaving, standing.is_leaving()),
        ] {
            match is_in {
                true => set.insert(id),
                false => set.remove(id),
            }
        }
        if standing != Standing::default() {
            self.standings.insert(id, standing);
        }
        self.digest = Arc::default();
    }

    /// The link to a name, in a vacant place if it is new.
    pub fn open_link(&mut self, name: &str) -> Option<LinkId> {
        let id = self.intern(name).filter(|&id| id != self.identity.id)?;
        let known = self.link_to(id).or_else(|| self.link_to(NodeId::STRANGER));
        let neighbours = &mut self.identity.neighbours;
        let link = known.unwrap_or(neighbours.len());
        neighbours.resize(neighbours.len().max(link + 1), id);
        neighbours[link] = id;
        Some(link)
    }

    pub(crate) fn vacate(&mut self, link: LinkId) {
        self.identity.neighbours[link] = NodeId::STRANGER;
    }

    pub(crate) fn census(&self) -> Census {
        let mut later_places = vec![(0, 0); self.later.len()];
        for (place, (name, id)) in (0..).zip(&self.later_ids) {
            let before = self.first.partition_point(|first| **first < **name);
            later_places[id.index() - self.first.len()] = (before as u32, place);
        }
        Census {
            is_open: !self.is_pinned,
            unlisted: self.unlisted.clone(),
            removed: self.removed.clone(),
            later_places,
        }
    }

    /// Of the members' names. A pinned node links only to those that have the same.
    pub fn digest(&self) -> &Arc<[u8]> {
        self.digest.get_or_init(|| {
            let mut context = Context::new(&SHA256);
            for name in self.names() {
                context.update(name.as_bytes());
                context.update(b"\n");
            }
            context.finish().as_ref().into()
        })
    }

    /// The same at every node, whatever its ids.
    pub(crate) fn hash_of(&self, id: NodeId) -> u64 {
        let hash_all = || self.first.iter().map(|name| hash(name)).collect();
        match id.index().checked_sub(self.first.len()) {
            None => self.first_hashes.get_or_init(hash_all)[id.index()],
            Some(index) => self.later.get(index).map_or(0, |it| it.1),
        }
    }

    pub(crate) fn advert_digest(&self, advert: &Advert) -> u64 {
        let sum = |set: &NodeSet| {
            set.iter()
                .map(|id| self.hash_of(id))
                .fold(0, u64::wrapping_add)
        };
        mix(sum(&advert.reachable), 1) ^ sum(&advert.full)
    }

    /// As a node of the first release works it out, from places among the sorted members.
    pub(crate) fn released_digest(&self, advert: &Advert) -> u64 {
        if self.later.is_empty() && self.removed.is_empty() {
            return advert.digest();
        }
        let names = self.names();
        let place = |id| Some(NodeId(names.binary_search(&self.name(id)).ok()? as u32));
        let [reachable, full] =
            [&advert.reachable, &advert.full].map(|set| set.iter().filter_map(place).collect());
        Advert { reachable, full }.digest()
    }
}

/// Digests cross links, so this must never change.
pub(crate) fn mix(state: u64, word: u64) -> u64 {
    let product = (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 29)
}

fn hash(name: &str) -> u64 {
    mix(name.bytes().map(u64::from).fold(1, mix), 0)
}

/// Text from a peer or a client, made short and safe for a log or an error.
pub fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(80)])
}

/// The first few of a list of names.
pub fn some_of<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 8;
    let mut names = names.into_iter();
    let shown = Vec::from_iter(names.by_ref().take(SHOWN)).join(", ");
    match names.count() {
        0 if shown.is_empty() => "none".to_owned(),
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
