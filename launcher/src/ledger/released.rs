//! Released functions that the project itself has no use for.

use super::{Flow, Ledger};
use crate::client::Received;
use bytes::Bytes;
use std::ops::Range;

impl Ledger {
    /// [`Self::enter`], with every flagged repeat excused.
    pub fn record<'a>(&self, at: &str, messages: impl IntoIterator<Item: Into<Received<'a>>>) {
        let messages = Vec::from_iter(messages.into_iter().map(Into::into));
        self.enter(at, &messages, |_| true);
    }
}

impl Flow {
    /// The next `count` sequence numbers, and a payload for each.
    pub fn issue(&self, count: usize, payload_bytes: usize) -> (Range<u64>, Vec<Bytes>) {
        let first = self.reserve(count);
        let sequences = first.sequence..first.sequence + count as u64;
        let payload = |sequence| self.payload(super::Stamp { sequence, ..first }, payload_bytes);
        (sequences.clone(), sequences.map(payload).collect())
    }
}
