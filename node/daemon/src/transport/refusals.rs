//! Logs why peers were turned away, without letting them fill the log.

use super::Kind;
use parking_lot::Mutex;
use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

const WINDOW: Duration = Duration::from_secs(10);
const MAX_LINES_PER_WINDOW: usize = 32;

pub(crate) struct Refusals {
    kind: Kind,
    recent: Mutex<Recent>,
}

/// Each host and reason is logged once per window, so a noisy peer hides no other.
#[derive(Default)]
struct Recent {
    logged: HashMap<(IpAddr, String), Instant>,
    unlogged: u64,
}

impl Refusals {
    pub fn new(kind: Kind) -> Self {
        let recent = Mutex::default();
        Self { kind, recent }
    }

    pub fn log(&self, peer: SocketAddr, reason: &str) {
        let admitted = self.recent.lock().admit(peer.ip(), reason, Instant::now());
        if let Some(unlogged) = admitted {
            let unlogged = (unlogged > 0).then_some(unlogged);
            tracing::warn!(listener = %self.kind, %peer, unlogged, "refused: {reason}");
        }
    }
}

impl Recent {
    /// If this refusal gets a line: how many before it got none.
    fn admit(&mut self, host: IpAddr, reason: &str, now: Instant) -> Option<u64> {
        self.logged.retain(|_, at| now - *at < WINDOW);
        let key = (host, reason.to_owned());
        if self.logged.len() >= MAX_LINES_PER_WINDOW || self.logged.contains_key(&key) {
            self.unlogged += 1;
            return None;
        }
        self.logged.insert(key, now);
        Some(std::mem::take(&mut self.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_counted_and_lines_are_bounded() {
        let (mut recent, now) = (Recent::default(), Instant::now());
        let host = IpAddr::from([127, 0, 0, 1]);
        assert_eq!(recent.admit(host, "no token", now), Some(0));
        assert_eq!(recent.admit(host, "no token", now), None);
        assert_eq!(recent.admit(host, "wrong token", now), Some(1));
        let lines = (0..100).filter_map(|n| recent.admit(host, &n.to_string(), now));
        assert_eq!(lines.count(), MAX_LINES_PER_WINDOW - 2);
        assert_eq!(recent.admit(host, "no token", now + WINDOW), Some(70));
    }
}
