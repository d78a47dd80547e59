//! A certificate authority, node certificates and tokens.
