//! How tasks share the driver, and the task that gives it its turns.

use super::Driver;
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep_until};

#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    /// Never contended: a node has one thread.
    driver: Mutex<Driver>,
    turn_is_due: Notify,
}

/// The wait for a commit. Without a store there is none.
#[must_use]
pub struct Stored(pub(super) Option<oneshot::Receiver<Result<(), String>>>);

impl Stored {
    /// The store's error, or `None` if the node stopped before it was known.
    pub async fn wait(self) -> Result<(), Option<String>> {
        match self.0 {
            Some(outcome) => outcome.await.map_err(|_| None)?.map_err(Some),
            None => Ok(()),
        }
    }
}

impl Handle {
    pub fn new(driver: Driver) -> Self {
        Self(Arc::new(Shared {
            driver: Mutex::new(driver),
            turn_is_due: Notify::new(),
        }))
    }

    /// For calls that cannot enable a rule.
    pub fn peek<T>(&self, call: impl FnOnce(&mut Driver) -> T) -> T {
        call(&mut self.0.driver.lock())
    }

    /// The turn that follows comes after the other ready tasks, so one commit serves them all.
    pub fn change<T>(&self, call: impl FnOnce(&mut Driver) -> T) -> T {
        self.request_turn();
        self.peek(call)
    }

    pub fn request_turn(&self) {
        self.0.turn_is_due.notify_one();
    }

    /// Runs until it is dropped.
    pub async fn drive(self) {
        let mut timer = std::pin::pin!(sleep_until(Instant::now()));
        loop {
            let (has_more, deadline) = self.peek(|driver| (driver.turn(), driver.next_deadline()));
            if deadline != timer.deadline() {
                timer.as_mut().reset(deadline);
            }
            if has_more {
                self.request_turn();
            }
            tokio::select! {
                biased;
                () = &mut timer => self.peek(|driver| driver.on_deadline(Instant::now())),
                () = self.0.turn_is_due.notified() => {}
            }
        }
    }

    /// Stores what has been left for a later commit.
    pub fn flush(&self) {
        self.peek(Driver::commit_and_reveal);
    }
}
