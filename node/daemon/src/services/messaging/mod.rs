//! `Messaging`: sending and receiving.

mod bulk;
mod server;

use super::{check_channel, confirm, stopping, until_shutdown};
use crate::config::Config;
use crate::driver::{Handle, Stored};
use crate::queues::ConsumerId;
use crate::queues::intake::{Submission, not_stored, refusal};
use bulk::{EncodedBatch, Offers};
use futures_util::{Stream, StreamExt};

use snaptree_proto::v1::{
    AckRequest, AckResponse, ReceiveRequest, SendRequest, SendResponse, SendResult, SendResults,
};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::codegen::BoxStream;
use tonic::{Code, Request, Response, Status, Streaming};

/// How long `Send` waits for room before it refuses.
const SEND_PATIENCE: Duration = Duration::from_millis(100);

/// How many batches of one stream may wait for a commit, or for the client to read their results.
const MAX_UNANSWERED_BATCHES: usize = 32;

#[derive(Clone)]
pub struct Service {
    driver: Handle,
    room: Arc<Notify>,
    max_payload: usize,
    shutdown: CancellationToken,
}

/// Results, some of which wait for their messages to be stored.
struct Tentative {
    results: Vec<SendResult>,
    commits: Vec<(Range<usize>, Stored)>,
}

impl Tentative {
    async fn settle(mut self) -> Result<Vec<SendResult>, Status> {
        for (range, stored) in self.commits {
            if let Err(error) = stored.wait().await {
                let refusal = not_stored(&error.ok_or_else(stopping)?);
                let accepted = self.results[range]
                    .iter_mut()
                    .filter(|result| result.code == 0);
                accepted.for_each(|result| *result = refusal.clone());
            }
        }
        Ok(self.results)
    }
}

impl Service {
    pub fn new(config: &Config, driver: Handle, shutdown: CancellationToken) -> Self {
        let room = driver.peek(|driver| driver.room());
        Self {
            driver,
            room,
            max_payload: config.max_payload,
            shutdown,
        }
    }

    /// Waits for room as needed, for ever or until `deadline`.
    async fn submit(&self, requests: &[Submission<'_>], deadline: Option<Instant>) -> Tentative {
        let (mut results, mut commits) = (Vec::with_capacity(requests.len()), Vec::new());
        while results.len() < requests.len() {
            let (start, room) = (results.len(), self.room.notified());
            let (full, stored) = self
                .driver
                .change(|driver| driver.accept(&requests[start..], &mut results));
            commits.extend(stored.map(|stored| (start..results.len(), stored)));
            match (full, deadline) {
                (None, _) => {}
                (Some(_), None) => room.await,
                (Some(destination), Some(deadline)) => {
                    if Instant::now() >= deadline || timeout_at(deadline, room).await.is_err() {
                        let why = self
                            .driver
                            .peek(|driver| driver.refuse_as_full(destination));
                        results.push(refusal(Code::ResourceExhausted, why));
                    }
                }
            }
        }
        Tentative { results, commits }
    }

    async fn read_batches(
        &self,
        mut batches: Streaming<EncodedBatch>,
        replies: &mpsc::Sender<Result<Tentative, Status>>,
    ) -> Result<(), Status> {
        while let Some(batch) = batches.message().await? {
            let tentative = self.submit(&batch.submissions()?, None).await;
            drop(batch);
            replies.send(Ok(tentative)).await.map_err(|_| stopping())?;
        }
        Ok(())
    }

    async fn send(&self, request: Request<SendRequest>) -> Result<Response<SendResponse>, Status> {
        let deadline = Instant::now() + SEND_PATIENCE;
        let tentative = self
            .submit(&[request.get_ref().into()], Some(deadline))
            .await;
        match tentative.settle().await?.pop().ok_or_else(stopping)? {
            SendResult { id, code: 0, .. } => Ok(Response::new(SendResponse { id })),
            SendResult { code, error, .. } => Err(Status::new(code.into(), error)),
        }
    }

    async fn send_stream(
        &self,
        request: Request<Streaming<EncodedBatch>>,
    ) -> Result<Response<BoxStream<SendResults>>, Status> {
        let (replies, unanswered) = mpsc::channel(MAX_UNANSWERED_BATCHES);
        let service = self.clone();
        tokio::spawn(async move {
            // Batches that were read before a shutdown still get their results.
            let error = tokio::select! {
                biased;
                outcome = service.read_batches(request.into_inner(), &replies) => outcome.err(),
                () = service.shutdown.cancelled() => Some(stopping()),
                () = replies.closed() => None,
            };
            if let Some(error) = error {
                // The client may have gone.
                let _ = replies.send(Err(service.explain_oversize(error))).await;
            }
        });
        let results = ReceiverStream::new(unanswered).then(|tentative| async {
            Ok(SendResults {
                results: tentative?.settle().await?,
            })
        });
        Ok(Response::new(results.boxed()))
    }

    async fn receive(
        &self,
        request: Request<ReceiveRequest>,
    ) -> Result<Response<BoxStream<Offers>>, Status> {
        check_channel(&request.get_ref().channel)?;
        let id = self
            .driver
            .change(|driver| driver.subscribe(request.get_ref()));
        Ok(Response::new(until_shutdown(
            Subscription {
                driver: self.driver.clone(),
                id,
            },
            &self.shutdown,
        )))
    }

    async fn ack(&self, request: Request<AckRequest>) -> Result<Response<AckResponse>, Status> {
        confirm(
            self.driver
                .change(|driver| driver.acknowledge(&request.get_ref().receipts)),
        )
        .await?;
        Ok(Response::new(AckResponse {}))
    }

    /// tonic refuses a request that is far too large before it is read, as `OUT_OF_RANGE` and with
    /// both sizes. To a client that is the same mistake as a payload just over the limit.
    fn explain_oversize(&self, status: Status) -> Status {
        let max_payload = self.max_payload;
        match status.code() {
            Code::OutOfRange => {
                let sizes = status
                    .message()
                    .trim_start_matches("Error, decoded message length too large: ");
                Status::invalid_argument(format!(
                    "the request is too large ({sizes}); max_payload is {max_payload}"
                ))
            }
            _ => status,
        }
    }
}

struct Subscription {
    driver: Handle,
    id: ConsumerId,
}

impl Stream for Subscription {
    type Item = Result<Offers, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let (offers, wants_turn) = self
            .driver
            .peek(|driver| driver.poll_response(self.id, context.waker()));
        if wants_turn {
            self.driver.request_turn();
        }
        offers.map(|offers| offers.map(Offers).map(Ok))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.driver.change(|driver| driver.unsubscribe(self.id));
    }
}
