//! The thread that owns the store, so that nothing else ever waits for the disk.

use crate::store::{Change, Store};
use crate::wire::records;
use bytes::Bytes;
use snaptree_core::{DiskError, Key, Record, kind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use tokio::sync::{mpsc as async_mpsc, oneshot};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);

/// The core has one commit and one fetch under way at most, and each `Admin` call one read.
enum Job {
    Commit(Vec<(Key, Option<Record>)>),
    Fetch(Vec<Key>),
    Read(Key, oneshot::Sender<Option<Bytes>>),
    Close(oneshot::Sender<()>),
}

pub enum Done {
    Commit(Result<(), DiskError>),
    Fetch(Result<Vec<Option<Bytes>>, String>),
}

pub type Reports = async_mpsc::UnboundedReceiver<Done>;

/// The thread ends with the last clone.
#[derive(Clone)]
pub struct Disk {
    jobs: mpsc::Sender<Job>,
    figures: Arc<Figures>,
}

#[derive(Default)]
struct Figures {
    disk_bytes: AtomicU64,
    damaged_records: AtomicU64,
}

impl Disk {
    pub fn start(store: Store) -> std::io::Result<(Self, Reports)> {
        let ((jobs, queued), (done, reports)) = (mpsc::channel(), async_mpsc::unbounded_channel());
        let figures = Arc::<Figures>::default();
        figures.disk_bytes.store(store.disk_bytes(), Relaxed);
        (figures.damaged_records).store(store.damaged_records(), Relaxed);
        let worker = Worker {
            store,
            figures: figures.clone(),
            done,
        };
        let thread = std::thread::Builder::new().name("disk".to_owned());
        thread.spawn(move || worker.serve(&queued))?;
        Ok((Self { jobs, figures }, reports))
    }

    pub(super) fn commit(&self, changes: Vec<(Key, Option<Record>)>) {
        self.give(Job::Commit(changes));
    }

    pub(super) fn fetch(&self, keys: Vec<Key>) {
        self.give(Job::Fetch(keys));
    }

    /// For an operator's eyes. `None` if it is gone or cannot be read.
    pub async fn read(&self, key: Key) -> Option<Bytes> {
        let (reply, record) = oneshot::channel();
        self.give(Job::Read(key, reply));
        record.await.ok()?
    }

    /// Returns when the store's files are closed.
    pub async fn close(self) {
        let (reply, closed) = oneshot::channel();
        self.give(Job::Close(reply));
        let _ = closed.await;
    }

    /// As of at most a second ago, unless the disk is slow.
    pub fn disk_bytes(&self) -> u64 {
        self.figures.disk_bytes.load(Relaxed)
    }

    pub fn damaged_records(&self) -> u64 {
        self.figures.damaged_records.load(Relaxed)
    }

    fn give(&self, job: Job) {
        // If the thread has gone, its reports end, and the node with them.
        let _ = self.jobs.send(job);
    }
}

struct Worker {
    store: Store,
    figures: Arc<Figures>,
    done: async_mpsc::UnboundedSender<Done>,
}

impl Worker {
    fn serve(mut self, jobs: &mpsc::Receiver<Job>) {
        let mut tidy_at = Instant::now() + TIDY_INTERVAL;
        loop {
            let done = match jobs.recv_timeout(tidy_at.saturating_duration_since(Instant::now())) {
                Ok(Job::Commit(changes)) => Some(Done::Commit(self.commit(changes))),
                Ok(Job::Fetch(keys)) => Some(Done::Fetch(self.fetch(keys))),
                Ok(Job::Read(key, reply)) => {
                    let _ = reply.send(self.store.get(key).ok().flatten());
                    None
                }
                Ok(Job::Close(_reply)) => return drop(self),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            (self.figures.damaged_records).store(self.store.damaged_records(), Relaxed);
            // The node may be stopping.
            let _ = done.map(|done| self.done.send(done));
            if tidy_at <= Instant::now() {
                self.store.tidy();
                (self.figures.disk_bytes).store(self.store.disk_bytes(), Relaxed);
                tidy_at = Instant::now() + TIDY_INTERVAL;
            }
        }
    }

    fn commit(&mut self, changes: Vec<(Key, Option<Record>)>) -> Result<(), DiskError> {
        let is_new = |(key, _): &(Key, _)| key.kind >= kind::FIRST_OF_FORMAT_2;
        if changes.iter().any(is_new) {
            self.store.migrate().map_err(|error| DiskError {
                cause: error.to_string(),
                is_in_doubt: false,
            })?;
        }
        let changes = changes.into_iter().map(|(key, record)| match record {
            Some(record) => Change::Put(key, records::encode(record)),
            None => Change::Delete(key),
        });
        let outcome = self.store.commit(&Vec::from_iter(changes));
        outcome.map_err(|error| DiskError {
            cause: error.to_string(),
            is_in_doubt: self.store.failure_is_in_doubt(),
        })
    }

    fn fetch(&mut self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>, String> {
        let records = keys.into_iter().map(|key| self.store.get(key));
        (records.collect::<Result<_, _>>()).map_err(|error| error.to_string())
    }
}
