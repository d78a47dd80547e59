//! What an operator can do to the roster. Each change returns a call that `Stored` ends, or says why
//! it is refused.

use super::{Entry, Standing};
use crate::members::some_of;
use crate::{CallId, Core};
use snaptree_protocol::{MAX_MEMBERS, NodeId};

/// Members and tombstones together. A tombstone is never dropped, since it is what shuts a name out.
pub const MAX_ENTRIES: usize = 30_000;

#[derive(Clone, Debug)]
pub struct MemberStatus {
    pub name: String,
    pub standing: Standing,
    pub is_reachable: bool,
}

impl Core {
    /// Every entry, by name.
    pub fn roster(&self) -> Vec<MemberStatus> {
        let (members, advertised) = (self.members(), self.node.advertised_routes());
        let status = |id: NodeId| MemberStatus {
            name: members.name(id).to_owned(),
            standing: members.standing(id).unwrap_or_default(),
            is_reachable: members.is_member(id)
                && (id == members.identity().id || advertised[id.index()].is_some()),
        };
        let mut roster = Vec::from_iter(members.listed_ids().map(status));
        roster.sort_by(|one, other| one.name.cmp(&other.name));
        roster
    }

    /// Announces a new name, or brings back a removed one. Gives the counter that its node joins
    /// under.
    pub fn add_member(&mut self, name: &str) -> Result<(u64, CallId), String> {
        self.check_may_change()?;
        let members = self.members();
        let held = members.known(name).and_then(|id| members.standing(id));
        let counter = held.map_or(0, |held| held.counter);
        let counter = (counter.checked_add(counter % 2)).ok_or("that name's counter is used up")?;
        if !held.is_some_and(Standing::is_member) {
            self.check_room(name)?;
        }
        self.note_roster_known();
        Ok((counter, self.decide(name, Standing::at(counter))?))
    }

    /// By force.
    pub fn remove_member(&mut self, id: NodeId) -> Result<CallId, String> {
        self.check_may_change()?;
        let members = self.members().clone();
        if id == members.identity().id {
            let own = members.own_name();
            return Err(format!(
                "{own} cannot remove itself by force; ask another node"
            ));
        }
        let counter = members.standing(id).unwrap_or_default().counter;
        self.decide(members.name(id), Standing::at(counter | 1))
    }

    /// Has this node leave in order, or calls it back.
    pub fn set_leaving(&mut self, is_leaving: bool) -> Result<CallId, String> {
        let members = self.members().clone();
        if is_leaving && members.is_out() {
            return Ok(self.when_stored());
        }
        if is_leaving {
            self.check_may_change()?;
        }
        self.own_removal().map_or(Ok(()), Err)?;
        let mut standing = members.standing(members.identity().id).unwrap_or_default();
        let turns = standing.is_leaving() != is_leaving;
        standing.stage = standing.stage.saturating_add(turns.into());
        self.decide(members.own_name(), standing)
    }

    fn decide(&mut self, name: &str, standing: Standing) -> Result<CallId, String> {
        self.merge(&[Entry::new(name, standing)], None)?;
        Ok(self.when_stored())
    }

    /// The change would close the link to a pinned node.
    fn check_may_change(&self) -> Result<(), String> {
        self.own_removal().map_or(Ok(()), Err)?;
        let members = self.members();
        let neighbours = members.links().filter(|&link| self.ports[link].was_pinned);
        let own = members.is_pinned().then(|| members.own_name());
        let pinned = Vec::from_iter(
            own.into_iter()
                .chain(neighbours.map(|it| members.neighbour(it))),
        );
        match pinned.is_empty() {
            false => Err(format!(
                "the roster is pinned by `members` at {}; unpin every node first",
                some_of(pinned)
            )),
            true if !self.queues.knows_roster && members.parent().is_some() => Err(format!(
                "{} has not yet learnt the roster; ask another node",
                members.own_name()
            )),
            true => Ok(()),
        }
    }

    pub(super) fn check_room(&self, name: &str) -> Result<(), String> {
        let members = self.members();
        if members.member_count() >= MAX_MEMBERS {
            return Err(format!(
                "the roster has {MAX_MEMBERS} members, which is the most"
            ));
        }
        match members.listed(name).is_none() && members.listed_count() >= MAX_ENTRIES {
            true => Err(format!(
                "the roster has {MAX_ENTRIES} names with the removed ones, which is the most; \
                 bring back a removed name instead"
            )),
            false => Ok(()),
        }
    }
}
