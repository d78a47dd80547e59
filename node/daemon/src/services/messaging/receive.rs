//! `Receive` and `Ack`.

use super::Service;
use crate::services::{check_channel, confirm, until_shutdown};
use crate::shell::Handle;
use futures_util::Stream;
use snaptree_core::{ConsumerId, Offer, Polled, Subscription};
use snaptree_proto::codec::Encode;
use snaptree_proto::receiving::Run;
use snaptree_proto::v1::{AckRequest, AckResponse, ReceiveRequest};
use std::pin::Pin;
use std::task::{Context, Poll};
use tonic::codec::EncodeBuf;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

impl Service {
    pub(super) async fn receive(
        &self,
        request: Request<ReceiveRequest>,
    ) -> Result<Response<BoxStream<Offers>>, Status> {
        let request = request.get_ref();
        check_channel(&request.channel)?;
        let subscription = Subscription {
            channel: &request.channel,
            auto_ack: request.auto_ack,
            limit: request.limit,
            max_unacked: request.max_unacked,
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
        let stored = self.shell.change(|shell| {
            let call = shell.core.acknowledge(&request.into_inner().receipts);
            shell.stored(call)
        });
        confirm(stored).await?;
        Ok(Response::new(AckResponse {}))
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
            if let Some((header, payloads)) = offer.messages() {
                let run = Run {
                    source: header.source,
                    first_id: header.first_id,
                    first_receipt: offer.receipt_base,
                    redelivered: offer.redelivered,
                };
                run.write(payloads, buffer);
            }
        }
    }
}
