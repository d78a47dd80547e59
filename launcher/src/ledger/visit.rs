//! Traffic to and from one node that ends sooner than the rest, so that the node can leave.

use super::{Ledger, Load, receive, send};
use crate::client::Node;
use anyhow::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Dropping it ends its tasks.
pub struct Visit {
    senders: JoinSet<Result<()>>,
    stop_senders: CancellationToken,
    _receiver: JoinSet<Result<()>>,
}

impl Visit {
    /// `guest` and `host` send each other `load`. Something else must receive at `host`.
    pub fn start(ledger: &Ledger, guest: &Node, host: &Node, load: Load) -> Self {
        let (mut senders, mut receiver, stop) =
            (JoinSet::new(), JoinSet::new(), CancellationToken::new());
        for (from, to) in [(guest, host), (host, guest)] {
            let flows = vec![ledger.flow(from.name(), to.name())];
            senders.spawn(send(from.clone(), flows, load, stop.clone()));
        }
        receiver.spawn(receive(
            guest.clone(),
            ledger.clone(),
            CancellationToken::new(),
            |_| (),
        ));
        Self {
            senders,
            stop_senders: stop,
            _receiver: receiver,
        }
    }

    /// Returns when each batch has been answered, which is before its messages have arrived.
    pub async fn stop_sending(&mut self) -> Result<()> {
        self.stop_senders.cancel();
        self.wait_until_sent().await
    }

    pub async fn wait_until_sent(&mut self) -> Result<()> {
        while let Some(ended) = self.senders.join_next().await {
            ended??;
        }
        Ok(())
    }
}
