//! What configs and topology files have in common: node names, and the decoding of text.

pub mod names;
pub mod text;
