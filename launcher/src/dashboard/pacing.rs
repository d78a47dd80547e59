//! Pausing the whole cluster, and firing its rules one at a time.

use super::watch::{Seen, answers, is_busy};
use crate::client::Node;
use anyhow::{Result, ensure};
use futures_util::future::join_all;
use snaptree_proto::v1::{Event, PauseRequest, ResumeRequest, StepRequest};
use std::time::{Duration, Instant};

/// Nodes resume by themselves this long after the last page has closed or the dashboard has died.
const LEASE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pacing {
    /// When the dashboard last paused the nodes, unless it has resumed them since.
    leased: Option<Instant>,
    /// The node that is asked first for the next step.
    turn: usize,
}

impl Pacing {
    /// Pauses every node that answers, or none.
    pub async fn pause(&mut self, seen: &[Seen]) -> Result<()> {
        let running = answers(seen).filter(|(_, status)| !status.paused);
        let running: Vec<_> = running.map(|(node, _)| node).collect();
        ensure!(answers(seen).next().is_some(), "no node answers");
        let paused = pause(running.iter().copied()).await;
        match paused {
            Ok(()) => _ = self.leased.get_or_insert_with(Instant::now),
            Err(_) => _ = resume(running.into_iter()).await,
        }
        paused
    }

    pub async fn resume(&mut self, seen: &[Seen]) -> Result<()> {
        self.leased = None;
        resume(answers(seen).map(|(node, _)| node)).await
    }

    /// Undoes the dashboard's own pause.
    pub async fn release(&mut self, seen: &[Seen]) {
        if self.leased.is_some() {
            // A node that cannot be reached resumes when its lease ends.
            let _ = self.resume(seen).await;
        }
    }

    /// Renews the lease of the nodes that are still paused, when it is time to.
    pub async fn renew(&mut self, seen: &[Seen]) {
        if self.leased.is_some_and(|since| since.elapsed() > LEASE / 3) {
            let paused = Vec::from_iter(
                answers(seen)
                    .filter(|(_, status)| status.paused)
                    .map(|(node, _)| node),
            );
            self.leased = (!paused.is_empty()).then(Instant::now);
            let _ = pause(paused.into_iter()).await;
        }
    }

    /// Fires one rule at the next paused node that has one enabled, so that all get their turn.
    pub async fn step(&mut self, seen: &[Seen]) -> Result<Option<(String, Event)>> {
        let in_turn = seen
            .iter()
            .enumerate()
            .cycle()
            .skip(self.turn)
            .take(seen.len());
        let paused = in_turn.filter_map(|(index, seen)| {
            let status = seen.status.as_ref().ok().filter(|status| status.paused)?;
            Some((index, &seen.node, status))
        });
        let mut paused: Vec<_> = paused.collect();
        ensure!(!paused.is_empty(), "pause the nodes first");
        // Asking a hundred idle nodes first would make each step slow.
        let busy = Vec::from_iter(
            answers(seen)
                .filter(|(_, s)| is_busy(s))
                .map(|(_, s)| &s.name),
        );
        paused.sort_by_cached_key(|(_, _, status)| {
            !is_busy(status)
                && !status
                    .links
                    .iter()
                    .any(|link| busy.contains(&&link.neighbour))
        });
        for (index, node, _) in paused {
            if let Some(event) = node.call(node.admin().step(StepRequest {})).await?.event {
                self.turn = index + 1;
                return Ok(Some((node.name().to_owned(), event)));
            }
        }
        Ok(None)
    }
}

async fn pause(nodes: impl Iterator<Item = &Node>) -> Result<()> {
    let timeout_ms = LEASE.as_millis() as u32;
    let calls = nodes.map(|node| async move {
        node.call(node.admin().pause(PauseRequest { timeout_ms }))
            .await
            .map(drop)
    });
    join_all(calls).await.into_iter().collect()
}

async fn resume(nodes: impl Iterator<Item = &Node>) -> Result<()> {
    let calls = nodes.map(|node| async {
        node.call(node.admin().resume(ResumeRequest {}))
            .await
            .map(drop)
    });
    join_all(calls).await.into_iter().collect()
}
