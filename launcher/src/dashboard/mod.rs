//! The live view of a cluster in a browser.
