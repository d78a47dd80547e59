//! Sends three orders from n3 to n6 of a local cluster, and consumes them there.
//!
//! ```sh
//! snaptree up --tree binary:7 --detach
//! cargo run --example client
//! ```

use anyhow::{Context, Result};
use snaptree_proto::v1::{
    AckRequest, ReceiveRequest, SendRequest, messaging_client::MessagingClient,
};
use std::{fs, io::Write, path::Path};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    exchange(Path::new(".snaptree"), &mut std::io::stdout()).await
}

pub async fn exchange(dir: &Path, out: &mut impl Write) -> Result<()> {
    let cluster: serde_json::Value = serde_json::from_slice(&fs::read(dir.join("cluster.json"))?)?;
    let url = |name: &str| {
        let address = cluster["nodes"][name]["address"].as_str();
        address
            .map(|a| format!("http://{a}"))
            .context("no such node")
    };

    let mut source = MessagingClient::connect(url("n3")?).await?;
    let run: u64 = rand::random();
    // Order 2 is sent twice, as after a timeout. Its key makes the second call harmless.
    for order in [1, 2, 2, 3] {
        let request = SendRequest {
            destination: "n6".to_owned(),
            payload: format!("order {order}").into(),
            channel: "orders".to_owned(),
            idempotency_key: format!("{run}/{order}"),
            ..SendRequest::default()
        };
        source.send(request).await?;
    }

    let mut destination = MessagingClient::connect(url("n6")?).await?;
    let request = ReceiveRequest {
        channel: "orders".to_owned(),
        limit: 3,
        ..ReceiveRequest::default()
    };
    let mut stream = destination.receive(request).await?.into_inner();
    while let Some(batch) = stream.message().await? {
        for message in &batch.messages {
            let text = String::from_utf8_lossy(&message.payload);
            writeln!(out, "{} says {text}", message.source)?;
        }
        // Only now, so that a crash while handling them has them offered again.
        let receipts = batch.messages.iter().map(|m| m.receipt).collect();
        destination.ack(AckRequest { receipts }).await?;
    }
    Ok(())
}
