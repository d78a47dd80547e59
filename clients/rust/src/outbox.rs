//! Messages that the node has not answered for yet, in a line for each destination, channel and
//! urgency. A batch fills while earlier ones are under way, so nothing waits for a timer.

use crate::ticket::{Answer, Run, Ticket, Tickets, refusal};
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
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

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

#[derive(Default)]
pub(crate) struct Draft {
    pub requests: Vec<u8>,
    pub count: usize,
    pub keyed: usize,
    pub needs_new_node: bool,
    pub answer: Answer,
}

impl Draft {
    #[inline(always)]
    fn add(&mut self, route: &Route, payload: &[u8], key: &str) {
        route.extras.put_request(&mut self.requests, payload, key);
        self.count += 1;
        self.keyed += usize::from(!key.is_empty());
    }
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
    /// Of the latest draft.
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

    /// The room that a draft starts with, since growing it would copy it. In a flood their sizes vary.
    fn likely_bytes(&self) -> usize {
        let margin = if self.is_quick { 4 } else { 1 };
        (margin * self.latest_bytes).min(self.batch_bytes())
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

/// What a batch counts for in the total, which all threads share and so should seldom change.
fn in_steps(bytes: usize) -> usize {
    bytes.next_multiple_of(1 << 10)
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
        match self.try_push(route, &[payload], key, false) {
            Some((ticket, _)) => ticket,
            None => self.wait_and_push(route, &[payload], key).await.0,
        }
    }

    pub async fn push_all(self: &Arc<Self>, route: &Route, mut payloads: &[&[u8]]) -> Tickets {
        let mut runs = Vec::new();
        while !payloads.is_empty() {
            let (first, count) = match self.try_push(route, payloads, "", false) {
                Some(run) => run,
                None => self.wait_and_push(route, payloads, "").await,
            };
            runs.push((first, count));
            payloads = &payloads[count..];
        }
        Tickets(runs)
    }

    async fn wait_and_push(self: &Arc<Self>, route: &Route, payloads: &[&[u8]], key: &str) -> Run {
        // A batch is full. On a runtime of one thread, nothing would send it otherwise.
        tokio::task::yield_now().await;
        loop {
            let freed = self.freed.notified();
            match self.try_push(route, payloads, key, true) {
                Some(run) => return run,
                None => freed.await,
            }
        }
    }

    /// Takes the first of `payloads`, and as many more as fit in its batch.
    fn try_push(
        self: &Arc<Self>,
        route: &Route,
        payloads: &[&[u8]],
        key: &str,
        has_yielded: bool,
    ) -> Option<Run> {
        let state = &mut *lock(&route.line.state);
        let room_bytes = (MAX_LINE_BYTES.saturating_sub(state.bytes))
            .min(MAX_TOTAL_BYTES.saturating_sub(self.bytes.load(Relaxed)));
        let (payload, others) = payloads.split_first().filter(|_| room_bytes > 0)?;
        let most_bytes = state.batch_bytes();
        let fits = |it: &Draft, payload: &[u8]| {
            it.count < BATCH_MESSAGES
                && it.requests.len() + payload.len() < most_bytes
                && it.needs_new_node == route.needs_new_node
        };
        if !state.drafts.back().is_some_and(|it| fits(it, payload)) {
            if !has_yielded && !state.drafts.is_empty() {
                return None;
            }
            let draft = Draft {
                requests: Vec::with_capacity(state.likely_bytes() + FIELDS_BYTES),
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
        let (before, index) = (draft.requests.len(), draft.count);
        draft.add(route, payload, key);
        for payload in others {
            if !fits(draft, payload) || draft.requests.len() - before >= room_bytes {
                break;
            }
            draft.add(route, payload, key);
        }
        state.bytes += draft.requests.len() - before;
        let growth = in_steps(draft.requests.len()) - in_steps(before);
        if growth > 0 {
            self.bytes.fetch_add(growth, Relaxed);
        }
        state.latest_bytes = draft.requests.len();
        let first = Ticket {
            answer: draft.answer.clone(),
            index,
            has_key: !key.is_empty(),
        };
        Some((first, draft.count - index))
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

    #[tokio::test]
    async fn many_payloads_pass_a_lines_bound_by_one_at_most() {
        // Nothing is awaited, so nothing is dialled.
        let channel = crate::connection::channel("127.0.0.1:0", &Default::default()).unwrap();
        let outbox = Arc::new(Outbox::new(Connection::new(channel, None).unwrap()));
        let (route, payloads) = (outbox.route("a", &"".into()), [&[0; 1000][..]; 9000]);
        while outbox.try_push(&route, &payloads, "", true).is_some() {}
        let state = lock(&route.line.state);
        assert!((MAX_LINE_BYTES..MAX_LINE_BYTES + 1010).contains(&state.bytes));
        assert!((state.drafts.iter()).all(|it| it.requests.len() < BATCH_BYTES + 10));
    }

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
