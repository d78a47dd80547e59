//! A simulator for the core that the daemon runs, and an exhaustive checker for its rules.

pub mod check;
mod failure;
pub mod measure;
mod message;
mod notation;
mod run;
pub mod scenario;
mod topology;
mod world;

pub use failure::{Breach, Failure};
pub use run::{
    Counterexample, CrashPoint, Settings, Start, Tally, explain, run, run_many, steps, trace,
};
pub use topology::Topology;
pub use world::Case;
