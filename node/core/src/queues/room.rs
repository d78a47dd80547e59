//! Who may add to the outbox and the inbox. A queue that is at its limit still has a little room
//! for those that hold little of it, so that no channel, and no kind of sender, shuts out another.

use super::Queues;
use super::class::{Class, Origin};
use super::sums::Sums;
use snaptree_protocol::NodeId;
use snaptree_protocol::flaw::{self, Flaw};
use std::collections::BTreeSet;

const CONFIRMATION_BYTES: usize = 1 << 20;

/// What one claim may hold in a queue that is at its limit, as a part of that limit.
const SHARES: usize = 16;
/// With more, the whole node is full.
const MAX_FULL_CHANNELS: usize = 64;

/// The messages that are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub destination: NodeId,
    pub class: Class,
    pub origin: Origin,
}

/// The room that is kept for messages on their way to the store.
#[derive(Clone, Default)]
pub struct Reserved {
    by_destination: Sums<NodeId>,
    by_claim: Sums<Claim>,
}

/// What this node tells the others of its inbox.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Fullness {
    pub is_whole: bool,
    pub classes: BTreeSet<Class>,
}

struct Bounds {
    limit: usize,
    share: usize,
    /// Where the shares end too.
    ceiling: usize,
}

impl Reserved {
    pub fn add(&mut self, claim: Claim, bytes: usize) {
        self.by_destination.add(claim.destination, bytes);
        self.by_claim.add(claim, bytes);
    }

    pub fn total_bytes(&self) -> usize {
        self.by_destination.iter().map(|(_, bytes)| bytes).sum()
    }

    pub fn subtract(&mut self, claim: Claim, bytes: usize) {
        self.by_destination.subtract(claim.destination, bytes);
        self.by_claim.subtract(claim, bytes);
    }
}

impl Queues {
    /// What the queue of new messages for `destination` holds, or has promised.
    pub fn used_bytes(&self, destination: NodeId) -> usize {
        let queued = match self.is_here(destination) {
            true => self.inbox.cost_bytes(),
            false => self.outbox.cost_bytes_for(destination),
        };
        queued + self.reserved.by_destination.get(destination)
    }

    /// A confirmation that waits keeps its message's room in the inbox. Two nodes that owe each other
    /// some could thus fill all four queues, so the outbox takes a good many past its limit.
    pub fn has_room_to_confirm(&self, claim: Claim) -> bool {
        let most_bytes = (self.bounds(claim.destination).ceiling)
            .saturating_add(self.limits.max_payload + CONFIRMATION_BYTES);
        let may_overdraw = !self.is_here(claim.destination)
            && self.claimed_bytes(claim) < CONFIRMATION_BYTES
            && self.used_bytes(claim.destination) < most_bytes
            && !flaw::is_on(Flaw::NoOverdraft)
            && !flaw::is_on(Flaw::ConfirmationNeedsRoom);
        may_overdraw || self.room_bytes(claim) > 0
    }

    pub fn inbox_used_bytes(&self) -> usize {
        self.used_bytes(self.members.identity().id)
    }

    fn claimed_bytes(&self, claim: Claim) -> usize {
        let queued = match self.is_here(claim.destination) {
            true => self.inbox.by_claim.get((claim.class, claim.origin)),
            false => (self.outbox.lane(claim.destination, claim.class))
                .map_or(0, |lane| lane.by_origin.get(claim.origin)),
        };
        queued + self.reserved.by_claim.get(claim)
    }

    /// Beyond its limit the inbox borrows from parking, and leaves some for frames under way.
    fn bounds(&self, destination: NodeId) -> Bounds {
        let (limit, parking) = match self.is_here(destination) {
            true => (self.limits.inbox_bytes, Some(self.limits.parking_bytes)),
            false => (self.limits.outbox_bytes, None),
        };
        let extra = parking.map_or(limit / 2, |parking| parking / 4 * 3);
        Bounds {
            limit,
            share: limit.min(parking.unwrap_or(limit)).div_ceil(SHARES),
            ceiling: match flaw::is_on(Flaw::ChannelsShareFate) {
                true => limit,
                false => limit.saturating_add(extra),
            },
        }
    }

    pub fn room_bytes(&self, claim: Claim) -> usize {
        let (bounds, used) = (
            self.bounds(claim.destination),
            self.used_bytes(claim.destination),
        );
        let own = bounds.share.saturating_sub(self.claimed_bytes(claim));
        let own = own.min(bounds.ceiling.saturating_sub(used));
        own.max(bounds.limit.saturating_sub(used))
    }

    /// What is full now. What was full `before` stays so until it has a good deal of room, so that
    /// a slow consumer does not flood the tree with adverts.
    pub fn fullness(&self, before: &Fullness) -> Fullness {
        let (bounds, used) = (
            self.bounds(self.members.identity().id),
            self.inbox_used_bytes(),
        );
        let slack = bounds.limit.div_ceil(4);
        let reaches =
            |mark: usize, was_full: bool| used >= mark || (was_full && used + slack > mark);
        if !reaches(bounds.limit, true) {
            return Fullness::default();
        }
        let claims = self.inbox.by_claim.iter();
        let full = claims.filter(|&((class, origin), bytes)| {
            let was_full = before.classes.contains(&class);
            origin == Origin::Elsewhere
                && reaches(bounds.limit, was_full)
                && bytes >= bounds.share >> u8::from(was_full)
        });
        let classes =
            BTreeSet::from_iter(full.map(|((class, _), _)| class).take(MAX_FULL_CHANNELS));
        Fullness {
            is_whole: reaches(bounds.ceiling, before.is_whole)
                || classes.len() == MAX_FULL_CHANNELS,
            classes,
        }
    }
}
