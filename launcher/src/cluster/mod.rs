//! A local cluster: one process per node.
