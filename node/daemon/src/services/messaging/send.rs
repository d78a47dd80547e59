//! `Send` and `SendStream`.

use super::Service;
use super::results::classify;
use crate::seldom::seldom;
use crate::services::stopping;
use crate::shell::Handle;
use crate::transport::{Account, Charge, Rights};
use bytes::Bytes;
use flate2::read::GzDecoder;
use futures_util::{Stream, stream};
use hyper::body::Frame;
use snaptree_core::{CallId, Numbering, Outcome, Requests, Verdict};
use snaptree_proto::codec::Undecoded;
use snaptree_proto::framing::{self, Inbound, PREFIX_BYTES};
use snaptree_proto::sending::{Submission, read_batch, read_plain_batch};
use snaptree_proto::v1::SendResponse;
use std::io::Read;
use tokio::sync::{mpsc, oneshot};
use tonic::{Request, Response, Status};

/// How many batches of one stream may wait for a commit, or for the client to read their results.
const MAX_UNANSWERED_BATCHES: usize = 32;

const MAX_PRODUCER_BYTES: usize = 64;

/// A batch's outcomes, once they hold, or the status that ends the stream.
type Reply = Result<oneshot::Receiver<(Vec<Outcome>, Charge)>, Status>;

/// A call's place in line, which it gives up when this is dropped.
struct Place<'a>(&'a Handle, CallId);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.change(|shell| shell.core.withdraw(self.1));
    }
}

/// A stream's latest producer, whose name need not be hashed again.
#[derive(Default)]
struct Latest(Option<(String, Numbering)>);

impl Latest {
    fn numbering(&mut self, producer: &str, sequence: u64) -> Numbering {
        self.0.take_if(|(name, _)| name != producer);
        let new = || (producer.to_owned(), Numbering::new(producer.as_bytes(), 0));
        let mut numbering = self.0.get_or_insert_with(new).1;
        numbering.sequence = sequence;
        numbering
    }
}

fn index(bytes: &Bytes, submissions: &[Submission], rights: &Rights) -> Result<Requests, Status> {
    for submission in submissions.iter().take_while(|_| rights.is_limited()) {
        rights.check_send(submission.channel)?;
        // Or a tenant could have messages put on another's channel.
        if !submission.confirm_channel.is_empty() {
            rights.check_receive(submission.confirm_channel)?;
        }
    }
    let requests = submissions.iter().map(|it| snaptree_core::Request {
        destination: it.destination.as_bytes(),
        payload: it.payload,
        channel: it.channel.as_bytes(),
        idempotency_key: it.idempotency_key.as_bytes(),
        is_urgent: it.urgent,
        headers: &[],
        confirm_channel: it.confirm_channel.as_bytes(),
        ttl_ms: it.ttl_ms,
    });
    if !submissions.iter().any(Submission::has_headers) {
        return Ok(Requests::within(bytes.clone(), requests));
    }
    let headers: Vec<_> = submissions
        .iter()
        .map(Submission::headers)
        .collect::<Result<_, _>>()?;
    let requests = requests
        .zip(&headers)
        .map(|(it, headers)| snaptree_core::Request { headers, ..it });
    Ok(Requests::copied(&Vec::from_iter(requests)))
}

fn index_batch(bytes: &Bytes, rights: &Rights, latest: &mut Latest) -> Result<Requests, Status> {
    let plain = read_plain_batch(bytes).filter(|it| rights.check_send(it.channel).is_ok());
    let (mut requests, producer, sequence) = match plain {
        Some(batch) => {
            let address = [batch.destination, batch.channel].map(str::as_bytes);
            let requests = Requests::plain(bytes.clone(), address, &batch.requests);
            (requests, batch.producer, batch.sequence)
        }
        None => {
            let batch = read_batch(bytes)?;
            let requests = index(bytes, &batch.requests, rights)?;
            (requests, batch.producer, batch.sequence)
        }
    };
    requests.numbering = match producer.len() {
        0 if sequence > 0 => Err("a `sequence` needs a `producer`".to_owned()),
        0 => Ok(None),
        1..=MAX_PRODUCER_BYTES => Ok(Some(latest.numbering(producer, sequence))),
        size => Err(format!(
            "the producer has {size} bytes; the most is {MAX_PRODUCER_BYTES}"
        )),
    }
    .map_err(Status::invalid_argument)?;
    Ok(requests)
}

fn expand(compressed: &[u8], most_bytes: usize) -> Result<Bytes, Status> {
    let mut batch = Vec::new();
    let mut reader = GzDecoder::new(compressed).take(most_bytes as u64 + 1);
    match reader.read_to_end(&mut batch) {
        Ok(size) if size <= most_bytes => Ok(batch.into_boxed_slice().into()),
        Ok(_) => Err(Status::out_of_range(format!(
            "it expands to over {most_bytes} bytes"
        ))),
        Err(error) => Err(Status::invalid_argument(format!(
            "the batch is not gzip: {error}"
        ))),
    }
}

impl Service {
    pub(super) async fn send(
        &self,
        request: Request<Undecoded>,
    ) -> Result<Response<SendResponse>, Status> {
        let (rights, bytes) = (Rights::of(request.extensions()), request.into_inner().0);
        let requests = index(&bytes, &[Submission::read(&bytes)?], &rights)?;
        let (reply, answer) = oneshot::channel();
        // The client may have gone.
        let on_answer = |outcomes| drop(reply.send(outcomes));
        let wait = (self.shell).change(|shell| shell.send(requests, false, on_answer));
        let _place = wait.map(|(call, _)| Place(&self.shell, call));
        let outcome = answer.await.ok().and_then(|mut outcomes| outcomes.pop());
        let (id, duplicate) = match outcome.ok_or_else(stopping)?.verdict {
            Verdict::Accepted(id) => (id, false),
            Verdict::Duplicate(id) => (id, true),
            Verdict::Refused(refusal) => {
                let (code, _) = classify(&refusal);
                return Err(Status::new(code, self.explainer.explain(&refusal)));
            }
        };
        Ok(Response::new(SendResponse { id, duplicate }))
    }

    /// The frames of the response.
    pub(super) fn send_stream(
        self,
        batches: Inbound,
        account: Account,
        rights: Rights,
    ) -> impl Stream<Item = Frame<Bytes>> {
        let (replies, unanswered) = mpsc::channel(MAX_UNANSWERED_BATCHES);
        let (service, reader_account) = (self.clone(), account.clone());
        tokio::spawn(async move {
            let account = reader_account;
            let interrupted = async {
                tokio::select! {
                    biased;
                    () = service.shutdown.cancelled() => Some(stopping()),
                    refusal = account.dropped() => Some(refusal),
                    () = replies.closed() => None,
                }
            };
            // Batches that were read before the end still get their results.
            let end = tokio::select! {
                biased;
                outcome = service.read_batches(batches, &account, &rights, &replies) => outcome.err(),
                end = seldom(interrupted) => end,
            };
            if let Some(end) = end {
                // The client may have gone.
                let _ = replies.send(Err(service.explain_oversize(end))).await;
            }
        });
        // A reply is charged until the next is asked for, which shows that it has left.
        stream::unfold(Some((unanswered, None)), move |state| {
            let (explainer, account) = (self.explainer.clone(), account.clone());
            async move {
                let (mut unanswered, _) = { state? };
                let outcomes = match unanswered.recv().await {
                    Some(Ok(answer)) => answer.await.map_err(|_| stopping()),
                    Some(Err(status)) => Err(status),
                    None => Err(Status::ok("")),
                };
                Some(match outcomes {
                    Ok((outcomes, _)) => {
                        let reply =
                            framing::prefixed(0, |it| explainer.write_results(&outcomes, it));
                        let charge = account.charge(reply.len());
                        (Frame::data(reply), Some((unanswered, Some(charge))))
                    }
                    Err(end) => (Frame::trailers(framing::trailers(&end)), None),
                })
            }
        })
    }

    async fn read_batches(
        &self,
        mut batches: Inbound,
        account: &Account,
        rights: &Rights,
        replies: &mpsc::Sender<Reply>,
    ) -> Result<(), Status> {
        let mut latest = Latest::default();
        loop {
            let slot = replies.reserve().await.map_err(|_| stopping())?;
            let Some(batch) = batches.bytes().await? else {
                return Ok(());
            };
            let sent_bytes = batch.len();
            let batch = match batches.was_compressed {
                true => expand(&batch, batches.max_message_bytes)?,
                false => batch,
            };
            let requests = index_batch(&batch, rights, &mut latest)?;
            let _held = [
                account.take_over(PREFIX_BYTES + sent_bytes),
                account.charge(requests.index_bytes() + batch.len().saturating_sub(sent_bytes)),
            ];
            drop(batch);
            let ((reply, answer), account) = (oneshot::channel(), account.clone());
            let on_answer = move |outcomes: Vec<Outcome>| {
                let charge = account.charge(outcomes.capacity() * size_of::<Outcome>());
                drop(reply.send((outcomes, charge)));
            };
            // This wakes the writer of replies. After the turn it would pass the frame's writer.
            slot.send(Ok(answer));
            let wait = (self.shell).change(|shell| shell.send(requests, true, on_answer));
            if let Some((call, admitted)) = wait {
                let _place = Place(&self.shell, call);
                admitted.await.map_err(|_| stopping())?;
            }
        }
    }
}
