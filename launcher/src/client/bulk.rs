//! `Messaging`'s two streams for heavy traffic: the same calls, read and written in place.

use super::{
    Messaging,
    node::{MAX_REPLY_BYTES, Transport},
};
use bytes::Bytes;
use futures_util::Stream;
use snaptree_proto::{
    codec::{Codec, Decode, Encode},
    fields,
    v1::{Message, ReceiveRequest, SendResults},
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

    pub async fn receive(&self, request: ReceiveRequest) -> Result<Streaming<Response>, Status> {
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

/// A `SendResults`. It holds no bytes field, so it is read from a plain slice, which is faster.
pub struct Answers(pub SendResults);

impl Decode for Answers {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        let results = prost::Message::decode(&bytes[..]);
        results.map(Self).map_err(snaptree_proto::codec::malformed)
    }
}

/// A `ReceiveResponse` as it came.
pub struct Response(Bytes);

impl Decode for Response {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        Ok(Self(bytes))
    }
}

impl Response {
    pub fn messages(&self) -> Result<Vec<Received<'_>>, Status> {
        let mut messages = Vec::new();
        fields::for_each(&self.0, |number, value| {
            if number == 1 {
                messages.push(Received::read(value.bytes()?)?);
            }
            Ok(())
        })?;
        Ok(messages)
    }
}

/// A `Message`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Received<'a> {
    pub id: u64,
    pub source: &'a str,
    pub payload: &'a [u8],
    pub receipt: u64,
    pub redelivered: bool,
}

impl<'a> Received<'a> {
    fn read(encoded: &'a [u8]) -> Result<Self, Status> {
        let mut message = Self::default();
        fields::for_each(encoded, |number, value| {
            match number {
                1 => message.id = value.fixed64()?,
                2 => message.source = value.text()?,
                3 => message.payload = value.bytes()?,
                4 => message.receipt = value.fixed64()?,
                5 => message.redelivered = value.varint()? != 0,
                _ => {}
            }
            Ok(())
        })?;
        Ok(message)
    }
}

impl<'a> From<&'a Message> for Received<'a> {
    fn from(message: &'a Message) -> Self {
        Self {
            id: message.id,
            source: &message.source,
            payload: &message.payload,
            receipt: message.receipt,
            redelivered: message.redelivered,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prost::Message as _;
    use rand::{Rng, SeedableRng, rngs::StdRng};
    use snaptree_proto::v1::ReceiveResponse;

    #[test]
    fn any_bytes_read_as_the_generated_type_reads_them() {
        let message = |size, redelivered| Message {
            id: 7,
            source: "å".to_owned(),
            payload: vec![0xff; size].into(),
            receipt: u64::MAX,
            redelivered,
        };
        let messages = vec![message(1, true), Message::default(), message(130, false)];
        let whole = ReceiveResponse { messages }.encode_to_vec();
        let mut read = 0;
        for seed in 0..20_000 {
            let (mut rng, mut bytes) = (StdRng::seed_from_u64(seed), whole.clone());
            for _ in 0..seed % 4 {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            let theirs = ReceiveResponse::decode(&bytes[..]).ok();
            let expected = theirs
                .as_ref()
                .map(|response| response.messages.iter().map(Received::from).collect());
            assert_eq!(
                Response(bytes.into()).messages().ok(),
                expected,
                "seed {seed}"
            );
            read += usize::from(expected.is_some());
        }
        assert!((6_000..19_000).contains(&read), "{read}");
    }
}
