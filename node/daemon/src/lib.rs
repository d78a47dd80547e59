//! One node of a snaptree network: sockets, gRPC and SQLite around a `snaptree_core::Core`.
//!
//! gRPC handlers (`services`, `link`) hand what they receive to the `shell`, which owns the core and
//! carries out its effects. All that is one thread. The disk and the log have one each, so that
//! neither can hold it up.

pub mod config;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
#[path = "../fuzzing/mod.rs"]
pub mod decoders;
mod link;
mod live;
pub mod logging;
mod members;
pub mod metrics;
mod reload;
mod run;
mod seldom;
mod services;
mod shell;
pub mod store;
pub mod transport;
mod wire;

pub use run::{NodeError, run, run_from};
pub use snaptree_text::{names, text};
