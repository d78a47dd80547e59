//! Copies rule firings to watchers without ever waiting for one.

use snaptree_core::Members;
use snaptree_proto::v1::{Event, EventBatch};
use snaptree_protocol::{Buffer, Firing};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use tokio::sync::mpsc;

const MAX_WATCHERS: usize = 16;
const MAX_UNREAD_EVENTS: usize = 1024;

/// A firing's number, and what its link meant then.
type Fired = (u64, Firing, Arc<Members>);

pub struct Events {
    members: Arc<Members>,
    sequence: u64,
    pub dropped: u64,
    watchers: Vec<Feed>,
}

struct Feed {
    sender: mpsc::Sender<Fired>,
    dropped: Arc<AtomicU64>,
}

pub struct Watcher {
    receiver: mpsc::Receiver<Fired>,
    dropped: Arc<AtomicU64>,
}

impl Events {
    pub(super) fn new(members: Arc<Members>) -> Self {
        Self {
            members,
            sequence: 0,
            dropped: 0,
            watchers: Vec::new(),
        }
    }

    pub(super) fn follow(&mut self, members: &Arc<Members>) {
        if !Arc::ptr_eq(&self.members, members) {
            self.members = members.clone();
        }
    }

    pub(super) fn record(&mut self, firing: Firing) {
        self.sequence += 1;
        self.watchers.retain(|feed| {
            match feed
                .sender
                .try_send((self.sequence, firing, self.members.clone()))
            {
                Ok(()) => true,
                Err(mpsc::error::TrySendError::Full(_)) => {
                    feed.dropped.fetch_add(1, Ordering::Relaxed);
                    self.dropped += 1;
                    true
                }
                Err(mpsc::error::TrySendError::Closed(_)) => false,
            }
        });
    }

    pub(super) fn describe_latest(&self, firing: Firing) -> Event {
        describe(self.sequence, firing, &self.members)
    }

    pub fn watch(&mut self) -> Result<Watcher, String> {
        let watchers = &mut self.watchers;
        watchers.retain(|feed| !feed.sender.is_closed());
        if watchers.len() >= MAX_WATCHERS {
            return Err(format!(
                "this node has {MAX_WATCHERS} watchers already, which is the most"
            ));
        }
        let (sender, receiver) = mpsc::channel(MAX_UNREAD_EVENTS);
        let dropped = Arc::<AtomicU64>::default();
        watchers.push(Feed {
            sender,
            dropped: dropped.clone(),
        });
        Ok(Watcher { receiver, dropped })
    }
}

impl Watcher {
    pub async fn next_batch(&mut self) -> Option<EventBatch> {
        let mut firings = Vec::new();
        self.receiver
            .recv_many(&mut firings, MAX_UNREAD_EVENTS)
            .await;
        let events = firings
            .iter()
            .map(|(sequence, firing, members)| describe(*sequence, *firing, members));
        let batch = EventBatch {
            events: events.collect(),
            dropped: self.dropped.swap(0, Ordering::Relaxed),
        };
        (!firings.is_empty()).then_some(batch)
    }
}

fn describe(sequence: u64, firing: Firing, members: &Members) -> Event {
    let (buffer, neighbour) = match firing.buffer {
        Buffer::In(link) => ("IN", members.neighbour(link)),
        Buffer::Out(link) => ("OUT", members.neighbour(link)),
        Buffer::Ext => ("EXT", ""),
    };
    Event {
        sequence,
        rule: firing.rule.name().to_owned(),
        buffer: buffer.to_owned(),
        neighbour: neighbour.to_owned(),
        paper_label: firing.rule.paper_label().to_owned(),
        explanation: firing.rule.explanation().to_owned(),
    }
}
