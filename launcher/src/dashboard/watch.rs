//! The nodes' latest statuses, asked for at a bounded rate however many pages are open.

use crate::client::{Node, Nodes};
use futures_util::future::join_all;
use snaptree_proto::v1::NodeStatus;
use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tokio::time::timeout;

const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// A status grows with the cluster, so a larger one is asked less often.
const INTERVAL_PER_NODE: Duration = Duration::from_millis(8);
/// After this long a node's last status no longer counts as its state.
const MAX_SILENCE: Duration = Duration::from_secs(3);

pub(super) struct Watch {
    nodes: Nodes,
    slots: Vec<Arc<Mutex<Slot>>>,
    /// When the latest sweep began; `None` once an action has made it stale.
    swept: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Slot {
    asked: Option<Instant>,
    answer: Option<Result<Arc<NodeStatus>, String>>,
    neighbours: Vec<String>,
}

/// What is known of one node.
pub(super) struct Seen {
    pub node: Node,
    pub status: Result<Arc<NodeStatus>, String>,
    /// From its last answer, so that a node that is down keeps its place.
    pub neighbours: Vec<String>,
}

impl Watch {
    pub fn new(nodes: &Nodes) -> Self {
        Self {
            nodes: nodes.clone(),
            slots: nodes.iter().map(|_| Arc::default()).collect(),
            swept: None.into(),
        }
    }

    pub fn interval(&self) -> Duration {
        MIN_INTERVAL.max(INTERVAL_PER_NODE * self.nodes.len() as u32)
    }

    pub async fn invalidate(&self) {
        *self.swept.lock().await = None;
    }

    /// Every node, asked anew unless that was done within the interval.
    pub async fn look(&self) -> Vec<Seen> {
        let mut swept = self.swept.lock().await;
        if swept.is_none_or(|began| began.elapsed() >= self.interval()) {
            *swept = Some(Instant::now());
            let mut awaited = Vec::new();
            for (node, slot) in self.nodes.iter().zip(&self.slots) {
                let mut known = lock(slot);
                if known.asked.is_none() {
                    known.asked = Some(Instant::now());
                    let question = tokio::spawn(ask(node.clone(), slot.clone()));
                    // A node that failed last time does not hold up the picture of the others.
                    awaited.extend((!matches!(known.answer, Some(Err(_)))).then_some(question));
                }
            }
            let _ = timeout(MAX_SILENCE, join_all(awaited)).await;
        }
        self.latest()
    }

    /// Every node as it was last seen.
    pub fn latest(&self) -> Vec<Seen> {
        let seen = self.nodes.iter().zip(&self.slots).map(|(node, slot)| {
            let slot = lock(slot);
            let is_silent = slot
                .asked
                .is_some_and(|asked| asked.elapsed() >= MAX_SILENCE);
            let status = slot
                .answer
                .clone()
                .filter(|answer| answer.is_err() || !is_silent);
            Seen {
                node: node.clone(),
                status: status.unwrap_or_else(|| Err(format!("{}: no answer yet", node.name()))),
                neighbours: slot.neighbours.clone(),
            }
        });
        seen.collect()
    }
}

async fn ask(node: Node, slot: Arc<Mutex<Slot>>) {
    let answer = node.status().await;
    let mut slot = lock(&slot);
    if let Ok(status) = &answer {
        slot.neighbours = status
            .links
            .iter()
            .map(|link| link.neighbour.clone())
            .collect();
    }
    slot.answer = Some(answer.map(Arc::new).map_err(|error| format!("{error:#}")));
    slot.asked = None;
}

/// No holder of these locks leaves its value half changed.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The statuses of the nodes that answer.
pub(super) fn answers(seen: &[Seen]) -> impl Iterator<Item = (&Node, &NodeStatus)> {
    seen.iter()
        .filter_map(|seen| Some((&seen.node, seen.status.as_deref().ok()?)))
}

/// Whether a node has a frame or a mark, or a message that it has yet to send on.
pub(super) fn is_busy(status: &NodeStatus) -> bool {
    use snaptree_proto::v1::QueueKind::{Outbox, Parking};
    let mut queues = status.queues.iter().filter(|queue| queue.messages > 0);
    queues.any(|queue| matches!(queue.kind(), Outbox | Parking))
        || status.state.as_ref().is_some_and(|state| {
            state.ext.is_some()
                || state.links.iter().any(|link| {
                    let has_frame = link.in_frame.is_some() || link.out_frame.is_some();
                    let has_mark = link.in_mark.is_some() || link.out_mark.is_some();
                    has_frame || has_mark || link.in_husk.is_some()
                })
        })
}
