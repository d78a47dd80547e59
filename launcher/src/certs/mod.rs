//! A cluster's secrets: a certificate authority, a certificate for each node, and tokens.

mod files;
mod issuer;

pub(crate) use files::SecretDir;

use anyhow::{Context, Result, anyhow, ensure};
use rand::{Rng, distr::Alphanumeric};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use snaptree_daemon::{
    config::{Config, Tls},
    names::host_label,
    transport,
};
use time::{Duration, OffsetDateTime};

pub(crate) const CA: &str = "ca.pem";
const CA_KEY: &str = "ca.key";
pub(crate) const CERT: &str = "node.pem";
pub(crate) const KEY: &str = "node.key";
pub(crate) const ADMIN_TOKEN: &str = "admin.token";
pub(crate) const MESSAGING_TOKEN: &str = "messaging.token";

/// The most that Apple's verifier allows.
pub(crate) const USUAL_DAYS: u16 = 825;
/// For hosts whose clocks are behind.
const BACKDATED_DAYS: u16 = 2;
pub(crate) const MAX_DAYS: u16 = 3650;
/// Over 250 bits.
const TOKEN_CHARS: usize = 43;

/// Signs nodes' certificates, and keeps the cluster's tokens.
pub(crate) struct Authority {
    dir: SecretDir,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// The authority in `dir`, which is made if there is none.
    pub fn open(dir: SecretDir) -> Result<Self> {
        let place = dir.path().display().to_string();
        let certificate = dir.read(CA)?;
        ensure!(
            certificate.is_none() || dir.read(CA_KEY)?.is_some(),
            "{place} has {CA} but no {CA_KEY} to sign with"
        );
        let key = key_in(&dir, CA_KEY)?;
        let certificate = match certificate {
            Some(certificate) => certificate,
            None => {
                let mut params = params("snaptree authority", Vec::new(), 2 * MAX_DAYS)?;
                params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
                params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
                let certificate = params.self_signed(&key)?.pem();
                dir.write_public(CA, &certificate)?;
                certificate
            }
        };
        let issuer = Issuer::from_ca_cert_pem(&certificate, key)
            .with_context(|| format!("{place}/{CA} is not a certificate in PEM form"))?;
        Ok(Self {
            dir,
            certificate,
            issuer,
        })
    }

    /// Copies one of the cluster's tokens to `to`, drawing it first if there is none.
    pub fn share_token(&self, file: &str, to: &SecretDir) -> Result<()> {
        let token = self.dir.read_or_make(file, || {
            let chars = rand::rng().sample_iter(Alphanumeric).take(TOKEN_CHARS);
            Ok(chars.map(char::from).chain(['\n']).collect())
        })?;
        to.write_private(file, &token)
    }

    /// Whether `dir` holds a key, and a certificate that came from here.
    pub fn has_issued(&self, dir: &SecretDir) -> Result<bool> {
        let is_ours = dir.read(CA)?.as_ref() == Some(&self.certificate);
        Ok(is_ours && dir.read(CERT)?.is_some() && dir.read(KEY)?.is_some())
    }

    /// Writes a certificate for `node` and its `hosts`. A key that is there already is kept, so
    /// that a node which starts meanwhile never finds a pair that does not match.
    pub fn issue(&self, node: &str, hosts: &[&str], days: u16, dir: &SecretDir) -> Result<()> {
        let label = host_label(node);
        let names = [&*label].into_iter().chain(hosts.iter().copied());
        let mut params = params(&label, names.map(str::to_owned).collect(), days)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        let draft = params.signed_by(&key_in(dir, KEY)?, &self.issuer)?;
        let certificate = issuer::name_exactly(draft.der(), &self.certificate, self.issuer.key())?;
        self.try_out(node, &certificate, dir)?;
        dir.write_public(CERT, &certificate)?;
        dir.write_public(CA, &self.certificate)
    }

    /// An authority that a user brought may not match its key; find out before replacing anything.
    fn try_out(&self, node: &str, certificate: &str, dir: &SecretDir) -> Result<()> {
        let draft = tempfile::NamedTempFile::new_in(dir.path())?;
        std::fs::write(&draft, certificate)?;
        let mut config = Config {
            name: node.to_owned(),
            ..Config::default()
        };
        config.links.tls = Some(Tls {
            cert: draft.path().to_owned(),
            key: dir.path().join(KEY),
            ca: Some(self.dir.path().join(CA)),
        });
        let place = self.dir.path().display();
        transport::check(&config).with_context(|| format!("is {place}/{CA_KEY} the key of {CA}?"))
    }
}

fn key_in(dir: &SecretDir, file: &str) -> Result<KeyPair> {
    let pem = dir.read_or_make(file, || {
        Ok(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?.serialize_pem())
    })?;
    KeyPair::from_pem(&pem).map_err(|_| {
        anyhow!(
            "{} is not an unencrypted PKCS#8 key; `openssl pkcs8 -topk8 -nocrypt` converts others",
            dir.path().join(file).display()
        )
    })
}

fn params(subject: &str, names: Vec<String>, days: u16) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, subject);
    // Random: left alone it follows from the key, which a renewal keeps.
    params.serial_number = Some(rand::random::<[u8; 16]>().to_vec().into());
    let now = OffsetDateTime::now_utc();
    params.not_before = now - Duration::days(BACKDATED_DAYS.into());
    let days = match days {
        ..=USUAL_DAYS => days.min(USUAL_DAYS - BACKDATED_DAYS),
        _ => days,
    };
    // Both ends count.
    params.not_after = now + Duration::days(days.into()) - Duration::SECOND;
    Ok(params)
}
