//! Reads, checks and draws the trees that snaptree runs on.
