//! The cluster behind the page, followed as its nodes come, go and move.

use super::{
    actions::{self, Action},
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
    searched: Mutex<Instant>,
}

impl Cluster {
    /// The nodes must be listed, but need not be running.
    pub fn find(args: ClusterArgs) -> Result<Self> {
        Ok(Self {
            session: Session::new(args.unasked()?).into(),
            watched: Instant::now().into(),
            searched: Instant::now()
                .checked_sub(SEARCH_INTERVAL)
                .unwrap_or_else(Instant::now)
                .into(),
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
            "rules": rules,
            "ledger": session.messages.report(&seen),
        })
    }

    pub(super) async fn act(&self, action: Action) -> Result<Value> {
        let (session, _) = self.look().await;
        let turn = timeout(ACTION_QUEUE_PATIENCE, session.pacing.lock()).await;
        let mut pacing = turn.context("another action is still under way")?;
        let reply = actions::perform(action, &session, &mut pacing).await;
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
            session = Session::new(nodes);
            *lock(&self.session) = session.clone();
            seen = session.watch.look().await;
        }
        (session, seen)
    }

    /// A cluster that is started anew has other ports, and a node that is given by address has
    /// no name until it answers.
    async fn changed_nodes(&self, seen: &[Seen]) -> Option<Nodes> {
        let has_new_name = answers(seen).any(|(node, status)| node.name() != status.name);
        let may_have_moved =
            self.session().nodes.dir().is_some() && answers(seen).count() < seen.len();
        if !has_new_name && !may_have_moved || lock(&self.searched).elapsed() < SEARCH_INTERVAL {
            return None;
        }
        *lock(&self.searched) = Instant::now();
        let nodes = self.args.nodes().await.ok()?;
        let is_known = |(new, old): (&Node, &Seen)| {
            (new.name(), new.admin_address()) == (old.node.name(), old.node.admin_address())
        };
        let is_same = nodes.len() == seen.len() && nodes.iter().zip(seen).all(is_known);
        (!is_same).then_some(nodes)
    }
}
