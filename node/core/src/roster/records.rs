//! The roster in the store: a record for each name, and one for the counter that the node joined
//! under and whether it has learnt the roster.

use super::{Entry, Standing, hash_of};
use crate::Core;
use crate::batch::take_array;
use crate::journal::{Key, Record, kind};
use crate::queues::Queues;
use snaptree_protocol::{NodeId, NodeSet};

const JOINED_KEY: Key = Key {
    kind: kind::ROSTER,
    id: 0,
};

/// What a start has found so far.
#[derive(Default)]
pub struct StoredRoster {
    joined: Option<u64>,
    /// Greetings alone bring entries, and not the whole roster.
    is_known: bool,
    entries: NodeSet,
    /// Whether the store has any other record.
    pub is_used: bool,
    /// The names that it has mail for, or links to.
    pub mentioned: NodeSet,
}

pub(super) fn store(queues: &mut Queues, id: NodeId) {
    let Some(entry) = queues
        .members
        .entry(id)
        .filter(|_| queues.journal.has_store())
    else {
        return;
    };
    let mut record = Vec::new();
    entry.write(&mut record);
    record.extend(queues.retired_below.get(&id).unwrap_or(&0).to_le_bytes());
    let key = Key::of_name(kind::ROSTER, &entry.name);
    queues.journal.put(key, Record::Bytes(record.into()));
}

impl StoredRoster {
    /// A pinned node leaves these records as they are.
    pub fn read(&mut self, core: &mut Core, key: Key, mut record: &[u8]) -> Option<()> {
        if core.members().is_pinned() {
            return Some(());
        }
        if key == JOINED_KEY {
            self.joined = Some(u64::from_le_bytes(take_array(&mut record)?));
            self.is_known = record == [1];
            return Some(());
        }
        let entry = Entry::read(&mut record)?;
        let retired_below = u64::from_le_bytes(take_array(&mut record)?);
        let id = core.members_mut().intern(&entry.name)?;
        core.members_mut().set_standing(id, entry.standing);
        (core.queues.retired_below).extend((retired_below > 0).then_some((id, retired_below)));
        self.entries.insert(id);
        Some(())
    }

    /// Joins what was found with what the node is configured with, and stores whatever is new.
    pub fn finish(mut self, core: &mut Core) {
        let members = core.members();
        let is_configured = |id| id != members.identity().id && !self.entries.contains(id);
        core.queues.knows_roster = members.is_pinned()
            || members.is_founder
            || self.is_known
            || members.listed_ids().any(is_configured);
        if core.members().is_pinned() {
            return;
        }
        let was_pinned = self.is_used && self.entries.is_empty();
        let list_is_dropped = was_pinned && !core.queues.knows_roster;
        let members = core.members_mut();
        // They were members when they were stored, and their frames must not pass for ghosts.
        for id in self.mentioned.iter().filter(|_| list_is_dropped) {
            members.set_standing(id, Standing::default());
        }
        let joined = self.joined.or(was_pinned.then_some(0));
        members.joined = joined.unwrap_or(members.joined);
        let (own, joined) = (members.identity().id, members.joined);
        if members.standing(own) < Some(Standing::at(joined)) {
            members.set_standing(own, Standing::at(joined));
            self.entries.remove(own);
        }
        if self.joined.is_none() || self.is_known != core.queues.knows_roster {
            store_joined(&mut core.queues);
        }
        let members = core.members().clone();
        for id in members.listed_ids() {
            core.roster.digest = core.roster.digest.wrapping_add(hash_of(&members, id));
            if !self.entries.contains(id) && core.queues.journal.has_store() {
                store(&mut core.queues, id);
            }
        }
    }
}

fn store_joined(queues: &mut Queues) {
    if !queues.journal.has_store() {
        return;
    }
    let counter = queues.members.joined.to_le_bytes();
    let record = [&counter[..], &[u8::from(queues.knows_roster)]].concat();
    queues.journal.put(JOINED_KEY, Record::Bytes(record.into()));
}

impl Core {
    pub(crate) fn note_roster_known(&mut self) {
        if !std::mem::replace(&mut self.queues.knows_roster, true) {
            store_joined(&mut self.queues);
            self.commits.is_due = true;
            (0..self.ports.len()).for_each(|link| self.send_soon(link, |_| ()));
        }
    }
}
