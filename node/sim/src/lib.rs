//! A simulator and an exhaustive checker for the engine that the daemon runs.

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
pub use run::{Counterexample, CrashPoint, Settings, Start, Tally, explain, run, run_many, trace};
pub use topology::Topology;
