//! Accepts connections, up to a limit.

use super::{Kind, Meter, TokenCheck, TransportError, connection::Settings, tls};
use crate::config::{Config, Range};
use axum::Router;
use parking_lot::Mutex;
use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};
use tokio::{
    net::{TcpListener, TcpSocket},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

const BACKLOG: u32 = 1024;
/// How long calls under way may take to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);
/// Out of file descriptors, `accept` fails at once, again and again.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A bound socket, with its credentials loaded.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    controls: Controls,
}

/// Changes a listener's credentials and limits while it runs. Open connections stay as they are.
#[derive(Clone)]
pub(crate) struct Controls(Arc<Mutex<Arc<Settings>>>);

impl Controls {
    fn settings(&self) -> Arc<Settings> {
        self.0.lock().clone()
    }

    pub fn kind(&self) -> Kind {
        self.settings().kind
    }

    pub fn install(&self, mut settings: Settings, takes_token: bool) {
        settings.succeed(&self.settings(), takes_token);
        *self.0.lock() = Arc::new(settings);
    }
}

impl Listener {
    pub async fn bind(kind: Kind, config: &Config) -> Result<Self, TransportError> {
        let settings = Arc::new(Settings::new(kind, config)?);
        let wanted = config.listen_address(kind);
        let (address, socket) = listen(wanted).map_err(|error| {
            TransportError(format!("cannot listen on {wanted} for `{kind}`: {error}"))
        })?;
        // Not fatal: the node can still take and hold messages, and the clock may be what is wrong.
        if kind == Kind::Links
            && let Err(error) = tls::check_identity(config)
        {
            tracing::warn!("{error}");
        }
        Ok(Self {
            socket,
            address,
            controls: Controls(Arc::new(settings.into())),
        })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// For the services that need the token. Health and reflection go without.
    pub fn token_check(&self) -> TokenCheck {
        self.controls.settings().token_check.clone()
    }

    /// Only `messaging` has one.
    pub(crate) fn meter(&self) -> Option<Arc<Meter>> {
        self.controls.settings().meter.clone()
    }

    pub(crate) fn controls(&self) -> Controls {
        self.controls.clone()
    }

    /// Serves until `shutdown`, and for at most a second after it.
    pub async fn serve(
        self,
        routes: Routes,
        shutdown: CancellationToken,
    ) -> Result<(), TransportError> {
        self.serve_router(routes.prepare().into_axum_router(), shutdown)
            .await;
        Ok(())
    }

    pub(crate) async fn serve_router(self, router: Router, shutdown: CancellationToken) {
        let Self {
            socket,
            address,
            controls,
        } = self;
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                biased;
                () = shutdown.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = socket.accept() => accepted,
            };
            let settings = controls.settings();
            match accepted {
                Ok((_, peer)) if !Range::admit(&settings.allow_from, peer.ip()) => {
                    let reason = format!("not in `{}.allow_from`", settings.kind);
                    settings.refusals.log(peer, &reason);
                }
                Ok((_, peer)) if connections.len() >= settings.max_connections => {
                    let (kind, most) = (settings.kind, settings.max_connections);
                    let reason =
                        format!("too many connections (`{kind}.max_connections` is {most})");
                    settings.refusals.log(peer, &reason);
                }
                Ok((stream, peer)) => {
                    let (router, shutdown) = (router.clone(), shutdown.child_token());
                    connections.spawn(async move {
                        if let Err(reason) = settings.serve(stream, peer, router, shutdown).await {
                            settings.refusals.log(peer, &reason);
                        }
                    });
                }
                Err(error) => {
                    settings
                        .refusals
                        .log(address, &format!("cannot accept: {error}"));
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        drop(socket);
        let all_closed = async { while connections.join_next().await.is_some() {} };
        let _ = timeout(SHUTDOWN_GRACE, all_closed).await;
        connections.shutdown().await;
    }
}

fn listen(address: SocketAddr) -> io::Result<(SocketAddr, TcpListener)> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            // `[::]` means everywhere, also on a host without IPv6.
            Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
                return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
            }
            socket => socket?,
        },
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok((socket.local_addr()?, socket.listen(BACKLOG)?))
}
