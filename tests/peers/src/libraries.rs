//! Each system's own library, with one call a message. snaptree's consumer acknowledges.

use crate::meter::{Meter, TICK};
use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use std::time::Instant;

fn next_payloads(meter: &mut Meter) -> Vec<Bytes> {
    let mut payloads = Vec::new();
    while meter.send(|payload| payloads.push(Bytes::copy_from_slice(payload))) {}
    payloads
}

pub async fn snaptree(first: &str, last: &str, meter: &mut Meter) -> Result<()> {
    let source = snaptree_client::connect(first).await?;
    let mut consumer = snaptree_client::connect(last).await?.receive("").await?;
    let mut tick = tokio::time::interval(TICK);
    while !meter.is_done() {
        for payload in next_payloads(meter) {
            source.send("n3", payload).await;
        }
        let mut next = tokio::select! {
            message = consumer.next() => Some(message),
            _ = tick.tick() => meter.idle().map(|()| None)?,
        };
        let now = Instant::now();
        while let Some(message) = next {
            let message = message?.context("the stream has ended")?;
            meter.receive(&message.payload, now)?;
            message.ack();
            next = consumer.next().now_or_never();
        }
    }
    Ok(())
}

pub async fn nats(first: &str, last: &str, meter: &mut Meter) -> Result<()> {
    let (source, destination) = (
        async_nats::connect(first).await?,
        async_nats::connect(last).await?,
    );
    let mut subscriber = destination.subscribe("t").await?;
    let (subject, mut tick) = (
        async_nats::Subject::from_static("t"),
        tokio::time::interval(TICK),
    );
    while !meter.is_done() {
        for payload in next_payloads(meter) {
            source.publish(subject.clone(), payload).await?;
        }
        let mut next = tokio::select! {
            message = subscriber.next() => Some(message),
            _ = tick.tick() => meter.idle().map(|()| None)?,
        };
        let now = Instant::now();
        while let Some(message) = next {
            meter.receive(&message.context("the subscription has ended")?.payload, now)?;
            next = subscriber.next().now_or_never();
        }
    }
    Ok(())
}
