//! Writes Compose and Kubernetes files for a tree.
