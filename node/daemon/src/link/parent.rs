//! The parent's side: it checks a child's greeting, retires the old connection, and then answers.

use super::{Links, unwrap_message};
use crate::driver::{Admission, Opened, Remote};
use crate::members::quoted;
use crate::transport::{Kind as ListenerKind, Peer, Refusals};
use futures_util::{StreamExt, stream};
use snaptree_proto::v1::link_server::{Link, LinkServer};
use snaptree_proto::v1::{Hello, LinkMessage, link_message::Kind};
use snaptree_protocol::LinkId;
use std::time::Duration;
use tokio::time::timeout;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

/// How long a second process of one name waits to learn whether the first is alive.
pub(super) const PROBE_WAIT: Duration = Duration::from_secs(5);

pub struct Parent {
    links: Links,
    refusals: Refusals,
}

impl Links {
    pub fn server(&self) -> LinkServer<Parent> {
        let parent = Parent {
            links: self.clone(),
            refusals: Refusals::new(ListenerKind::Links),
        };
        LinkServer::new(parent).max_decoding_message_size(self.max_message_bytes())
    }

    async fn welcome(
        &self,
        peer: &Peer,
        inbound: &mut Streaming<LinkMessage>,
    ) -> Result<Opened, Status> {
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
    ) -> Result<Opened, Status> {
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
                    Admission::Opened(opened) => return Ok(opened),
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

#[tonic::async_trait]
impl Link for Parent {
    type ExchangeStream = BoxStream<LinkMessage>;

    async fn exchange(
        &self,
        request: Request<Streaming<LinkMessage>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let peer = request.extensions().get::<Peer>().cloned();
        let peer = peer.ok_or_else(|| Status::internal("the connection has no peer"))?;
        let mut inbound = request.into_inner();
        let welcome = self.links.welcome(&peer, &mut inbound).await;
        let opened =
            welcome.inspect_err(|status| self.refusals.log(peer.address, status.message()))?;
        let outbound = stream::iter([self.links.greeting(opened.link)])
            .chain(self.links.snapshots(opened.clone()));
        let links = self.links.clone();
        let listening = tokio::spawn(async move { links.listen(&opened, inbound).await });
        let farewell = async {
            let reason = listening.await.unwrap_or_default();
            Err(Status::aborted(format!(
                "the parent ended the connection: {reason}"
            )))
        };
        Ok(Response::new(
            outbound.map(Ok).chain(stream::once(farewell)).boxed(),
        ))
    }
}
