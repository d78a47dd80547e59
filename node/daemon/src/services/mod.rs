//! The gRPC services that clients and operators call.

pub mod admin;
pub mod messaging;
pub mod reflection;
pub mod status;

use crate::seldom::seldom;
use crate::shell::Stored;
use futures_util::{Stream, StreamExt, stream};
use snaptree_core::batch::MAX_CHANNEL_BYTES;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::codegen::BoxStream;

fn stopping() -> Status {
    Status::unavailable("the node is stopping")
}

/// Ends `responses` with an error at shutdown, so that no client takes that for a clean end.
fn until_shutdown<T: Send + 'static>(
    responses: impl Stream<Item = Result<T, Status>> + Send + 'static,
    shutdown: &CancellationToken,
) -> BoxStream<T> {
    let shutdown = shutdown.clone();
    let responses = responses.take_until(seldom(shutdown.clone().cancelled_owned()));
    let end = stream::once(async move { shutdown.is_cancelled().then(|| Err(stopping())) });
    responses.chain(end.flat_map(stream::iter)).boxed()
}

/// For changes that are in effect already, and stay so.
async fn confirm(stored: Stored) -> Result<(), Status> {
    let outcome = stored.await.map_err(|_| stopping())?;
    outcome.map_err(|error| Status::unavailable(format!("done, but not stored yet: {error}")))
}

fn check_channel(channel: &str) -> Result<(), Status> {
    match channel.len() {
        0..=MAX_CHANNEL_BYTES => Ok(()),
        size => Err(Status::invalid_argument(format!(
            "the channel has {size} bytes; the most is {MAX_CHANNEL_BYTES}"
        ))),
    }
}
