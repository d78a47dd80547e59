//! What `Messaging` and the queue calls of `Admin` ask of the driver.

use super::{Driver, Stored};
use crate::queues::{ConsumerId, Offer, intake::Submission};
use snaptree_proto::v1::{ListQueueResponse, PurgeResponse, QueueKind, ReceiveRequest, SendResult};
use snaptree_protocol::NodeId;
use std::sync::Arc;
use std::task::{Poll, Waker};
use tokio::sync::{Notify, watch};

impl Driver {
    /// Adds a result for each request up to the first whose destination, which it names, has no
    /// room. The results hold once they are stored.
    pub fn accept(
        &mut self,
        requests: &[Submission],
        results: &mut Vec<SendResult>,
    ) -> (Option<NodeId>, Option<Stored>) {
        let before = results.len();
        let full = self.queues.accept(requests, results);
        if !self.queues.journal.is_durable() {
            // Nothing has to be stored first, so the next turn can send them.
            let queued = self
                .queues
                .commit(|destination| self.agenda.wake_route(&self.node, destination));
            debug_assert!(queued.is_ok());
            return (full, None);
        }
        (full, (results.len() > before).then(|| self.stored()))
    }

    /// Counts a refusal for lack of room, and explains it.
    pub fn refuse_as_full(&mut self, destination: NodeId) -> String {
        self.queues.counters.messages_refused += 1;
        self.queues
            .describe_full(destination, &self.why_waiting(destination))
    }

    /// Notified when a full queue may have room.
    pub fn room(&self) -> Arc<Notify> {
        self.room.clone()
    }

    /// Whether the store works.
    pub fn health(&self) -> watch::Receiver<bool> {
        self.is_healthy.subscribe()
    }

    pub fn subscribe(&mut self, request: &ReceiveRequest) -> ConsumerId {
        self.queues.inbox.subscribe(request)
    }

    pub fn unsubscribe(&mut self, consumer: ConsumerId) {
        self.queues.inbox.unsubscribe(consumer);
    }

    /// Also says whether the consumer has made room for a further offer.
    pub fn poll_response(
        &mut self,
        consumer: ConsumerId,
        waker: &Waker,
    ) -> (Poll<Option<Vec<Offer>>>, bool) {
        let may_reveal = !self.queues.journal.is_stuck();
        let response = self.queues.inbox.poll_response(consumer, may_reveal, waker);
        let wants_turn = response.is_ready() && self.queues.inbox.is_stirred();
        (response, wants_turn)
    }

    pub fn acknowledge(&mut self, receipts: &[u64]) -> Stored {
        self.change_inbox(|queues| {
            queues.counters.messages_acked +=
                queues.inbox.acknowledge(receipts, &mut queues.journal);
        });
        self.stored()
    }

    pub fn list_queue(
        &mut self,
        kind: QueueKind,
        key: Option<&str>,
        limit: usize,
    ) -> ListQueueResponse {
        self.queues.list(kind, key, limit)
    }

    pub fn purge(&mut self, kind: QueueKind, key: Option<&str>) -> (PurgeResponse, Stored) {
        let purged = self.change_inbox(|queues| queues.purge(kind, key));
        tracing::warn!(
            queue = kind.as_str_name(),
            messages = purged.messages,
            "purged"
        );
        self.agenda.wake_all(&self.node);
        self.room.notify_waiters();
        (purged, self.stored())
    }
}
