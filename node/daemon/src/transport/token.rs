//! Bearer tokens.

use super::{Kind, Peer, TransportError, refusals::Refusals};
use crate::config::{Grant, Listener};
use crate::text;
use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};
use std::{path::Path, sync::Arc};
use subtle::ConstantTimeEq;
use tonic::{Request, Status, service::Interceptor};

const MIN_TOKEN_BYTES: usize = 16;
const MAX_FILE_BYTES: u64 = 4096;

/// Admits requests that carry one of the listener's tokens, or all of them if it has none.
#[derive(Clone)]
pub struct TokenCheck(Arc<Mutex<Option<Arc<Expected>>>>);

struct Expected {
    kind: Kind,
    /// Comparing digests hides the token's length too.
    tokens: Vec<(Digest, Rights)>,
    refusals: Refusals,
}

/// What a call's token allows. The default is everything.
#[derive(Clone, Default)]
pub(crate) struct Rights(Option<Arc<Grant>>);

impl Rights {
    pub fn of(extensions: &tonic::Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    pub fn is_limited(&self) -> bool {
        self.0.is_some()
    }

    pub fn check_send(&self, channel: &str) -> Result<(), Status> {
        (self.0.as_ref()).map_or(Ok(()), |grant| check("send", &grant.send, channel))
    }

    pub fn check_receive(&self, channel: &str) -> Result<(), Status> {
        (self.0.as_ref()).map_or(Ok(()), |grant| check("receive", &grant.receive, channel))
    }
}

fn check(verb: &str, patterns: &[String], channel: &str) -> Result<(), Status> {
    let covers = |it: &String| {
        it.strip_suffix('*')
            .map_or(it == channel, |start| channel.starts_with(start))
    };
    let channel = &channel[..channel.floor_char_boundary(255)];
    let refusal = || {
        Status::permission_denied(format!(
            "this token may not {verb} on the channel {channel:?}"
        ))
    };
    patterns
        .iter()
        .any(covers)
        .then_some(())
        .ok_or_else(refusal)
}

fn read(key: &str, file: &Path) -> Result<Digest, TransportError> {
    let unusable = |why: String| TransportError(format!("`{key}`: {why}"));
    let text = text::read(file, MAX_FILE_BYTES, None).map_err(|e| unusable(e.to_string()))?;
    let token = text.trim().as_bytes();
    if token.len() < MIN_TOKEN_BYTES || !token.iter().all(u8::is_ascii_graphic) {
        return Err(unusable(format!(
            "{} must hold one token of at least {MIN_TOKEN_BYTES} ASCII characters, without blanks",
            file.display()
        )));
    }
    Ok(digest(&SHA256, token))
}

impl TokenCheck {
    pub(super) fn new(kind: Kind, listener: &Listener) -> Result<Self, TransportError> {
        let mut tokens = Vec::new();
        if let Some(file) = &listener.token_file {
            tokens.push((
                read(&format!("{kind}.token_file"), file)?,
                Rights::default(),
            ));
        }
        for grant in &listener.tokens {
            let (key, file) = (format!("{kind}.tokens"), grant.file.display());
            let digest = read(&key, &grant.file)?;
            if tokens
                .iter()
                .any(|other| other.0.as_ref() == digest.as_ref())
            {
                return Err(TransportError(format!(
                    "`{key}`: the token in {file} is given twice"
                )));
            }
            tokens.push((digest, Rights(Some(Arc::new(grant.clone())))));
        }
        let expected = (!tokens.is_empty()).then(|| {
            let refusals = Refusals::new(kind);
            Arc::new(Expected {
                kind,
                tokens,
                refusals,
            })
        });
        Ok(Self(Arc::new(expected.into())))
    }

    /// For every clone, from its next call on.
    pub(super) fn replace(&self, new: &Self) {
        let expected = new.0.lock().clone();
        *self.0.lock() = expected;
    }

    /// Judges the value of an `authorization` header, and logs a refusal.
    pub(crate) fn admit(
        &self,
        header: Option<&[u8]>,
        peer: Option<&Peer>,
    ) -> Result<Rights, String> {
        let Some(expected) = self.0.lock().clone() else {
            return Ok(Rights::default());
        };
        let find = |offered: Digest| {
            (expected.tokens.iter()).find(|it| it.0.as_ref().ct_eq(offered.as_ref()).into())
        };
        let reason = match header
            .and_then(bearer_token)
            .map(|token| find(digest(&SHA256, token)))
        {
            Some(Some((_, rights))) => return Ok(rights.clone()),
            Some(None) => "wrong token",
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
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let header = request.metadata().get("authorization");
        let rights = self
            .admit(
                header.map(|value| value.as_bytes()),
                request.extensions().get(),
            )
            .map_err(Status::unauthenticated)?;
        request.extensions_mut().insert(rights);
        Ok(request)
    }
}
