//! When the loaded certificates expire, and whether their files have changed.

use super::{Kind, tls};
use crate::config::Config;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

const DAY_SECONDS: i64 = 24 * 3600;
const WARNING_DAYS: i64 = 30;

#[derive(Clone, Debug)]
pub struct Expiry {
    /// Such as `links.tls.cert`.
    pub key: String,
    path: PathBuf,
    /// In seconds since 1970.
    pub expires_at: i64,
}

/// Changes when any certificate or key is written, or replaced.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamps(Vec<Option<(u64, u64, SystemTime)>>);

impl Expiry {
    /// Of every certificate that `config` names, and that can be read.
    pub fn all(config: &Config) -> Vec<Self> {
        let mut all = Vec::new();
        for kind in Kind::ALL {
            let Some(files) = &config.listener(kind).tls else {
                continue;
            };
            // A chain lasts as long as its shortest, and a set of authorities as its longest.
            let own = ("cert", &files.cert, ends(&files.cert).min());
            let authority = files.ca.iter().map(|ca| ("ca", ca, ends(ca).max()));
            for (key, path, end) in [own].into_iter().chain(authority) {
                all.extend(end.map(|expires_at| Self {
                    key: format!("{kind}.tls.{key}"),
                    path: path.clone(),
                    expires_at,
                }));
            }
        }
        all
    }

    /// From 30 days ahead.
    pub fn warning(&self) -> Option<String> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let left = self.expires_at - now.as_secs() as i64;
        let end = SystemTime::UNIX_EPOCH + Duration::from_secs(self.expires_at.max(0) as u64);
        let verb = match left {
            ..=0 => "has expired,".to_owned(),
            1..DAY_SECONDS => "expires within a day,".to_owned(),
            _ if left < WARNING_DAYS * DAY_SECONDS => {
                format!("expires in {} days,", left / DAY_SECONDS)
            }
            _ => return None,
        };
        let (key, path, end) = (
            &self.key,
            self.path.display(),
            humantime::format_rfc3339(end),
        );
        Some(format!(
            "the certificate of `{key}` {verb} at {end}; renew {path}, and the node will take it"
        ))
    }
}

fn ends(path: &std::path::Path) -> impl Iterator<Item = i64> {
    let certificates = tls::certificates(path).into_iter().flatten();
    certificates.filter_map(|der| {
        let (_, parsed) = x509_parser::parse_x509_certificate(&der).ok()?;
        Some(parsed.validity().not_after.timestamp())
    })
}

impl Stamps {
    pub fn of(config: &Config) -> Self {
        let tables = Kind::ALL
            .into_iter()
            .filter_map(|it| config.listener(it).tls.as_ref());
        let paths = tables.flat_map(|tls| [&tls.cert, &tls.key].into_iter().chain(&tls.ca));
        let stamp = |path: &PathBuf| {
            let file = path.metadata().ok()?;
            Some((file.ino(), file.len(), file.modified().ok()?))
        };
        Self(paths.map(stamp).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
