//! `Messaging`'s two streams for heavy traffic: the same calls, read and written in place.

use super::{
    Messaging,
    node::{MAX_REPLY_BYTES, Transport},
};
use futures_util::Stream;
use snaptree_proto::{
    codec::{Codec, Encode, Undecoded},
    sending::Answers,
    v1::ReceiveRequest,
};
use tonic::{Request, Status, Streaming, client::Grpc, codegen::http::uri::PathAndQuery};

/// Clones share one connection.
#[derive(Clone)]
pub struct Bulk(pub(super) Transport);

impl Bulk {
    /// The generated client, on the same connection.
    pub fn generated(&self) -> Messaging {
        Messaging::new(self.0.clone()).max_decoding_message_size(MAX_REPLY_BYTES)
    }

    /// Each of `batches` must encode as a `SendBatch`.
    pub async fn send_stream(
        &self,
        batches: impl Stream<Item: Encode + Sync> + Send + 'static,
    ) -> Result<Streaming<Answers>, Status> {
        let path = PathAndQuery::from_static("/snaptree.v1.Messaging/SendStream");
        let mut grpc = self.ready().await?;
        let call = grpc.streaming(Request::new(batches), path, Codec::default());
        Ok(call.await?.into_inner())
    }

    pub async fn receive(&self, request: ReceiveRequest) -> Result<Streaming<Undecoded>, Status> {
        let path = PathAndQuery::from_static("/snaptree.v1.Messaging/Receive");
        let mut grpc = self.ready().await?;
        let call = grpc.server_streaming(Request::new(request), path, Codec::default());
        Ok(call.await?.into_inner())
    }

    async fn ready(&self) -> Result<Grpc<Transport>, Status> {
        let mut grpc = Grpc::new(self.0.clone()).max_decoding_message_size(MAX_REPLY_BYTES);
        let readiness = grpc.ready().await;
        readiness.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(grpc)
    }
}
