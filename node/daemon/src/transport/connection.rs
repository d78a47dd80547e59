//! One accepted connection, from its handshake to its end.

use super::{
    BytesRead, CONNECTION_WINDOW_BYTES, HTTP2_FRAME_BYTES, Kind, Peer, STREAM_WINDOW_BYTES,
    TokenCheck, TransportError, peer::Io, refusals::Refusals, tls,
};
use crate::config::Config;
use axum::{Router, body::Body, response::Response};
use futures_util::future::{self, Either, TryFutureExt};
use http_body_util::BodyExt;
use hyper::{
    Request,
    body::Incoming,
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::{net::SocketAddr, pin::pin, sync::Arc, time::Duration};
use tokio::{
    net::TcpStream,
    time::{Instant, sleep_until, timeout_at},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::ServiceExt;

/// A client that is silent for this long is pinged, and dropped unless it answers in time.
const PING_AFTER: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_HEADER_BYTES: u32 = 16 << 10;
const HTTP2_PREFACE_BYTES: u64 = 24;
/// At HTTP/2's own limit a client queues its calls in silence. With that limit a little above
/// ours, they reach us and get an error.
const SPARE_STREAMS: u32 = 16;

/// What all the connections of one listener share.
pub(super) struct Settings {
    pub kind: Kind,
    pub max_connections: usize,
    pub token_check: TokenCheck,
    pub refusals: Refusals,
    tls: Option<TlsAcceptor>,
    max_streams: u32,
    handshake_timeout: Duration,
}

impl Settings {
    pub fn new(kind: Kind, config: &Config) -> Result<Self, TransportError> {
        let listener = config.listener(kind);
        let tls = listener.tls.as_ref().map(|tls| tls::acceptor(kind, tls));
        Ok(Self {
            kind,
            max_connections: listener.max_connections,
            token_check: TokenCheck::new(kind, listener.token_file.as_deref())?,
            refusals: Refusals::new(kind),
            tls: tls.transpose()?,
            max_streams: listener.max_streams,
            handshake_timeout: Duration::from_millis(listener.handshake_timeout_ms.into()),
        })
    }

    /// An error is the reason for turning the peer away.
    pub async fn serve(
        &self,
        socket: TcpStream,
        address: SocketAddr,
        router: Router,
        shutdown: CancellationToken,
    ) -> Result<(), String> {
        let deadline = Instant::now() + self.handshake_timeout;
        let mut peer = Peer {
            address,
            bytes_read: BytesRead::default(),
            certificate: None,
        };
        let handshake = timeout_at(deadline, Box::pin(self.handshake(socket, &mut peer)));
        let stream = match shutdown.run_until_cancelled(handshake).await {
            None => return Ok(()),
            Some(Err(_)) => return Err(self.too_slow()),
            // A port probe, which is no news.
            Some(Ok(Err(_))) if peer.bytes_read.get() == 0 => return Ok(()),
            Some(Ok(Err(error))) => return Err(tls::explain_io(&error)),
            Some(Ok(Ok(stream))) => stream,
        };
        if self.kind == Kind::Metrics {
            let scrape = Box::pin(self.serve_scrape(stream, peer, router));
            return shutdown.run_until_cancelled(scrape).await.unwrap_or(Ok(()));
        }
        self.serve_grpc(stream, peer, router, deadline, shutdown)
            .await
    }

    async fn handshake(&self, socket: TcpStream, peer: &mut Peer) -> std::io::Result<Box<dyn Io>> {
        socket.set_nodelay(true)?;
        let socket = peer.bytes_read.count(socket);
        let Some(acceptor) = &self.tls else {
            return Ok(Box::new(socket));
        };
        let stream = acceptor.accept(socket).await?;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        peer.certificate = chain.first().cloned().map(Arc::new);
        Ok(Box::new(stream))
    }

    /// One request per connection, so that one deadline bounds a slow reader too.
    async fn serve_scrape(
        &self,
        stream: Box<dyn Io>,
        peer: Peer,
        router: Router,
    ) -> Result<(), String> {
        let service = service_fn(|mut request: Request<Incoming>| {
            request.extensions_mut().insert(peer.clone());
            router.clone().oneshot(request)
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_HEADER_BYTES as usize)
            .serve_connection(TokioIo::new(stream), service);
        match tokio::time::timeout(self.handshake_timeout, connection).await {
            Ok(Err(error)) if error.is_parse() => Err(format!("not HTTP/1: {error}")),
            Ok(_) => Ok(()),
            Err(_) => Err(self.too_slow()),
        }
    }

    async fn serve_grpc(
        &self,
        stream: Box<dyn Io>,
        peer: Peer,
        router: Router,
        mut deadline: Instant,
        shutdown: CancellationToken,
    ) -> Result<(), String> {
        // Each call holds a clone until its response ends.
        let calls = Arc::new(());
        let open_calls = || Arc::strong_count(&calls) - 1;
        let service = service_fn(|mut request: Request<Incoming>| {
            if open_calls() >= self.max_streams as usize {
                return Either::Left(future::ok(self.refuse_stream(peer.address)));
            }
            request.extensions_mut().insert(peer.clone());
            let call = Arc::clone(&calls);
            let response = router.clone().oneshot(request);
            Either::Right(response.map_ok(|response| hold_until_sent(response, call)))
        });
        let decrypted = BytesRead::default();
        let stream = TokioIo::new(decrypted.count(stream));
        let mut connection = pin!(self.http2().serve_connection(stream, service));
        let mut stopping = pin!(shutdown.cancelled());
        let mut check = pin!(sleep_until(deadline));
        let mut is_watched = true;
        let ending = loop {
            tokio::select! {
                biased;
                ending = &mut connection => break ending,
                () = &mut stopping => {
                    connection.as_mut().graceful_shutdown();
                    break connection.await;
                }
                () = &mut check, if is_watched => {
                    if decrypted.get() < HTTP2_PREFACE_BYTES {
                        return Err(self.too_slow());
                    }
                    // Links are never pinged, so nothing else would close one that has no stream.
                    is_watched = self.kind == Kind::Links;
                    if is_watched && open_calls() == 0 {
                        return Ok(());
                    }
                    deadline = Instant::now() + self.handshake_timeout;
                    check.as_mut().reset(deadline);
                }
            }
        };
        match ending {
            Err(error) if is_bad_protocol(&error) => Err(match self.tls {
                Some(_) => "the peer does not speak gRPC".to_owned(),
                None => {
                    "the peer does not speak plaintext gRPC; is it using TLS, or HTTP/1?".to_owned()
                }
            }),
            Err(error) => {
                let cause = super::error_chain(&error);
                tracing::debug!(listener = %self.kind, peer = %peer.address, "closed: {cause}");
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    fn http2(&self) -> http2::Builder<TokioExecutor> {
        let streams = self.max_streams.saturating_add(SPARE_STREAMS);
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(HTTP2_FRAME_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_concurrent_streams(streams)
            .max_pending_accept_reset_streams(streams as usize)
            // Links have heartbeats, and a ping could wait too long behind a frame on a slow one.
            .keep_alive_interval((self.kind != Kind::Links).then_some(PING_AFTER))
            .keep_alive_timeout(PING_TIMEOUT);
        builder
    }

    fn refuse_stream(&self, peer: SocketAddr) -> Response {
        let (kind, most) = (self.kind, self.max_streams);
        let reason = format!("too many calls on one connection (`{kind}.max_streams` is {most})");
        self.refusals.log(peer, &reason);
        Status::resource_exhausted(reason).into_http()
    }

    fn too_slow(&self) -> String {
        let (kind, most) = (self.kind, self.handshake_timeout.as_millis());
        format!("no handshake in time (`{kind}.handshake_timeout_ms` is {most})")
    }
}

fn hold_until_sent(response: Response, call: Arc<()>) -> Response {
    response.map(|body| {
        Body::new(body.map_err(move |error| {
            let _held = &call;
            error
        }))
    })
}

fn is_bad_protocol(error: &hyper::Error) -> bool {
    std::error::Error::source(error)
        .and_then(|cause| cause.downcast_ref::<h2::Error>())
        .is_some_and(|cause| {
            cause.is_library() && cause.reason() == Some(h2::Reason::PROTOCOL_ERROR)
        })
}
