//! Messages that the node has not answered for yet, in a line for each destination, channel and
//! urgency. A batch fills while earlier ones are under way, so nothing waits for a timer.

use crate::{Error, SendOptions, connection::Connection, lane, lock};
use snaptree_proto::{sending::Extras, v1::SendResult};
use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio::sync::{Notify, Semaphore, SetOnce};
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// Each of these may be passed by one message.
const MAX_LINE_BYTES: usize = 4 << 20;
const MAX_TOTAL_BYTES: usize = 64 << 20;
/// A break has a whole batch sent again, so they are large only while the node answers them soon.
/// Larger ones make fuller frames, and so less work at every hop.
const BATCH_BYTES: usize = 256 << 10;
const QUICK_BATCH_BYTES: usize = 1000 << 10;
const QUICK: Duration = Duration::from_millis(50);
/// Room for a batch's own fields, unless its names are long.
const FIELDS_BYTES: usize = 128;
const BATCH_MESSAGES: usize = 8192;
/// A node takes 256 calls on a connection. The rest are for consumers.
const MAX_STREAMS: usize = 192;

pub(crate) type Answer = Arc<SetOnce<Result<Vec<SendResult>, Error>>>;

/// Stands for a message until the node has answered. It may be dropped.
#[derive(Clone)]
pub struct Ticket {
    answer: Answer,
    index: usize,
    has_key: bool,
}

/// The node has taken responsibility.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accepted {
    /// As the consumer sees it. Rarely, after a reconnection, it is not known and 0.
    pub id: u64,
    /// Its idempotency key was known, so nothing was sent.
    pub duplicate: bool,
}

#[derive(Default)]
pub(crate) struct Draft {
    pub requests: Vec<u8>,
    pub count: usize,
    pub keyed: usize,
    pub needs_new_node: bool,
    pub answer: Answer,
}

pub(crate) struct Line {
    pub destination: String,
    pub channel: String,
    is_urgent: bool,
    pub state: Mutex<LineState>,
    pub stirred: Notify,
}

#[derive(Default)]
pub(crate) struct LineState {
    pub drafts: VecDeque<Draft>,
    /// With what is under way.
    bytes: usize,
    /// The next draft starts with this much room, since growing it would copy it.
    latest_bytes: usize,
    latest: Option<Answer>,
    has_task: bool,
    is_quick: bool,
}

impl LineState {
    /// `took` is `None` if the stream has broken. A small batch is quick on any line.
    pub fn note_answer(&mut self, bytes: usize, took: Option<Duration>) {
        let was_quick = took.is_some_and(|took| took < QUICK);
        self.is_quick = was_quick && (self.is_quick || bytes >= BATCH_BYTES / 2);
    }

    fn batch_bytes(&self) -> usize {
        match self.is_quick {
            true => QUICK_BATCH_BYTES,
            false => BATCH_BYTES,
        }
    }
}

pub(crate) struct Outbox {
    pub connection: Connection,
    pub streams: Semaphore,
    pub closed: CancellationToken,
    /// By destination.
    lines: Mutex<HashMap<String, Vec<Arc<Line>>>>,
    bytes: AtomicUsize,
    freed: Notify,
    /// The first since the last flush.
    error: Mutex<Option<Error>>,
}

/// What the messages of one call, or one [`Sender`](crate::Sender), have in common.
pub(crate) struct Route {
    line: Arc<Line>,
    extras: Extras,
    needs_new_node: bool,
}

impl Ticket {
    pub async fn result(&self) -> Result<Accepted, Error> {
        let answer = match self.answer.get() {
            Some(answer) => answer,
            None => self.answer.wait().await,
        };
        let result = &answer.as_ref().map_err(Error::clone)?[self.index];
        refusal(result).map_or(
            Ok(Accepted {
                id: result.id,
                duplicate: result.duplicate && self.has_key,
            }),
            Err,
        )
    }
}

/// What a batch counts for in the total, which all threads share and so should seldom change.
fn in_steps(bytes: usize) -> usize {
    bytes.next_multiple_of(1 << 10)
}

#[inline]
fn refusal(result: &SendResult) -> Option<Error> {
    (result.code != 0).then(|| Status::new(result.code.into(), &result.error).into())
}

impl Outbox {
    pub fn new(connection: Connection) -> Self {
        Self {
            connection,
            streams: Semaphore::new(MAX_STREAMS),
            closed: CancellationToken::new(),
            lines: Mutex::default(),
            bytes: AtomicUsize::new(0),
            freed: Notify::new(),
            error: Mutex::default(),
        }
    }

    pub fn route(&self, destination: &str, options: &SendOptions) -> Route {
        let mut lines = lock(&self.lines);
        let is_it =
            |line: &&Arc<Line>| line.channel == options.channel && line.is_urgent == options.urgent;
        let line = lines
            .get(destination)
            .and_then(|it| it.iter().find(is_it))
            .cloned();
        let line = line.unwrap_or_else(|| {
            let line = Arc::new(Line {
                destination: destination.to_owned(),
                channel: options.channel.clone(),
                is_urgent: options.urgent,
                state: Mutex::default(),
                stirred: Notify::new(),
            });
            lines
                .entry(destination.to_owned())
                .or_default()
                .push(line.clone());
            line
        });
        Route {
            line,
            extras: options.extras(),
            needs_new_node: options.needs_new_node(),
        }
    }

    /// Waits only for room.
    pub async fn push(self: &Arc<Self>, route: &Route, payload: &[u8], key: &str) -> Ticket {
        if let Some(ticket) = self.try_push(route, payload, key, false) {
            return ticket;
        }
        // A batch is full. On a runtime of one thread, nothing would send it otherwise.
        tokio::task::yield_now().await;
        loop {
            let freed = self.freed.notified();
            match self.try_push(route, payload, key, true) {
                Some(ticket) => return ticket,
                None => freed.await,
            }
        }
    }

    fn try_push(
        self: &Arc<Self>,
        route: &Route,
        payload: &[u8],
        key: &str,
        has_yielded: bool,
    ) -> Option<Ticket> {
        let state = &mut *lock(&route.line.state);
        if state.bytes >= MAX_LINE_BYTES || self.bytes.load(Relaxed) >= MAX_TOTAL_BYTES {
            return None;
        }
        let most_bytes = state.batch_bytes();
        let fits = |it: &Draft| {
            it.count < BATCH_MESSAGES
                && it.requests.len() + payload.len() < most_bytes
                && it.needs_new_node == route.needs_new_node
        };
        if !state.drafts.back().is_some_and(fits) {
            if !has_yielded && !state.drafts.is_empty() {
                return None;
            }
            let draft = Draft {
                requests: Vec::with_capacity(state.latest_bytes.min(most_bytes) + FIELDS_BYTES),
                needs_new_node: route.needs_new_node,
                ..Draft::default()
            };
            state.latest = Some(draft.answer.clone());
            state.drafts.push_back(draft);
            match std::mem::replace(&mut state.has_task, true) {
                true => route.line.stirred.notify_one(),
                false => drop(tokio::spawn(lane::serve(self.clone(), route.line.clone()))),
            }
        }
        let draft = state.drafts.back_mut()?;
        let before = draft.requests.len();
        route.extras.put_request(&mut draft.requests, payload, key);
        state.bytes += draft.requests.len() - before;
        let growth = in_steps(draft.requests.len()) - in_steps(before);
        if growth > 0 {
            self.bytes.fetch_add(growth, Relaxed);
        }
        state.latest_bytes = draft.requests.len();
        draft.count += 1;
        draft.keyed += usize::from(!key.is_empty());
        Some(Ticket {
            answer: draft.answer.clone(),
            index: draft.count - 1,
            has_key: !key.is_empty(),
        })
    }

    /// Gives a batch of `bytes` its answer, and its room back.
    pub fn settle(
        &self,
        line: &Line,
        answer: &Answer,
        bytes: usize,
        results: Result<Vec<SendResult>, Error>,
    ) {
        let error = results
            .as_ref()
            .map_or_else(|it| Some(it.clone()), |it| it.iter().find_map(refusal));
        if let Some(error) = error {
            lock(&self.error).get_or_insert(error);
        }
        // Nothing else sets it.
        let _ = answer.set(results);
        lock(&line.state).bytes -= bytes;
        self.bytes.fetch_sub(in_steps(bytes), Relaxed);
        self.freed.notify_waiters();
    }

    /// Says whether the line's task may end, which it may if nothing new has come.
    pub fn retire(&self, line: &Arc<Line>) -> bool {
        let (mut lines, mut state) = (lock(&self.lines), lock(&line.state));
        state.has_task = !state.drafts.is_empty();
        // The map and the task hold it, and no sender.
        let is_unused = !state.has_task && Arc::strong_count(line) == 2;
        if let Some(others) = lines.get_mut(&line.destination).filter(|_| is_unused) {
            others.retain(|it| !Arc::ptr_eq(it, line));
            if others.is_empty() {
                lines.remove(&line.destination);
            }
        }
        !state.has_task
    }

    pub async fn flush(&self) -> Result<(), Error> {
        let latest = |line: &Arc<Line>| lock(&line.state).latest.clone();
        let answers = Vec::from_iter(lock(&self.lines).values().flatten().filter_map(latest));
        for answer in answers {
            answer.wait().await;
        }
        lock(&self.error).take().map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_are_large_only_while_the_line_proves_quick() {
        let mut state = LineState::default();
        let answers = [
            (100, Some(1)),
            (BATCH_BYTES, Some(2000)),
            (BATCH_BYTES, Some(5)),
            (100, Some(1)),
            (100, Some(2000)),
            (BATCH_BYTES, Some(5)),
            (0, None),
        ];
        let are_large = answers.map(|(bytes, took_ms)| {
            state.note_answer(bytes, took_ms.map(Duration::from_millis));
            state.batch_bytes() > BATCH_BYTES
        });
        assert_eq!(are_large, [false, false, true, true, false, true, false]);
    }
}
