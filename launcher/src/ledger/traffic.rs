//! A ledger with its senders and receivers, from the first message to the clean-up.

use super::{Ledger, Load, Tally, receive, send};
use crate::{
    client::{Node, Nodes},
    exit::Unavailable,
};
use anyhow::{Result, ensure};
use futures_util::future::join_all;
use snaptree_proto::v1::{NodeStatus, PurgeRequest, QueueKind};
use std::time::{Duration, Instant};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

const POLL: Duration = Duration::from_millis(5);
/// A cluster that carries other traffic never comes to rest, so this wait is short.
const REST_PATIENCE: Duration = Duration::from_secs(3);

/// Ledger-checked traffic, running in the background. Dropping it ends its tasks.
pub struct Traffic {
    ledger: Ledger,
    nodes: Nodes,
    senders: JoinSet<Result<()>>,
    receivers: JoinSet<Result<()>>,
    stop_senders: CancellationToken,
    stop_receivers: CancellationToken,
}

impl Traffic {
    /// Receives at every node, so that a message delivered to the wrong one is seen.
    pub fn start(nodes: &Nodes) -> Self {
        let mut traffic = Self::without_receivers(nodes);
        nodes.iter().for_each(|node| traffic.receive_at(node));
        traffic
    }

    pub fn without_receivers(nodes: &Nodes) -> Self {
        Self {
            ledger: Ledger::new(),
            nodes: nodes.clone(),
            senders: JoinSet::new(),
            receivers: JoinSet::new(),
            stop_senders: CancellationToken::new(),
            stop_receivers: CancellationToken::new(),
        }
    }

    /// At most once for each node.
    pub fn receive_at(&mut self, node: &Node) {
        let stop = self.stop_receivers.clone();
        let receiver = receive(node.clone(), self.ledger.clone(), stop, |_| ());
        self.receivers.spawn(receiver);
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Starts a sender at `from`, which shares `load` among the destinations.
    pub fn send(&mut self, from: &str, to: &[impl AsRef<str>], load: Load) -> Result<()> {
        let node = self.nodes.get(from)?.clone();
        let flows = to.iter().map(|to| self.ledger.flow(from, to.as_ref()));
        let sender = send(node, flows.collect(), load, self.stop_senders.clone());
        self.senders.spawn(sender);
        Ok(())
    }

    /// The senders started so far finish the batches that they have begun, and end.
    pub fn stop_sending(&mut self) {
        std::mem::take(&mut self.stop_senders).cancel();
    }

    /// Waits until the senders have ended and all that they sent has arrived, or until nothing
    /// has moved for `patience`. What has not arrived by then is `lost`.
    pub async fn drain(&mut self, patience: Duration) -> Result<Tally> {
        let (mut progress, mut moved) = ((0, 0), Instant::now());
        loop {
            for tasks in [&mut self.senders, &mut self.receivers] {
                while let Some(ended) = tasks.try_join_next() {
                    ended??;
                }
            }
            let tally = self.ledger.tally();
            if progress != (tally.sent, tally.delivered) {
                (progress, moved) = ((tally.sent, tally.delivered), Instant::now());
            }
            if self.senders.is_empty() && tally.lost == 0 {
                return Ok(tally);
            }
            if moved.elapsed() > patience {
                let stuck = "a sender is waiting, and no node has accepted a message for";
                ensure!(tally.lost > 0, Unavailable(format!("{stuck} {patience:?}")));
                return Ok(tally);
            }
            sleep(POLL).await;
        }
    }

    /// Waits a few seconds at most for the nodes to hold no frame, so that a late duplicate or
    /// ghost is counted too.
    pub async fn settle(&self) {
        let at_rest = async {
            let mut earlier = None;
            loop {
                let statuses = self.nodes.statuses().await;
                let answers = || statuses.values().flatten();
                let firings: u64 = answers().flat_map(|status| status.rules.values()).sum();
                // Nodes answer at different moments, so one look could miss a moving frame.
                let now = answers().all(|s| self.is_idle(s)).then_some(firings);
                if now.is_some() && now == earlier {
                    return;
                }
                earlier = now;
                sleep(4 * POLL).await;
            }
        };
        let _ = timeout(REST_PATIENCE, at_rest).await;
    }

    /// Drains, settles, and removes whatever is left on the ledger's channel. An endless sender
    /// must be stopped first.
    pub async fn finish(mut self, patience: Duration) -> Result<Tally> {
        let drained = self.drain(patience).await;
        self.senders.shutdown().await;
        self.settle().await;
        self.stop_receivers.cancel();
        let _ = timeout(REST_PATIENCE, self.receivers.join_all()).await;
        let purges = self.nodes.iter().map(|node| async {
            let request = PurgeRequest {
                kind: QueueKind::Inbox.into(),
                key: Some(self.ledger.channel().to_owned()),
            };
            // A node that is down, or closed to us, cannot be cleaned.
            let _ = node.call(node.admin().purge(request)).await;
        });
        join_all(purges).await;
        drained.map(|_| self.ledger.tally())
    }

    fn is_idle(&self, status: &NodeStatus) -> bool {
        let holds_frame = status.state.as_ref().is_some_and(|state| {
            let mut links = state.links.iter();
            state.ext.is_some() || links.any(|l| l.in_frame.is_some() || l.out_frame.is_some())
        });
        let mut queues = status.queues.iter().filter(|queue| queue.messages > 0);
        !holds_frame
            && !queues.any(|queue| match queue.kind() {
                QueueKind::Inbox => queue.key == self.ledger.channel() && queue.consumers > 0,
                QueueKind::Outbox | QueueKind::Parking => !status.unreachable.contains(&queue.key),
                QueueKind::DeadLetters | QueueKind::Unspecified => false,
            })
    }
}
