//! The parent's side: it checks a child's greeting, retires the old connection, and then answers.

use super::{EXCHANGE_PATH, Inbound, Links, MAX_HELLO_BYTES, frames, unwrap_message};
use crate::shell::{Closed, Shell};
use crate::transport::{Kind as ListenerKind, Peer, Refusals, grpc_response};
use futures_util::{StreamExt, stream};
use hyper::body::Frame;
use snaptree_core::{Obstacle, Opened, Remote, quoted};
use snaptree_proto::framing;
use snaptree_proto::v1::{Hello, link_message::Kind};
use snaptree_protocol::LinkId;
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
                .exchange(&peer, Body::new(request.into_body()))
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

    async fn exchange(self, peer: &Peer, body: Body) -> Result<Response<Body>, Status> {
        let mut inbound = Inbound::new(body, MAX_HELLO_BYTES);
        let (hello, (opened, closed)) = self.welcome(peer, &mut inbound).await?;
        let messages =
            stream::iter([self.greeting(opened.link)]).chain(self.snapshots(opened, &hello));
        let listening = tokio::spawn(async move { self.listen(opened, closed, inbound).await });
        let farewell = async {
            let reason = listening.await.unwrap_or_default();
            let status = Status::aborted(format!("the parent ended the connection: {reason}"));
            Frame::trailers(framing::trailers(&status))
        };
        Ok(grpc_response(
            frames(messages).chain(stream::once(farewell)),
        ))
    }

    async fn welcome(
        &self,
        peer: &Peer,
        inbound: &mut Inbound,
    ) -> Result<(Hello, (Opened, Closed)), Status> {
        let patience = Duration::from_millis(self.config.links.handshake_timeout_ms.into());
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
        let link = self
            .members
            .link(&hello.sender)
            .filter(|_| self.config.children.contains(&hello.sender));
        if let Err(why) = self.check_greeting(&hello) {
            link.into_iter()
                .for_each(|link| self.shell.peek(|shell| shell.core.note_down(link, &why)));
            return Err(Status::failed_precondition(why));
        }
        let Some(link) = link else {
            let (them, us) = (quoted(&hello.sender), quoted(&self.config.name));
            return Err(Status::failed_precondition(format!(
                "{them} is not among the children of {us}"
            )));
        };
        let (address, ip) = (quoted(&hello.address), peer.address.ip());
        let remote = self.remote(&hello, format!("{address} (connected from {ip})"));
        inbound.max_message_bytes = self.max_snapshot_bytes(remote.max_body_bytes);
        Ok((hello, self.admit_child(link, &remote, peer).await?))
    }

    async fn admit_child(
        &self,
        link: LinkId,
        remote: &Remote,
        peer: &Peer,
    ) -> Result<(Opened, Closed), Status> {
        if !self.shell.peek(|shell| shell.core.may_dial(link)) {
            // This node may only just have started, with its first commit still under way.
            let _ = timeout(PROBE_WAIT, self.shell.change(Shell::all_stored)).await;
        }
        loop {
            let admitted = (self.shell).change(|shell| shell.admit(link, remote, &peer.bytes_read));
            let (holder, address) = match admitted {
                Ok(admitted) => return Ok(admitted),
                Err(Obstacle::Taken(holder, address)) => (holder, address),
                Err(Obstacle::Refused(why)) => return Err(Status::unavailable(why)),
            };
            let life = self.shell.peek(|shell| shell.watch_life(holder));
            let is_alive = async { life?.changed().await.ok() };
            match timeout(PROBE_WAIT, is_alive).await {
                Ok(None) => {}
                Ok(Some(())) => {
                    let (name, second) = (self.members.neighbour(link), &remote.address);
                    let report = format!(
                        "two running nodes are named {name}: {address} holds the link, and {second} is refused"
                    );
                    (self.shell).peek(|shell| shell.core.note_twin(link, report.clone()));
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
