//! The one call on a dialled connection. It uses HTTP/2 directly, as an accepted call does, so that
//! a relay runs through one stack and not two.

use super::{
    CONNECTION_WINDOW_BYTES, HTTP2_FRAME_BYTES, MAX_HEADER_BYTES, STREAM_WINDOW_BYTES,
    outflow::Outflow, peer::Io, request_body,
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use h2::client::SendRequest;
use hyper::{Request, Uri, header, http::uri::PathAndQuery};
use std::{error::Error, pin::pin};
use tonic::{Status, body::Body, metadata::GRPC_CONTENT_TYPE};

/// It closes when it, or the call that it became, is dropped.
pub(crate) struct Dialled {
    origin: Uri,
    requests: SendRequest<Bytes>,
}

impl Dialled {
    pub(super) async fn begin(origin: Uri, stream: Box<dyn Io>) -> Result<Self, h2::Error> {
        let (requests, connection) = h2::client::Builder::new()
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(HTTP2_FRAME_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .enable_push(false)
            .handshake(stream)
            .await?;
        // The call's answer carries any error.
        tokio::spawn(connection);
        Ok(Self { origin, requests })
    }

    /// Streams `messages`, which have their prefixes, and must end once the answer has. Returns
    /// the body of an answer that is not a refusal.
    pub async fn call(
        self,
        path: &'static str,
        messages: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<Body, Status> {
        let mut uri = self.origin.into_parts();
        uri.path_and_query = Some(PathAndQuery::from_static(path));
        let request = Request::post(uri)
            .header(header::CONTENT_TYPE, GRPC_CONTENT_TYPE)
            .header(header::TE, "trailers");
        let request = request.body(()).map_err(broken)?;
        let mut requests = self.requests.ready().await.map_err(broken)?;
        let (response, stream) = requests.send_request(request, false).map_err(broken)?;
        tokio::spawn(send_all(messages, Outflow::new(stream)));
        let response = response.await.map_err(broken)?;
        match Status::from_header_map(response.headers()) {
            Some(status) => Err(status),
            None if response.status().is_success() => {
                Ok(Body::new(request_body::direct(response.into_body())))
            }
            None => Err(Status::unimplemented("")),
        }
    }
}

/// `None` if the other end has gone.
async fn send_all(messages: impl Stream<Item = Bytes>, mut outflow: Outflow) -> Option<()> {
    let mut messages = pin!(messages);
    while let Some(bytes) = messages.next().await {
        outflow.send(bytes).await?;
    }
    outflow.finish()
}

fn broken(error: impl Error + Send + Sync + 'static) -> Status {
    Status::from_error(error.into())
}
