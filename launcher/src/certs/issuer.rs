//! rcgen keeps one value for each attribute of a name, so it would turn an authority called
//! `DC=org, DC=example` into another. This puts the authority's own bytes in its place.

use anyhow::{Context, Result};
use rcgen::{KeyPair, SigningKey};

/// Among the fields of what is signed, after the version.
const ISSUER: usize = 2;
const SUBJECT: usize = 4;
const VERSION_TAG: u8 = 0xa0;

/// `certificate` in PEM, signed again with the subject of `authority` as its issuer.
pub(super) fn name_exactly(certificate: &[u8], authority: &str, key: &KeyPair) -> Result<String> {
    let (mut authority, _) = split(pem::parse(authority)?.contents())?;
    let (mut fields, algorithm) = split(certificate)?;
    std::mem::swap(field(&mut fields, ISSUER)?, field(&mut authority, SUBJECT)?);
    let signed = sequence(&fields);
    let signature = key.sign(&signed)?;
    let signature =
        yasna::construct_der(|it| it.write_bitvec_bytes(&signature, 8 * signature.len()));
    let whole = pem::Pem::new("CERTIFICATE", sequence(&[signed, algorithm, signature]));
    let style = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    Ok(pem::encode_config(&whole, style))
}

/// The fields that are signed, and the algorithm.
fn split(certificate: &[u8]) -> Result<(Vec<Vec<u8>>, Vec<u8>)> {
    let items = |der: &[u8]| yasna::parse_der(der, |it| it.collect_sequence_of(|it| it.read_der()));
    let parts = <[_; 3]>::try_from(items(certificate)?).ok();
    let [signed, algorithm, _] = parts.context("that is no certificate")?;
    Ok((items(&signed)?, algorithm))
}

fn field(fields: &mut [Vec<u8>], place: usize) -> Result<&mut Vec<u8>> {
    let has_version = fields
        .first()
        .is_some_and(|it| it.starts_with(&[VERSION_TAG]));
    (fields.get_mut(place + usize::from(has_version))).context("the certificate is cut short")
}

fn sequence(items: &[Vec<u8>]) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|writer| items.iter().for_each(|it| writer.next().write_der(it)));
    })
}
