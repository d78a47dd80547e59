//! `Receive`, `Ack` and `Reject`.

use super::Service;
use crate::services::{check_channel, confirm, until_shutdown};
use crate::shell::Handle;
use crate::transport::Rights;
use futures_util::Stream;
use snaptree_core::{CallId, ConsumerId, Core, Offer, Polled, Rejection, Subscription};
use snaptree_proto::codec::Encode;
use snaptree_proto::receiving::Run;
use snaptree_proto::v1::{AckRequest, AckResponse, ReceiveRequest, RejectRequest, RejectResponse};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use tonic::codec::EncodeBuf;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

const DAY_MS: u32 = 24 * 3_600_000;

/// 0 leaves a setting off.
fn check_range(field: &str, value: u32, least: u32, most: u32) -> Result<(), Status> {
    let refusal =
        || Status::invalid_argument(format!("{field} is {value}; give 0, or {least} to {most}"));
    (value == 0 || (least..=most).contains(&value))
        .then_some(())
        .ok_or_else(refusal)
}

impl Service {
    pub(super) async fn receive(
        &self,
        request: Request<ReceiveRequest>,
    ) -> Result<Response<BoxStream<Offers>>, Status> {
        let (rights, request) = (Rights::of(request.extensions()), request.get_ref());
        check_channel(&request.channel)?;
        rights.check_receive(&request.channel)?;
        check_range("ack_timeout_ms", request.ack_timeout_ms, 10, DAY_MS)?;
        check_range("max_deliveries", request.max_deliveries, 1, 10_000)?;
        let subscription = Subscription {
            channel: &request.channel,
            auto_ack: request.auto_ack,
            limit: request.limit,
            max_unacked: request.max_unacked,
            ack_timeout_ms: request.ack_timeout_ms,
            max_deliveries: request.max_deliveries,
        };
        let consumer = Consumer {
            shell: self.shell.clone(),
            id: (self.shell).change(|shell| shell.core.subscribe(&subscription)),
        };
        Ok(Response::new(until_shutdown(consumer, &self.shutdown)))
    }

    pub(super) async fn ack(
        &self,
        request: Request<AckRequest>,
    ) -> Result<Response<AckResponse>, Status> {
        let (rights, receipts) = (
            Rights::of(request.extensions()),
            &request.get_ref().receipts,
        );
        self.settle(receipts, &rights, |core| core.acknowledge(receipts))
            .await?;
        Ok(Response::new(AckResponse {}))
    }

    pub(super) async fn reject(
        &self,
        request: Request<RejectRequest>,
    ) -> Result<Response<RejectResponse>, Status> {
        let (rights, request) = (Rights::of(request.extensions()), request.get_ref());
        check_range("retry_after_ms", request.retry_after_ms, 1, DAY_MS)?;
        let rejection = match (request.dead_letter, request.retry_after_ms) {
            (true, 0) => Rejection::DeadLetter,
            (true, _) => {
                return Err(Status::invalid_argument(
                    "a dead letter is not retried; drop retry_after_ms",
                ));
            }
            (false, delay_ms) => Rejection::RetryAfter(Duration::from_millis(delay_ms.into())),
        };
        self.settle(&request.receipts, &rights, |core| {
            core.reject(&request.receipts, rejection)
        })
        .await?;
        Ok(Response::new(RejectResponse {}))
    }

    async fn settle(
        &self,
        receipts: &[u64],
        rights: &Rights,
        act: impl FnOnce(&mut Core) -> CallId,
    ) -> Result<(), Status> {
        let stored = self.shell.change(|shell| {
            let mut channels = (receipts.iter().take_while(|_| rights.is_limited()))
                .filter_map(|&it| shell.core.channel_of(it));
            if channels.any(|channel| rights.check_receive(channel).is_err()) {
                return Err(Status::permission_denied(
                    "a receipt is for a channel that this token may not receive on",
                ));
            }
            let call = act(&mut shell.core);
            Ok(shell.stored(call))
        });
        confirm(stored?).await
    }
}

struct Consumer {
    shell: Handle,
    id: ConsumerId,
}

impl Stream for Consumer {
    type Item = Result<Offers, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match (self.shell).peek(|shell| shell.poll_offers(self.id, context.waker())) {
            Polled::Offers(offers) => Poll::Ready(Some(Ok(Offers(offers)))),
            Polled::Nothing => Poll::Pending,
            Polled::Finished => Poll::Ready(None),
        }
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.shell.change(|shell| shell.unsubscribe(self.id));
    }
}

/// A `ReceiveResponse`, still in the batches that its messages arrived in.
pub(super) struct Offers(Vec<Offer>);

impl Encode for Offers {
    fn encode_into(self, buffer: &mut EncodeBuf<'_>) {
        buffer.reserve(self.0.iter().map(Offer::response_bytes).sum());
        for offer in &self.0 {
            if let Some((batch, payloads)) = offer.messages() {
                let run = Run {
                    source: batch.header.source,
                    first_id: batch.header.first_id,
                    first_receipt: offer.receipt_base,
                    sent_at_ms: batch.sent_at_ms(),
                    delivery_count: offer.delivery_count,
                };
                run.write(payloads, buffer);
            }
        }
    }
}
