//! Each candidate behind the one operation that matters: an atomic commit.

use anyhow::{Result, bail};
use std::{fs::File, io::Write, path::Path};

pub const NAMES: [&str; 6] = [
    "sqlite-4k",
    "sqlite-16k",
    "sqlite-64k",
    "redb",
    "fjall",
    "append",
];

/// A put, or without a value a delete.
pub type Change<'a> = (u64, Option<&'a [u8]>);

pub trait Candidate {
    fn commit(&mut self, changes: &[Change]) -> Result<()>;
}

pub fn open(name: &str, dir: &Path, sync: bool) -> Result<Box<dyn Candidate>> {
    Ok(match name {
        "sqlite-4k" => Box::new(Sqlite::open(dir, sync, 4 << 10)?),
        "sqlite-16k" => Box::new(Sqlite::open(dir, sync, 16 << 10)?),
        "sqlite-64k" => Box::new(Sqlite::open(dir, sync, 64 << 10)?),
        "redb" => Box::new(Redb::open(dir)?),
        "fjall" => Box::new(Fjall::open(dir, sync)?),
        "append" => Box::new(Append {
            file: File::create(dir.join("log"))?,
            buffer: Vec::new(),
            sync,
        }),
        _ => bail!("no candidate is called {name}"),
    })
}

struct Sqlite(rusqlite::Connection);

impl Sqlite {
    fn open(dir: &Path, sync: bool, page_bytes: usize) -> Result<Self> {
        let connection = rusqlite::Connection::open(dir.join("db"))?;
        let synchronous = if sync { "FULL" } else { "OFF" };
        let checkpoint_pages = (8 << 20) / page_bytes;
        connection.execute_batch(&format!(
            "PRAGMA page_size = {page_bytes}; PRAGMA auto_vacuum = INCREMENTAL;
             PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;
             PRAGMA synchronous = {synchronous}; PRAGMA cache_size = -4096;
             PRAGMA wal_autocheckpoint = {checkpoint_pages};
             CREATE TABLE records (key INTEGER PRIMARY KEY, value BLOB);"
        ))?;
        Ok(Self(connection))
    }
}

impl Candidate for Sqlite {
    fn commit(&mut self, changes: &[Change]) -> Result<()> {
        let transaction = self.0.transaction()?;
        let mut put = transaction.prepare("INSERT OR REPLACE INTO records VALUES (?1, ?2)")?;
        let mut delete = transaction.prepare("DELETE FROM records WHERE key = ?1")?;
        for &(key, value) in changes {
            match value {
                Some(value) => put.execute((key as i64, value))?,
                None => delete.execute([key as i64])?,
            };
        }
        drop((put, delete));
        Ok(transaction.commit()?)
    }
}

/// Its only commit that survives the process is one that syncs, so both modes use that.
struct Redb(redb::Database);

impl Redb {
    fn open(dir: &Path) -> Result<Self> {
        let database = redb::Builder::new()
            .set_cache_size(4 << 20)
            .create(dir.join("db"))?;
        Ok(Self(database))
    }
}

impl Candidate for Redb {
    fn commit(&mut self, changes: &[Change]) -> Result<()> {
        let transaction = self.0.begin_write()?;
        let mut table =
            transaction.open_table(redb::TableDefinition::<u64, &[u8]>::new("records"))?;
        for &(key, value) in changes {
            match value {
                Some(value) => table.insert(key, value)?,
                None => table.remove(key)?,
            };
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

struct Fjall {
    database: fjall::Database,
    records: fjall::Keyspace,
    mode: fjall::PersistMode,
}

impl Fjall {
    fn open(dir: &Path, sync: bool) -> Result<Self> {
        let database = fjall::Database::builder(dir).cache_size(4 << 20).open()?;
        let records = database.keyspace("records", || {
            fjall::KeyspaceCreateOptions::default()
                .max_memtable_size(8 << 20)
                .with_kv_separation(Some(fjall::KvSeparationOptions::default()))
        })?;
        let mode = if sync {
            fjall::PersistMode::SyncData
        } else {
            fjall::PersistMode::Buffer
        };
        Ok(Self {
            database,
            records,
            mode,
        })
    }
}

impl Candidate for Fjall {
    fn commit(&mut self, changes: &[Change]) -> Result<()> {
        let mut batch = self.database.batch().durability(Some(self.mode));
        for &(key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.records, key.to_be_bytes(), value),
                None => batch.remove(&self.records, key.to_be_bytes()),
            }
        }
        Ok(batch.commit()?)
    }
}

/// The floor: it has no index, and never gives space back.
struct Append {
    file: File,
    buffer: Vec<u8>,
    sync: bool,
}

impl Candidate for Append {
    fn commit(&mut self, changes: &[Change]) -> Result<()> {
        self.buffer.clear();
        for &(key, value) in changes {
            self.buffer.extend(key.to_le_bytes());
            self.buffer.extend(value.unwrap_or_default());
        }
        self.file.write_all(&self.buffer)?;
        if self.sync {
            self.file.sync_data()?;
        }
        Ok(())
    }
}
