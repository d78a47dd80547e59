//! Where damaged data is kept for an operator: one numbered directory per incident.

use super::{Key, if_present, sync_path};
use std::{
    fs, io,
    path::{Path, PathBuf},
};

pub const DIRECTORY: &str = "set-aside";
/// Older incidents are removed, or a failing disk would fill itself.
pub const MAX_INCIDENTS: usize = 8;
const MAX_FILES_PER_INCIDENT: usize = 1024;

pub struct Aside {
    root: PathBuf,
    /// The incident that single records go to, and how many it holds.
    current: Option<(PathBuf, usize)>,
}

impl Aside {
    pub fn new(dir: &Path) -> Self {
        Self {
            root: dir.join(DIRECTORY),
            current: None,
        }
    }

    /// Like the other methods, returns the incident's directory.
    pub fn record(&mut self, key: Key, value: &[u8]) -> io::Result<PathBuf> {
        self.bytes(&format!("record-{}-{}", key.kind, key.id), value)
    }

    pub fn bytes(&mut self, name: &str, bytes: &[u8]) -> io::Result<PathBuf> {
        let (incident, files) = match self.current.take() {
            Some((incident, files)) if files < MAX_FILES_PER_INCIDENT && incident.exists() => {
                (incident, files)
            }
            _ => (self.new_incident()?, 0),
        };
        self.current = Some((incident.clone(), files + 1));
        fs::write(incident.join(name), bytes)?;
        Ok(incident)
    }

    /// Keeps those of `names` that exist in `dir`. The caller may then unlink them, but not write
    /// to them.
    pub fn files(&mut self, dir: &Path, names: &[&str]) -> io::Result<Option<PathBuf>> {
        let present: Vec<_> = names
            .iter()
            .filter(|name| dir.join(name).exists())
            .collect();
        if present.is_empty() {
            return Ok(None);
        }
        let incident = self.new_incident()?;
        for name in present {
            let (from, to) = (dir.join(name), incident.join(name));
            if fs::hard_link(&from, &to).is_err() {
                fs::copy(&from, &to)?;
            }
            sync_path(&to)?;
        }
        sync_path(&incident)?;
        sync_path(&self.root)?;
        Ok(Some(incident))
    }

    fn new_incident(&self) -> io::Result<PathBuf> {
        fs::create_dir_all(&self.root)?;
        let mut numbers: Vec<u32> = fs::read_dir(&self.root)?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .collect();
        numbers.sort_unstable();
        let path = |number: u64| self.root.join(number.to_string());
        for &old in numbers.iter().rev().skip(MAX_INCIDENTS - 1) {
            let old = path(old.into());
            tracing::warn!(
                "removing {}: only {MAX_INCIDENTS} incidents are kept",
                old.display()
            );
            if_present(fs::remove_dir_all(old))?;
        }
        let incident = path(numbers.last().map_or(1, |&last| u64::from(last) + 1));
        fs::create_dir_all(&incident)?;
        Ok(incident)
    }
}
