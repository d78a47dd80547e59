//! Directories that only their owner can enter, with files that are replaced in one step.

use anyhow::{Context, Result};
use snaptree_daemon::text;
use std::{
    fs::{DirBuilder, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt, chown, fchown},
    path::{Path, PathBuf},
};
use tempfile::NamedTempFile;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(crate) struct SecretDir {
    path: PathBuf,
    /// The user and group that get the files, if not this process's.
    owner: Option<u32>,
}

impl SecretDir {
    pub fn create(path: PathBuf, owner: Option<u32>) -> Result<Self> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        created
            .and_then(|()| owner.map_or(Ok(()), |_| chown(&path, owner, owner)))
            .with_context(|| format!("cannot make the directory {}", path.display()))?;
        Ok(Self { path, owner })
    }

    pub fn ignored_by_git(path: PathBuf) -> Result<Self> {
        let is_new = !path.exists();
        let dir = Self::create(path, None)?;
        if is_new {
            dir.write_public(".gitignore", "*\n")?;
        }
        Ok(dir)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn read(&self, file: &str) -> Result<Option<String>> {
        let path = self.path.join(file);
        let read = || text::read(&path, MAX_FILE_BYTES, None);
        let exists = path
            .try_exists()
            .with_context(|| path.display().to_string())?;
        Ok(exists.then(read).transpose()?)
    }

    pub(super) fn read_or_make(
        &self,
        file: &str,
        make: impl FnOnce() -> Result<String>,
    ) -> Result<String> {
        if let Some(secret) = self.read(file)? {
            return Ok(secret);
        }
        let secret = make()?;
        self.write_private(file, &secret)?;
        Ok(secret)
    }

    pub fn write_public(&self, file: &str, text: &str) -> Result<()> {
        self.write(file, text, 0o644)
    }

    pub(super) fn write_private(&self, file: &str, text: &str) -> Result<()> {
        self.write(file, text, 0o600)
    }

    fn write(&self, file: &str, text: &str, mode: u32) -> Result<()> {
        let path = self.path.join(file);
        let replace = || -> io::Result<()> {
            let mut draft = NamedTempFile::new_in(&self.path)?;
            draft.write_all(text.as_bytes())?;
            draft
                .as_file()
                .set_permissions(Permissions::from_mode(mode))?;
            if self.owner.is_some() {
                fchown(draft.as_file(), self.owner, self.owner)?;
            }
            draft.as_file().sync_all()?;
            draft.persist(&path)?;
            Ok(())
        };
        replace().with_context(|| format!("cannot write {}", path.display()))
    }
}
