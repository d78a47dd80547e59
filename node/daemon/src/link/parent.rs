//! The parent's side: it checks a child's greeting, retires the old connection, and then answers.

use super::{EXCHANGE_PATH, Inbound, Links, outbound, unwrap_message};
use crate::driver::{Admission, Closed, Opened, Remote};
use crate::members::quoted;
use crate::transport::{Kind as ListenerKind, Peer, Refusals};
use futures_util::{StreamExt, stream};

use hyper::body::Frame;
use snaptree_proto::v1::{Hello, link_message::Kind};
use snaptree_protocol::LinkId;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;
use tonic::codegen::http::{HeaderMap, Request, Response, header};
use tonic::metadata::GRPC_CONTENT_TYPE;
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
        let mut inbound = self.inbound(body);
        let (opened, closed) = self.welcome(peer, &mut inbound).await?;
        let messages = stream::iter([self.greeting(opened.link)]).chain(self.snapshots(opened));
        let listening = tokio::spawn(async move { self.listen(opened, closed, inbound).await });
        let farewell = async {
            let reason = listening.await.unwrap_or_default();
            let mut trailers = HeaderMap::new();
            // Without its trailers the stream still ends.
            let _ = Status::aborted(format!("the parent ended the connection: {reason}"))
                .add_header(&mut trailers);
            Frame::trailers(trailers)
        };
        let mut response = Response::new(outbound(messages, stream::once(farewell)));
        response
            .headers_mut()
            .insert(header::CONTENT_TYPE, GRPC_CONTENT_TYPE);
        Ok(response)
    }

    async fn welcome(
        &self,
        peer: &Peer,
        inbound: &mut Inbound,
    ) -> Result<(Opened, Closed), Status> {
        let patience = Duration::from_millis(self.config.links.handshake_timeout_ms.into());
        let first = timeout(patience, inbound.message()).await;
        let first = first.map_err(|_| Status::deadline_exceeded("no greeting came in time"))?;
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
                .for_each(|link| self.driver.peek(|driver| driver.note_down(link, &why)));
            return Err(Status::failed_precondition(why));
        }
        let Some(link) = link else {
            let (them, us) = (quoted(&hello.sender), quoted(&self.config.name));
            return Err(Status::failed_precondition(format!(
                "{them} is not among the children of {us}"
            )));
        };
        self.admit_child(link, &hello, peer).await
    }

    async fn admit_child(
        &self,
        link: LinkId,
        hello: &Hello,
        peer: &Peer,
    ) -> Result<(Opened, Closed), Status> {
        let remote = Remote {
            process_id: hello.process_id,
            address: format!(
                "{} (connected from {})",
                quoted(&hello.address),
                peer.address.ip()
            ),
            heartbeat_ms: hello.heartbeat_ms,
            bytes_read: peer.bytes_read.clone(),
        };
        loop {
            let (address, probe, mut answer) =
                match self.driver.change(|driver| driver.admit(link, &remote)) {
                    Admission::Opened(opened, closed) => return Ok((opened, closed)),
                    Admission::Cut => {
                        return Err(Status::unavailable(
                            "it is cut by an injected fault at the other end",
                        ));
                    }
                    Admission::Taken {
                        address,
                        probe,
                        answer,
                    } => (address, probe, answer),
                };
            let is_alive = async { answer.wait_for(|&answered| answered >= probe).await.is_ok() };
            match timeout(PROBE_WAIT, is_alive).await {
                Ok(false) => {}
                Ok(true) => {
                    let (name, second) = (&hello.sender, &remote.address);
                    let report = format!(
                        "two running nodes are named {name}: {address} holds the link, and {second} is refused"
                    );
                    self.driver
                        .peek(|driver| driver.note_twin(link, report.clone()));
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
