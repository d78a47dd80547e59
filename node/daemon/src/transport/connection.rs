//! One accepted connection, from its handshake to its end.

use super::{
    BytesRead, CONNECTION_WINDOW_BYTES, HTTP2_FRAME_BYTES, Kind, MAX_HEADER_BYTES, Meter, Peer,
    STREAM_WINDOW_BYTES, TokenCheck, TransportError, call, liveness::until_silent, peer::Io,
    refusals::Refusals, tls,
};
use crate::config::{Config, Range};
use crate::seldom::seldom;
use axum::Router;
use bytes::Bytes;
use h2::server::SendResponse;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use std::{future::pending, net::SocketAddr, pin::pin, sync::Arc, time::Duration};
use tokio::{
    net::TcpStream,
    time::{Instant, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::ServiceExt;

/// What a client may send on a stream that waits. Its connection's window is the largest there is,
/// so that waiting streams cannot spend it; the meter bounds their sum.
const CLIENT_STREAM_WINDOW_BYTES: u32 = 512 << 10;
const MAX_WINDOW_BYTES: u32 = (1 << 31) - 1;
/// At HTTP/2's own limit a client queues its calls in silence. With that limit a little above
/// ours, they reach us and get an error.
const SPARE_STREAMS: u32 = 16;

/// What all the connections of one listener share.
pub(crate) struct Settings {
    pub kind: Kind,
    pub max_connections: usize,
    pub allow_from: Vec<Range>,
    pub token_check: TokenCheck,
    pub refusals: Arc<Refusals>,
    pub meter: Option<Arc<Meter>>,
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
            allow_from: listener.allow_from.clone(),
            token_check: TokenCheck::new(kind, listener)?,
            refusals: Refusals::new(kind).into(),
            meter: (kind == Kind::Messaging).then(|| Meter::new(config.max_unread_bytes()).into()),
            tls: tls.transpose()?,
            max_streams: listener.max_streams,
            handshake_timeout: Duration::from_millis(listener.handshake_timeout_ms.into()),
        })
    }

    /// Makes these the successors of `old`, whose token check and meter the services hold.
    pub(super) fn succeed(&mut self, old: &Self, takes_token: bool) {
        if takes_token {
            old.token_check.replace(&self.token_check);
        }
        if let Some((old, new)) = old.meter.as_ref().zip(self.meter.as_ref()) {
            old.take_bound(new);
        }
        (self.token_check, self.meter) = (old.token_check.clone(), old.meter.clone());
        self.refusals = old.refusals.clone();
    }

    /// An error is the reason for turning the peer away.
    pub async fn serve(
        &self,
        socket: TcpStream,
        address: SocketAddr,
        router: Router,
        shutdown: CancellationToken,
    ) -> Result<(), String> {
        let (began, bytes_read) = (Instant::now(), BytesRead::default());
        let mut peer = Peer {
            address,
            bytes_read: bytes_read.clone(),
            certificate: None,
        };
        let handshake = Box::pin(self.handshake(socket, &mut peer));
        let handshake = bytes_read.while_growing(self.handshake_timeout, handshake);
        let stream = match shutdown.run_until_cancelled(handshake).await {
            None => return Ok(()),
            Some(None) => return Err(self.too_slow()),
            // A port probe, which is no news.
            Some(Some(Err(_))) if bytes_read.get() == 0 => return Ok(()),
            Some(Some(Err(error))) => return Err(tls::explain_io(&error)),
            Some(Some(Ok(stream))) => stream,
        };
        if self.kind == Kind::Metrics {
            let scrape = Box::pin(self.serve_scrape(stream, peer, router));
            return shutdown.run_until_cancelled(scrape).await.unwrap_or(Ok(()));
        }
        // A line that was slow for TLS will be as slow for what follows.
        let patience = self.handshake_timeout + began.elapsed();
        self.serve_grpc(stream, peer, router, patience, shutdown)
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
        match timeout(self.handshake_timeout, connection).await {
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
        patience: Duration,
        shutdown: CancellationToken,
    ) -> Result<(), String> {
        let handshake = timeout(patience, self.http2().handshake::<_, Bytes>(stream));
        let mut connection = match shutdown.run_until_cancelled(handshake).await {
            None => return Ok(()),
            Some(Err(_)) => return Err(self.too_slow()),
            Some(Ok(Err(error))) => return self.judge(&error, &peer),
            Some(Ok(Ok(connection))) => connection,
        };
        // Each call holds a clone until its response ends.
        let calls = Arc::new(());
        let open_calls = || Arc::strong_count(&calls) - 1;
        let pings = connection.ping_pong();
        let mut is_abandoned = pin!(seldom(async {
            match pings.filter(|_| self.kind != Kind::Links) {
                Some(pings) => until_silent(pings, &peer.bytes_read).await,
                // Links have heartbeats, and a ping could wait too long behind a frame on a slow
                // one. But nothing else would close one that has no stream.
                None => loop {
                    (peer.bytes_read)
                        .while_growing(patience, pending::<()>())
                        .await;
                    if open_calls() == 0 {
                        break;
                    }
                },
            }
        }));
        let (mut stopping, mut is_stopping) = (pin!(seldom(shutdown.cancelled())), false);
        loop {
            let (request, respond) = tokio::select! {
                biased;
                accepted = connection.accept() => match accepted {
                    Some(Ok(call)) => call,
                    Some(Err(error)) => return self.judge(&error, &peer),
                    None => return Ok(()),
                },
                () = &mut stopping, if !is_stopping => {
                    is_stopping = true;
                    connection.graceful_shutdown();
                    continue;
                }
                () = &mut is_abandoned => return Ok(()),
            };
            if open_calls() >= self.max_streams as usize {
                self.refuse_stream(respond, peer.address);
                continue;
            }
            let (peer, router, meter) = (peer.clone(), router.clone(), self.meter.clone());
            let held = calls.clone();
            tokio::spawn(async move {
                call::serve(request, respond, peer, router, meter).await;
                drop(held);
            });
        }
    }

    fn http2(&self) -> h2::server::Builder {
        let streams = self.max_streams.saturating_add(SPARE_STREAMS);
        let (stream_window, connection_window) = match self.meter {
            Some(_) => (CLIENT_STREAM_WINDOW_BYTES, MAX_WINDOW_BYTES),
            None => (STREAM_WINDOW_BYTES, CONNECTION_WINDOW_BYTES),
        };
        let mut builder = h2::server::Builder::new();
        builder
            .initial_window_size(stream_window)
            .initial_connection_window_size(connection_window)
            .max_frame_size(HTTP2_FRAME_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_concurrent_streams(streams)
            .max_pending_accept_reset_streams(streams as usize);
        builder
    }

    /// Whether the error that ended a connection is a reason to turn the peer away.
    fn judge(&self, error: &h2::Error, peer: &Peer) -> Result<(), String> {
        if error.is_library() && error.reason() == Some(h2::Reason::PROTOCOL_ERROR) {
            return Err(match self.tls {
                Some(_) => "the peer does not speak gRPC",
                None => "the peer does not speak plaintext gRPC; is it using TLS, or HTTP/1?",
            }
            .to_owned());
        }
        let cause = super::error_chain(error);
        tracing::debug!(listener = %self.kind, peer = %peer.address, "closed: {cause}");
        Ok(())
    }

    fn refuse_stream(&self, mut respond: SendResponse<Bytes>, peer: SocketAddr) {
        let (kind, most) = (self.kind, self.max_streams);
        let reason = format!("too many calls on one connection (`{kind}.max_streams` is {most})");
        self.refusals.log(peer, &reason);
        // The client may have gone.
        let _ = respond.send_response(Status::resource_exhausted(reason).into_http(), true);
    }

    fn too_slow(&self) -> String {
        let (kind, most) = (self.kind, self.handshake_timeout.as_millis());
        format!("no handshake in time (`{kind}.handshake_timeout_ms` is {most})")
    }
}
