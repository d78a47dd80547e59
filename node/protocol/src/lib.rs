//! Snap-stabilizing message forwarding on trees.
