//! The side that is dialled: it checks the greeting, retires the old connection, and then answers.

use super::{EXCHANGE_PATH, Inbound, Links, MAX_HELLO_BYTES, encoded, unwrap_message};
use crate::shell::{Closed, Shell};
use crate::transport::{Kind as ListenerKind, Peer, Refusals, grpc_response};
use futures_util::{StreamExt, stream};
use hyper::body::Frame;
use snaptree_core::{Obstacle, Opened, Remote, quoted};
use snaptree_proto::framing;
use snaptree_proto::v1::{Hello, link_message::Kind};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tonic::{Status, body::Body};

/// How long a second process of one name waits to learn whether the first is alive.
pub(super) const PROBE_WAIT: Duration = Duration::from_secs(5);

impl Links {
    pub fn routes(&self) -> Routes {
        let (links, refusals) = (self.clone(), Arc::new(Refusals::new(ListenerKind::Links)));
        let exchange = move |axum::Extension(peer): axum::Extension<Peer>,
                             request: Request<axum::body::Body>| async move {
            links
                .exchange(&peer, Body::new(request.into_body()), &refusals)
                .await
                .unwrap_or_else(|status| {
                    refusals.log(peer.address, status.message());
                    status.into_http()
                })
        };
        Routes::default()
            .into_axum_router()
            .route(EXCHANGE_PATH, axum::routing::post(exchange))
            .into()
    }

    async fn exchange(
        self,
        peer: &Peer,
        body: Body,
        refusals: &Refusals,
    ) -> Result<Response<Body>, Status> {
        let mut inbound = Inbound::new(body, MAX_HELLO_BYTES);
        let hello = self.read_greeting(peer, &mut inbound).await?;
        let (name, address, ip) = (&hello.sender, quoted(&hello.address), peer.address.ip());
        let remote = self.remote(&hello, format!("{address} (connected from {ip})"));
        let remote = remote.map_err(|why| {
            self.note_down(name, &why);
            Status::failed_precondition(why)
        })?;
        inbound.max_message_bytes = self.max_snapshot_bytes(&remote);
        let (opened, closed) = match self.admit(name, &remote, peer).await? {
            Ok(admitted) => admitted,
            Err(why) => {
                refusals.log(peer.address, &why);
                return Ok(self.dismiss(name, why).await);
            }
        };
        let messages = encoded(self.greeting(name, "")).chain(self.snapshots(opened, &hello));
        let own = self.live.config().name.clone();
        let listening = tokio::spawn(async move { self.listen(opened, closed, inbound).await });
        let farewell = async move {
            let reason = listening.await.unwrap_or_default();
            let status = Status::aborted(format!("{own} ended the connection: {reason}"));
            Frame::trailers(framing::trailers(&status))
        };
        Ok(grpc_response(
            messages.map(Frame::data).chain(stream::once(farewell)),
        ))
    }

    /// The greeting tells a node that has been removed, or has left, that this one has stored that.
    async fn dismiss(&self, name: &str, why: String) -> Response<Body> {
        let _ = timeout(PROBE_WAIT, self.shell.change(Shell::all_stored)).await;
        let greeting = encoded(self.greeting(name, &why)).map(Frame::data);
        let end = Frame::trailers(framing::trailers(&Status::permission_denied(why)));
        grpc_response(greeting.chain(stream::iter([end])))
    }

    async fn read_greeting(&self, peer: &Peer, inbound: &mut Inbound) -> Result<Hello, Status> {
        let patience = Duration::from_millis(self.live.config().links.handshake_timeout_ms.into());
        let first = peer
            .bytes_read
            .while_growing(patience, inbound.message())
            .await;
        let first = first.ok_or_else(|| Status::deadline_exceeded("no greeting came in time"))?;
        let Kind::Hello(hello) = unwrap_message(first).map_err(Status::invalid_argument)? else {
            return Err(Status::invalid_argument(
                "a snapshot came before the greeting",
            ));
        };
        peer.check_name(&hello.sender)
            .map_err(Status::permission_denied)?;
        Ok(hello)
    }

    /// The inner error says why the roster keeps the two apart.
    async fn admit(
        &self,
        name: &str,
        remote: &Remote,
        peer: &Peer,
    ) -> Result<Result<(Opened, Closed), String>, Status> {
        if !self.shell.peek(|shell| shell.core.may_connect(name)) {
            // This node may only just have started, with its first commit still under way.
            let _ = timeout(PROBE_WAIT, self.shell.change(Shell::all_stored)).await;
        }
        loop {
            let admitted =
                (self.shell).change(|shell| shell.admit(name, remote, None, &peer.bytes_read));
            let (holder, address) = match admitted {
                Ok(admitted) => return Ok(Ok(admitted)),
                Err(Obstacle::Dismissed(why)) => return Ok(Err(why)),
                Err(Obstacle::Unwelcome(why)) => return Err(Status::failed_precondition(why)),
                Err(Obstacle::Taken(holder, address)) => (holder, address),
                Err(Obstacle::Refused(why)) => return Err(Status::unavailable(why)),
            };
            let life = self.shell.peek(|shell| shell.watch_life(holder));
            let is_alive = async { life?.changed().await.ok() };
            match timeout(PROBE_WAIT, is_alive).await {
                Ok(None) => {}
                Ok(Some(())) => {
                    let second = &remote.address;
                    let report = format!(
                        "two running nodes are named {name}: {address} holds the link, and {second} is refused"
                    );
                    (self.shell).peek(|shell| shell.core.note_twin(holder.link, report.clone()));
                    return Err(Status::already_exists(report));
                }
                Err(_) => {
                    return Err(Status::unavailable(format!(
                        "the link is still held by {address}"
                    )));
                }
            }
        }
    }
}
