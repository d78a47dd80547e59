//! Builds a new database, empty or from what is intact in a damaged one, and swaps it in.

use super::{
    FIRST_ROW,
    aside::Aside,
    database::{self, COMMITS_ROW, Database, Failure, IDENTITY_ROW, PAGE_BYTES, Row},
    identity::Identity,
    if_present, sync_path, wal,
};
use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

const SCRATCH_DIRECTORY: &str = "scratch";
/// A complete new database. Once it has this name, even a crash cannot stop the swap.
const READY_FILE: &str = "store.db.ready";

#[derive(Default)]
pub struct Salvaged {
    pub damaged_records: u64,
    kept_records: u64,
    /// Whether some part could not be read at all.
    has_gaps: bool,
    commits: Option<u64>,
    place: Option<PathBuf>,
}

impl Salvaged {
    pub fn describe(&self, damage: &str, expected_commits: Option<u64>) -> String {
        let mut report = format!(
            "the store was damaged ({damage}); records kept: {}",
            self.kept_records
        );
        if self.damaged_records > 0 {
            report += &format!(
                "; records that failed their checksum: {}",
                self.damaged_records
            );
        }
        if let (Some(found), Some(expected)) = (self.commits, expected_commits)
            && found < expected
        {
            report += &format!("; latest commits lost: {}", expected - found);
        }
        if self.has_gaps {
            report += "; an unknown number of records could not be read";
        }
        if let Some(place) = &self.place {
            report += &format!("; the damaged files were set aside in {}", place.display());
        }
        report
    }
}

pub fn create(dir: &Path, identity: &Identity) -> Result<(), Failure> {
    let scratch = Scratch::new(dir)?;
    Database::create(&scratch.new_database(), identity)?.seal()?;
    Ok(scratch.swap_in(dir)?)
}

/// The damaged files are only read, and then set aside.
pub fn run(dir: &Path, identity: &Identity, aside: &mut Aside) -> Result<Salvaged, Failure> {
    finish(dir)?;
    let scratch = Scratch::new(dir)?;
    let new = Database::create(&scratch.new_database(), identity)?;
    let old = Database::open_damaged(&scratch.mended_copy(dir)?)?;
    if let Ok(owner) = old.owner() {
        owner.admit(identity, dir)?;
    }
    let mut salvaged = Salvaged::default();
    let mut seen = HashSet::new();
    new.transaction(|| {
        salvaged.has_gaps = read_around_damage(&old, |Row { row, value, intact }| {
            if !seen.insert((row, intact)) || row == IDENTITY_ROW {
                return Ok(());
            }
            if !intact {
                salvaged.damaged_records += 1;
                return Ok(());
            }
            if row == COMMITS_ROW {
                salvaged.commits = value.first_chunk().copied().map(u64::from_le_bytes);
            }
            salvaged.kept_records += u64::from(row >= FIRST_ROW);
            new.put(row, &value).map_err(|failure| match failure {
                Failure::Damage(cause) => Failure::Io(cause),
                other => other,
            })
        })?;
        Ok(())
    })?;
    new.seal()?;
    salvaged.place = aside.files(dir, &[database::FILE, wal::FILE])?;
    scratch.swap_in(dir)?;
    Ok(salvaged)
}

/// Completes a swap, also one that a crash interrupted, and clears away unfinished work.
pub fn finish(dir: &Path) -> io::Result<()> {
    if dir.join(READY_FILE).exists() {
        if_present(fs::remove_file(dir.join(wal::FILE)))?;
        sync_path(dir)?;
        fs::rename(dir.join(READY_FILE), dir.join(database::FILE))?;
        sync_path(dir)?;
    }
    if_present(fs::remove_dir_all(dir.join(SCRATCH_DIRECTORY)))?;
    Ok(())
}

/// Visits every row that can be reached, some more than once. Returns whether damage was met.
///
/// A range is read from both ends up to the damage. What lies between is probed for a readable
/// row, and split there.
fn read_around_damage(
    old: &Database,
    mut visit: impl FnMut(Row) -> Result<(), Failure>,
) -> Result<bool, Failure> {
    let mut ranges = vec![(0, i64::MAX)];
    let mut has_gaps = false;
    'ranges: while let Some((mut first, mut last)) = ranges.pop() {
        for backwards in [false, true] {
            let scanned = old.scan(first..=last, backwards, |row| {
                // A damaged row's key may be anything, so it says nothing about where we are.
                match (row.intact, backwards) {
                    (true, false) => first = row.row.saturating_add(1),
                    (true, true) => last = row.row - 1,
                    (false, _) => {}
                }
                visit(row)
            });
            match scanned {
                Ok(()) => continue 'ranges,
                Err(Failure::Damage(_)) => has_gaps = true,
                Err(failure) => return Err(failure),
            }
        }
        let steps = std::iter::successors(Some(1i64), |step| step.checked_add(step / 8 + 1));
        let near = steps.map_while(|step| first.checked_add(step));
        let kinds = (1..=127).map(|kind| kind * FIRST_ROW);
        let mut probes = near
            .chain(kinds)
            .filter(|probe| (first..=last).contains(probe));
        if let Some(row) = probes.find_map(|probe| first_intact(old, probe, last)) {
            ranges.push((first, row.row - 1));
            ranges.extend(row.row.checked_add(1).map(|next| (next, last)));
            visit(row)?;
        }
    }
    Ok(has_gaps)
}

fn first_intact(old: &Database, first: i64, last: i64) -> Option<Row> {
    let row = old.first_from(first).ok()??;
    (row.intact && (first..=last).contains(&row.row)).then_some(row)
}

/// A directory for unfinished work, removed on drop.
struct Scratch(PathBuf);

impl Scratch {
    fn new(dir: &Path) -> io::Result<Self> {
        let path = dir.join(SCRATCH_DIRECTORY);
        fs::create_dir(&path)?;
        Ok(Self(path))
    }

    fn new_database(&self) -> PathBuf {
        self.0.join("new.db")
    }

    /// A copy of the damaged database, with its log replayed and its first page renewed.
    fn mended_copy(&self, dir: &Path) -> io::Result<PathBuf> {
        let path = self.0.join("old.db");
        let mut copy = File::create(&path)?;
        if let Some(mut original) = if_present(File::open(dir.join(database::FILE)))? {
            io::copy(&mut original, &mut copy)?;
        }
        if let Some(log) = if_present(File::open(dir.join(wal::FILE)))? {
            wal::replay(&log, &copy)?;
        }
        // The first page holds only the header and the schema, which every store has in common.
        let mut first_page = vec![0; PAGE_BYTES as usize];
        File::open(self.new_database())?.read_exact_at(&mut first_page, 0)?;
        // Without a size in the header, SQLite takes the file's. Without auto-vacuum, it does not
        // trust the pointer maps.
        for field in [28..32, 52..56, 64..68] {
            first_page[field].fill(0);
        }
        copy.write_all_at(&first_page, 0)?;
        // Up to the table's root, the third page.
        copy.set_len(
            copy.metadata()?
                .len()
                .next_multiple_of(PAGE_BYTES)
                .max(3 * PAGE_BYTES),
        )?;
        Ok(path)
    }

    fn swap_in(self, dir: &Path) -> io::Result<()> {
        sync_path(&self.new_database())?;
        fs::rename(self.new_database(), dir.join(READY_FILE))?;
        sync_path(dir)?;
        finish(dir)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
