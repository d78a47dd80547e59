//! Drives one peer's chain of servers for `compare.py`, and prints the figures as JSON.
//!
//!     peers snaptree|snaptree-keys|library|async-nats|nats|jetstream|mosquitto|relay FIRST LAST PAYLOAD_BYTES WINDOW BATCH SECONDS
//!     peers serve LISTEN UPSTREAM
//!     peers shape LISTEN TARGET ROUND_TRIP_MS BITS_PER_SECOND RESET_EVERY_S
//!     peers flows <PLAN
//!
//! The brokers' clients speak the wire protocols directly, with whole batches in one write and nothing
//! allocated per message, so that no client library holds a broker back. A window of 1 measures
//! latency.

mod broker;
mod ends;
mod flows;
mod generated;
mod libraries;
mod meter;
mod mqtt;
mod nats;
mod relay;
mod shaper;

use anyhow::{Result, bail};
use meter::Meter;
use std::time::Duration;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match &args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", listen, upstream] => relay::serve(listen, upstream).await,
        [
            "shape",
            listen,
            target,
            round_trip_ms,
            bits_per_second,
            reset_every_s,
        ] => {
            let line = shaper::Line {
                round_trip: Duration::from_millis(round_trip_ms.parse()?),
                bits_per_second: Some(bits_per_second.parse()?).filter(|&rate| rate > 0.0),
                reset_every: Some(Duration::from_secs(reset_every_s.parse()?))
                    .filter(|it| !it.is_zero()),
            };
            shaper::serve(listen, target, line).await
        }
        ["flows"] => {
            let figures = flows::run(&serde_json::from_reader(std::io::stdin())?).await?;
            println!("{}", serde_json::to_string(&figures)?);
            Ok(())
        }
        [peer, first, last, payload_bytes, window, batch, seconds] => {
            let duration = Duration::from_secs_f64(seconds.parse()?);
            let mut meter = Meter::new(
                payload_bytes.parse()?,
                window.parse()?,
                batch.parse()?,
                duration,
            );
            match *peer {
                "snaptree" => generated::drive(first, last, false, &mut meter).await?,
                "snaptree-keys" => generated::drive(first, last, true, &mut meter).await?,
                "library" => libraries::snaptree(first, last, &mut meter).await?,
                "async-nats" => libraries::nats(first, last, &mut meter).await?,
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
