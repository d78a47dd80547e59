//! Drives one peer's chain of servers for `compare.py`, and prints the figures as JSON.
//!
//!     peers nats|jetstream|mosquitto|relay FIRST LAST PAYLOAD_BYTES WINDOW BATCH SECONDS
//!     peers serve LISTEN UPSTREAM
//!
//! The clients speak the wire protocols directly, with whole batches in one write and nothing
//! allocated per message, so that no client library holds a broker back. A window of 1 measures
//! latency.

mod broker;
mod meter;
mod mqtt;
mod nats;
mod relay;

use anyhow::{Result, bail};
use meter::Meter;
use std::time::Duration;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match &args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", listen, upstream] => relay::serve(listen, upstream).await,
        [peer, first, last, payload_bytes, window, batch, seconds] => {
            let duration = Duration::from_secs_f64(seconds.parse()?);
            let mut meter = Meter::new(
                payload_bytes.parse()?,
                window.parse()?,
                batch.parse()?,
                duration,
            );
            match *peer {
                "nats" => broker::drive(nats::Nats::core(), first, last, &mut meter).await?,
                "jetstream" => {
                    broker::drive(nats::Nats::jetstream(), first, last, &mut meter).await?
                }
                "mosquitto" => {
                    broker::drive(mqtt::Mqtt::default(), first, last, &mut meter).await?
                }
                "relay" => relay::drive(first, last, &mut meter).await?,
                _ => bail!("no peer is called {peer}"),
            }
            println!("{}", meter.into_json());
            Ok(())
        }
        _ => bail!("run tests/peers/run instead"),
    }
}
