//! The ways in which the promise can be broken.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Breach {
    /// A valid message is in no buffer or queue, and was not delivered.
    Lost,
    Duplicated,
    Misdelivered,
    /// A valid message was given up as a ghost.
    Evicted,
    /// A message passed an earlier one although the routes were right.
    Reordered,
    /// The faults have ended and no rule is enabled, but a message or a mark remains.
    Deadlock,
    /// The faults have ended, and rules go on firing for ever.
    Livelock,
    /// A message made no headway against competing traffic.
    Starved,
    /// A message was held up by a dead node or a stalled consumer that it has nothing to do with.
    NotIsolated,
    /// More ghosts came out than the fault put in.
    EndlessGhosts,
    /// A node holds more than 2δ+1 frames, or a queue more than its bound.
    Overfull,
    /// A node's rules do not come to rest although its views stand still.
    Restless,
    /// A rule is enabled, and the node's agenda does not know.
    MissedWake,
    /// The faults have ended, and a routing table stays wrong.
    WrongRoutes,
    /// A scenario's step or expectation did not hold.
    Unexpected,
    /// A sender was told that its message was not taken, and it arrived.
    RefusedYetDelivered,
    /// A node sends no snapshot when one is due.
    Silent,
    /// A node gives no reason why a message waits, or one that is not true.
    WrongReason,
    /// Nodes that are joined keep different rosters, or a node never finishes leaving.
    WrongRoster,
    /// A message became a dead letter although every removal was in order.
    Stranded,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{detail}")]
pub struct Failure {
    pub breach: Breach,
    pub detail: String,
}

impl Breach {
    pub(crate) fn because(self, detail: impl Into<String>) -> Failure {
        Failure {
            breach: self,
            detail: detail.into(),
        }
    }
}
