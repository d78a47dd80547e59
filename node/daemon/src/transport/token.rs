//! Bearer tokens.

use super::{Kind, Peer, TransportError, refusals::Refusals};
use crate::text;
use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};
use std::{path::Path, sync::Arc};
use subtle::ConstantTimeEq;
use tonic::{Request, Status, service::Interceptor};

const MIN_TOKEN_BYTES: usize = 16;
const MAX_FILE_BYTES: u64 = 4096;

/// Admits requests that carry the listener's token, or all of them if it has none.
#[derive(Clone)]
pub struct TokenCheck(Arc<Mutex<Option<Arc<Expected>>>>);

struct Expected {
    kind: Kind,
    /// Comparing digests hides the token's length too.
    digest: Digest,
    refusals: Refusals,
}

impl TokenCheck {
    pub(super) fn new(kind: Kind, file: Option<&Path>) -> Result<Self, TransportError> {
        let Some(file) = file else {
            return Ok(Self(Arc::default()));
        };
        let unusable = |why: String| TransportError(format!("`{kind}.token_file`: {why}"));
        let text = text::read(file, MAX_FILE_BYTES, None).map_err(|e| unusable(e.to_string()))?;
        let token = text.trim().as_bytes();
        if token.len() < MIN_TOKEN_BYTES || !token.iter().all(u8::is_ascii_graphic) {
            return Err(unusable(format!(
                "{} must hold one token of at least {MIN_TOKEN_BYTES} ASCII characters, without blanks",
                file.display()
            )));
        }
        let expected = Arc::new(Expected {
            kind,
            digest: digest(&SHA256, token),
            refusals: Refusals::new(kind),
        });
        Ok(Self(Arc::new(Some(expected).into())))
    }

    /// For every clone, from its next call on.
    pub(super) fn replace(&self, new: &Self) {
        let expected = new.0.lock().clone();
        *self.0.lock() = expected;
    }

    /// Judges the value of an `authorization` header, and logs a refusal.
    pub(crate) fn admit(&self, header: Option<&[u8]>, peer: Option<&Peer>) -> Result<(), String> {
        let Some(expected) = self.0.lock().clone() else {
            return Ok(());
        };
        let is_right = |token| {
            digest(&SHA256, token)
                .as_ref()
                .ct_eq(expected.digest.as_ref())
        };
        let reason = match header.and_then(bearer_token) {
            Some(token) if is_right(token).into() => return Ok(()),
            Some(_) => "wrong token",
            None => "no token",
        };
        if let Some(peer) = peer {
            expected.refusals.log(peer.address, reason);
        }
        Err(format!(
            "{reason}: pass the {} token as `authorization: Bearer TOKEN`",
            expected.kind
        ))
    }
}

fn bearer_token(header: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = header.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| token.trim_ascii())
}

impl Interceptor for TokenCheck {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let header = request.metadata().get("authorization");
        self.admit(
            header.map(|value| value.as_bytes()),
            request.extensions().get(),
        )
        .map_err(Status::unauthenticated)?;
        Ok(request)
    }
}
