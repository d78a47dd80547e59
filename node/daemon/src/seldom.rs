//! For what a busy task waits for on the side, such as the shutdown or a time limit.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

/// Polls `future` only when it has asked for that, not whenever its task wakes for a message.
pub(crate) async fn seldom<F: Future>(future: F) -> F::Output {
    let (mut future, mut alarm) = (pin!(future), None::<Arc<Alarm>>);
    poll_fn(|context| {
        let is_set = |alarm: &Arc<Alarm>| alarm.task.will_wake(context.waker());
        if (alarm.as_ref()).is_some_and(|it| is_set(it) && !it.has_rung.load(Ordering::Acquire)) {
            return Poll::Pending;
        }
        let fresh = alarm.insert(Arc::new(Alarm {
            has_rung: AtomicBool::new(false),
            task: context.waker().clone(),
        }));
        (future.as_mut()).poll(&mut Context::from_waker(&fresh.clone().into()))
    })
    .await
}

struct Alarm {
    has_rung: AtomicBool,
    task: Waker,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::RefCell;

    #[test]
    fn it_is_polled_only_when_it_asks_or_has_another_task() {
        let tasks = [(); 2].map(|()| {
            let (has_rung, task) = (false.into(), Waker::noop().clone());
            Arc::new(Alarm { has_rung, task })
        });
        let wakers = tasks.clone().map(Waker::from);
        let polls = RefCell::new(Vec::new());
        let mut future = pin!(seldom(poll_fn(|context| {
            polls.borrow_mut().push(context.waker().clone());
            Poll::<()>::Pending
        })));
        let mut polls_after = |task: usize| {
            let _ = future
                .as_mut()
                .poll(&mut Context::from_waker(&wakers[task]));
            polls.borrow().len()
        };
        assert_eq!([0, 0, 1, 1].map(&mut polls_after), [1, 1, 2, 2]);
        polls.borrow()[1].wake_by_ref();
        let woken = tasks.map(|it| it.has_rung.load(Ordering::Acquire));
        assert_eq!(woken, [false, true]);
        assert_eq!([1, 1].map(polls_after), [3, 3]);
    }
}
