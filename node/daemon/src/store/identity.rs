//! Whose store this is, and in which format. It is kept twice: in a file, and in the database.
//!
//! Every later format must keep the first and last lines as they are, so that this release can
//! tell a newer store from a damaged one.

use super::{StoreError, if_present, sync_path};
use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

pub const FILE: &str = "identity";
/// The newest. A store is in the first for as long as it holds nothing that the first lacks, so
/// that a node which has only been upgraded can be rolled back.
pub const FORMAT: u32 = 2;
const FIRST_FORMAT: u32 = 1;
const MAX_FILE_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub format: u32,
    cluster: String,
    node: String,
}

pub fn read_file(dir: &Path) -> io::Result<Option<Vec<u8>>> {
    let Some(file) = if_present(File::open(dir.join(FILE)))? else {
        return Ok(None);
    };
    let mut text = Vec::new();
    file.take(MAX_FILE_BYTES).read_to_end(&mut text)?;
    Ok(Some(text))
}

impl Identity {
    pub fn new(cluster: &str, node: &str) -> Self {
        Self {
            format: FIRST_FORMAT,
            cluster: cluster.to_owned(),
            node: node.to_owned(),
        }
    }

    pub fn encode(&self) -> String {
        let Self {
            format,
            cluster,
            node,
        } = self;
        let text = format!("snaptree store format {format}\ncluster {cluster}\nnode {node}\n");
        format!("{text}crc32 {:08x}\n", crc32fast::hash(text.as_bytes()))
    }

    /// `None` if `text` is damaged.
    pub fn decode(text: &[u8]) -> Option<Self> {
        let (text, checksum) = std::str::from_utf8(text).ok()?.rsplit_once("crc32 ")?;
        if checksum != format!("{:08x}\n", crc32fast::hash(text.as_bytes())) {
            return None;
        }
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
        Some(Self {
            format: field("snaptree store format ")?.parse().ok()?,
            cluster: field("cluster ").unwrap_or_default().to_owned(),
            node: field("node ").unwrap_or_default().to_owned(),
        })
    }

    /// Whether `opener` may use the store that has this identity.
    pub fn admit(&self, opener: &Self, dir: &Path) -> Result<(), StoreError> {
        let describe = |who: &Self| format!("node {:?} of cluster {:?}", who.node, who.cluster);
        let dir = dir.to_owned();
        if self.format > FORMAT {
            Err(StoreError::Newer {
                dir,
                format: self.format,
            })
        } else if (&self.cluster, &self.node) != (&opener.cluster, &opener.node) {
            Err(StoreError::Foreign {
                dir,
                owner: describe(self),
                opener: describe(opener),
            })
        } else {
            Ok(())
        }
    }

    pub fn write_file(&self, dir: &Path) -> io::Result<()> {
        let draft = dir.join(FILE).with_extension("new");
        fs::write(&draft, self.encode())?;
        sync_path(&draft)?;
        fs::rename(draft, dir.join(FILE))?;
        sync_path(dir)
    }
}
