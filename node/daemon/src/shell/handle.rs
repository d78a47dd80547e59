//! How tasks share the shell, and the task that gives it its turns.

use super::Shell;
use super::disk::{Done, Reports};
use parking_lot::Mutex;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use tokio::time::{Instant, sleep_until};

/// The lock is never contended: only one thread uses it.
#[derive(Clone)]
pub struct Handle(Arc<Mutex<Shell>>);

impl Handle {
    pub fn new(shell: Shell) -> Self {
        let handle = Self(Arc::new(Mutex::new(shell)));
        handle.peek(Shell::turn);
        handle
    }

    /// For calls that need a turn only if the core says so.
    pub fn peek<T>(&self, call: impl FnOnce(&mut Shell) -> T) -> T {
        let shell = &mut *self.0.lock();
        shell.tell_time();
        let outcome = call(shell);
        shell.carry_out_effects();
        if shell.core.has_work() {
            shell.ask_for_turn();
        }
        outcome
    }

    /// The turn that follows comes after the other ready tasks, so one commit serves them all.
    pub fn change<T>(&self, call: impl FnOnce(&mut Shell) -> T) -> T {
        self.peek(|shell| {
            shell.ask_for_turn();
            call(shell)
        })
    }

    /// Takes a turn each time it is woken. Runs until it is dropped, or the disk's thread has gone.
    pub async fn drive(self, mut reports: Option<Reports>) {
        let (mut timer, mut armed_for) = (pin!(sleep_until(Instant::now())), None);
        poll_fn(|context| {
            let has_rung = armed_for.take_if(|_| timer.is_elapsed()).is_some();
            let deadline = self.peek(|shell| {
                if has_rung {
                    shell.count_bytes_read();
                    shell.core.handle_timeout();
                }
                while let Some(Poll::Ready(done)) = reports.as_mut().map(|it| it.poll_recv(context))
                {
                    match done? {
                        Done::Commit(outcome) => shell.core.committed(outcome),
                        Done::Fetch(outcome) => shell.core.fetched(outcome),
                    }
                }
                shell.turn();
                shell.driver = Some(context.waker().clone());
                Some(shell.started + shell.core.deadline())
            });
            let Some(deadline) = deadline else {
                return Poll::Ready(());
            };
            if armed_for.replace(deadline) != Some(deadline) {
                timer.as_mut().reset(deadline);
                if timer.as_mut().poll(context).is_ready() {
                    context.waker().wake_by_ref();
                }
            }
            Poll::Pending
        })
        .await
    }
}
