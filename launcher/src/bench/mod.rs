//! Measures a running cluster.
