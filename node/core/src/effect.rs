//! What a core asks of its shell.

use crate::{ConsumerId, Key, Opened, Outcome, Record, Resent};

/// Names a call whose reply comes later, as an effect.
pub type CallId = u64;

#[derive(Clone, Debug)]
pub enum Effect {
    /// Write each record, or delete it if there is none, all or nothing. Then call `committed`.
    Commit(Vec<(Key, Option<Record>)>),
    /// Read these records. Then call `fetched`.
    Fetch(Vec<Key>),
    /// `poll_snapshot` has one for this connection.
    Transmit(Opened),
    /// The connection is retired, for this reason.
    Close(Opened, String),
    /// The far end has answered the probe that `admit` sent it.
    Alive(Opened),
    /// A `send` that had to wait is no longer waiting, so its sender's next may follow.
    Admitted(CallId),
    /// What became of a `send`'s requests, in order.
    Answer(CallId, Vec<Outcome>),
    /// `poll_offers` has something for this consumer.
    Offer(ConsumerId),
    /// The call's change is stored. Or it is in effect and not stored yet, for this reason.
    Stored(CallId, Result<(), String>),
    /// A `resend` has been through its letters. `Stored` follows.
    Resent(CallId, Resent),
}
