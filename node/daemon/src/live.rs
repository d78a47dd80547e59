//! The configuration that is in effect, for the tasks that must follow it.

use crate::config::Config;
use crate::transport::{Dialer, Expiry};
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::watch;

#[derive(Clone)]
pub struct InEffect {
    pub config: Arc<Config>,
    /// By neighbour.
    pub dialers: BTreeMap<String, Dialer>,
    pub certificates: Vec<Expiry>,
    /// Keys whose new values wait for a restart.
    pub needs_restart: Vec<String>,
    /// Why the files were refused when they were last read.
    pub refusal: Option<String>,
}

#[derive(Clone)]
pub struct Live(pub watch::Receiver<Arc<InEffect>>);

impl Live {
    pub fn config(&self) -> Arc<Config> {
        self.0.borrow().config.clone()
    }

    pub fn now(&self) -> Arc<InEffect> {
        self.0.borrow().clone()
    }

    /// The same, and `changed` waits for a later one.
    pub fn latest(&mut self) -> Arc<InEffect> {
        self.0.borrow_and_update().clone()
    }

    pub fn has_changed(&self) -> bool {
        self.0.has_changed().unwrap_or(false)
    }

    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

impl InEffect {
    pub fn problems(&self) -> impl Iterator<Item = String> {
        let keys = (!self.needs_restart.is_empty()).then(|| self.needs_restart.join("`, `"));
        let restart =
            keys.map(|keys| format!("the new `{keys}` in its config waits for a restart"));
        let refusal = (self.refusal.iter()).map(|why| format!("it goes on as it was, since {why}"));
        let expiring = self.certificates.iter().filter_map(Expiry::warning);
        refusal.chain(restart).chain(expiring)
    }
}
