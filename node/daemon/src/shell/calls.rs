//! Clients and operators who wait for an effect.

use super::Shell;
use foldhash::HashMap;
use snaptree_core::{CallId, ConsumerId, Outcome, Polled, Requests, Resent};
use snaptree_protocol::NodeId;
use std::task::Waker;
use tokio::sync::oneshot;

/// The store's error, if a change is in effect and not stored yet.
pub type Stored = oneshot::Receiver<Result<(), String>>;

type OnAnswer = Box<dyn FnOnce(Vec<Outcome>) + Send>;

#[derive(Default)]
pub(super) struct Calls {
    pub admitted: Replies<()>,
    pub stored: Replies<Result<(), String>>,
    pub resent: Replies<Resent>,
    answers: HashMap<CallId, OnAnswer>,
    consumers: HashMap<ConsumerId, Waker>,
}

pub(super) struct Replies<T>(HashMap<CallId, oneshot::Sender<T>>);

impl<T> Default for Replies<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T> Replies<T> {
    fn expect(&mut self, call: CallId) -> oneshot::Receiver<T> {
        let (sender, receiver) = oneshot::channel();
        self.0.insert(call, sender);
        receiver
    }

    pub fn reply(&mut self, call: CallId, reply: T) {
        // The caller may have gone.
        let _ = self.0.remove(&call).map(|sender| sender.send(reply));
    }
}

impl Calls {
    pub fn answer(&mut self, call: CallId, outcomes: Vec<Outcome>) {
        if let Some(on_answer) = self.answers.remove(&call) {
            on_answer(outcomes);
        }
    }

    pub fn wake(&mut self, consumer: ConsumerId) {
        (self.consumers.remove(&consumer).into_iter()).for_each(Waker::wake);
    }
}

impl Shell {
    /// If the call has to wait for room, gives its id and the end of that wait.
    pub fn send(
        &mut self,
        requests: Requests,
        is_patient: bool,
        on_answer: impl FnOnce(Vec<Outcome>) + Send + 'static,
    ) -> Option<(CallId, oneshot::Receiver<()>)> {
        let (call, must_wait) = self.core.send(requests, is_patient);
        self.calls.answers.insert(call, Box::new(on_answer));
        must_wait.then(|| (call, self.calls.admitted.expect(call)))
    }

    /// If there is nothing, `waker` waits.
    pub fn poll_offers(&mut self, consumer: ConsumerId, waker: &Waker) -> Polled {
        let polled = self.core.poll_offers(consumer);
        if matches!(polled, Polled::Nothing) {
            self.calls.consumers.insert(consumer, waker.clone());
        }
        polled
    }

    pub fn unsubscribe(&mut self, consumer: ConsumerId) {
        self.calls.consumers.remove(&consumer);
        self.core.unsubscribe(consumer);
    }

    /// For a call that the core has just numbered.
    pub fn stored(&mut self, call: CallId) -> Stored {
        self.calls.stored.expect(call)
    }

    /// Resolves once all that has happened so far is stored.
    pub fn all_stored(&mut self) -> Stored {
        let call = self.core.when_stored();
        self.stored(call)
    }

    pub fn resend(
        &mut self,
        key: Option<&str>,
        to: Option<NodeId>,
    ) -> (oneshot::Receiver<Resent>, Stored) {
        let call = self.core.resend(key, to);
        (self.calls.resent.expect(call), self.stored(call))
    }
}
