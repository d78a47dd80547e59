//! Tells a client that has gone from one on a slow line.

use super::BytesRead;
use h2::{Ping, PingPong};
use std::{future::poll_fn, time::Duration};
use tokio::time::{Instant, sleep, timeout};

const PING_EVERY: Duration = Duration::from_secs(10);
/// A ping waits behind what was written before it, for which more time is allowed.
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const LONGEST_DRAIN: Duration = Duration::from_secs(600);
/// What a line is taken to carry until it has shown more.
const LEAST_BYTES_PER_SECOND: f64 = 1000.0;

/// Returns when a ping is overdue and no byte moves either way.
pub(super) async fn until_silent(mut pings: PingPong, bytes: &BytesRead) {
    let (mut confirmed, mut bytes_per_second) = (0, LEAST_BYTES_PER_SECOND);
    loop {
        let began = Instant::now();
        sleep(PING_EVERY).await;
        let unconfirmed = bytes.written() - confirmed;
        let drain = Duration::from_secs_f64(unconfirmed as f64 / bytes_per_second);
        let patience = PING_TIMEOUT + drain.min(LONGEST_DRAIN);
        // It fails only on a connection that is ending.
        let _ = pings.send_ping(Ping::opaque());
        loop {
            let (read, written) = (bytes.get(), bytes.written());
            match timeout(patience, poll_fn(|context| pings.poll_pong(context))).await {
                Ok(_) => break,
                // The ping itself is no progress.
                Err(_) if bytes.get() == read && bytes.written() < written + 100 => return,
                Err(_) => {}
            }
        }
        confirmed += unconfirmed;
        // Half, in case the line slows down.
        let shown = unconfirmed as f64 / began.elapsed().as_secs_f64() / 2.0;
        bytes_per_second = shown.max(LEAST_BYTES_PER_SECOND);
    }
}
