//! `send --wait`: counts what the destinations confirm, on a channel of this command's own.

use crate::{client::Node, exit::Unavailable};
use anyhow::{Result, ensure};
use snaptree_client::{Client, Consumer, Error};
use std::time::Duration;
use tokio::{sync::watch, time::timeout};
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, Default, serde::Serialize)]
pub(super) struct Outcomes {
    acknowledged: u64,
    rejected: u64,
    expired: u64,
}

pub(super) struct Confirmations {
    pub channel: String,
    outcomes: watch::Receiver<Outcomes>,
    counter: AbortOnDropHandle<Result<(), Error>>,
}

impl Confirmations {
    /// It reads from the start, since unread confirmations would hold the messages up.
    pub async fn open(node: &Node, client: &Client) -> Result<Self> {
        let channel = format!("reply.{:032x}", rand::random::<u128>());
        let consumer = node.ask(client.receive(channel.as_str())).await?;
        let (counted, outcomes) = watch::channel(Outcomes::default());
        let counter = AbortOnDropHandle::new(tokio::spawn(count(consumer, counted)));
        Ok(Self {
            channel,
            outcomes,
            counter,
        })
    }

    pub async fn wait(
        mut self,
        expected: u64,
        patience: Option<Duration>,
        seen: &mut Outcomes,
    ) -> Result<()> {
        loop {
            *seen = *self.outcomes.borrow_and_update();
            let Outcomes {
                acknowledged,
                rejected,
                expired,
            } = *seen;
            let confirmed = acknowledged + rejected + expired;
            if confirmed >= expected {
                ensure!(
                    confirmed == acknowledged,
                    Unavailable(format!("{rejected} rejected, and {expired} expired"))
                );
                return Ok(());
            }
            let silence = |_| Unavailable(format!("only {confirmed} confirmed within --timeout"));
            if timeout(patience.unwrap_or(Duration::MAX), self.outcomes.changed())
                .await
                .map_err(silence)?
                .is_err()
            {
                return Ok(self.counter.await??);
            }
        }
    }
}

async fn count(mut consumer: Consumer, counted: watch::Sender<Outcomes>) -> Result<(), Error> {
    let mut outcomes = Outcomes::default();
    loop {
        for message in consumer.next_batch().await? {
            let said: serde_json::Value =
                serde_json::from_slice(&message.payload).unwrap_or_default();
            match said["outcome"].as_str() {
                Some("acknowledged") => outcomes.acknowledged += 1,
                Some("rejected") => outcomes.rejected += 1,
                Some("expired") => outcomes.expired += 1,
                _ => {}
            }
            message.ack();
        }
        consumer.flush().await?;
        counted.send_replace(outcomes);
    }
}
