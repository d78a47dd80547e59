//! `Messaging`. It stands in for the generated server, which cannot read and write in place.

mod receive;
mod results;
mod send;

use crate::live::Live;
use crate::shell::Handle;
use crate::transport::{Account, Rights, grpc_response};
use futures_util::FutureExt;
use results::Explainer;
use snaptree_proto::codec::Codec;
use snaptree_proto::framing::Inbound;
use snaptree_proto::v1::{ListMembersRequest, ListMembersResponse, Member};
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::codegen::{BoxFuture, http};
use tonic::server::{Grpc, NamedService};
use tonic::{Code, Request, Response, Status};
use tower::service_fn;

#[derive(Clone)]
pub struct Service {
    shell: Handle,
    explainer: Arc<Explainer>,
    live: Live,
    shutdown: CancellationToken,
}

impl Service {
    pub fn new(live: Live, shell: Handle, shutdown: CancellationToken) -> Self {
        Self {
            explainer: Arc::new(Explainer::new(shell.clone())),
            shell,
            live,
            shutdown,
        }
    }

    async fn list_members(
        &self,
        request: Request<ListMembersRequest>,
    ) -> Result<Response<ListMembersResponse>, Status> {
        let (roster, members) =
            (self.shell).peek(|it| (it.core.roster(), it.core.members().clone()));
        let listed = roster.into_iter().map(|it| Member {
            name: it.name,
            reachable: it.is_reachable,
            leaving: it.standing.is_leaving(),
            removed: !it.standing.is_member(),
            counter: it.standing.counter,
        });
        Ok(Response::new(ListMembersResponse {
            members: (listed.filter(|it| !it.removed || request.get_ref().include_removed))
                .collect(),
            node: members.own_name().to_owned(),
            pinned: members.is_pinned(),
        }))
    }

    /// A request that is far too large is refused before it is read, as `OUT_OF_RANGE` and with
    /// both sizes. To a client that is the same mistake as a payload just over the limit.
    fn explain_oversize(&self, status: Status) -> Status {
        if status.code() != Code::OutOfRange {
            return status;
        }
        let tonics_words = "Error, decoded message length too large: ";
        let sizes = status.message().trim_start_matches(tonics_words);
        Status::invalid_argument(format!(
            "the request is too large ({sizes}); max_payload is {}",
            self.live.config().max_payload
        ))
    }

    fn open_stream(self, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
        let encoding = request.headers().get("grpc-encoding");
        let is_gzip = encoding.is_some_and(|encoding| encoding == "gzip");
        if !is_gzip && encoding.is_some_and(|encoding| encoding != "identity") {
            return Err(Status::unimplemented(
                "the only compression that a node reads is gzip",
            ));
        }
        let account = request.extensions().get::<Account>().cloned();
        let account = account.ok_or_else(|| Status::internal("the call is not metered"))?;
        let rights = request
            .extensions()
            .get::<Rights>()
            .cloned()
            .unwrap_or_default();
        let mut batches = Inbound::new(request.into_body(), self.live.config().max_request_bytes());
        batches.may_be_compressed = is_gzip;
        Ok(grpc_response(self.send_stream(batches, account, rights)))
    }
}

impl NamedService for Service {
    const NAME: &str = snaptree_proto::v1::messaging_server::SERVICE_NAME;
}

impl tower::Service<http::Request<Body>> for Service {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let service = self.clone();
        macro_rules! serve {
            ($shape:ident, $method:ident) => {
                async move {
                    let limit = service.live.config().max_request_bytes();
                    let mut grpc = Grpc::new(Codec::default())
                        .accept_compressed(Gzip)
                        .max_decoding_message_size(limit);
                    let response = grpc
                        .$shape(service_fn(|request| service.$method(request)), request)
                        .await;
                    // An oversized request never reaches its method.
                    Ok(match Status::from_header_map(response.headers()) {
                        Some(status) => service.explain_oversize(status).into_http(),
                        None => response,
                    })
                }
                .boxed()
            };
        }
        let response = match request.uri().path().rsplit('/').next() {
            Some("Send") => return serve!(unary, send),
            Some("Receive") => return serve!(server_streaming, receive),
            Some("Ack") => return serve!(unary, ack),
            Some("Reject") => return serve!(unary, reject),
            Some("ListMembers") => return serve!(unary, list_members),
            Some("SendStream") => service.open_stream(request),
            _ => Err(Status::unimplemented("Messaging has no such method")),
        };
        std::future::ready(Ok(response.unwrap_or_else(Status::into_http))).boxed()
    }
}
