//! A blocking store of checksummed records, on SQLite. `docs/design/store.md` describes its files.
//!
//! Damage is never an error here: what is intact is kept, and the rest is set aside and reported.

mod aside;
mod database;
mod identity;
mod salvage;
#[cfg(test)]
mod tests;
mod wal;
mod witness;

pub use snaptree_core::Key;

use aside::Aside;
use bytes::Bytes;
use database::{Database, Failure, Row};
use identity::{FORMAT, Identity};
use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use witness::Witness;

const ID_BITS: u32 = 56;
/// A process that was killed a moment ago holds its lock until it has quite ended.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const LOCK_POLL: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Put(Key, Bytes),
    /// Deleting an absent key does nothing.
    Delete(Key),
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the data directory {} is in use by another process", dir.display())]
    Locked { dir: PathBuf },
    #[error("the data directory {} belongs to {owner}, not to {opener}", dir.display())]
    Foreign {
        dir: PathBuf,
        owner: String,
        opener: String,
    },
    #[error(
        "the store in {} has format {format}, newer than this release's format {FORMAT}; \
         it was left untouched, so run a newer snaptree",
        dir.display()
    )]
    Newer { dir: PathBuf, format: u32 },
    #[error("cannot use the store in {}: {cause}", dir.display())]
    Io { dir: PathBuf, cause: String },
    #[error("{0:?} is out of the store's range")]
    BadKey(Key),
}

pub struct Store {
    dir: PathBuf,
    identity: Identity,
    sync: bool,
    /// `None` from when damage is found until it has been salvaged.
    database: Option<Database>,
    /// Why `database` was closed.
    damage: String,
    witness: Witness,
    aside: Aside,
    damaged_records: u64,
    busy_since_tidy: bool,
    failure_is_in_doubt: bool,
    /// Last, so that it is released only after the database has closed.
    _lock: File,
}

/// Rows below this hold the store's own bookkeeping.
const FIRST_ROW: i64 = 1 << ID_BITS;

fn row_of(key: Key) -> Result<i64, StoreError> {
    if !(1..=127).contains(&key.kind) || key.id >> ID_BITS != 0 {
        return Err(StoreError::BadKey(key));
    }
    Ok(i64::from(key.kind) << ID_BITS | key.id as i64)
}

fn key_of(row: i64) -> Key {
    Key {
        kind: (row >> ID_BITS) as u8,
        id: (row & (FIRST_ROW - 1)) as u64,
    }
}

impl Store {
    /// Opens or creates the store in `dir`, and visits every intact record once, in key order.
    ///
    /// The strings say what could not be read, and where it was set aside.
    pub fn open(
        dir: &Path,
        cluster: &str,
        node: &str,
        sync: bool,
        visit: impl FnMut(Key, Bytes),
    ) -> Result<(Store, Vec<String>), StoreError> {
        let mut identity = Identity::new(cluster, node);
        let lock = lock(dir)?;
        let label = identity::read_file(dir).map_err(|error| Failure::from(error).at(dir))?;
        let owner = label.as_deref().and_then(Identity::decode);
        if let Some(owner) = &owner {
            owner.admit(&identity, dir)?;
            identity.format = owner.format;
        }
        let mut store = Store {
            dir: dir.to_owned(),
            identity,
            sync,
            database: None,
            damage: String::new(),
            witness: Witness::read(dir),
            aside: Aside::new(dir),
            damaged_records: 0,
            busy_since_tidy: false,
            failure_is_in_doubt: false,
            _lock: lock,
        };
        let mut reports = Vec::new();
        store
            .load(label.as_deref(), owner.is_some(), &mut reports)
            .and_then(|()| store.scan(visit, &mut reports))
            .map_err(|failure| failure.at(dir))?;
        Ok((store, reports))
    }

    /// Applies all of `changes`, in order, or none. A call after a failed one may succeed.
    pub fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        if changes.is_empty() {
            return Ok(());
        }
        let rows = changes.iter().map(|change| match change {
            Change::Put(key, value) => Ok((row_of(*key)?, Some(&value[..]))),
            Change::Delete(key) => Ok((row_of(*key)?, None)),
        });
        let rows = rows.collect::<Result<Vec<_>, StoreError>>()?;
        let mut is_in_doubt = false;
        let commits = self.with_database(|database| {
            let outcome = database.commit(&rows);
            is_in_doubt |= !matches!(outcome, Ok(_) | Err(Failure::NotWritten(_)));
            outcome
        });
        self.failure_is_in_doubt = is_in_doubt;
        let commits = commits?;
        self.witness.record(commits);
        self.busy_since_tidy = true;
        Ok(())
    }

    /// Marks the store as one that only this release and later ones can read. No record changes.
    pub(crate) fn migrate(&mut self) -> Result<(), StoreError> {
        if self.identity.format == FORMAT {
            return Ok(());
        }
        let mut identity = self.identity.clone();
        identity.format = FORMAT;
        // The database goes last, so that a migration that is cut short is made again.
        (identity.write_file(&self.dir)).map_err(|error| Failure::from(error).at(&self.dir))?;
        let commits = self.with_database(|database| database.set_owner(&identity))?;
        self.witness.record(commits);
        self.identity = identity;
        tracing::info!("the store is now in format {FORMAT}");
        Ok(())
    }

    /// Whether the commit that has just failed might yet be found by the next `open`, as when
    /// all of it was written and only its sync failed.
    pub(crate) fn failure_is_in_doubt(&self) -> bool {
        self.failure_is_in_doubt
    }

    /// `None` if the record is absent or damaged. An error is worth retrying.
    pub fn get(&mut self, key: Key) -> Result<Option<Bytes>, StoreError> {
        let row = row_of(key)?;
        match self.with_database(|database| database.get(row))? {
            Some(Row {
                value,
                intact: true,
                ..
            }) => Ok(Some(value)),
            Some(damaged) => {
                let place = self
                    .aside
                    .record(key, &damaged.value)
                    .map_err(|error| Failure::from(error).at(&self.dir))?;
                self.damaged_records += 1;
                tracing::error!(
                    "a stored record failed its checksum, and was set aside in {}",
                    place.display()
                );
                // If this fails, the record is only found and set aside once more.
                let _ = self.commit(&[Change::Delete(key)]);
                Ok(None)
            }
            None => Ok(None),
        }
    }

    /// Gives freed space back, a bounded amount at a time. Call it about once a second.
    pub fn tidy(&mut self) {
        let busy = std::mem::take(&mut self.busy_since_tidy);
        if let Err(error) = self.with_database(|database| database.shrink(busy)) {
            tracing::debug!("the store could not be shrunk: {error}");
        }
    }

    /// The size of the database and its log, without what was set aside.
    pub fn disk_bytes(&self) -> u64 {
        let size = |name| fs::metadata(self.dir.join(name)).map_or(0, |file| file.len());
        size(database::FILE) + size(wal::FILE)
    }

    /// Since the store was opened. Damage that hides how many records it took counts as one.
    pub fn damaged_records(&self) -> u64 {
        self.damaged_records
    }

    fn load(
        &mut self,
        label: Option<&[u8]>,
        label_is_intact: bool,
        reports: &mut Vec<String>,
    ) -> Result<(), Failure> {
        salvage::finish(&self.dir)?;
        let is_new = label.is_none()
            && !self.dir.join(database::FILE).exists()
            && !self.dir.join(wal::FILE).exists()
            && self.witness.commits() == Some(0);
        if is_new {
            tracing::info!("starting an empty store in {}", self.dir.display());
            salvage::create(&self.dir, &self.identity)?;
        }
        match self.open_checked() {
            Ok(database) => {
                self.identity.format = database.owner()?.format;
                self.database = Some(database);
            }
            Err(Failure::Damage(damage)) => {
                self.damage = damage;
                reports.push(self.salvage()?);
            }
            Err(failure) => return Err(failure),
        }
        if !label_is_intact {
            if let Some(label) = label {
                let place = self.aside.bytes(identity::FILE, label)?;
                self.damaged_records += 1;
                reports.push(format!(
                    "the store's {} file was damaged; it was set aside in {} and written again",
                    identity::FILE,
                    place.display()
                ));
            }
            self.identity.write_file(&self.dir)?;
        }
        if self.witness.commits().is_none() {
            self.damaged_records += 1;
            reports.push(format!(
                "the store's {} file was damaged, so a loss of the latest commits could not be told",
                witness::FILE
            ));
        }
        self.witness
            .start(self.database.as_ref().map_or(0, Database::commits))?;
        Ok(())
    }

    /// Writes nothing to a database that it does not return.
    fn open_checked(&self) -> Result<Database, Failure> {
        let database = Database::open(&self.dir.join(database::FILE), self.sync)?;
        database.owner()?.admit(&self.identity, &self.dir)?;
        if Some(database.commits()) < self.witness.commits() {
            return Err(Failure::Damage(
                "it lacks its latest commits: a file is damaged, cut or old".to_owned(),
            ));
        }
        database.check_structure()?;
        database.checkpoint_on_close(true)?;
        Ok(database)
    }

    fn scan(
        &mut self,
        mut visit: impl FnMut(Key, Bytes),
        reports: &mut Vec<String>,
    ) -> Result<(), Failure> {
        let mut next = Some(FIRST_ROW);
        let mut damaged = Vec::new();
        let mut place = None;
        let mut salvaged = false;
        while let (Some(first), Some(database)) = (next, &self.database) {
            let scanned = database.scan(first..=i64::MAX, false, |row| {
                let key = key_of(row.row);
                next = row.row.checked_add(1);
                if row.intact {
                    visit(key, row.value);
                } else {
                    place = Some(self.aside.record(key, &row.value)?);
                    damaged.push((row.row, None));
                }
                Ok(())
            });
            match scanned {
                Ok(()) => break,
                Err(Failure::Damage(damage)) if !salvaged => {
                    salvaged = true;
                    self.close_damaged(damage);
                    reports.push(self.salvage()?);
                }
                Err(failure) => return Err(failure),
            }
        }
        if let Some(place) = place {
            self.damaged_records += damaged.len() as u64;
            reports.push(format!(
                "stored records that failed their checksum ({}) were set aside in {}",
                damaged.len(),
                place.display()
            ));
            // If this fails, they are only found and set aside once more.
            let _ = self.with_database(|database| database.commit(&damaged));
        }
        Ok(())
    }

    /// Runs `operation`; if that meets damage, salvages the store and runs it once more.
    fn with_database<T>(
        &mut self,
        mut operation: impl FnMut(&mut Database) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        for _ in 0..2 {
            if self.database.is_none() {
                let report = self.salvage().map_err(|failure| failure.at(&self.dir))?;
                tracing::error!("{report}");
            }
            match self.database.as_mut().map(&mut operation) {
                Some(Err(Failure::Damage(damage))) => self.close_damaged(damage),
                Some(result) => return result.map_err(|failure| failure.at(&self.dir)),
                None => {}
            }
        }
        Err(Failure::Damage(self.damage.clone()).at(&self.dir))
    }

    fn close_damaged(&mut self, damage: String) {
        if let Some(database) = self.database.take() {
            // Failing that, the files are set aside a checkpoint later than they were found.
            let _ = database.checkpoint_on_close(false);
        }
        self.damage = damage;
    }

    /// Replaces the closed database by one that holds its intact records, and says what happened.
    fn salvage(&mut self) -> Result<String, Failure> {
        let salvaged = salvage::run(&self.dir, &self.identity, &mut self.aside)?;
        self.damaged_records += salvaged.damaged_records.max(1);
        let report = salvaged.describe(&self.damage, self.witness.commits());
        let database = Database::open(&self.dir.join(database::FILE), self.sync)?;
        database.checkpoint_on_close(true)?;
        self.witness.record(database.commits());
        self.database = Some(database);
        Ok(report)
    }
}

/// Makes `dir` if it is missing, and locks the directory itself, so that a refusal writes nothing.
fn lock(dir: &Path) -> Result<File, StoreError> {
    let open = || -> io::Result<File> {
        let missing = dir.ancestors().take_while(|above| !above.exists()).count();
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)?;
        for above in dir.canonicalize()?.ancestors().skip(1).take(missing) {
            // A directory that may be entered but not read cannot be synced.
            let _ = sync_path(above);
        }
        File::open(dir)
    };
    let file = open().map_err(|error| Failure::from(error).at(dir))?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(LOCK_POLL)
            }
            Err(TryLockError::WouldBlock) => {
                return Err(StoreError::Locked {
                    dir: dir.to_owned(),
                });
            }
            Err(TryLockError::Error(error)) => return Err(Failure::from(error).at(dir)),
        }
    }
}

fn sync_path(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Turns a missing file into `None`.
fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
