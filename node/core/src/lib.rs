//! One whole node as a state machine. It has no socket, file, clock or randomness of its own: a
//! *shell* (the daemon, or the simulator) hands a [`Core`] events and the time, gives it a
//! [`turn`](Core::turn), and carries out its [`Effect`]s.
//!
//! | From | Events | Effects, and what they let the shell take |
//! |---|---|---|
//! | senders | `send`, `withdraw` | `Admitted`, `Answer` |
//! | consumers | `subscribe`, `unsubscribe`, `acknowledge`, `reject` | `Offer` and `poll_offers`, `Stored` |
//! | neighbours | `begin_dial`, `admit`, `note_arrival`, `observe_piece`, `observe`, `close` | `Transmit` and `poll_snapshot`, `Close`, `Alive` |
//! | the disk | `committed`, `fetched` | `Commit`, `Fetch` |
//! | the clock | `set_time`, `set_clock`, `handle_timeout` | `deadline` |
//! | operators | `status`, `list`, `purge`, `resend`, `tamper`, `pause` | `Stored`, `Resent` |
//! | | `rewire`, `set_limits`, `add_member`, `remove_member`, `set_leaving` | `Stored` |
//!
//! The shell's duties:
//! - A turn follows every event, and further ones while [`Core::has_work`].
//! - The disk serves its requests in order, and a commit is all or nothing.
//! - A connection brings its snapshots in order.
//! - Fresh values do not repeat, and time does not go back.
//!
//! In return, nothing that a snapshot, answer or offer shows can be undone by a crash, and no call
//! waits for the disk.

pub mod batch;
mod commits;
mod effect;
mod endings;
mod faults;
mod inspect;
mod intake;
mod journal;
mod links;
mod machine;
mod members;
mod queues;
mod recovery;
mod resend;
mod roster;
mod settings;
mod small_map;
mod status;
#[cfg(test)]
mod tests;

pub use commits::{CommitStats, DiskError};
pub use effect::{CallId, Effect};
pub use faults::Exposed;
pub use inspect::{Listed, Purged, QueueKind, QueueStatus, Usage};
pub use intake::{
    MAX_KEY_BYTES, MAX_PRODUCERS, MAX_TTL_MS, Numbering, Outcome, Refusal, Request, Requests,
    Verdict,
};
pub use journal::{BuffersRecord, Key, RECORD_OVERHEAD_BYTES, Record, body_of, kind};
pub use links::{
    Answer, Ask, Asking, Connection, Content, Digests, Gossip, Introduction, Kept, LinkStatus,
    MAX_READS, MAX_READS_BYTES, MAX_STOPS, News, Notice, Obstacle, Opened, Outgoing, Pace, Partial,
    Piece, Read, Remote, Signs, Snapshot, Timing, USUAL_PEER_COST, Wiring,
};
pub use machine::Core;
pub use members::{MAX_NAMES, Members, quoted, some_of};
pub use queues::{
    ConsumerId, Counters, Offer, Polled, Reason, Rejection, Stop, Stops, Subscription,
};
pub use recovery::Recovery;
pub use resend::Resent;
pub use roster::{Departure, Entry, MAX_ENTRIES, MemberStatus, Standing, Wave};
pub use settings::{Limits, MAX_BODY_BYTES, Settings, Time};
pub use status::{Hold, Status};
