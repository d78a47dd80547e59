//! Tests that drive the real binary. They share one executable, so that it is linked once.
#![allow(clippy::unwrap_used)]

mod admin;
mod bench;
mod changes;
mod cli;
mod dashboard;
mod deploy;
mod durability;
mod field_reports;
mod isolation;
mod library;
mod links;
mod messaging;
mod operations;
mod security;
mod simulator;
mod support;
mod topology;
mod upgrade;
