//! The stream of one line. It numbers the messages, and sends again whatever a break has left
//! unanswered, which the node knows by those numbers.

use crate::{
    Error,
    connection::BackOff,
    error::is_transient,
    lock,
    outbox::{Line, Outbox},
    random_name,
    ticket::Answer,
};
use bytes::{Bytes, BytesMut};
use snaptree_proto::{
    sending::{Answers, put_batch_fields},
    v1::SendResult,
};
use std::{collections::VecDeque, mem::take, pin::pin, sync::Arc, time::Duration};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

/// Batches that may await an answer.
const WINDOW: usize = 4;
const LINGER: Duration = Duration::from_secs(30);
/// How often an idle stream looks whether another line needs its place.
const IDLE_TICK: Duration = Duration::from_millis(250);
const FORGOTTEN: &str =
    "the node does not remember this producer, as after a restart without a store";

struct Batch {
    requests: Bytes,
    count: usize,
    /// Each message has a key, so it is safe to send again even without numbers.
    is_keyed: bool,
    needs_new_node: bool,
    answer: Answer,
    sequence: Option<u64>,
    /// When it was first sent.
    since: Instant,
    /// The node may have taken some of it at an earlier attempt.
    is_in_doubt: bool,
}

struct Lane {
    outbox: Arc<Outbox>,
    line: Arc<Line>,
    /// Its name and next number, once the node has registered it.
    producer: Option<(String, u64)>,
    unanswered: VecDeque<Batch>,
    /// How many of those the present stream has carried.
    sent: usize,
    back_off: BackOff,
}

pub(crate) async fn serve(outbox: Arc<Outbox>, line: Arc<Line>) {
    let mut lane = Lane {
        outbox: outbox.clone(),
        line,
        producer: None,
        unanswered: VecDeque::new(),
        sent: 0,
        back_off: BackOff::default(),
    };
    loop {
        let served = outbox.closed.run_until_cancelled(lane.serve()).await;
        if served.is_none() {
            lane.fail_all(&Error::closed());
        }
        if outbox.retire(&lane.line) {
            return;
        }
    }
}

impl Lane {
    /// Returns when it has nothing to do.
    async fn serve(&mut self) {
        let outbox = self.outbox.clone();
        let _place = outbox.streams.acquire().await;
        while let Err(status) = self.converse().await {
            let sent = take(&mut self.sent);
            lock(&self.line.state).note_answer(0, None);
            if is_transient(status.code()) {
                self.unanswered
                    .iter_mut()
                    .take(sent)
                    .for_each(|it| it.is_in_doubt = true);
            } else if sent == 0 {
                self.fail_all(&status.into());
            } else {
                // The node has answered all that it read before this batch, and read none after it.
                self.fail_first(&status.into());
                self.drop_producer("a batch before it was refused");
            }
            if self.unanswered.is_empty() && lock(&self.line.state).drafts.is_empty() {
                return;
            }
            self.back_off.pause().await;
        }
    }

    async fn converse(&mut self) -> Result<(), Status> {
        // Bounded by the window. If the stream has broken, `answers` says why.
        let (batches, queued) = mpsc::unbounded_channel();
        let mut answers = self
            .outbox
            .connection
            .send_stream(UnboundedReceiverStream::new(queued))
            .await?;
        while self.greet(&batches, &mut answers).await? {}
        let (mut idle, mut tick) = (Duration::ZERO, pin!(sleep(IDLE_TICK)));
        loop {
            while self.sent < WINDOW && (self.sent < self.unanswered.len() || self.take_draft()) {
                match self.producer.is_none() && self.unanswered[self.sent].needs_new_node {
                    true if self.sent > 0 => break,
                    true => {
                        self.fail_first(&Error::too_old("headers, time to live or confirmations"))
                    }
                    false => drop(batches.send(self.encode_next())),
                }
                idle = Duration::ZERO;
            }
            if self.sent == 0 && (idle >= LINGER || self.outbox.streams.available_permits() == 0) {
                return Ok(());
            }
            tokio::select! {
                biased;
                answer = next(&mut answers) => self.enter(answer?)?,
                () = self.line.stirred.notified() => {}
                () = &mut tick, if self.sent == 0 => {
                    idle += IDLE_TICK;
                    tick.set(sleep(IDLE_TICK));
                }
            }
        }
    }

    /// Registers a producer, or asks whether the node still has it. Says whether to do so again.
    async fn greet(
        &mut self,
        batches: &mpsc::UnboundedSender<Bytes>,
        answers: &mut Streaming<Answers>,
    ) -> Result<bool, Status> {
        let (name, sequence) = self.producer.clone().unwrap_or_else(|| (random_name(), 0));
        let _ = batches.send(self.encode(&name, sequence, Bytes::new()));
        match next(answers).await?.first() {
            None => self.drop_producer("the node is of a release that cannot tell a retry"),
            Some(result) if result.code == 0 => self.producer = Some((name, sequence.max(1))),
            Some(result) if Code::from(result.code) == Code::OutOfRange && sequence > 0 => {
                self.drop_producer(FORGOTTEN);
                return Ok(true);
            }
            Some(result) => return Err(Status::new(result.code.into(), &result.error)),
        }
        Ok(false)
    }

    fn take_draft(&mut self) -> bool {
        let draft = lock(&self.line.state).drafts.pop_front();
        let batch = draft.map(|draft| Batch {
            requests: draft.requests.into(),
            count: draft.count,
            is_keyed: draft.keyed == draft.count,
            needs_new_node: draft.needs_new_node,
            answer: draft.answer,
            sequence: None,
            since: Instant::now(),
            is_in_doubt: false,
        });
        batch
            .map(|batch| self.unanswered.push_back(batch))
            .is_some()
    }

    fn encode_next(&mut self) -> Bytes {
        let batch = &mut self.unanswered[self.sent];
        if let (None, Some((_, next))) = (batch.sequence, &mut self.producer) {
            batch.sequence = Some(*next);
            *next += batch.count as u64;
        }
        let (sequence, requests) = (batch.sequence.unwrap_or(0), take(&mut batch.requests));
        let producer = self.producer.as_ref().map_or("", |it| &it.0);
        let (length, whole) = (requests.len(), self.encode(producer, sequence, requests));
        self.unanswered[self.sent].requests = whole.slice(..length);
        self.sent += 1;
        whole
    }

    /// The batch's own fields come last, so that its requests stay where they are.
    fn encode(&self, producer: &str, sequence: u64, requests: Bytes) -> Bytes {
        let mut batch = BytesMut::from(requests);
        let texts = [&self.line.destination, &self.line.channel, producer];
        put_batch_fields(&mut batch, texts, sequence);
        batch.freeze()
    }

    /// Takes the answer to the oldest batch. An error has it sent again, with all that follow.
    fn enter(&mut self, results: Vec<SendResult>) -> Result<(), Status> {
        let batch = self
            .unanswered
            .front()
            .filter(|it| self.sent > 0 && it.count == results.len());
        let batch = batch.ok_or_else(|| Status::internal("an answer does not match its batch"))?;
        if matches!(
            Code::from(results[0].code),
            Code::OutOfRange | Code::Aborted
        ) {
            // So this stream has had nothing taken.
            self.sent = 0;
            self.drop_producer(FORGOTTEN);
            return Err(Status::unavailable(FORGOTTEN));
        }
        let passing = results
            .iter()
            .find(|it| it.code != 0 && is_transient(it.code.into()));
        if let Some(refusal) = passing.filter(|_| batch.is_keyed || batch.sequence.is_some()) {
            return Err(Status::unavailable(&refusal.error));
        }
        lock(&self.line.state).note_answer(batch.requests.len(), Some(batch.since.elapsed()));
        (self.sent, self.back_off) = (self.sent - 1, BackOff::default());
        self.settle_first(Ok(results));
        Ok(())
    }

    /// What is safe to send again will go under another.
    fn drop_producer(&mut self, why: &str) {
        self.producer = None;
        for mut batch in take(&mut self.unanswered) {
            batch.sequence = None;
            match batch.is_in_doubt && !batch.is_keyed {
                true => self.settle(batch, Err(Error::in_doubt(why))),
                false => self.unanswered.push_back(batch),
            }
        }
    }

    fn fail_all(&mut self, error: &Error) {
        self.producer = None;
        while !self.unanswered.is_empty() || self.take_draft() {
            self.fail_first(error);
        }
    }

    fn fail_first(&mut self, error: &Error) {
        self.settle_first(Err(
            match self.unanswered.front().is_some_and(|it| it.is_in_doubt) {
                true => Error::in_doubt(&error.to_string()),
                false => error.clone(),
            },
        ));
    }

    fn settle_first(&mut self, results: Result<Vec<SendResult>, Error>) {
        if let Some(batch) = self.unanswered.pop_front() {
            self.settle(batch, results);
        }
    }

    fn settle(&self, batch: Batch, results: Result<Vec<SendResult>, Error>) {
        (self.outbox).settle(&self.line, &batch.answer, batch.requests.len(), results);
    }
}

async fn next(answers: &mut Streaming<Answers>) -> Result<Vec<SendResult>, Status> {
    let answer = answers.message().await?;
    Ok(answer
        .ok_or_else(|| Status::unavailable("the node ended the stream"))?
        .0
        .results)
}
