//! A message as a consumer is handed it.

use crate::{
    Error, Ticket,
    outbox::Outbox,
    replies,
    settler::{Settler, Verdict},
};
use bytes::Bytes;
use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

/// One that is neither acknowledged nor rejected is offered again when its consumer ends.
pub struct Message {
    /// Unique among those of its source.
    pub id: u64,
    pub payload: Bytes,
    pub headers: BTreeMap<String, String>,
    /// Since 1970, by the source's clock. 0 if that node is too old to say.
    pub sent_at_ms: u64,
    pub delivery_count: u32,
    pub redelivered: bool,
    pub receipt: u64,
    pub(crate) origin: Arc<Origin>,
}

/// What consecutive messages of one stream have in common.
pub(crate) struct Origin {
    pub source: String,
    pub generation: u64,
    pub settler: Arc<Settler>,
    pub outbox: Arc<Outbox>,
}

impl Message {
    pub fn source(&self) -> &str {
        &self.origin.source
    }

    /// Returns at once. The consumer tells the node, through any break.
    pub fn ack(&self) {
        self.settle(Verdict::Acknowledged);
    }

    /// The same for many, as [`next_batch`](crate::Consumer::next_batch) gives them.
    pub fn ack_all(messages: &[Self]) {
        for run in messages.chunk_by(|one, next| Arc::ptr_eq(&one.origin, &next.origin)) {
            let (receipts, origin) = (run.iter().map(|it| it.receipt), &run[0].origin);
            (origin.settler).add(receipts, Verdict::Acknowledged, origin.generation);
        }
    }

    /// Has it offered again after `delay`, which is at most a day.
    pub fn reject(&self, delay: Duration) {
        self.settle(Verdict::RetryAfterMs(
            delay.as_millis().try_into().unwrap_or(u32::MAX),
        ));
    }

    /// Rejects it for good.
    pub fn dead_letter(&self) {
        self.settle(Verdict::DeadLetter);
    }

    /// Answers a [`request`](crate::Client::request). It does not acknowledge.
    pub async fn reply(&self, payload: impl AsRef<[u8]>) -> Result<Ticket, Error> {
        let outbox = &self.origin.outbox;
        let route = outbox.route(self.source(), &replies::options_for(self)?);
        Ok(outbox.push(&route, payload.as_ref(), "").await)
    }

    fn settle(&self, verdict: Verdict) {
        (self.origin.settler).add(
            std::iter::once(self.receipt),
            verdict,
            self.origin.generation,
        );
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "message {} from {}, of {} bytes",
            self.id,
            self.source(),
            self.payload.len()
        )
    }
}
