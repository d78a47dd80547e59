//! Certificates and keys, and what to say when a handshake fails.

use super::{Kind, TransportError, error_chain};
use crate::{
    config::{Config, Tls},
    names, text,
};
use rustls::{
    AlertDescription as Alert, CertificateError, ClientConfig, Error, RootCertStore, ServerConfig,
    client::Resumption,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
};
use std::{io, path::Path, sync::Arc};
use tokio_rustls::{TlsAcceptor, TlsConnector};

const MAX_PEM_BYTES: u64 = 1 << 20;

pub(super) fn acceptor(kind: Kind, tls: &Tls) -> Result<TlsAcceptor, TransportError> {
    in_table(kind, || {
        let verifier = match kind {
            Kind::Links => client_verifier(tls)?,
            _ => WebPkiClientVerifier::no_client_auth(),
        };
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(&tls.cert)?, key(&tls.key)?)
            .map_err(|error| unusable_pair(tls, &error))?;
        server.alpn_protocols = vec![match kind {
            Kind::Metrics => b"http/1.1".to_vec(),
            _ => b"h2".to_vec(),
        }];
        // A resumed session would outlive its certificate.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Ok(Arc::new(server).into())
    })
}

pub(super) fn connector(tls: &Tls) -> Result<TlsConnector, TransportError> {
    in_table(Kind::Links, || {
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(authorities(tls)?)
            .with_client_auth_cert(certificates(&tls.cert)?, key(&tls.key)?)
            .map_err(|error| unusable_pair(tls, &error))?;
        client.alpn_protocols = vec![b"h2".to_vec()];
        client.resumption = Resumption::disabled();
        Ok(Arc::new(client).into())
    })
}

/// Judges this node's link certificate as its neighbours will.
pub(crate) fn check_identity(config: &Config) -> Result<(), TransportError> {
    let Some(tls) = &config.links.tls else {
        return Ok(());
    };
    in_table(Kind::Links, || {
        let chain = certificates(&tls.cert)?;
        let refused = |why| format!("neighbours will refuse {}: {why}", tls.cert.display());
        let (own, issuers) = (&chain[0], &chain[1..]);
        let now = UnixTime::now();
        if config.dialled().next().is_some() {
            client_verifier(tls)?
                .verify_client_cert(own, issuers, now)
                .map_err(|error| refused(explain(&error)))?;
        }
        check_name(own, &config.name).map_err(refused)?;
        if config.parent.is_none()
            || !config.children.is_empty()
            || !config.peers.is_empty() && config.listens(Kind::Links)
        {
            let parsed = own.try_into().map_err(|error| refused(explain(&error)))?;
            let algorithms = provider().signature_verification_algorithms.all;
            let roots = authorities(tls)?;
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed, &roots, issuers, now, algorithms,
            )
            .map_err(|error| refused(explain(&error)))?;
        }
        Ok(())
    })
}

pub(super) fn server_name(node: &str) -> Result<ServerName<'static>, String> {
    ServerName::try_from(names::host_label(node))
        .map_err(|error| format!("no certificate can name {node:?}: {error}"))
}

pub(super) fn check_name(certificate: &CertificateDer<'_>, node: &str) -> Result<(), String> {
    let parsed = webpki::EndEntityCert::try_from(certificate)
        .map_err(|error| format!("the certificate cannot be read: {error}"))?;
    let wanted = server_name(node)?;
    parsed
        .verify_is_valid_for_subject_name(&wanted)
        .map_err(|_| {
            let held = Vec::from_iter(parsed.valid_dns_names().take(8));
            let wanted = wanted.to_str();
            format!("wrong name: the certificate is for {held:?}, not for {wanted:?}")
        })
}

/// Why a handshake failed, in words that stay the same from one attempt to the next.
pub(super) fn explain_io(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(error) => explain(error),
        None => error_chain(error),
    }
}

fn explain(error: &Error) -> String {
    use CertificateError::*;
    match error {
        Error::NoCertificatesPresented => "no certificate was presented",
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => {
            "wrong CA: the certificate is not signed by `links.tls.ca`"
        }
        Error::InvalidCertificate(Expired | ExpiredContext { .. }) => "the certificate has expired",
        Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
            "the certificate is not valid yet; check the clocks"
        }
        Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            return format!("wrong name: {error}");
        }
        Error::AlertReceived(Alert::CertificateExpired) => {
            "the peer says that this node's certificate has expired, or is not valid yet"
        }
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "the peer does not trust the CA of this node's certificate"
        }
        Error::AlertReceived(Alert::BadCertificate) => {
            "the peer rejects this node's certificate; it may expect another name"
        }
        Error::InvalidMessage(_) => "the peer does not speak TLS",
        _ => return error.to_string(),
    }
    .to_owned()
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and quick to build"
)]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn in_table<T>(kind: Kind, load: impl FnOnce() -> Result<T, String>) -> Result<T, TransportError> {
    load().map_err(|why| TransportError(format!("`{kind}.tls`: {why}")))
}

fn unusable_pair(tls: &Tls, error: &Error) -> String {
    let (key, cert) = (tls.key.display(), tls.cert.display());
    match error {
        Error::InconsistentKeys(_) => format!("{key} is not the key of {cert}"),
        _ => format!("cannot use {cert} with {key}: {error}"),
    }
}

fn client_verifier(tls: &Tls) -> Result<Arc<dyn ClientCertVerifier>, String> {
    WebPkiClientVerifier::builder_with_provider(authorities(tls)?.into(), provider())
        .build()
        .map_err(|error| error.to_string())
}

fn authorities(tls: &Tls) -> Result<RootCertStore, String> {
    let path = tls.ca.as_deref().ok_or("`ca` is missing")?;
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots
            .add(certificate)
            .map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(roots)
}

/// At least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = read_pem(path)?;
    CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| format!("{} holds no whole certificate in PEM form", path.display()))
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    // The parser's own error may quote a line of the key.
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes()).map_err(|_| {
        format!(
            "{} holds no unencrypted private key in PEM form",
            path.display()
        )
    })
}

fn read_pem(path: &Path) -> Result<String, String> {
    text::read(path, MAX_PEM_BYTES, None).map_err(|error| error.to_string())
}
