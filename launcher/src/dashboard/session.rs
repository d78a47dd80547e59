//! All that belongs to one list of nodes.

use super::{messages::Messages, pacing::Pacing, watch::Watch};
use crate::client::Nodes;
use std::sync::Arc;

pub(super) struct Session {
    pub nodes: Nodes,
    pub watch: Watch,
    pub messages: Messages,
    /// Held for the length of an action, so that they happen one at a time.
    pub pacing: tokio::sync::Mutex<Pacing>,
}

impl Session {
    pub fn new(nodes: Nodes) -> Arc<Self> {
        Arc::new(Self {
            watch: Watch::new(&nodes),
            messages: Messages::new(&nodes),
            pacing: Pacing::default().into(),
            nodes,
        })
    }
}
