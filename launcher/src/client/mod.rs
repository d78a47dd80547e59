//! Finds nodes and connects to them.
