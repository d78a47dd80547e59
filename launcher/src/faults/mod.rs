//! Faults, injected through `Admin`.
