//! One node of a snaptree network.
//!
//! A node is one thread. gRPC handlers (`services`, `link`) hand what they receive to the `driver`,
//! which fires the protocol's rules, has the `journal` store the result, and only then reveals it.

mod batch;
pub mod config;
#[doc(hidden)]
pub mod decoders;
mod driver;
mod journal;
mod link;
pub mod logging;
mod members;
pub mod metrics;
mod queues;
mod run;
mod services;
pub mod store;
pub mod transport;
mod wire;

pub use run::{NodeError, run};
pub use snaptree_text::{names, text};
