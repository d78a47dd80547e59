//! The gRPC stream between two neighbours.

mod child;
mod framing;
mod greeting;
mod parent;

use crate::config::Config;
use crate::driver::{Closed, Handle, Opened};
use crate::members::{Members, quoted};
use crate::names::MAX_NAME_BYTES;
use crate::transport::error_chain;
use framing::Inbound;
use futures_util::{Stream, StreamExt, stream};
use hyper::body::Frame;
use snaptree_proto::v1::{LinkMessage, Snapshot, link_message::Kind};
use std::collections::VecDeque;
use std::sync::Arc;
use tokio::time::{Instant, sleep_until};
use tonic::Status;
use tonic::body::Body;

const EXCHANGE_PATH: &str = "/snaptree.v1.Link/Exchange";

/// Under an injected delay, reading stops at this many snapshots.
const MAX_DELAYED: usize = 256;

/// What all of a node's links share.
#[derive(Clone)]
pub struct Links {
    config: Arc<Config>,
    members: Arc<Members>,
    driver: Handle,
    process_id: u64,
    /// Where clients reach this node; it tells twins apart in errors.
    address: String,
}

impl Links {
    pub fn new(
        config: Arc<Config>,
        members: Arc<Members>,
        driver: Handle,
        address: String,
    ) -> Self {
        Self {
            config,
            members,
            driver,
            process_id: rand::random(),
            address,
        }
    }

    fn inbound(&self, body: Body) -> Inbound {
        // A message has room for a frame, three lists of names, and the marks.
        let names_bytes = self.members.names().len() * (MAX_NAME_BYTES + 2);
        Inbound::new(
            body,
            self.members.identity().max_body_bytes + 3 * names_bytes + 4096,
        )
    }

    /// Each snapshot is made when the connection is ready for it, so none ever queues.
    fn snapshots(&self, opened: Opened) -> impl Stream<Item = LinkMessage> + use<> {
        let driver = self.driver.clone();
        stream::poll_fn(move |context| {
            let snapshot = driver.peek(|driver| driver.poll_snapshot(opened, context.waker()));
            snapshot.map(|snapshot| {
                Some(LinkMessage {
                    kind: Some(Kind::Snapshot(snapshot?)),
                })
            })
        })
    }

    /// Hands the neighbour's snapshots to the driver until the connection ends, and says why.
    async fn listen(&self, opened: Opened, closed: Closed, inbound: Inbound) -> String {
        let reason = tokio::select! {
            biased;
            Err(reason) = self.read_snapshots(opened, inbound) => reason,
            reason = closed => reason.unwrap_or_default(),
        };
        self.driver
            .change(|driver| driver.close(opened.link, opened.id, &reason));
        reason
    }

    async fn read_snapshots(&self, opened: Opened, mut inbound: Inbound) -> Result<(), String> {
        let mut delayed: VecDeque<(Instant, Snapshot)> = VecDeque::new();
        loop {
            let due = delayed.front().map(|(due, _)| *due);
            let snapshot = tokio::select! {
                biased;
                () = async { sleep_until(due.unwrap_or_else(Instant::now)).await }, if due.is_some() => {
                    delayed.pop_front().map(|(_, snapshot)| snapshot)
                }
                message = inbound.message(), if delayed.len() < MAX_DELAYED => {
                    let Kind::Snapshot(snapshot) = unwrap_message(message)? else {
                        return Err("it sent a second greeting".to_owned());
                    };
                    let delay = self.driver.peek(|driver| driver.note_arrival(opened, &snapshot));
                    if delay.is_zero() && delayed.is_empty() {
                        Some(snapshot)
                    } else {
                        delayed.push_back((Instant::now() + delay, snapshot));
                        None
                    }
                }
            };
            if let Some(snapshot) = snapshot {
                self.driver
                    .change(|driver| driver.observe(opened, snapshot))?;
            }
        }
    }
}

/// `messages` as an HTTP body, which `ending` completes.
fn outbound(
    messages: impl Stream<Item = LinkMessage> + Send + 'static,
    ending: impl Stream<Item = Frame<bytes::Bytes>> + Send + 'static,
) -> Body {
    let frames =
        messages.flat_map(|message| stream::iter(framing::encode(message).map(Frame::data)));
    Body::new(http_body_util::StreamBody::new(
        frames.chain(ending).map(Ok::<_, Status>),
    ))
}

fn unwrap_message(message: Result<Option<LinkMessage>, Status>) -> Result<Kind, String> {
    match message {
        Ok(Some(message)) => message
            .kind
            .ok_or_else(|| "it sent an empty message".to_owned()),
        Ok(None) => Err("it closed the connection".to_owned()),
        Err(status) => Err(describe(&status)),
    }
}

/// A status may come from the neighbour, so it is cut short and kept to one line of plain text.
fn describe(status: &Status) -> String {
    let text = match std::error::Error::source(status) {
        Some(cause) => format!("the connection broke: {}", error_chain(cause)),
        None if status.message().is_empty() => quoted(status.code().description()),
        None => status.message().to_owned(),
    };
    text.chars()
        .take(600)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}
