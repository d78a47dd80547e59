//! The child's side: it dials its parent, and redials for ever.

use super::parent::PROBE_WAIT;
use super::{EXCHANGE_PATH, Inbound, Links, MAX_HELLO_BYTES, describe, frames, unwrap_message};
use crate::shell::Closed;
use crate::transport::Dialer;
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::StreamBody;
use snaptree_core::{Obstacle, Opened, quoted};
use snaptree_proto::v1::link_message::Kind;
use snaptree_protocol::LinkId;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use tonic::codegen::http::{Request, header};
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::transport::Channel;
use tonic::{Code, Status, body::Body};
use tower::ServiceExt;

const PARENT: LinkId = 0;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// A refusal lasts until a person acts, so there is no hurry.
const LONGEST_PAUSE_IF_REFUSED: Duration = Duration::from_secs(2);

enum Failure {
    Absent(String),
    Refused(String),
}

impl Links {
    /// Runs until it is dropped. One attempt ends before the next begins.
    pub async fn keep_dialling(self, dialer: Dialer) {
        let redial_max = Duration::from_millis(self.config.redial_max_ms.into());
        let patience =
            Duration::from_millis(self.config.links.handshake_timeout_ms.into()) + PROBE_WAIT;
        let mut pause = FIRST_PAUSE;
        loop {
            let mut longest_pause = redial_max;
            if self.shell.peek(|shell| shell.core.may_dial(PARENT)) {
                self.shell.peek(|shell| shell.core.note_dial(PARENT));
                let unanswered = || {
                    Err(Failure::Absent(
                        "the parent did not answer the greeting".to_owned(),
                    ))
                };
                match timeout(patience, self.connect(&dialer))
                    .await
                    .unwrap_or_else(|_| unanswered())
                {
                    Ok((opened, closed, inbound)) => {
                        let started = Instant::now();
                        self.listen(opened, closed, inbound).await;
                        if started.elapsed() > pause {
                            pause = FIRST_PAUSE;
                        }
                    }
                    Err(Failure::Absent(why)) => {
                        self.shell.peek(|shell| shell.core.note_down(PARENT, &why))
                    }
                    Err(Failure::Refused(why)) => {
                        self.shell.peek(|shell| shell.core.note_down(PARENT, &why));
                        longest_pause = redial_max.max(LONGEST_PAUSE_IF_REFUSED);
                    }
                }
            }
            // The jitter keeps a hub's children from all dialling at once.
            sleep(
                pause
                    .min(longest_pause)
                    .mul_f64(rand::random_range(0.75..1.0)),
            )
            .await;
            pause = (pause * 2).min(longest_pause);
        }
    }

    async fn connect(&self, dialer: &Dialer) -> Result<(Opened, Closed, Inbound), Failure> {
        let (channel, bytes_read) = dialer
            .dial()
            .await
            .map_err(|error| Failure::Absent(error.to_string()))?;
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
        let admitted = (self.shell).change(|shell| shell.admit(PARENT, &remote, &bytes_read));
        let (opened, closed) = admitted.map_err(|obstacle| match obstacle {
            Obstacle::Refused(why) => Failure::Absent(why),
            Obstacle::Taken(_, by) => Failure::Absent(format!("the link is still held by {by}")),
        })?;
        // If the stream has gone already, so has `inbound`, and `listen` will say why.
        let _ = start.send(self.snapshots(opened));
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
