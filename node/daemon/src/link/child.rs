//! The child's side: it dials its parent, and redials for ever.

use super::parent::PROBE_WAIT;
use super::redial::Redial;
use super::{EXCHANGE_PATH, Inbound, Links, MAX_HELLO_BYTES, describe, frames, unwrap_message};
use crate::shell::Closed;
use crate::transport::{BytesRead, Dialer};
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::StreamBody;
use snaptree_core::{Obstacle, Opened, quoted};
use snaptree_proto::v1::link_message::Kind;
use snaptree_protocol::LinkId;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use tonic::codegen::http::{Request, header};
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::transport::Channel;
use tonic::{Code, Status, body::Body};
use tower::ServiceExt;

const PARENT: LinkId = 0;
/// How far the time for a handshake is stretched while attempts run out of it.
const MOST_STRETCH: u32 = 8;

enum Failure {
    Absent(String),
    Refused(String),
}

impl Links {
    /// Runs until it is dropped. One attempt ends before the next begins.
    pub async fn keep_dialling(self, dialer: Dialer) {
        let mut redial = Redial::new(Duration::from_millis(self.config.redial_max_ms.into()));
        let usual = Duration::from_millis(self.config.links.handshake_timeout_ms.into());
        let mut patience = usual;
        loop {
            let mut is_refused = false;
            if self.shell.peek(|shell| shell.core.may_dial(PARENT)) {
                self.shell.peek(|shell| shell.core.note_dial(PARENT));
                let started = Instant::now();
                match self.connect(&dialer, patience).await {
                    Ok((opened, closed, inbound)) => {
                        patience = (2 * started.elapsed()).clamp(usual, usual * MOST_STRETCH);
                        let connected = Instant::now();
                        self.listen(opened, closed, inbound).await;
                        redial.note_connection(connected.elapsed());
                    }
                    Err(failure) => {
                        is_refused = matches!(failure, Failure::Refused(_));
                        let (Failure::Absent(why) | Failure::Refused(why)) = failure;
                        self.shell.peek(|shell| shell.core.note_down(PARENT, &why));
                        if started.elapsed() >= patience {
                            patience = (2 * patience).min(usual * MOST_STRETCH);
                        }
                    }
                }
            }
            sleep(redial.next_pause(is_refused)).await;
        }
    }

    async fn connect(
        &self,
        dialer: &Dialer,
        patience: Duration,
    ) -> Result<(Opened, Closed, Inbound), Failure> {
        let dialled = dialer.dial_within(patience).await;
        let (channel, bytes_read) = dialled.map_err(|error| Failure::Absent(error.to_string()))?;
        let greeted =
            bytes_read.while_growing(patience + PROBE_WAIT, self.greet(channel, &bytes_read));
        let unanswered = || Failure::Absent("the parent did not answer the greeting".to_owned());
        greeted.await.ok_or_else(unanswered)?
    }

    async fn greet(
        &self,
        channel: Channel,
        bytes_read: &BytesRead,
    ) -> Result<(Opened, Closed, Inbound), Failure> {
        // No snapshot goes before the answer: an abandoned dial might deliver it late.
        let (start, started) = oneshot::channel();
        let snapshots = started.into_stream().flat_map(stream::iter).flatten();
        let messages = stream::iter([self.greeting(PARENT)]).chain(snapshots);
        let body = Body::new(StreamBody::new(frames(messages).map(Ok::<_, Status>)));
        let answer = call(channel, body)
            .await
            .map_err(|status| match status.code() {
                Code::FailedPrecondition | Code::PermissionDenied | Code::AlreadyExists => {
                    Failure::Refused(format!("the parent refused: {}", describe(&status)))
                }
                Code::Unimplemented => Failure::Refused(
                    "`parent.address` is not the parent's `links` listener".to_owned(),
                ),
                _ => Failure::Absent(describe(&status)),
            })?;
        let mut inbound = Inbound::new(answer, MAX_HELLO_BYTES);
        let Kind::Hello(hello) =
            unwrap_message(inbound.message().await).map_err(Failure::Absent)?
        else {
            return Err(Failure::Refused(
                "a snapshot came before the greeting".to_owned(),
            ));
        };
        self.check_greeting(&hello).map_err(Failure::Refused)?;
        let parent = self.members.neighbour(PARENT);
        if hello.sender != parent {
            return Err(Failure::Refused(format!(
                "{} answered in place of {parent:?}",
                quoted(&hello.sender)
            )));
        }
        let remote = self.remote(&hello, hello.address.clone());
        inbound.max_message_bytes = self.max_snapshot_bytes(remote.max_body_bytes);
        let admitted = (self.shell).change(|shell| shell.admit(PARENT, &remote, bytes_read));
        let (opened, closed) = admitted.map_err(|obstacle| match obstacle {
            Obstacle::Refused(why) => Failure::Absent(why),
            Obstacle::Taken(_, by) => Failure::Absent(format!("the link is still held by {by}")),
        })?;
        // If the stream has gone already, so has `inbound`, and `listen` will say why.
        let _ = start.send(self.snapshots(opened, &hello));
        Ok((opened, closed, inbound))
    }
}

/// Opens the stream, and returns the body of an answer that is not a refusal.
async fn call(channel: Channel, body: Body) -> Result<Body, Status> {
    let request = Request::post(EXCHANGE_PATH)
        .header(header::CONTENT_TYPE, GRPC_CONTENT_TYPE)
        .header(header::TE, "trailers");
    let request = request
        .body(body)
        .map_err(|error| Status::from_error(error.into()))?;
    let response = channel
        .oneshot(request)
        .await
        .map_err(|error| Status::from_error(error.into()))?;
    match Status::from_header_map(response.headers()) {
        Some(status) => Err(status),
        None if response.status().is_success() => Ok(response.into_body()),
        None => Err(Status::unimplemented("")),
    }
}
