//! Listeners and connections: TLS, tokens and limits.
