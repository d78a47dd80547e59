//! Everything behind the `snaptree` command.

pub mod bench;
pub mod certs;
pub mod client;
pub mod cluster;
pub mod commands;
pub mod dashboard;
pub mod deploy;
pub mod exit;
pub mod faults;
pub mod ledger;
pub mod membership;
pub mod output;
pub mod tree_args;
