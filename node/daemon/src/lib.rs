//! One node of a snaptree network.

pub mod config;
pub mod logging;
pub mod metrics;
pub mod names;
pub mod store;
pub mod text;
pub mod transport;
