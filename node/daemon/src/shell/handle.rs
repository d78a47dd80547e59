//! How tasks share the shell, and the task that gives it its turns.

use super::Shell;
use super::disk::{Done, Reports};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    /// Never contended: only one thread uses it.
    shell: Mutex<Shell>,
    turn_is_due: Notify,
}

impl Handle {
    pub fn new(shell: Shell) -> Self {
        let handle = Self(Arc::new(Shared {
            shell: Mutex::new(shell),
            turn_is_due: Notify::new(),
        }));
        handle.peek(Shell::turn);
        handle
    }

    /// For calls that need a turn only if the core says so.
    pub fn peek<T>(&self, call: impl FnOnce(&mut Shell) -> T) -> T {
        let shell = &mut *self.0.shell.lock();
        shell.core.set_time(shell.started.elapsed());
        let clock = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        shell.core.set_clock(clock.as_millis() as u64);
        let outcome = call(shell);
        shell.carry_out_effects();
        if shell.core.has_work() {
            self.0.turn_is_due.notify_one();
        }
        outcome
    }

    /// The turn that follows comes after the other ready tasks, so one commit serves them all.
    pub fn change<T>(&self, call: impl FnOnce(&mut Shell) -> T) -> T {
        self.0.turn_is_due.notify_one();
        self.peek(call)
    }

    /// Runs until it is dropped, or the disk's thread has gone.
    pub async fn drive(self, mut reports: Option<Reports>) {
        let mut timer = std::pin::pin!(sleep_until(Instant::now()));
        loop {
            let deadline = self.peek(|shell| {
                shell.turn();
                shell.started + shell.core.deadline()
            });
            if deadline != timer.deadline() {
                timer.as_mut().reset(deadline);
            }
            let report = async { Some(reports.as_mut()?.recv().await) };
            tokio::select! {
                biased;
                () = &mut timer => self.peek(|shell| {
                    shell.count_bytes_read();
                    shell.core.handle_timeout();
                }),
                Some(report) = report => match report {
                    Some(Done::Commit(outcome)) => self.peek(|it| it.core.committed(outcome)),
                    Some(Done::Fetch(outcome)) => self.peek(|it| it.core.fetched(outcome)),
                    None => return,
                },
                () = self.0.turn_is_due.notified() => {}
            }
        }
    }
}
