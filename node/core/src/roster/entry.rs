//! What the roster says of one name.

use crate::batch::{put_text, take_array, take_text};

/// Two merge to the larger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Standing {
    /// Even for a member, odd for one that has been removed.
    pub counter: u64,
    /// Odd while a member is leaving, and for one that has left in order. Only that node raises it.
    pub stage: u32,
}

/// A fault may damage it, but is assumed not to forge its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: String,
    pub standing: Standing,
    pub checksum: u32,
}

impl Standing {
    pub fn at(counter: u64) -> Self {
        Self { counter, stage: 0 }
    }

    pub fn is_member(self) -> bool {
        self.counter.is_multiple_of(2)
    }

    pub fn is_leaving(self) -> bool {
        self.is_member() && self.stage % 2 == 1
    }

    pub fn has_left_in_order(self) -> bool {
        !self.is_member() && self.stage % 2 == 1
    }
}

impl Entry {
    pub fn new(name: &str, standing: Standing) -> Self {
        Self {
            name: name.to_owned(),
            standing,
            checksum: checksum(name, standing),
        }
    }

    pub fn is_intact(&self) -> bool {
        self.checksum == checksum(&self.name, self.standing)
    }

    /// The store has checksums of its own.
    pub(super) fn write(&self, record: &mut Vec<u8>) {
        put_text(record, &self.name);
        record.extend(self.standing.counter.to_le_bytes());
        record.extend(self.standing.stage.to_le_bytes());
    }

    pub(super) fn read(record: &mut &[u8]) -> Option<Self> {
        let name = take_text(record)?;
        let standing = Standing {
            counter: u64::from_le_bytes(take_array(record)?),
            stage: u32::from_le_bytes(take_array(record)?),
        };
        Some(Self::new(name, standing))
    }
}

fn checksum(name: &str, standing: Standing) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&standing.counter.to_le_bytes());
    hasher.update(&standing.stage.to_le_bytes());
    hasher.update(name.as_bytes());
    hasher.finalize()
}
