//! Consumes a ledger's channel at one node, acknowledging what it has entered.

use super::Ledger;
use crate::client::{Node, Received};
use anyhow::Result;
use snaptree_client::Message;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const LAST_ACK_PATIENCE: Duration = Duration::from_secs(2);

/// Enters what arrives at `node`, through restarts, until `stop` is cancelled.
///
/// `observe` sees each batch once the ledger has it.
pub async fn receive(
    node: Node,
    ledger: Ledger,
    stop: CancellationToken,
    mut observe: impl FnMut(&[Received]),
) -> Result<()> {
    let mut consumer = node.client()?.receive_lazily(ledger.channel());
    while let Some(batch) = stop.run_until_cancelled(consumer.next_batch()).await {
        let batch = batch.map_err(|error| node.error(error.status()))?;
        let received = Vec::from_iter(batch.iter().map(borrowed));
        // The library has each acknowledgement stored before it subscribes again, so a repeat is a
        // duplicate, whatever its flag says.
        ledger.enter(node.name(), &received, |_| false);
        observe(&received);
        Message::ack_all(&batch);
    }
    // The node may be down, and the channel is purged in the end.
    let _ = tokio::time::timeout(LAST_ACK_PATIENCE, consumer.flush()).await;
    Ok(())
}

pub(crate) fn borrowed(message: &Message) -> Received<'_> {
    Received {
        id: message.id,
        source: message.source(),
        payload: &message.payload,
        receipt: message.receipt,
        redelivered: message.redelivered,
    }
}
