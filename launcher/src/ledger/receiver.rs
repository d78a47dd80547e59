//! Consumes a ledger's channel at one node, acknowledging what it has entered.

use super::{Ledger, sender::RETRY_PAUSE};
use crate::client::{Bulk, Messaging, Node, Received, is_transient};
use anyhow::Result;
use snaptree_proto::v1::{AckRequest, ReceiveRequest};
use std::{collections::HashSet, time::Duration};
use tokio::{sync::mpsc, time::sleep};
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// Receipts gather for this long, so that one call acknowledges many responses.
const ACK_LINGER: Duration = Duration::from_millis(1);

/// Enters what arrives at `node`, through restarts, until `stop` is cancelled.
///
/// `observe` sees each batch once the ledger has it.
pub async fn receive(
    node: Node,
    ledger: Ledger,
    stop: CancellationToken,
    mut observe: impl FnMut(&[Received]),
) -> Result<()> {
    let client = node.bulk();
    // Receipts whose acknowledgement may not have reached the node. Only these excuse a repeat:
    // any other is a duplicate, whatever its flag says.
    let mut in_doubt = HashSet::new();
    while !stop.is_cancelled() {
        // Bounded by the node, which pauses a stream that has too much unacknowledged.
        let (receipts, to_acknowledge) = mpsc::unbounded_channel();
        let enter = |messages: Vec<Received<'_>>| {
            ledger.enter(node.name(), &messages, |receipt| in_doubt.remove(&receipt));
            observe(&messages);
            messages.iter().map(|message| message.receipt).collect()
        };
        let broken = stop.child_token();
        let (read, unconfirmed) = tokio::join!(
            broken.run_until_cancelled(read(&client, &ledger, enter, receipts)),
            acknowledge(client.generated(), to_acknowledge, &broken),
        );
        in_doubt.extend(unconfirmed);
        match read {
            Some(Err(status)) if !is_transient(status.code()) => return Err(node.error(&status)),
            _ => sleep(RETRY_PAUSE).await,
        }
    }
    Ok(())
}

async fn read(
    client: &Bulk,
    ledger: &Ledger,
    mut enter: impl FnMut(Vec<Received>) -> Vec<u64>,
    receipts: mpsc::UnboundedSender<Vec<u64>>,
) -> Result<(), Status> {
    let request = ReceiveRequest {
        channel: ledger.channel().to_owned(),
        ..ReceiveRequest::default()
    };
    let mut stream = client.receive(request).await?;
    while let Some(response) = stream.message().await? {
        // The other end stays open until this one closes.
        let _ = receipts.send(enter(response.messages()?));
    }
    Ok(())
}

/// Acknowledges until the reader ends, and returns the receipts that the node did not confirm.
/// After a failure it breaks the stream, so that the node offers those messages again.
async fn acknowledge(
    mut client: Messaging,
    mut waiting: mpsc::UnboundedReceiver<Vec<u64>>,
    broken: &CancellationToken,
) -> Vec<u64> {
    let mut unconfirmed = Vec::new();
    while let Some(mut receipts) = waiting.recv().await {
        sleep(ACK_LINGER).await;
        while let Ok(more) = waiting.try_recv() {
            receipts.extend(more);
        }
        let request = AckRequest {
            receipts: receipts.clone(),
        };
        if client.ack(request).await.is_err() {
            unconfirmed.extend(receipts);
            broken.cancel();
        }
    }
    unconfirmed
}
