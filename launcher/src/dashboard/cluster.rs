//! The cluster behind the page, followed as its nodes come, go and move.

use super::{
    actions::{self, Action},
    changes,
    session::Session,
    view,
    watch::{Seen, answers, lock},
};
use crate::client::{ClusterArgs, Node, Nodes};
use anyhow::{Context, Result};
use serde_json::{Value, json};
use std::{
    collections::BTreeMap,
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::time::{sleep, timeout};

/// The dashboard's traffic stops when no page has looked for this long.
const MAX_TIME_UNWATCHED: Duration = Duration::from_secs(60);
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
const ACTION_QUEUE_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) struct Cluster {
    args: ClusterArgs,
    session: Mutex<Arc<Session>>,
    watched: Mutex<Instant>,
    searched: Mutex<Option<Instant>>,
}

impl Cluster {
    /// The nodes must be listed, but need not be running.
    pub fn find(args: ClusterArgs) -> Result<Self> {
        Ok(Self {
            session: Session::new(args.unasked()?).into(),
            watched: Instant::now().into(),
            searched: None.into(),
            args,
        })
    }

    pub(super) async fn view(&self) -> Value {
        let (session, seen) = self.look().await;
        if let Ok(mut pacing) = session.pacing.try_lock() {
            pacing.renew(&seen).await;
        }
        let mut rules = BTreeMap::<_, u64>::new();
        for (rule, firings) in answers(&seen).flat_map(|(_, status)| &status.rules) {
            let sum = rules.entry(rule).or_default();
            *sum = sum.saturating_add(*firings);
        }
        json!({
            "cluster": answers(&seen).next().map(|(_, status)| &status.cluster),
            "interval_ms": session.watch.interval().as_millis(),
            "nodes": Vec::from_iter(seen.iter().map(view::node)),
            "may_change": changes::is_possible(&session.nodes, &seen),
            "rules": rules,
            "ledger": session.messages.report(&seen),
        })
    }

    pub(super) async fn act(&self, action: Action) -> Result<Value> {
        let (session, _) = self.look().await;
        let turn = timeout(ACTION_QUEUE_PATIENCE, session.pacing.lock()).await;
        let mut pacing = turn.context("another action is still under way")?;
        let changes_nodes = matches!(action, Action::Join { .. } | Action::Remove { .. });
        let reply = actions::perform(action, &session, &mut pacing).await;
        if changes_nodes {
            *lock(&self.searched) = None;
        }
        session.watch.invalidate().await;
        reply
    }

    pub(super) async fn tidy_while_unwatched(&self) -> Infallible {
        loop {
            sleep(MAX_TIME_UNWATCHED / 10).await;
            if lock(&self.watched).elapsed() > MAX_TIME_UNWATCHED {
                self.session().messages.stop_traffic();
            }
        }
    }

    pub(super) async fn close(&self) {
        let session = self.session();
        session
            .pacing
            .lock()
            .await
            .release(&session.watch.latest())
            .await;
        session.messages.close().await;
    }

    fn session(&self) -> Arc<Session> {
        lock(&self.session).clone()
    }

    async fn look(&self) -> (Arc<Session>, Vec<Seen>) {
        *lock(&self.watched) = Instant::now();
        let mut session = self.session();
        let mut seen = session.watch.look().await;
        if let Some(nodes) = self.changed_nodes(&seen).await {
            let is_old = |new: &Node| session.nodes.iter().any(|old| is_same(old, new));
            session = match nodes.iter().any(is_old) {
                true => session.with_nodes(nodes),
                false => Session::new(nodes),
            };
            *lock(&self.session) = session.clone();
            seen = session.watch.look().await;
        }
        (session, seen)
    }

    /// A directory changes with each join and removal, and when its cluster is started anew. A
    /// node that is given by address has no name until it answers.
    async fn changed_nodes(&self, seen: &[Seen]) -> Option<Nodes> {
        let has_new_name = answers(seen).any(|(node, status)| node.name() != status.name);
        let is_recent = lock(&self.searched).is_some_and(|it| it.elapsed() < SEARCH_INTERVAL);
        if is_recent || !has_new_name && self.session().nodes.dir().is_none() {
            return None;
        }
        *lock(&self.searched) = Some(Instant::now());
        let nodes = self.args.nodes().await.ok()?;
        let is_known = |(new, old): (&Node, &Seen)| is_same(new, &old.node);
        (nodes.len() != seen.len() || !nodes.iter().zip(seen).all(is_known)).then_some(nodes)
    }
}

fn is_same(one: &Node, other: &Node) -> bool {
    (one.name(), one.admin_address()) == (other.name(), other.admin_address())
}
