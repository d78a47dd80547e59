//! Judges the promise from outside the nodes, by numbering what is sent and counting what arrives.
//!
//! [`Ledger`] keeps the books. [`send`] and [`receive`] each drive one node, and [`Traffic`] runs
//! them over a cluster and cleans up after them.

mod payload;
mod receiver;
mod released;
mod sender;
mod sequences;
mod tally;
#[cfg(test)]
mod tests;
mod traffic;
mod visit;

pub use payload::MIN_PAYLOAD_BYTES;
pub use receiver::receive;
pub use sender::{Load, send};
pub use tally::Tally;
pub use traffic::Traffic;
pub use visit::Visit;

use crate::client::Received;
use bytes::{Bytes, BytesMut};
use payload::{Codec, Stamp};
use sequences::Sequences;
use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::Notify;

/// The books of one run, on a channel of its own. Clones share them.
#[derive(Clone)]
pub struct Ledger(Arc<Shared>);

struct Shared {
    channel: String,
    codec: Codec,
    opened: Instant,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    accounts: Vec<Account>,
    /// Its `lost` is left at 0, and worked out when it is read.
    tally: Tally,
    faults_under_way: usize,
    routes_may_be_wrong: bool,
}

#[derive(Default)]
struct Account {
    source: String,
    destination: String,
    issued: u64,
    /// Messages below this were made before the latest corruption had finished.
    first_valid: u64,
    /// Messages below this may be overtaken: routes were wrong.
    first_ordered: u64,
    /// Accepted by the source, or seen to arrive, which proves as much.
    sent: Sequences,
    delivered: Sequences,
    latest_delivered: u64,
    arrivals: Option<Arc<Arrivals>>,
}

/// Tells a sender how many of its messages have been delivered.
#[derive(Default)]
struct Arrivals {
    count: AtomicU64,
    grown: Notify,
}

/// Numbered messages from one source to one destination.
#[derive(Clone)]
pub struct Flow {
    ledger: Ledger,
    index: u32,
    destination: String,
}

/// A corruption that is under way. Messages made after this is dropped are valid again.
#[must_use = "the fault lasts until this is dropped"]
pub struct Fault(Ledger);

impl Default for Ledger {
    fn default() -> Self {
        Self::new()
    }
}

impl Ledger {
    pub fn new() -> Self {
        Self(Arc::new(Shared {
            channel: format!("ledger-{:08x}", rand::random::<u32>()),
            codec: Codec::new(),
            opened: Instant::now(),
            books: Mutex::default(),
        }))
    }

    /// Pass this to `Corrupt` too, so that its ghosts come here and not to users.
    pub fn channel(&self) -> &str {
        &self.0.channel
    }

    /// Opens a new flow. Order is judged within a flow.
    pub fn flow(&self, source: &str, destination: &str) -> Flow {
        let mut books = self.books();
        books.accounts.push(Account {
            source: source.to_owned(),
            destination: destination.to_owned(),
            ..Account::default()
        });
        Flow {
            ledger: self.clone(),
            index: (books.accounts.len() - 1) as u32,
            destination: destination.to_owned(),
        }
    }

    /// Enters what a consumer at node `at` received. A flagged repeat is excused only if the
    /// acknowledgement of its receipt `may_be_lost`.
    pub fn enter(&self, at: &str, messages: &[Received], mut may_be_lost: impl FnMut(u64) -> bool) {
        let (mut books, mut delivered) = (self.books(), Vec::new());
        for message in messages {
            let is_excused = message.redelivered && may_be_lost(message.receipt);
            match self.0.codec.read(message.payload) {
                Some(stamp) if books.enter(at, message, stamp, is_excused) => {
                    delivered.push(stamp.flow);
                }
                Some(_) => {}
                None if message.payload.starts_with(b"ghost") => books.tally.ghosts += 1,
                None => books.tally.altered += 1,
            }
        }
        for run in delivered.chunk_by(u32::eq) {
            if let Some(arrivals) = &books.accounts[run[0] as usize].arrivals {
                arrivals
                    .count
                    .fetch_add(run.len() as u64, Ordering::Relaxed);
                arrivals.grown.notify_one();
            }
        }
    }

    /// Call this before making routes wrong. Order is not judged until [`Self::routes_are_right`].
    pub fn routes_may_be_wrong(&self) {
        self.books().routes_may_be_wrong = true;
    }

    /// Messages made from now on are owed their order again.
    pub fn routes_are_right(&self) {
        let books = &mut *self.books();
        if std::mem::take(&mut books.routes_may_be_wrong) {
            (books.accounts.iter_mut()).for_each(|account| account.first_ordered = account.issued);
        }
    }

    /// How long ago this ledger made the payload, if it did.
    pub fn age(&self, payload: &[u8]) -> Option<Duration> {
        let made = Duration::from_nanos(self.0.codec.read(payload)?.made_ns);
        Some(self.0.opened.elapsed().saturating_sub(made))
    }

    /// Call this before corrupting state, and drop the result when the last node has answered.
    ///
    /// It excuses whatever is on its way, so let traffic drain first. It also counts as
    /// [`Self::routes_may_be_wrong`]. Cuts, delays and the death of a node with a store excuse
    /// nothing, and need no call.
    pub fn fault(&self) -> Fault {
        let mut books = self.books();
        books.faults_under_way += 1;
        books.routes_may_be_wrong = true;
        books.tally.exposed += books.tally.sent - books.tally.delivered;
        books.tally.sent = books.tally.delivered;
        Fault(self.clone())
    }

    pub fn tally(&self) -> Tally {
        let tally = self.books().tally;
        let lost = tally.sent - tally.delivered;
        Tally { lost, ..tally }
    }

    /// Each (source, destination, count) with valid messages that have not arrived.
    pub fn missing(&self) -> Vec<(String, String, u64)> {
        let books = self.books();
        let missing = books.accounts.iter().filter_map(|account| {
            let count = account.sent.len() - account.delivered.len();
            (count > 0).then(|| (account.source.clone(), account.destination.clone(), count))
        });
        missing.collect()
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.0.books.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Books {
    /// Says whether that was a valid message's delivery.
    fn enter(&mut self, at: &str, message: &Received, stamp: Stamp, is_excused: bool) -> bool {
        let (tally, sequence) = (&mut self.tally, stamp.sequence);
        let account = self.accounts.get_mut(stamp.flow as usize);
        let Some(account) = account.filter(|account| sequence < account.issued) else {
            tally.altered += 1;
            return false;
        };
        if self.faults_under_way > 0 || sequence < account.first_valid {
            tally.exposed_arrivals += 1;
        } else if account.destination != at {
            tally.misdelivered += 1;
        } else if account.source != message.source {
            tally.altered += 1;
        } else if account.delivered.insert(sequence) {
            tally.sent += u64::from(account.sent.insert(sequence));
            tally.delivered += 1;
            if sequence < account.latest_delivered {
                // What a broken stream held is offered again, perhaps after later messages.
                let is_owed = sequence >= account.first_ordered && !message.redelivered;
                tally.out_of_order += 1;
                tally.misordered += u64::from(is_owed && !self.routes_may_be_wrong);
            }
            account.latest_delivered = sequence.max(account.latest_delivered);
            return true;
        } else if is_excused {
            tally.redelivered += 1;
        } else {
            tally.duplicated += 1;
        }
        false
    }
}

impl Flow {
    pub fn destination(&self) -> &str {
        &self.destination
    }

    /// The next sequence number, and a payload of at least [`MIN_PAYLOAD_BYTES`].
    pub fn issue_one(&self, payload_bytes: usize) -> (u64, Bytes) {
        let stamp = self.reserve(1);
        (stamp.sequence, self.payload(stamp, payload_bytes))
    }

    fn payload(&self, stamp: Stamp, payload_bytes: usize) -> Bytes {
        let (size, mut buffer) = (payload_bytes.max(MIN_PAYLOAD_BYTES), BytesMut::new());
        self.ledger.0.codec.write(stamp, size, &mut buffer);
        buffer.freeze()
    }

    /// The next sequence number, and a payload with `text` after its first [`MIN_PAYLOAD_BYTES`].
    pub fn issue_text(&self, text: &[u8]) -> (u64, Bytes) {
        let (stamp, mut buffer) = (self.reserve(1), BytesMut::new());
        self.ledger.0.codec.write_text(stamp, text, &mut buffer);
        (stamp.sequence, buffer.freeze())
    }

    fn report_to(&self, arrivals: &Arc<Arrivals>) {
        self.ledger.books().accounts[self.index as usize].arrivals = Some(Arc::clone(arrivals));
    }

    /// The stamp of the first of `count` new messages.
    fn reserve(&self, count: usize) -> Stamp {
        let account = &mut self.ledger.books().accounts[self.index as usize];
        account.issued += count as u64;
        Stamp {
            flow: self.index,
            sequence: account.issued - count as u64,
            made_ns: self.ledger.0.opened.elapsed().as_nanos() as u64,
        }
    }

    /// The source has taken responsibility for these: from now on they can be lost.
    pub fn accepted(&self, sequences: impl IntoIterator<Item = u64>) {
        let books = &mut *self.ledger.books();
        let account = &mut books.accounts[self.index as usize];
        for sequence in sequences {
            if books.faults_under_way > 0 || sequence < account.first_valid {
                books.tally.exposed += 1;
            } else {
                books.tally.sent += u64::from(account.sent.insert(sequence));
            }
        }
    }

    /// Unique to this message, among all ledgers.
    pub fn idempotency_key(&self, sequence: u64) -> String {
        format!("{}.{}.{sequence}", self.ledger.channel(), self.index)
    }
}

impl Drop for Fault {
    fn drop(&mut self) {
        let mut books = self.0.books();
        books.faults_under_way -= 1;
        for account in &mut books.accounts {
            account.first_valid = account.issued;
            account.sent = Sequences::all_below(account.issued);
            account.delivered = Sequences::all_below(account.issued);
        }
    }
}
