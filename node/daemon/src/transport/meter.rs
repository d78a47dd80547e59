//! One bound for all that a listener holds on behalf of its clients: what they have sent and it has
//! not yet taken, and replies that they have not yet read.
//!
//! Nobody waits for a share of it, since those who wait for a dead node would keep it from all the
//! others. Past the bound, the call that has held the most for the longest is dropped.

use foldhash::HashMap;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// A consumer holds its request for as long as it runs, and dropping it would free nothing.
const TRIFLE_BYTES: usize = 4 << 10;

pub(crate) struct Meter {
    max_bytes: AtomicUsize,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    held_bytes: usize,
    last_id: u64,
    holdings: HashMap<u64, Holding>,
}

struct Holding {
    bytes: usize,
    /// When it last held nothing, or gave something back.
    since: Instant,
    dropped: CancellationToken,
}

/// One call's share, and an extension of its request. Every byte of the request counts until the
/// call ends, unless its handler takes that over.
#[derive(Clone)]
pub(crate) struct Account(Arc<Entry>);

struct Entry {
    meter: Arc<Meter>,
    id: u64,
    dropped: CancellationToken,
}

/// Bytes that count until this is dropped.
pub(crate) struct Charge(Account, usize);

impl Meter {
    pub fn new(max_bytes: usize) -> Self {
        let (max_bytes, books) = (max_bytes.into(), Mutex::default());
        Self { max_bytes, books }
    }

    pub(super) fn take_bound(&self, other: &Self) {
        self.max_bytes.store(other.max_bytes.load(Relaxed), Relaxed);
    }

    pub fn held_bytes(&self) -> usize {
        self.books.lock().held_bytes
    }

    pub fn open(self: &Arc<Self>) -> Account {
        let (mut books, dropped) = (self.books.lock(), CancellationToken::new());
        books.last_id += 1;
        let holding = Holding {
            bytes: 0,
            since: Instant::now(),
            dropped: dropped.clone(),
        };
        let (meter, id) = (self.clone(), books.last_id);
        books.holdings.insert(id, holding);
        Account(Arc::new(Entry { meter, id, dropped }))
    }
}

impl Books {
    fn close(&mut self, id: u64) -> Option<Holding> {
        let holding = self.holdings.remove(&id)?;
        self.held_bytes -= holding.bytes;
        Some(holding)
    }

    fn heaviest(&self) -> Option<u64> {
        let now = Instant::now();
        let weight = |it: &Holding| it.bytes as u128 * ((now - it.since).as_millis() + 1);
        let heaviest = self
            .holdings
            .iter()
            .max_by_key(|(_, it)| (it.bytes > TRIFLE_BYTES, weight(it)));
        heaviest.map(|(&id, _)| id)
    }
}

impl Account {
    pub fn charge(&self, bytes: usize) -> Charge {
        self.add(bytes);
        self.take_over(bytes)
    }

    /// For bytes of the request, which count already.
    pub fn take_over(&self, bytes: usize) -> Charge {
        Charge(self.clone(), bytes)
    }

    /// Resolves, with what to tell its client, if the call has to go.
    pub async fn dropped(&self) -> Status {
        self.0.dropped.cancelled().await;
        Status::resource_exhausted(format!(
            "this node holds too much for clients that wait (`unread_bytes` is {}), so it has ended \
             this call; what has no result was not taken",
            self.0.meter.max_bytes.load(Relaxed)
        ))
    }

    pub(super) fn add(&self, bytes: usize) {
        let books = &mut *self.0.meter.books.lock();
        let Some(holding) = books.holdings.get_mut(&self.0.id) else {
            return;
        };
        if holding.bytes == 0 {
            holding.since = Instant::now();
        }
        holding.bytes += bytes;
        books.held_bytes += bytes;
        while books.held_bytes > self.0.meter.max_bytes.load(Relaxed)
            && let Some(holding) = books.heaviest().and_then(|id| books.close(id))
        {
            holding.dropped.cancel();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let Self(Account(entry), bytes) = self;
        let books = &mut *entry.meter.books.lock();
        if let Some(holding) = books.holdings.get_mut(&entry.id) {
            let bytes = holding.bytes.min(*bytes);
            (holding.bytes, holding.since) = (holding.bytes - bytes, Instant::now());
            books.held_bytes -= bytes;
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.meter.books.lock().close(self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::time::Duration;

    #[test]
    fn the_stalest_large_holding_goes_and_a_consumer_stays() {
        let meter = Arc::new(Meter::new(100_000));
        let accounts = [(); 3].map(|()| meter.open());
        let _held = [accounts[0].charge(300), accounts[1].charge(40_000)];
        for (id, age_ms) in [(1, 60_000), (2, 200)] {
            meter.books.lock().holdings.get_mut(&id).unwrap().since -=
                Duration::from_millis(age_ms);
        }
        let fresh = accounts[2].charge(70_000);
        let is_dropped = |account: &Account| account.dropped().now_or_never().is_some();
        assert_eq!(accounts.each_ref().map(is_dropped), [false, true, false]);
        drop(fresh);
        assert_eq!(meter.held_bytes(), 300);
    }
}
