//! A snaptree client as anyone would write it: tonic, the generated types, and batches.

use crate::meter::{Meter, TICK};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use snaptree_proto::v1::messaging_client::MessagingClient;
use snaptree_proto::v1::{AckRequest, ReceiveRequest, ReceiveResponse, SendBatch, SendRequest};
use std::time::Instant;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::transport::{Channel, Endpoint};

async fn connect(address: &str) -> Result<MessagingClient<Channel>> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?.max_frame_size(1 << 20);
    Ok(MessagingClient::new(endpoint.connect().await?))
}

pub struct Producer {
    batches: mpsc::Sender<SendBatch>,
    /// What every batch says.
    blank: SendBatch,
}

impl Producer {
    pub async fn open(address: &str, destination: &str, channel: &str) -> Result<Self> {
        let (batches, queued) = mpsc::channel(4);
        let opening = connect(address)
            .await?
            .send_stream(ReceiverStream::new(queued))
            .await;
        let mut replies = opening?.into_inner();
        tokio::spawn(async move {
            while let Ok(Some(reply)) = replies.message().await {
                if let Some(refused) = reply.results.iter().find(|result| result.code != 0) {
                    eprintln!("a message was refused: {}", refused.error);
                    std::process::exit(1);
                }
            }
        });
        let blank = SendBatch {
            destination: destination.to_owned(),
            channel: channel.to_owned(),
            ..SendBatch::default()
        };
        Ok(Self { batches, blank })
    }

    pub async fn send(&self, requests: Vec<SendRequest>) -> Result<()> {
        let batch = SendBatch {
            requests,
            ..self.blank.clone()
        };
        self.batches
            .send(batch)
            .await
            .context("the stream has ended")
    }
}

pub struct Consumer {
    stream: Streaming<ReceiveResponse>,
    receipts: mpsc::UnboundedSender<Vec<u64>>,
}

impl Consumer {
    pub async fn open(address: &str, channel: &str) -> Result<Self> {
        let mut client = connect(address).await?;
        let request = ReceiveRequest {
            channel: channel.to_owned(),
            ..ReceiveRequest::default()
        };
        let stream = client.receive(request).await?.into_inner();
        // The node's window for unacknowledged messages bounds it.
        let (receipts, mut due) = mpsc::unbounded_channel::<Vec<u64>>();
        tokio::spawn(async move {
            let mut runs = Vec::new();
            while due.recv_many(&mut runs, 64).await > 0 {
                client
                    .ack(AckRequest {
                        receipts: runs.concat(),
                    })
                    .await?;
                runs.clear();
            }
            anyhow::Ok(())
        });
        Ok(Self { stream, receipts })
    }

    /// The next payloads, which it acknowledges. Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Result<Vec<Bytes>> {
        let response = self
            .stream
            .message()
            .await?
            .context("the stream has ended")?;
        let (receipts, payloads) = response
            .messages
            .into_iter()
            .map(|it| (it.receipt, it.payload))
            .unzip();
        ensure!(
            self.receipts.send(receipts).is_ok(),
            "an acknowledgement failed"
        );
        Ok(payloads)
    }
}

/// From the first node of a chain to `n3`.
pub async fn drive(first: &str, last: &str, has_keys: bool, meter: &mut Meter) -> Result<()> {
    let (producer, mut consumer) = (
        Producer::open(first, "n3", "").await?,
        Consumer::open(last, "").await?,
    );
    let (mut tick, mut keys) = (tokio::time::interval(TICK), 0u64..);
    while !meter.is_done() {
        let mut requests = Vec::new();
        while meter.send(|payload| {
            requests.push(SendRequest {
                payload: Bytes::copy_from_slice(payload),
                idempotency_key: (keys.next().filter(|_| has_keys))
                    .map_or_else(String::new, |key| format!("{key:08x}")),
                ..SendRequest::default()
            });
        }) {
            producer.send(std::mem::take(&mut requests)).await?;
        }
        tokio::select! {
            payloads = consumer.receive() => {
                let now = Instant::now();
                payloads?.iter().try_for_each(|payload| meter.receive(payload, now))?;
            }
            _ = tick.tick() => meter.idle()?,
        }
    }
    Ok(())
}
