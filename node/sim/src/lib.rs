//! Simulator and model checker for the snaptree engine.
