//! The gRPC calls, and the pauses between attempts.

use crate::{ConnectOptions, Error};
use bytes::{BufMut, Bytes};
use futures_util::Stream;
use snaptree_proto::{
    codec::{Codec, Decode, Encode, Undecoded, malformed},
    v1::{ReceiveRequest, SendResults, messaging_client::MessagingClient},
};
use std::time::Duration;
use tonic::{
    Request, Status, Streaming,
    client::Grpc,
    codec::EncodeBuf,
    codegen::http::uri::PathAndQuery,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

/// Above any `max_payload`.
const MAX_REPLY_BYTES: usize = 128 << 20;
const WINDOW_BYTES: u32 = 16 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

type Transport = InterceptedService<Channel, Token>;

#[derive(Clone)]
pub(crate) struct Token(Option<AsciiMetadataValue>);

#[derive(Clone)]
pub(crate) struct Connection(Transport);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = self.0.clone() {
            request.metadata_mut().insert("authorization", token);
        }
        Ok(request)
    }
}

pub(crate) fn channel(address: &str, options: &ConnectOptions) -> Result<Channel, Error> {
    let scheme = if options.ca_file.is_some() {
        "https"
    } else {
        "http"
    };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).ok();
    let mut endpoint = (endpoint.filter(|it| it.uri().port().is_some() && !address.contains('/')))
        .ok_or_else(|| Error::invalid(format!("the address {address:?} is not host:port")))?
        .connect_timeout(KEEP_ALIVE / 2)
        .tcp_keepalive(Some(KEEP_ALIVE))
        .tcp_keepalive_interval(Some(KEEP_ALIVE / 4))
        .max_frame_size(1 << 20)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES);
    if let Some(path) = &options.ca_file {
        let unusable = |why: String| {
            Error::invalid(format!("cannot use the CA file {}: {why}", path.display()))
        };
        let pem = std::fs::read(path).map_err(|error| unusable(error.to_string()))?;
        let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem));
        if let Some(name) = &options.tls_name {
            tls = tls.domain_name(name);
        }
        endpoint = endpoint
            .tls_config(tls)
            .map_err(|error| unusable(error.to_string()))?;
    }
    Ok(endpoint.connect_lazy())
}

impl Connection {
    pub fn new(channel: Channel, token: Option<&str>) -> Result<Self, Error> {
        let header =
            token.map(|token| format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>());
        let mut header = header
            .transpose()
            .map_err(|_| Error::invalid("the token must be one line of ASCII"))?;
        header.iter_mut().for_each(|it| it.set_sensitive(true));
        Ok(Self(Transport::new(channel, Token(header))))
    }

    pub fn generated(&self) -> MessagingClient<Transport> {
        MessagingClient::new(self.0.clone()).max_decoding_message_size(MAX_REPLY_BYTES)
    }

    pub async fn send_stream(
        &self,
        batches: impl Stream<Item = Encoded> + Send + 'static,
    ) -> Result<Streaming<Answers>, Status> {
        let path = PathAndQuery::from_static("/snaptree.v1.Messaging/SendStream");
        let mut grpc = self.ready().await?;
        Ok(grpc
            .streaming(Request::new(batches), path, Codec::default())
            .await?
            .into_inner())
    }

    pub async fn receive(&self, request: ReceiveRequest) -> Result<Streaming<Undecoded>, Status> {
        let path = PathAndQuery::from_static("/snaptree.v1.Messaging/Receive");
        let mut grpc = self.ready().await?;
        Ok(grpc
            .server_streaming(Request::new(request), path, Codec::default())
            .await?
            .into_inner())
    }

    async fn ready(&self) -> Result<Grpc<Transport>, Status> {
        let mut grpc = Grpc::new(self.0.clone()).max_decoding_message_size(MAX_REPLY_BYTES);
        grpc.ready()
            .await
            .map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(grpc)
    }
}

/// A `SendBatch`: its own fields, and its requests.
pub(crate) struct Encoded(pub Vec<u8>, pub Bytes);

impl Encode for Encoded {
    fn encode_into(self, buffer: &mut EncodeBuf<'_>) {
        buffer.reserve(self.0.len() + self.1.len());
        buffer.put_slice(&self.0);
        buffer.put_slice(&self.1);
    }
}

/// It holds no bytes field, so it is read from a plain slice, which is faster.
pub(crate) struct Answers(pub SendResults);

impl Decode for Answers {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        prost::Message::decode(&bytes[..])
            .map(Self)
            .map_err(malformed)
    }
}

#[derive(Default)]
pub(crate) struct BackOff(Duration);

impl BackOff {
    pub async fn pause(&mut self) {
        self.0 = (2 * self.0).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        tokio::time::sleep(self.0.mul_f64(rand::random_range(0.5..1.0))).await;
    }
}
