//! Listeners and connections: TLS, tokens and limits.

mod call;
mod connection;
mod dialer;
mod expiry;
mod listener;
mod liveness;
mod meter;
mod outflow;
mod outgoing;
mod peer;
mod refusals;
mod request_body;
mod tls;
mod token;
mod tunnel;

pub use crate::config::Kind;
pub(crate) use call::grpc_response;
pub(crate) use connection::Settings;
pub use dialer::Dialer;
pub use expiry::Expiry;
pub(crate) use expiry::Stamps;
pub(crate) use listener::Controls;
pub use listener::Listener;
pub(crate) use meter::{Account, Charge, Meter};
pub(crate) use outgoing::Dialled;
pub use peer::{BytesRead, Peer};
pub(crate) use refusals::Refusals;
pub(crate) use tls::check_identity;
pub(crate) use token::Rights;
pub use token::TokenCheck;

use crate::config::Config;
use std::error::Error;

/// Several full frames, so that a sender never waits for a window update.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
const HTTP2_FRAME_BYTES: u32 = 1 << 20;
const MAX_HEADER_BYTES: u32 = 16 << 10;

/// Why a listener or a connection could not be had, down to the root cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TransportError(String);

/// Reads every certificate, key and token that `config` names, without binding or dialling.
pub fn check(config: &Config) -> Result<(), TransportError> {
    for kind in Kind::ALL {
        connection::Settings::new(kind, config)?;
    }
    Dialer::all(config)?;
    tls::check_identity(config)
}

/// An error and its causes on one line, each said once.
pub fn error_chain(error: &dyn Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}
