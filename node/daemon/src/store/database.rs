//! One SQLite file with one table of checksummed rows.

use super::{StoreError, identity::Identity, if_present};
use bytes::Bytes;
use rusqlite::ffi::{SQLITE_IOERR_SHORT_READ, SQLITE_IOERR_WRITE};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, config::DbConfig};
use std::{
    fs::{self, File},
    io,
    ops::RangeInclusive,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

pub const FILE: &str = "store.db";
pub const PAGE_BYTES: u64 = 16 << 10;
pub const IDENTITY_ROW: i64 = 0;
pub const COMMITS_ROW: i64 = 1;

const SCHEMA: &str = "CREATE TABLE records (key INTEGER PRIMARY KEY, checksum INTEGER, value BLOB)";
/// The part of the file's header that never changes: 16 KiB pages, with a write-ahead log.
const HEADER: &[u8; 24] = b"SQLite format 3\0\x40\x00\x02\x02\x00\x40\x20\x20";
const MIB: u64 = 1 << 20;
const CACHE_KIB: u64 = 3 << 10;
/// A record that is deleted before the next checkpoint is written only once.
const CHECKPOINT_BYTES: u64 = 8 * MIB;
/// Larger values are written straight into their pages, which saves two copies.
const DIRECT_WRITE_BYTES: usize = 32 << 10;
/// Free space that is not worth giving back, and the most that one call gives back.
const IDLE_SLACK_AND_STEP_BYTES: (u64, u64) = (MIB / 4, 64 * MIB);
const BUSY_SLACK_AND_STEP_BYTES: (u64, u64) = (48 * MIB, 16 * MIB);

#[derive(Debug)]
pub enum Failure {
    /// The files are not what was written. Trying again cannot help.
    Damage(String),
    /// A write was refused. A commit's last write is the one that makes it count.
    NotWritten(String),
    Io(String),
    Refused(StoreError),
}

pub struct Row {
    pub row: i64,
    pub value: Bytes,
    pub intact: bool,
}

pub struct Database {
    connection: Connection,
    log: PathBuf,
    commits: u64,
}

impl Failure {
    pub fn at(self, dir: &Path) -> StoreError {
        match self {
            Self::Damage(cause) | Self::NotWritten(cause) | Self::Io(cause) => StoreError::Io {
                dir: dir.to_owned(),
                cause,
            },
            Self::Refused(error) => error,
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Refused(error)
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::*;
        // Messages can quote damaged bytes.
        let cause = error.to_string().replace(char::is_control, " ");
        let detail = error.sqlite_error().map(|error| error.extended_code.get());
        let is = |code| detail == Some(code);
        let explained = format!("{cause} (a failing disk, a quota or a limit on file size)");
        match error.sqlite_error_code() {
            _ if is(SQLITE_IOERR_SHORT_READ) => Self::Damage("a file is cut short".to_owned()),
            _ if is(SQLITE_IOERR_WRITE) => Self::NotWritten(explained),
            Some(DiskFull) => Self::NotWritten("the disk is full".to_owned()),
            Some(SystemIoFailure) => Self::Io(explained),
            Some(
                CannotOpen
                | DatabaseBusy
                | DatabaseLocked
                | FileLockingProtocolFailed
                | NoLargeFileSupport
                | OutOfMemory
                | PermissionDenied
                | ReadOnly
                | TooBig,
            ) => Self::Io(cause),
            // The statements are fixed, so even a missing table or column can only be damage.
            _ => Self::Damage(cause),
        }
    }
}

impl Database {
    /// A new, empty file. Nothing in it is synced.
    pub fn create(path: &Path, identity: &Identity) -> Result<Self, Failure> {
        let database = Self::connect(
            path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
        )?;
        database.connection.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
             PRAGMA auto_vacuum = INCREMENTAL; {SCHEMA};"
        ))?;
        database.put(IDENTITY_ROW, identity.encode().as_bytes())?;
        database.put(COMMITS_ROW, &0u64.to_le_bytes())?;
        Ok(database)
    }

    /// Closes what `create` made, ready for `open`.
    pub fn seal(self) -> Result<(), Failure> {
        self.connection.execute_batch("PRAGMA journal_mode = WAL")?;
        self.connection.close().map_err(|(_, error)| error.into())
    }

    /// Until `checkpoint_on_close` or a commit, this leaves the database and its log as they are.
    pub fn open(path: &Path, sync: bool) -> Result<Self, Failure> {
        let damage = |what: &str| Err(Failure::Damage(format!("{FILE} {what}")));
        // SQLite would start afresh on an empty file, and delete the log beside it.
        let mut header = [0; HEADER.len()];
        match if_present(File::open(path))?.map(|file| file.read_exact_at(&mut header, 0)) {
            None => return damage("is missing"),
            Some(Err(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                return Err(error.into());
            }
            Some(_) if &header != HEADER => return damage("has a damaged header"),
            Some(_) => {}
        }
        let mut database = Self::connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let connection = &database.connection;
        let synchronous = if sync { "FULL" } else { "OFF" };
        connection.execute_batch(&format!(
            "PRAGMA synchronous = {synchronous}; PRAGMA fullfsync = ON;
             PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {};",
            CHECKPOINT_BYTES / PAGE_BYTES,
            2 * CHECKPOINT_BYTES,
        ))?;
        let schema: String =
            connection.query_row("SELECT sql FROM sqlite_schema", [], |row| row.get(0))?;
        if schema != SCHEMA || database.pragma("auto_vacuum")? != 2 {
            return damage("has a damaged schema");
        }
        match database
            .intact(COMMITS_ROW)?
            .and_then(|count| count.first_chunk().copied())
        {
            Some(count) => database.commits = u64::from_le_bytes(count),
            None => return damage("has lost its count of commits"),
        }
        Ok(database)
    }

    /// For reading what can be read of a scratch copy.
    pub fn open_damaged(path: &Path) -> Result<Self, Failure> {
        Self::connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
    }

    fn connect(path: &Path, flags: OpenFlags) -> Result<Self, Failure> {
        // A relative path that starts with `file:` would be taken for a URI.
        let path = std::path::absolute(path)?;
        let connection =
            Connection::open_with_flags(&path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        let mut log = path.into_os_string();
        log.push("-wal");
        let database = Self {
            connection,
            log: log.into(),
            commits: 0,
        };
        database.checkpoint_on_close(false)?;
        database.connection.execute_batch(&format!(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cell_size_check = ON;
             PRAGMA temp_store = MEMORY; PRAGMA cache_size = -{CACHE_KIB};"
        ))?;
        Ok(database)
    }

    pub fn checkpoint_on_close(&self, wanted: bool) -> Result<(), Failure> {
        self.connection
            .set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, !wanted)?;
        Ok(())
    }

    pub fn commits(&self) -> u64 {
        self.commits
    }

    pub fn owner(&self) -> Result<Identity, Failure> {
        let owner = self
            .intact(IDENTITY_ROW)?
            .and_then(|text| Identity::decode(&text));
        owner.ok_or_else(|| Failure::Damage(format!("{FILE} has lost its owner's name")))
    }

    pub fn set_owner(&mut self, identity: &Identity) -> Result<u64, Failure> {
        self.commit(&[(IDENTITY_ROW, Some(identity.encode().as_bytes()))])
    }

    /// Finds the damage that no record's checksum covers: in the tree of pages, or the free list.
    pub fn check_structure(&self) -> Result<(), Failure> {
        let verdict: String = self
            .connection
            .query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict == "ok" {
            return Ok(());
        }
        let detail = verdict.lines().last().unwrap_or_default();
        Err(Failure::Damage(format!("{FILE} is malformed: {detail}")))
    }

    /// Puts each row that has a value and deletes the others. Returns the new count of commits.
    pub fn commit(&mut self, rows: &[(i64, Option<&[u8]>)]) -> Result<u64, Failure> {
        let commits = self.commits + 1;
        self.transaction(|| {
            for &(row, value) in rows {
                match value {
                    Some(value) => self.put(row, value)?,
                    None => self.execute("DELETE FROM records WHERE key = ?1", [row])?,
                }
            }
            self.put(COMMITS_ROW, &commits.to_le_bytes())
        })?;
        self.commits = commits;
        Ok(commits)
    }

    pub fn transaction(&self, writes: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
        let result = self
            .execute("BEGIN", [])
            .and_then(|()| writes())
            .and_then(|()| self.execute("COMMIT", []));
        if !self.connection.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        result
    }

    pub fn put(&self, row: i64, value: &[u8]) -> Result<(), Failure> {
        let checksum = checksum(row, value);
        if value.len() < DIRECT_WRITE_BYTES {
            return self.execute(
                "REPLACE INTO records VALUES (?1, ?2, ?3)",
                (row, checksum, value),
            );
        }
        self.execute(
            "REPLACE INTO records VALUES (?1, ?2, zeroblob(?3))",
            (row, checksum, value.len() as i64),
        )?;
        let mut blob = self
            .connection
            .blob_open(c"main", c"records", c"value", row, false)?;
        blob.write_at(value, 0)?;
        Ok(blob.close()?)
    }

    pub fn get(&self, row: i64) -> Result<Option<Row>, Failure> {
        let mut select = self
            .connection
            .prepare_cached("SELECT key, checksum, value FROM records WHERE key = ?1")?;
        Ok(select.query_row([row], read_row).optional()?)
    }

    pub fn first_from(&self, row: i64) -> Result<Option<Row>, Failure> {
        let mut select = self.connection.prepare_cached(
            "SELECT key, checksum, value FROM records WHERE key >= ?1 ORDER BY key",
        )?;
        Ok(select.query_row([row], read_row).optional()?)
    }

    /// Visits the rows in `range`, as long as they come in order.
    pub fn scan(
        &self,
        range: RangeInclusive<i64>,
        backwards: bool,
        mut visit: impl FnMut(Row) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let order = if backwards { "DESC" } else { "ASC" };
        let mut select = self.connection.prepare_cached(&format!(
            "SELECT key, checksum, value FROM records WHERE key BETWEEN ?1 AND ?2 ORDER BY key {order}"
        ))?;
        let mut previous = None;
        for row in select.query_map([range.start(), range.end()], read_row)? {
            let row = row?;
            let follows = |previous| {
                if backwards {
                    row.row < previous
                } else {
                    row.row > previous
                }
            };
            if !range.contains(&row.row) || !previous.is_none_or(follows) {
                return Err(Failure::Damage(format!("{FILE} has records out of order")));
            }
            previous = Some(row.row);
            visit(row)?;
        }
        Ok(())
    }

    /// While `busy`, freed pages are about to be used again, so only a large surplus goes.
    pub fn shrink(&self, busy: bool) -> Result<(), Failure> {
        let (slack_bytes, step_bytes) = if busy {
            BUSY_SLACK_AND_STEP_BYTES
        } else {
            IDLE_SLACK_AND_STEP_BYTES
        };
        let has_surplus = self.pragma("freelist_count")? * PAGE_BYTES > slack_bytes;
        if has_surplus {
            let pages = step_bytes / PAGE_BYTES;
            let mut vacuum = self
                .connection
                .prepare(&format!("PRAGMA incremental_vacuum({pages})"))?;
            let mut steps = vacuum.query([])?;
            while steps.next()?.is_some() {}
        }
        if has_surplus || (!busy && fs::metadata(&self.log)?.len() > slack_bytes) {
            self.connection
                .execute_batch("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA shrink_memory")?;
        }
        Ok(())
    }

    fn intact(&self, row: i64) -> Result<Option<Bytes>, Failure> {
        Ok(self.get(row)?.filter(|row| row.intact).map(|row| row.value))
    }

    fn pragma(&self, name: &str) -> Result<u64, Failure> {
        let mut pragma = self.connection.prepare_cached(&format!("PRAGMA {name}"))?;
        Ok(pragma.query_row([], |row| row.get::<_, u32>(0))?.into())
    }

    fn execute(&self, statement: &str, parameters: impl rusqlite::Params) -> Result<(), Failure> {
        self.connection
            .prepare_cached(statement)?
            .execute(parameters)?;
        Ok(())
    }
}

/// Covers the key too, so that a value cannot pass for another record's.
fn checksum(row: i64, value: &[u8]) -> i64 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&row.to_le_bytes());
    hasher.update(value);
    hasher.finalize().into()
}

fn read_row(columns: &rusqlite::Row) -> rusqlite::Result<Row> {
    let row = columns.get(0)?;
    // Damage may have changed a column's type.
    let stored = columns.get_ref(1)?.as_i64().ok();
    let value = Bytes::copy_from_slice(columns.get_ref(2)?.as_bytes().unwrap_or_default());
    let intact = stored == Some(checksum(row, &value));
    Ok(Row { row, value, intact })
}

#[cfg(test)]
impl Database {
    /// Beyond this, SQLite fails as it does on a full disk.
    pub fn limit_pages(&self, pages: u32) {
        self.connection
            .pragma_update(None, "max_page_count", pages)
            .unwrap();
    }

    pub fn drop_cache(&self) {
        self.connection
            .execute_batch("PRAGMA shrink_memory")
            .unwrap();
    }
}
