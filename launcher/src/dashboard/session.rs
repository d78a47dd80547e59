//! All that belongs to one list of nodes.

use super::{messages::Messages, pacing::Pacing, watch::Watch};
use crate::client::Nodes;
use std::sync::Arc;

pub(super) struct Session {
    pub nodes: Nodes,
    pub watch: Watch,
    pub messages: Arc<Messages>,
    /// Held for the length of an action, so that they happen one at a time.
    pub pacing: Arc<tokio::sync::Mutex<Pacing>>,
}

impl Session {
    pub fn new(nodes: Nodes) -> Arc<Self> {
        Arc::new(Self {
            watch: Watch::new(&nodes),
            messages: Messages::new(&nodes).into(),
            pacing: Arc::default(),
            nodes,
        })
    }

    /// The same cluster after a join or a removal, with the same ledger.
    pub fn with_nodes(&self, nodes: Nodes) -> Arc<Self> {
        self.messages.follow(&nodes);
        Arc::new(Self {
            watch: Watch::new(&nodes),
            messages: self.messages.clone(),
            pacing: self.pacing.clone(),
            nodes,
        })
    }
}
