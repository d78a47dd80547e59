//! The gRPC calls, and the pauses between attempts.

use crate::{ConnectOptions, Error, lock};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use snaptree_proto::{
    codec::{Codec, Undecoded},
    framing::{self, Inbound},
    sending::Answers,
    v1::{ReceiveRequest, messaging_client::MessagingClient},
};
use std::{
    sync::{Arc, Mutex},
    time::Duration,
};
use tonic::{
    Code, Request, Status, Streaming,
    body::Body,
    client::Grpc,
    codegen::http::{self, uri::PathAndQuery},
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};
use tower::ServiceExt;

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

    /// Each of `batches` is a `SendBatch`. tonic would copy it, so its request gets a body of our own.
    pub async fn send_stream(
        &self,
        batches: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<Streaming<Answers>, Status> {
        let pieces = batches.flat_map(|batch| stream::iter(framing::in_pieces(batch)));
        let frames = pieces.map(|piece| Ok::<_, Status>(Frame::data(piece)));
        let mut body = Some(Body::new(StreamBody::new(frames)));
        let transport = (self.0.clone()).map_request(move |request: http::Request<Body>| {
            request.map(|_| body.take().unwrap_or_default())
        });
        let mut grpc = Grpc::new(transport).max_decoding_message_size(MAX_REPLY_BYTES);
        grpc.ready().await.map_err(unavailable)?;
        let path = PathAndQuery::from_static("/snaptree.v1.Messaging/SendStream");
        let call = grpc.streaming(Request::new(stream::empty::<()>()), path, Codec::default());
        Ok(call.await?.into_inner())
    }

    /// tonic would copy each response, so their body is taken from it.
    pub async fn receive(&self, request: ReceiveRequest) -> Result<Responses, Status> {
        let taken = Arc::new(Mutex::new(None));
        let slot = taken.clone();
        let transport = (self.0.clone()).map_response(move |response| {
            let mut response = response.map(Body::new);
            if response.status().is_success() {
                *lock(&slot) = Some(std::mem::take(response.body_mut()));
            }
            response
        });
        let mut grpc = Grpc::new(transport);
        grpc.ready().await.map_err(unavailable)?;
        let path = PathAndQuery::from_static("/snaptree.v1.Messaging/Receive");
        let call = grpc.server_streaming(Request::new(request), path, Codec::default());
        let mut refusal: Streaming<Undecoded> = call.await?.into_inner();
        let body = lock(&taken).take();
        match body {
            Some(body) => Ok(Responses(Inbound::new(body, MAX_REPLY_BYTES))),
            None => Err((refusal.message().await.err())
                .unwrap_or_else(|| Status::unavailable("the answer is not gRPC"))),
        }
    }
}

/// Those of one `Receive`.
pub(crate) struct Responses(Inbound);

impl Responses {
    pub async fn next(&mut self) -> Result<Option<Undecoded>, Status> {
        match self.0.bytes().await {
            // A stream that is cut inside a message is broken, and another may do better.
            Err(status) if status.code() == Code::InvalidArgument => {
                Err(Status::unavailable(status.message()))
            }
            other => Ok(other?.map(Undecoded)),
        }
    }
}

fn unavailable(error: tonic::transport::Error) -> Status {
    Status::unavailable(error.to_string())
}

#[derive(Default)]
pub(crate) struct BackOff(Duration);

impl BackOff {
    pub async fn pause(&mut self) {
        self.0 = (2 * self.0).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        tokio::time::sleep(self.0.mul_f64(rand::random_range(0.5..1.0))).await;
    }
}
