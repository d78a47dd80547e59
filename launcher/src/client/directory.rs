//! `cluster.json`: where a cluster's nodes listen, and what it takes to get in.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use snaptree_daemon::names;
use std::{
    collections::BTreeMap,
    fs,
    io::{ErrorKind, Read},
    path::{Path, PathBuf},
};

const FILE_NAME: &str = "cluster.json";
const MAX_FILE_BYTES: u64 = 16 << 20;

/// The contents of `cluster.json`. Relative paths start at the directory that holds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Directory {
    pub nodes: BTreeMap<String, Entry>,
    /// For the nodes whose entries do not say.
    #[serde(flatten)]
    pub access: Access,
    /// Set by `snaptree down`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stopped: bool,
}

/// One node. Only those that `snaptree up` started have `pid`, `config` and `data_dir`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    pub address: String,
    pub admin_address: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_dir: Option<PathBuf>,
    #[serde(flatten)]
    pub access: Access,
}

/// The files that hold a client's credentials. A CA file turns TLS on for its listener.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
pub struct Access {
    /// File with the Messaging token (or put the token in SNAPTREE_CLIENT_TOKEN)
    #[arg(long, value_name = "FILE", env = "SNAPTREE_CLIENT_TOKEN_FILE")]
    #[arg(global = true, help_heading = super::args::HEADING)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_file: Option<PathBuf>,
    /// File with the Admin token (or put the token in SNAPTREE_CLIENT_ADMIN_TOKEN)
    #[arg(long, value_name = "FILE", env = "SNAPTREE_CLIENT_ADMIN_TOKEN_FILE")]
    #[arg(global = true, help_heading = super::args::HEADING)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_token_file: Option<PathBuf>,
    /// Use TLS for Messaging, and trust this authority
    #[arg(long, value_name = "PEM", env = "SNAPTREE_CLIENT_CA_FILE")]
    #[arg(global = true, help_heading = super::args::HEADING)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
    /// Use TLS for Admin, and trust this authority
    #[arg(long, value_name = "PEM", env = "SNAPTREE_CLIENT_ADMIN_CA_FILE")]
    #[arg(global = true, help_heading = super::args::HEADING)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_ca_file: Option<PathBuf>,
}

impl Directory {
    pub fn path(dir: &Path) -> PathBuf {
        dir.join(FILE_NAME)
    }

    pub fn read(dir: &Path) -> Result<Self> {
        let path = Self::path(dir);
        let bytes = match read_bounded(&path, MAX_FILE_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(
                "no cluster in {}: start one with `snaptree up --tree binary:7 --detach`, \
                 or name another with --dir",
                dir.display()
            ),
            other => other.with_context(|| format!("cannot read {}", path.display()))?,
        };
        Self::parse(&bytes).with_context(|| format!("{} is not valid", path.display()))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let without_bom = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
        let directory: Self = serde_json::from_slice(without_bom)?;
        ensure!(!directory.nodes.is_empty(), "it lists no nodes");
        for name in directory.nodes.keys() {
            names::check(name).map_err(anyhow::Error::msg)?;
        }
        Ok(directory)
    }

    /// Replaces the file in one step, so that a reader never sees half of it.
    pub fn write(&self, dir: &Path) -> Result<()> {
        let (draft, path) = (dir.join(".cluster.json.new"), Self::path(dir));
        fs::write(&draft, serde_json::to_string_pretty(self)? + "\n")
            .and_then(|()| fs::rename(&draft, &path))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Access {
    pub(super) fn or(&self, other: &Self) -> Self {
        let pick = |own: &Option<PathBuf>, other: &Option<PathBuf>| own.clone().or(other.clone());
        Self {
            token_file: pick(&self.token_file, &other.token_file),
            admin_token_file: pick(&self.admin_token_file, &other.admin_token_file),
            ca_file: pick(&self.ca_file, &other.ca_file),
            admin_ca_file: pick(&self.admin_ca_file, &other.admin_ca_file),
        }
    }

    pub(super) fn relative_to(self, dir: &Path) -> Self {
        let place = |path: Option<PathBuf>| path.map(|path| dir.join(path));
        Self {
            token_file: place(self.token_file),
            admin_token_file: place(self.admin_token_file),
            ca_file: place(self.ca_file),
            admin_ca_file: place(self.admin_ca_file),
        }
    }
}

pub(super) fn read_bounded(path: &Path, max_bytes: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = fs::File::open(path)?.take(max_bytes + 1);
    if file.read_to_end(&mut bytes)? as u64 > max_bytes {
        let cause = format!("it is larger than {max_bytes} bytes");
        return Err(std::io::Error::other(cause));
    }
    Ok(bytes)
}
