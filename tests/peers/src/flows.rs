//! Many flows at once, each with its own connections and channel. `lines.py` writes the plan.

use crate::ends::{NatsClient, Receiver, Sender};
use crate::generated::{Consumer, Producer};
use anyhow::{Context, Result};
use bytes::{Buf, BufMut, Bytes};
use futures_util::future::try_join_all;
use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

/// A probe is an empty message.
const PROBE_EVERY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(60);
/// A window that has not moved for this long was lost.
const GIVE_UP: Duration = Duration::from_secs(2);
const BATCH_BYTES: usize = 256 << 10;

#[derive(Deserialize)]
pub struct Plan {
    is_nats: bool,
    warm_up_s: f64,
    seconds: f64,
    /// How long the last messages may take.
    grace_s: f64,
    flows: Vec<Flow>,
}

#[derive(Deserialize)]
struct Flow {
    from: String,
    to: String,
    destination: String,
    /// Of noise; 0 for lines of JSON.
    size_bytes: usize,
    per_second: Option<f64>,
    count: Option<u64>,
    /// The most messages under way, for a broker that would drop the rest.
    window: Option<u64>,
    is_urgent: bool,
    /// Nobody waits for its messages.
    is_background: bool,
    is_read: bool,
}

#[derive(Default, Serialize)]
pub struct Figures {
    sent: u64,
    received: u64,
    received_bytes: u64,
    /// Messages that did not follow the one before them.
    out_of_step: u64,
    bytes_per_second: f64,
    /// Of a flow with a rate.
    latencies_ms: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Clock {
    start: Instant,
    measure: Instant,
    end: Instant,
    last: Instant,
}

pub async fn run(plan: &Plan) -> Result<Vec<Figures>> {
    let numbered = plan.flows.iter().enumerate();
    let opening = numbered.map(|(index, flow)| {
        flow.open(plan.is_nats, format!("flow{}-{index}", std::process::id()))
    });
    let ends = timeout(PATIENCE, try_join_all(opening))
        .await
        .context("some flow has no way through")??;
    let start = Instant::now();
    let after = |seconds| start + Duration::from_secs_f64(seconds);
    let clock = Clock {
        start,
        measure: after(plan.warm_up_s),
        end: after(plan.warm_up_s + plan.seconds),
        last: after(plan.warm_up_s + plan.seconds + plan.grace_s),
    };
    let flows = plan.flows.iter().zip(ends).zip(0..);
    try_join_all(flows.map(|((flow, ends), seed)| flow.play(ends, clock, seed))).await
}

impl Flow {
    fn is_endless(&self) -> bool {
        self.per_second.is_none() && self.count.is_none()
    }

    async fn open(&self, is_nats: bool, channel: String) -> Result<(Sender, Option<Receiver>)> {
        let mut sender = match is_nats {
            true => Sender::Nats(NatsClient::open(&self.from, &channel, false).await?),
            false => {
                Sender::Snaptree(Producer::open(&self.from, &self.destination, &channel).await?)
            }
        };
        let mut receiver = match (self.is_read, is_nats) {
            (false, _) => return Ok((sender, None)),
            (true, true) => Receiver::Nats(NatsClient::open(&self.to, &channel, true).await?),
            (true, false) => Receiver::Snaptree(Consumer::open(&self.to, &channel).await?.into()),
        };
        // An earlier backlog may be in its way.
        if self.is_background && !is_nats {
            return Ok((sender, Some(receiver)));
        }
        loop {
            sender.send(vec![Bytes::new()], false).await?;
            if let Ok(payloads) = timeout(PROBE_EVERY, receiver.receive()).await
                && !payloads?.is_empty()
            {
                return Ok((sender, Some(receiver)));
            }
        }
    }

    async fn play(
        &self,
        (mut sender, mut receiver): (Sender, Option<Receiver>),
        clock: Clock,
        seed: u64,
    ) -> Result<Figures> {
        let (mut figures, mut sent) = (Figures::default(), 0);
        let (next, all_sent) = (watch::Sender::new(0), watch::Sender::new(None));
        let sending = async {
            let ended = timeout_at(
                clock.end,
                self.send(&mut sender, &mut sent, &next, clock, seed),
            )
            .await;
            all_sent.send_replace(Some(sent));
            ended.unwrap_or(Ok(()))
        };
        let receiving = async {
            let Some(receiver) = &mut receiver else {
                return Ok(());
            };
            let (mut total, mut progress) = (all_sent.subscribe(), next.subscribe());
            let has_all = async {
                let total = total.wait_for(Option::is_some).await?.unwrap_or(0);
                anyhow::Ok(progress.wait_for(|&next| next >= total).await.map(drop)?)
            };
            tokio::select! {
                ended = self.receive(receiver, &mut figures, &next, clock) => ended,
                ended = has_all, if !self.is_endless() => ended,
                () = sleep_until(if self.is_background { clock.end } else { clock.last }) => Ok(()),
            }
        };
        tokio::try_join!(sending, receiving)?;
        Ok(Figures { sent, ..figures })
    }

    async fn send(
        &self,
        sender: &mut Sender,
        sent: &mut u64,
        next: &watch::Sender<u64>,
        clock: Clock,
        seed: u64,
    ) -> Result<()> {
        let (mut rng, mut lost) = (SmallRng::seed_from_u64(seed), 0);
        let pause = self
            .per_second
            .map(|rate| Duration::from_secs_f64(1.0 / rate));
        let mut due = clock.start + pause.unwrap_or_default().mul_f64(rng.random());
        let batch = pause.map_or(BATCH_BYTES / self.size_bytes.max(256), |_| 1) as u64;
        let batch = batch.min(self.window.map_or(batch, |window| window.div_ceil(4)));
        while self.count != Some(*sent) {
            if let Some(pause) = pause {
                sleep_until(due).await;
                due += pause;
            }
            let has_room = |&next: &u64| {
                (self.window).is_none_or(|window| *sent + batch <= next.max(lost) + window)
            };
            if timeout(GIVE_UP, next.subscribe().wait_for(has_room))
                .await
                .is_err()
            {
                lost = *sent;
            }
            let numbers = *sent..(*sent + batch).min(self.count.unwrap_or(u64::MAX));
            let payloads = numbers
                .clone()
                .map(|number| self.payload(number, clock, &mut rng));
            sender.send(payloads.collect(), self.is_urgent).await?;
            *sent = numbers.end;
        }
        Ok(())
    }

    fn payload(&self, number: u64, clock: Clock, rng: &mut SmallRng) -> Bytes {
        if self.size_bytes == 0 {
            let (site, celsius) = (rng.random_range(0..40), rng.random_range(15.0..35.0));
            let time = 1_790_000_000 + number / 10;
            return format!(
                r#"{{"site":"plant-{site}","sensor":"temperature","celsius":{celsius:.1},"time":{time},"status":"ok"}}"#
            )
            .into();
        }
        let mut payload = Vec::with_capacity(self.size_bytes);
        payload.put_u64(number);
        payload.put_u64(clock.start.elapsed().as_micros() as u64);
        payload.resize(self.size_bytes, 0);
        rng.fill_bytes(&mut payload[16..]);
        payload.into()
    }

    /// The rate is taken from one arrival to another, so that it does not depend on how many
    /// messages come at once. That ends it, unless their times are wanted too.
    async fn receive(
        &self,
        receiver: &mut Receiver,
        figures: &mut Figures,
        next: &watch::Sender<u64>,
        clock: Clock,
    ) -> Result<()> {
        let (mut first, mut measured_bytes) = (None, 0);
        loop {
            let (payloads, now) = (receiver.receive().await?, Instant::now());
            for mut payload in payloads.into_iter().filter(|it| !it.is_empty()) {
                if let Some(since) = first.filter(|&since| now > since) {
                    figures.bytes_per_second =
                        measured_bytes as f64 / (now.max(clock.end) - since).as_secs_f64();
                }
                if now >= clock.end && self.is_endless() {
                    return Ok(());
                }
                if now >= clock.measure {
                    first.get_or_insert(now);
                    measured_bytes += payload.len();
                }
                figures.received += 1;
                figures.received_bytes += payload.len() as u64;
                if self.size_bytes == 0 {
                    next.send_replace(figures.received);
                    continue;
                }
                let (number, sent_at) = (
                    payload.get_u64(),
                    clock.start + Duration::from_micros(payload.get_u64()),
                );
                let expected = next.send_replace(number + 1);
                figures.out_of_step += u64::from(number != expected && !self.is_background);
                if self.per_second.is_some() && sent_at >= clock.measure {
                    figures
                        .latencies_ms
                        .push((now - sent_at).as_secs_f64() * 1e3);
                }
            }
        }
    }
}
