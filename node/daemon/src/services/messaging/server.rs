//! Routes the calls of `Messaging`. It stands in for the generated server, which cannot use the
//! types of `bulk`.

use super::Service;
use futures_util::FutureExt;
use snaptree_proto::codec::Codec;
use std::convert::Infallible;
use std::task::{Context, Poll};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, http};
use tonic::server::{Grpc, NamedService};
use tower::service_fn;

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
        let limit = (self.max_payload + (64 << 10)).max(4 << 20);
        macro_rules! serve {
            ($shape:ident, $method:ident) => {
                async move {
                    let mut grpc = Grpc::new(Codec::default()).max_decoding_message_size(limit);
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
        match request.uri().path().rsplit('/').next() {
            Some("Send") => serve!(unary, send),
            Some("SendStream") => serve!(streaming, send_stream),
            Some("Receive") => serve!(server_streaming, receive),
            Some("Ack") => serve!(unary, ack),
            _ => async { Ok(Status::unimplemented("Messaging has no such method").into_http()) }
                .boxed(),
        }
    }
}
