//! One gRPC call on an accepted connection. It uses HTTP/2 directly, since hyper neither tells how
//! much of a request is unread nor lets it be taken without inviting more.

use super::{Meter, Peer, outflow::Outflow, request_body};
use axum::Router;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};
use hyper::{Request, Response, header};
use snaptree_proto::framing::trailers;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Status, body::Body};
use tower::ServiceExt;

/// How long a call that the meter has dropped may take to say so, before it is reset.
const FAREWELL: Duration = Duration::from_secs(5);

/// A response whose frames are gRPC's messages, and then its trailers.
pub(crate) fn grpc_response(
    frames: impl Stream<Item = Frame<Bytes>> + Send + 'static,
) -> Response<Body> {
    let mut response = Response::new(Body::new(StreamBody::new(frames.map(Ok::<_, Status>))));
    (response.headers_mut()).insert(header::CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

pub(super) async fn serve(
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
    peer: Peer,
    router: Router,
    meter: Option<Arc<Meter>>,
) {
    let (mut head, stream) = request.into_parts();
    head.extensions.insert(peer);
    let Some(account) = meter.map(|meter| meter.open()) else {
        let request = Request::from_parts(head, request_body::direct(stream));
        return answer(request, respond, router).await.unwrap_or(());
    };
    head.extensions.insert(account.clone());
    let (body, fill) = request_body::metered(stream, account);
    let dropped = async {
        fill.await;
        tokio::time::sleep(FAREWELL).await;
    };
    tokio::select! {
        biased;
        () = dropped => {}
        _ = answer(Request::from_parts(head, body), respond, router) => {}
    }
}

/// `None` if the client has gone.
async fn answer(
    request: Request<axum::body::Body>,
    mut respond: SendResponse<Bytes>,
    router: Router,
) -> Option<()> {
    let timeout = request.headers().get("grpc-timeout");
    let timeout = timeout.and_then(|it| parse_timeout(it.to_str().ok()?));
    let mut deadline = pin!(async {
        match timeout {
            Some(timeout) => tokio::time::sleep(timeout).await,
            None => std::future::pending().await,
        }
        Status::deadline_exceeded("the call's deadline has passed")
    });
    let (head, mut body) = tokio::select! {
        biased;
        Ok(response) = router.oneshot(request) => response.into_parts(),
        late = &mut deadline => return respond.send_response(late.into_http(), true).map(drop).ok(),
        _ = poll_fn(|context| respond.poll_reset(context)) => return None,
    };
    let is_whole = body.is_end_stream();
    let stream = respond.send_response(Response::from_parts(head, ()), is_whole);
    let mut outflow = Outflow::new(stream.ok().filter(|_| !is_whole)?);
    loop {
        let stream = &mut outflow.stream;
        let frame = tokio::select! {
            biased;
            _ = poll_fn(|context| stream.poll_reset(context)) => return None,
            late = &mut deadline => return stream.send_trailers(trailers(&late)).ok(),
            frame = body.frame() => frame,
        };
        let data = match frame.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => data,
            Some(Ok(Err(last))) => return stream.send_trailers(last.into_trailers().ok()?).ok(),
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            None => return outflow.finish(),
        };
        tokio::select! {
            biased;
            sent = outflow.send(data) => sent?,
            // Dropping the stream resets it, as trailers could not pass what is unread.
            _ = &mut deadline => return None,
        }
    }
}

/// Up to eight digits, and a letter for the unit.
fn parse_timeout(text: &str) -> Option<Duration> {
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}
