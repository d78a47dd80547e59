//! The marks that a token leaves on the buffers of its path: the paper's S.

use crate::{LinkId, NodeId};

/// Who started a token, and on the link to which neighbour. The lower rank wins a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank {
    pub initiator: NodeId,
    pub neighbour: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token {
    pub rank: Rank,
    /// Tells this circulation from earlier ones of the same rank.
    pub nonce: u64,
}

/// The paper's Clean is the absence of a mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    Search,
    Validate,
    /// The paper's F.
    Confirm,
    Escort,
    /// The paper's G.
    Frozen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// The initiator's IN.
    Root,
    Via,
    /// The path ends at this free buffer.
    Free,
    /// The OUT that feeds the root: the path is a full cycle.
    Close,
    /// An IN whose next OUT is already on the path: the path ends in a sub-cycle.
    Loop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mark {
    pub token: Token,
    /// The paper's x: how many buffers lie before this one on the path.
    pub position: u32,
    pub phase: Phase,
    pub role: Role,
    /// Drawn by the path's end, carried back by Validate and forward by Confirm.
    pub seal: u64,
    /// Drawn by a searching OUT and copied by the IN that answers it.
    pub offer: u64,
    /// For an IN mark the next OUT, for an OUT mark the previous IN. Meaningless in a view.
    pub link: LinkId,
}

impl Phase {
    pub const ALL: [Self; 5] = [
        Self::Search,
        Self::Validate,
        Self::Confirm,
        Self::Escort,
        Self::Frozen,
    ];
}

impl Role {
    pub const ALL: [Self; 5] = [Self::Root, Self::Via, Self::Free, Self::Close, Self::Loop];

    /// Whether the path goes on after a buffer in this role.
    pub(crate) fn leads_on(self) -> bool {
        matches!(self, Self::Root | Self::Via)
    }

    /// Whether an IN in this role may give its frame to EXT.
    pub(crate) fn breaks_cycles(self) -> bool {
        matches!(self, Self::Root | Self::Loop)
    }
}

impl Mark {
    pub(crate) fn is(&self, role: Role, phase: Phase) -> bool {
        self.role == role && self.phase == phase
    }

    /// Whether this mark stands one place after `earlier` on the same token's path.
    pub(crate) fn follows(&self, earlier: &Mark) -> bool {
        self.token == earlier.token && earlier.position.checked_add(1) == Some(self.position)
    }

    /// Whether `other` is there, in Confirm, with this mark's seal.
    pub(crate) fn is_confirmed_by(&self, other: Option<&Mark>) -> bool {
        other.is_some_and(|other| other.phase == Phase::Confirm && other.seal == self.seal)
    }

    /// The searching mark for the buffer after this one.
    pub(crate) fn extended(&self, link: LinkId, offer: u64) -> Mark {
        Mark {
            token: self.token,
            position: self.position.saturating_add(1),
            phase: Phase::Search,
            role: Role::Via,
            seal: 0,
            offer,
            link,
        }
    }

    /// This mark as the end of its path.
    pub(crate) fn ending(self, role: Role, seal: u64) -> Mark {
        Mark {
            phase: Phase::Validate,
            role,
            seal,
            ..self
        }
    }
}

pub(crate) fn is_in(mark: Option<&Mark>, phase: Phase) -> bool {
    mark.is_some_and(|mark| mark.phase == phase)
}
