//! Checksummed records on disk, changed in atomic groups.
