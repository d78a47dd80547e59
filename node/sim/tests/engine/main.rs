//! Tests of the engine, through the simulator, the checker and scenario files.

mod any_state;
mod changes;
mod checker;
mod flaws;
mod runs;
mod scenarios;
