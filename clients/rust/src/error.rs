//! What can go wrong, with its cause in words.

use std::fmt;
use tonic::{Code, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    NotAMember,
    /// An argument or a setting is wrong, or past its bound.
    Invalid,
    NoRoom,
    /// The destination or the node is leaving, or the message was refused when it was first sent.
    Refused,
    Unauthenticated,
    PermissionDenied,
    /// The node is of a release that lacks this.
    Unsupported,
    Unavailable,
    /// The node has forgotten whether it took the message, which arrives once or not at all.
    InDoubt,
    TimedOut,
    /// The client was dropped first.
    Closed,
}

#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    status: Status,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What the node said, or the like of it.
    pub fn status(&self) -> &Status {
        &self.status
    }

    pub(crate) fn invalid(why: impl Into<String>) -> Self {
        Status::invalid_argument(why).into()
    }

    pub(crate) fn in_doubt(why: &str) -> Self {
        let status = Status::unavailable(format!("it may or may not have been accepted: {why}"));
        Self {
            kind: ErrorKind::InDoubt,
            status,
        }
    }

    pub(crate) fn closed() -> Self {
        let status = Status::cancelled("the client was dropped before the node had answered");
        Self {
            kind: ErrorKind::Closed,
            status,
        }
    }

    pub(crate) fn too_old(what: &str) -> Self {
        Status::unimplemented(format!("the node knows no {what}; upgrade it")).into()
    }
}

/// Whether the same call may succeed later, as when a node restarts or a queue drains.
pub(crate) fn is_transient(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        Unavailable | Unknown | Cancelled | Internal | ResourceExhausted | DeadlineExceeded
    )
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let kind = match status.code() {
            Code::NotFound => ErrorKind::NotAMember,
            Code::InvalidArgument => ErrorKind::Invalid,
            Code::ResourceExhausted => ErrorKind::NoRoom,
            Code::FailedPrecondition => ErrorKind::Refused,
            Code::Unauthenticated => ErrorKind::Unauthenticated,
            Code::PermissionDenied => ErrorKind::PermissionDenied,
            Code::Unimplemented => ErrorKind::Unsupported,
            Code::OutOfRange | Code::Aborted => ErrorKind::InDoubt,
            Code::DeadlineExceeded => ErrorKind::TimedOut,
            _ => ErrorKind::Unavailable,
        };
        Self { kind, status }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use std::error::Error as _;
        match std::iter::successors(self.status.source(), |&error| error.source()).last() {
            Some(cause) => write!(f, "cannot reach the node: {cause}"),
            None => f.write_str(self.status.message()),
        }
    }
}

impl std::error::Error for Error {}
