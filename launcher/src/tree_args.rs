//! The flags that choose a tree.
