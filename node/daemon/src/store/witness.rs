//! The number of commits so far, kept outside the database.
//!
//! SQLite takes a damaged write-ahead log for one that a crash cut short, and drops its tail
//! without a word. This count is written after each commit and never synced, so it may lag but
//! never leads: a database with fewer commits has lost some.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

pub const FILE: &str = "commits";
const BYTES: usize = 12;

pub struct Witness {
    path: PathBuf,
    file: Option<File>,
    commits: Option<u64>,
}

impl Witness {
    pub fn read(dir: &Path) -> Self {
        let path = dir.join(FILE);
        let mut bytes = Vec::new();
        // An unreadable file is reported when `start` opens it.
        let _ = File::open(&path).and_then(|file| file.take(BYTES as u64).read_to_end(&mut bytes));
        let commits = match bytes.first_chunk().copied().map(u64::from_le_bytes) {
            None if bytes.is_empty() => Some(0),
            commits => commits.filter(|&commits| encode(commits) == bytes[..]),
        };
        Self {
            path,
            file: None,
            commits,
        }
    }

    /// `None` if the file was damaged.
    pub fn commits(&self) -> Option<u64> {
        self.commits
    }

    /// Nothing is written before this call.
    pub fn start(&mut self, commits: u64) -> io::Result<()> {
        self.file = Some(
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(&self.path)?,
        );
        self.record(commits);
        Ok(())
    }

    pub fn record(&mut self, commits: u64) {
        if let Some(file) = &self.file {
            self.commits = Some(commits);
            // The commit stands either way, and a count that lags raises no false alarm.
            let _ = file.write_all_at(&encode(commits), 0);
        }
    }
}

fn encode(commits: u64) -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    let (count, checksum) = bytes.split_at_mut(8);
    count.copy_from_slice(&commits.to_le_bytes());
    checksum.copy_from_slice(&crc32fast::hash(count).to_le_bytes());
    bytes
}
