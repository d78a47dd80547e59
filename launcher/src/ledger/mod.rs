//! Counts from outside the nodes what was sent and what arrived.
