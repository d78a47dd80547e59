//! gRPC clients for one node.

use super::{Access, Bulk, directory::read_bounded};
use crate::exit::Unavailable;
use anyhow::{Context, Result, anyhow, ensure};
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use snaptree_daemon::{text::printable, transport::BytesRead};
use snaptree_proto::v1::{
    GetStatusRequest, NodeStatus, admin_client::AdminClient, messaging_client::MessagingClient,
};
use std::{
    env,
    error::Error,
    path::Path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio_util::io::InspectReader;
use tonic::{
    Code, Request, Response, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri},
};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tower::ServiceExt;

/// How its record starts.
const TLS_ALERT: [u8; 2] = [21, 3];
const WINDOW_BYTES: u32 = 16 << 20;
/// At the default of 16 KiB, a node makes a system call for every few messages.
const HTTP2_FRAME_BYTES: u32 = 1 << 20;
/// Above any `max_payload`, and any state with its frames.
pub(super) const MAX_REPLY_BYTES: usize = 1 << 30;
const MAX_CREDENTIAL_BYTES: u64 = 1 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const TLS_TIMEOUT: Duration = Duration::from_secs(75);
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// A ping waits behind all that is on its way, which takes long on a slow line. TCP's own probes
/// find a dead host sooner.
const PING_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) type Transport = InterceptedService<Channel, Credentials>;
pub type Messaging = MessagingClient<Transport>;
pub type Admin = AdminClient<Transport>;

/// One node's two listeners. Cheap to clone.
#[derive(Clone)]
pub struct Node {
    name: Arc<str>,
    messaging: Arc<Listener>,
    admin: Arc<Listener>,
}

struct Listener {
    address: Option<String>,
    endpoint: Endpoint,
    credentials: Credentials,
    shared: OnceLock<Channel>,
    /// By all connections to its node.
    bytes_read: BytesRead,
    /// It has answered plaintext with a TLS alert, or with nothing: a reset can overtake the alert.
    may_want_tls: Arc<AtomicBool>,
}

/// Adds the token to each call. It holds an error instead where the listener cannot be used,
/// so that a command fails only over a listener that it needs.
#[derive(Clone)]
pub struct Credentials(Result<Option<AsciiMetadataValue>, String>);

impl Node {
    pub(super) fn new(
        name: &str,
        (address, admin_address): (Option<&str>, Option<&str>),
        access: &Access,
        tls_name: Option<&str>,
    ) -> Result<Self> {
        let messaging = Listener::new(
            address.ok_or("this needs the node's Messaging address: pass --address"),
            token(access.token_file.as_deref(), "SNAPTREE_CLIENT_TOKEN"),
            access.ca_file.as_deref(),
            tls_name,
        )?;
        let admin_token_file = access.admin_token_file.as_deref();
        let mut admin = Listener::new(
            admin_address.ok_or("this needs the node's Admin address: pass --admin-address"),
            token(admin_token_file, "SNAPTREE_CLIENT_ADMIN_TOKEN"),
            access.admin_ca_file.as_deref(),
            tls_name,
        )?;
        admin.bytes_read = messaging.bytes_read.clone();
        Ok(Self {
            name: name.into(),
            messaging: Arc::new(messaging),
            admin: Arc::new(admin),
        })
    }

    pub(super) fn renamed(self, name: &str) -> Self {
        let name = name.into();
        Self { name, ..self }
    }

    /// Its address stands in for the name of a node that could not be asked.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn address(&self) -> Option<&str> {
        self.messaging.address.as_deref()
    }

    pub fn admin_address(&self) -> Option<&str> {
        self.admin.address.as_deref()
    }

    /// A client on a connection of its own, so that a stalled stream holds up no other.
    /// It dials on first use, and again after a failure.
    pub fn messaging(&self) -> Messaging {
        self.bulk().generated()
    }

    /// The library's client, on a connection of its own.
    pub fn client(&self) -> Result<snaptree_client::Client> {
        let header = self
            .messaging
            .credentials
            .0
            .as_ref()
            .map_err(|why| anyhow!("{}: {why}", self.name))?;
        let token = header
            .as_ref()
            .and_then(|it| it.to_str().ok()?.strip_prefix("Bearer "));
        Ok(snaptree_client::Client::new(
            self.messaging.connect(),
            token,
        )?)
    }

    /// [`Self::call`], for a call of the library.
    pub(crate) async fn ask<T>(
        &self,
        call: impl Future<Output = Result<T, snaptree_client::Error>>,
    ) -> Result<T> {
        self.call(async {
            call.await
                .map(Response::new)
                .map_err(|error| error.status().clone())
        })
        .await
    }

    /// The same as [`Self::messaging`], read and written in place.
    pub fn bulk(&self) -> Bulk {
        let channel = self.messaging.connect();
        Bulk(Transport::new(channel, self.messaging.credentials.clone()))
    }

    /// A client on the connection that all clones of this node share.
    pub fn admin(&self) -> Admin {
        AdminClient::with_interceptor(self.admin.channel(), self.admin.credentials.clone())
            .max_decoding_message_size(MAX_REPLY_BYTES)
    }

    /// Awaits a call to this node for 15 s, or longer while bytes keep coming, and names the node
    /// in any error.
    pub async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T> {
        match self
            .admin
            .bytes_read
            .while_growing(CALL_TIMEOUT, call)
            .await
        {
            Some(reply) => reply.map(Response::into_inner).map_err(|s| self.error(&s)),
            None => Err(self.error(&Status::unavailable(format!(
                "no answer in {CALL_TIMEOUT:?}"
            )))),
        }
    }

    /// A failed call in words, with this node's name.
    pub fn error(&self, status: &Status) -> anyhow::Error {
        let message = format!(
            "{}: {}{}",
            self.name,
            explain(status),
            self.tls_hint(status)
        );
        if is_transient(status.code()) {
            Unavailable(message).into()
        } else {
            anyhow!(message)
        }
    }

    /// To a plaintext client, a TLS listener's alert is a broken connection.
    fn tls_hint(&self, status: &Status) -> String {
        let listeners = [
            (&self.messaging, "--ca-file"),
            (&self.admin, "--admin-ca-file"),
        ];
        let flags = listeners
            .iter()
            .filter(|it| it.0.may_want_tls.load(Relaxed))
            .map(|it| it.1);
        match Vec::from_iter(flags.filter(|_| is_transient(status.code()))) {
            flags if flags.is_empty() => String::new(),
            flags => format!("; if it uses TLS, pass {}", flags.join(" and ")),
        }
    }

    pub async fn status(&self) -> Result<NodeStatus> {
        let mut admin = self.admin();
        self.call(admin.get_status(GetStatusRequest {})).await
    }

    /// Standard gRPC health, from the Messaging listener if its address is known.
    pub async fn check_health(&self) -> Result<()> {
        let listener = match self.address() {
            Some(_) => &self.messaging,
            None => &self.admin,
        };
        let mut health =
            HealthClient::with_interceptor(listener.channel(), listener.credentials.clone());
        let check = health.check(HealthCheckRequest::default());
        let is_serving = self.call(check).await?.status() == ServingStatus::Serving;
        let cause = "not serving; `snaptree status` says why";
        ensure!(is_serving, "{}: {cause}", self.name);
        Ok(())
    }
}

impl Listener {
    fn new(
        address: Result<&str, &str>,
        token: Result<Option<AsciiMetadataValue>>,
        ca_file: Option<&Path>,
        tls_name: Option<&str>,
    ) -> Result<Self> {
        // Without an address the credentials refuse every call, so this one is never dialled.
        let authority = address.unwrap_or("127.0.0.1:0");
        let scheme = if ca_file.is_some() { "https" } else { "http" };
        let uri = format!("{scheme}://{authority}").parse::<Uri>().ok();
        let uri = uri
            .filter(|uri| uri.port().is_some() && !authority.contains(['/', '@', '?', '#']))
            .with_context(|| format!("the address {authority:?} is not host:port"))?;
        let mut endpoint = Endpoint::from(uri)
            .max_frame_size(HTTP2_FRAME_BYTES)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(PING_TIMEOUT);
        if let Some(path) = ca_file {
            let pem = read_bounded(path, MAX_CREDENTIAL_BYTES)
                .with_context(|| format!("cannot read the CA file {}", path.display()))?;
            let mut tls = ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(pem))
                .timeout(TLS_TIMEOUT);
            if let Some(name) = tls_name {
                tls = tls.domain_name(name);
            }
            endpoint = endpoint
                .tls_config(tls)
                .with_context(|| format!("cannot use the CA file {}", path.display()))?;
        }
        let credentials = match address {
            Ok(_) => token.map_err(|error| format!("{error:#}")),
            Err(missing) => Err(missing.to_owned()),
        };
        Ok(Self {
            address: address.ok().map(str::to_owned),
            endpoint,
            credentials: Credentials(credentials),
            shared: OnceLock::new(),
            bytes_read: BytesRead::default(),
            may_want_tls: Arc::default(),
        })
    }

    fn channel(&self) -> Channel {
        self.shared.get_or_init(|| self.connect()).clone()
    }

    fn connect(&self) -> Channel {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(KEEP_ALIVE));
        tcp.set_keepalive_interval(Some(KEEP_ALIVE / 4));
        let bytes_read = self.bytes_read.clone();
        let may_want_tls = self.may_want_tls.clone();
        let is_plain = self.endpoint.uri().scheme_str() == Some("http");
        let counted = tcp.map_response(move |io| {
            let mut is_unheard = is_plain;
            may_want_tls.store(is_plain, Relaxed);
            let listen = move |bytes: &[u8]| {
                if !bytes.is_empty() && std::mem::take(&mut is_unheard) {
                    may_want_tls.store(bytes.starts_with(&TLS_ALERT), Relaxed);
                }
            };
            TokioIo::new(InspectReader::new(
                bytes_read.count(io.into_inner()),
                listen,
            ))
        });
        self.endpoint.connect_with_connector_lazy(counted)
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = self.0.clone().map_err(Status::failed_precondition)? {
            request.metadata_mut().insert("authorization", token);
        }
        Ok(request)
    }
}

fn token(file: Option<&Path>, variable: &str) -> Result<Option<AsciiMetadataValue>> {
    let token = match file {
        Some(path) => read_bounded(path, MAX_CREDENTIAL_BYTES)
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .with_context(|| format!("cannot read the token file {}", path.display()))?,
        None => env::var(variable).unwrap_or_default(),
    };
    let token = token.trim_start_matches('\u{feff}').trim();
    if token.is_empty() {
        return Ok(None);
    }
    let header = format!("Bearer {token}").parse::<AsciiMetadataValue>();
    let mut header = header.context("the token must be one line of ASCII")?;
    header.set_sensitive(true);
    Ok(Some(header))
}

/// Why a call failed, in words that are safe to print.
fn explain(status: &Status) -> String {
    let root_cause = std::iter::successors(status.source(), |&error| error.source()).last();
    printable(&match (root_cause, status.code()) {
        (Some(cause), Code::Unavailable) => format!("cannot reach the node: {cause}"),
        (Some(cause), _) => format!("the connection failed: {cause}"),
        (None, Code::Unimplemented) if !status.message().contains("upgrade") => {
            "that service is not at this address; Messaging and Admin have a port each".to_owned()
        }
        (None, code) if status.message().is_empty() => code.description().to_owned(),
        (None, _) => status.message().to_owned(),
    })
}

/// Whether the same call may succeed later, as when a node restarts or a queue drains.
pub fn is_transient(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        Unavailable | Unknown | Cancelled | Internal | Aborted | ResourceExhausted
    )
}
