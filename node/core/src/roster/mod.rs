//! Who is a member. Every node keeps the whole roster, as part of the higher layer, and neighbours
//! tell each other what changes.

mod entry;
mod leaving;
mod operator;
mod records;
mod removal;

pub use entry::{Entry, Standing};
pub use leaving::{Departure, Wave};
pub use operator::{MAX_ENTRIES, MemberStatus};
pub use records::StoredRoster;

use crate::members::{MAX_NAMES, mix};
use crate::{Core, Members, Remote, batch};
use leaving::Leaving;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Frame, LinkId, NodeId};
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Roster {
    /// The sum of the entries' hashes. 0 if it is pinned.
    pub digest: u64,
    /// Counts the changes since the start.
    pub changes: u64,
    /// The commit that holds the latest.
    last_commit: u64,
    pub leaving: Leaving,
    /// Whether a neighbour has said that it has stored this node's removal.
    is_released: bool,
}

fn hash_of(members: &Members, id: NodeId) -> u64 {
    members.standing(id).map_or(0, |it| {
        mix(mix(members.hash_of(id), it.counter), it.stage.into())
    })
}

impl Core {
    pub(crate) fn members_mut(&mut self) -> &mut Members {
        Arc::make_mut(&mut self.queues.members)
    }

    /// Gives ids to the names in something that is about to be decoded. They become no members.
    pub fn hear_of<'a>(&mut self, names: impl IntoIterator<Item = &'a str>) {
        let before = self.members().identity().member_count;
        for name in names {
            if !name.is_empty() && self.members().known(name).is_none() {
                self.members_mut().intern(name);
            }
        }
        if self.members().identity().member_count > before {
            self.adopt_members();
        }
    }

    pub(crate) fn roster_is_stored(&self) -> bool {
        self.commits.is_past_start() && self.commits.stored_number() >= self.roster.last_commit
    }

    /// The entries that go wherever the body of `frame` goes, so that whoever holds a valid frame
    /// knows its destination.
    pub(crate) fn entries_for(&self, frame: &Frame) -> impl Iterator<Item = NodeId> {
        let members = self.members();
        let addressee = members.name(frame.destination);
        let parts = batch::Batch::all(&frame.body).map(|it| it.header.destination);
        let others = parts.filter(move |&name| name != addressee);
        let ids = others.filter_map(|name| members.known(name));
        (ids.chain([frame.destination])).filter(|_| !flaw::is_on(Flaw::BodyWithoutEntry))
    }

    /// Takes in entries, from the neighbour on `source` if there is one. What follows from them is
    /// stored in the same commit. An error says why they cannot be believed, or kept.
    pub(crate) fn merge(
        &mut self,
        entries: &[Entry],
        source: Option<LinkId>,
    ) -> Result<(), String> {
        if !entries.iter().all(Entry::is_intact) {
            return Err("an entry of the roster is damaged".to_owned());
        }
        if entries.is_empty() || self.members().is_pinned() {
            return Ok(());
        }
        let (mut changed, mut outcome) = (Vec::new(), Ok(()));
        for entry in entries {
            let members = self.members();
            let before = (members.known(&entry.name)).and_then(|id| members.standing(id));
            if before >= Some(entry.standing) {
                continue;
            }
            let Some(id) = self.members_mut().intern(&entry.name) else {
                outcome = Err(format!(
                    "this node knows {MAX_NAMES} names, which is the most"
                ));
                break;
            };
            let old_hash = hash_of(self.members(), id);
            self.members_mut().set_standing(id, entry.standing);
            let difference = hash_of(self.members(), id).wrapping_sub(old_hash);
            self.roster.digest = self.roster.digest.wrapping_add(difference);
            changed.push((id, before, entry.standing));
        }
        if !changed.is_empty() {
            self.note_changes(&changed, source);
        }
        outcome
    }

    fn note_changes(
        &mut self,
        changed: &[(NodeId, Option<Standing>, Standing)],
        source: Option<LinkId>,
    ) {
        self.roster.changes += 1;
        self.roster.last_commit = self.commits.next_number();
        self.roster.leaving.start_again();
        self.commits.is_due = true;
        self.adopt_members();
        for &(id, before, after) in changed {
            if before.map_or(!after.is_member(), |it| it.counter < after.counter) {
                self.end_life(id, before, after);
            }
            if source.is_none() || !flaw::is_on(Flaw::EntriesAreNotStored) {
                records::store(&mut self.queues, id);
            }
        }
        for link in 0..self.ports.len() {
            let (Some(opened), Some(connection)) =
                (self.opened(link), &self.ports[link].connection)
            else {
                continue;
            };
            if !connection.remote.introduction.is_pinned {
                if source != Some(link) {
                    self.send_soon(link, |connection| {
                        (changed.iter()).for_each(|it| connection.gossip.owed_entries.insert(it.0));
                    });
                }
            } else if let Some(why) =
                self.disagreement(self.members().neighbour(link), &connection.remote)
                && !flaw::is_on(Flaw::PinnedLinkStays)
            {
                self.close(opened, &why);
            }
        }
    }

    /// A pinned node would take valid frames for any other name for ghosts.
    pub(crate) fn disagreement(&self, neighbour: &str, remote: &Remote) -> Option<String> {
        let (members, theirs) = (self.members(), &remote.introduction);
        let (them, us) = (crate::quoted(neighbour), crate::quoted(members.own_name()));
        let advice = match (theirs.is_pinned, members.is_pinned()) {
            (false, false) => return None,
            (true, true) => String::new(),
            (true, false) => format!(", and {them} pins its own with `members`"),
            (false, true) => format!(", and {us} pins its own with `members`"),
        };
        (theirs.members_digest != *members.digest())
            .then(|| format!("{them} and {us} have different lists of members{advice}"))
    }

    /// The entries of a greeting: this node's own and the other's, once they are stored.
    pub(crate) fn entries_to_greet(&self, neighbour: &str) -> Vec<Entry> {
        let members = self.members();
        let ids = [Some(members.identity().id), members.known(neighbour)];
        let entries = ids.into_iter().filter_map(|id| members.entry(id?));
        Vec::from_iter(entries.filter(|_| !members.is_pinned() && self.roster_is_stored()))
    }

    /// Merges what a greeting says of its sender and of this node, or says why the two may not link.
    pub(crate) fn recognise(
        &mut self,
        name: &str,
        remote: &Remote,
        is_dialled: bool,
    ) -> Result<(), String> {
        let (theirs, own) = (&remote.introduction, self.members().own_name().to_owned());
        if self.members().is_pinned() {
            let stranger = || format!("{} is not among the members of {own}", crate::quoted(name));
            return self.members().id(name).map(drop).ok_or_else(stranger);
        }
        let held =
            |core: &Self| (core.members().known(name)).and_then(|it| core.members().standing(it));
        match held(self) {
            // Whoever has stolen its key could claim any counter.
            Some(held) if !held.is_member() && !is_dialled && theirs.counter > held.counter => {
                return Err(format!(
                    "{name} has been removed, and {own} has not heard that it is back; \
                     `snaptree members add {name}` tells it"
                ));
            }
            Some(held) => removal::check_counter(name, theirs.counter, held)?,
            None => self.check_room(name)?,
        }
        let mut entries = vec![Entry::new(name, Standing::at(theirs.counter))];
        let is_of_either = |entry: &&Entry| entry.name == name || entry.name == own;
        entries.extend(theirs.entries.iter().filter(is_of_either).cloned());
        self.merge(&entries, None)?;
        let joined = self.members().joined;
        let confirms = |entry: &Entry| entry.name == own && entry.standing.counter > joined;
        self.roster.is_released |= entries.iter().any(confirms);
        removal::check_counter(name, theirs.counter, held(self).unwrap_or_default())?;
        self.own_removal().map_or(Ok(()), Err)
    }
}
