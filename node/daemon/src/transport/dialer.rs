//! A node's connections to its parent and its peers.

use super::{
    BytesRead, CONNECTION_WINDOW_BYTES, Dialled, HTTP2_FRAME_BYTES, STREAM_WINDOW_BYTES,
    TransportError, error_chain, peer::Io, tls, tunnel,
};
use crate::config::{Config, Proxy};
use futures_util::{StreamExt, stream::FuturesUnordered};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use std::{collections::BTreeMap, error::Error, future, io, time::Duration};
use tokio::{
    io::AsyncBufReadExt,
    net::{TcpStream, lookup_host},
    time::sleep,
};
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

/// The head start of each of a host's addresses over the next, so that a dead one hides no other.
const ADDRESS_STAGGER: Duration = Duration::from_millis(50);

/// Makes one new connection to one neighbour per call of [`dial`](Self::dial).
#[derive(Clone)]
pub struct Dialer {
    address: String,
    proxy: Option<Proxy>,
    endpoint: Endpoint,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    timeout: Duration,
}

impl Dialer {
    /// For the parent, if there is one.
    pub fn new(config: &Config) -> Result<Option<Self>, TransportError> {
        let parent = config.parent.as_ref();
        (parent.map(|it| Self::to(config, &it.name, &it.address))).transpose()
    }

    /// For the parent and each peer, by name.
    pub(crate) fn all(config: &Config) -> Result<BTreeMap<String, Self>, TransportError> {
        let each = |(name, address): (&String, &String)| {
            Ok((name.clone(), Self::to(config, name, address)?))
        };
        config.dialled().map(each).collect()
    }

    fn to(config: &Config, name: &str, address: &str) -> Result<Self, TransportError> {
        let tls = match &config.links.tls {
            Some(files) => {
                let name = tls::server_name(name).map_err(TransportError)?;
                Some((tls::connector(files)?, name))
            }
            None => None,
        };
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| {
                TransportError(format!("the address of {name}: {}", error_chain(&error)))
            })?
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(HTTP2_FRAME_BYTES);
        let proxy = config.proxy.as_deref().map(Proxy::parse);
        Ok(Self {
            proxy: proxy.transpose().map_err(TransportError)?,
            address: address.to_owned(),
            endpoint,
            tls,
            timeout: Duration::from_millis(config.links.handshake_timeout_ms.into()),
        })
    }

    /// Resolves the address and connects. The channel never reconnects, and its
    /// connection closes when it and its streams are dropped.
    pub async fn dial(&self) -> Result<(Channel, BytesRead), TransportError> {
        let make_channel = |stream| async {
            let mut stream = Some(TokioIo::new(stream));
            let only_once = tower::service_fn(move |_| {
                future::ready(stream.take().ok_or("the connection has closed"))
            });
            self.endpoint.connect_with_connector(only_once).await
        };
        self.connect(self.timeout, make_channel).await
    }

    /// The same for a single call.
    pub(crate) async fn dial_within(
        &self,
        patience: Duration,
    ) -> Result<(Dialled, BytesRead), TransportError> {
        let begin = |stream| Dialled::begin(self.endpoint.uri().clone(), stream);
        self.connect(patience, begin).await
    }

    async fn connect<T, E: Error, Handshake: Future<Output = Result<T, E>>>(
        &self,
        patience: Duration,
        begin_http2: impl FnOnce(Box<dyn Io>) -> Handshake,
    ) -> Result<(T, BytesRead), TransportError> {
        let bytes_read = BytesRead::default();
        let connect = async {
            let stream = self.open(&bytes_read).await;
            let stream = stream.map_err(|error| tls::explain_io(&error))?;
            (begin_http2(stream).await).map_err(|error| error_chain(&error))
        };
        let connection = bytes_read.while_growing(patience, connect).await;
        let connection = connection.unwrap_or_else(|| Err("no answer in time".to_owned()));
        let connection = connection.map_err(|why| {
            let proxy = self.proxy.as_ref();
            let way = proxy.map(|it| format!(" through the proxy {}", it.address));
            TransportError(format!(
                "cannot connect to {}{}: {why}",
                self.address,
                way.unwrap_or_default()
            ))
        })?;
        Ok((connection, bytes_read))
    }

    async fn open(&self, bytes_read: &BytesRead) -> io::Result<Box<dyn Io>> {
        let mut socket = self.first_to_answer().await?;
        socket.set_nodelay(true)?;
        if let Some(proxy) = &self.proxy {
            tunnel::open(&mut socket, proxy, &self.address).await?;
        }
        let socket = bytes_read.count(socket);
        let Some((connector, name)) = &self.tls else {
            return Ok(Box::new(socket));
        };
        let mut stream = connector.connect(name.clone(), socket).await?;
        // In TLS 1.3 the verdict on our certificate follows the handshake. Read it here, where
        // its reason is not yet lost: a parent that accepts it sends its settings unasked.
        stream.fill_buf().await?;
        Ok(Box::new(stream))
    }

    async fn first_to_answer(&self) -> io::Result<TcpStream> {
        let addresses =
            lookup_host(self.proxy.as_ref().map_or(&self.address, |it| &it.address)).await?;
        let mut attempts: FuturesUnordered<_> = (0..)
            .zip(addresses)
            .map(|(position, address)| async move {
                if position > 0 {
                    sleep(ADDRESS_STAGGER * position).await;
                }
                TcpStream::connect(address).await
            })
            .collect();
        let mut failure = io::Error::other("the name has no address");
        while let Some(attempt) = attempts.next().await {
            match attempt {
                // Dialling a free local port for long enough ends in a socket joined to itself.
                Ok(socket) if socket.local_addr()? == socket.peer_addr()? => {
                    socket.set_zero_linger()?;
                    failure = io::ErrorKind::ConnectionRefused.into();
                }
                Ok(socket) => return Ok(socket),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}
