use super::*;
use rand::{Rng, SeedableRng, rngs::StdRng};
use std::collections::BTreeMap;
use tempfile::{TempDir, tempdir};

type Records = BTreeMap<Key, Bytes>;
type Files = BTreeMap<String, Vec<u8>>;

fn key(kind: u8, id: u64) -> Key {
    Key { kind, id }
}

fn blob(id: u64, bytes: usize) -> Bytes {
    let mut value = format!("<{id}>").repeat(bytes / 3 + 1).into_bytes();
    value.truncate(bytes);
    value.into()
}

fn open(dir: &Path) -> (Store, Records, Vec<String>) {
    let mut records = Records::new();
    let (store, reports) = Store::open(dir, "c", "n1", false, |key, value| {
        assert!(records.last_key_value().is_none_or(|(last, _)| *last < key));
        records.insert(key, value);
    })
    .unwrap();
    (store, records, reports)
}

fn refusal(dir: &Path, cluster: &str, node: &str) -> StoreError {
    Store::open(dir, cluster, node, false, |_, _| {})
        .err()
        .unwrap()
}

fn apply(store: &mut Store, model: &mut Records, changes: &[Change]) {
    store.commit(changes).unwrap();
    for change in changes {
        match change {
            Change::Put(key, value) => model.insert(*key, value.clone()),
            Change::Delete(key) => model.remove(key),
        };
    }
}

fn files(dir: &Path) -> Files {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .filter(|entry| entry.path().is_file())
        .map(|entry| {
            (
                entry.file_name().into_string().unwrap(),
                fs::read(entry.path()).unwrap(),
            )
        })
        .collect()
}

fn restore(files: &Files) -> TempDir {
    let dir = tempdir().unwrap();
    for (name, bytes) in files {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    dir
}

/// The same records as a killed process leaves them, with a log, and as a clean exit does.
struct Sample {
    killed: Files,
    closed: Files,
    records: Records,
}

fn sample() -> Sample {
    let dir = tempdir().unwrap();
    let (mut store, mut records, _) = open(dir.path());
    for id in 0..24 {
        let bytes = [100, 3000, 9000, 40_000][id as usize % 4];
        let mut changes = vec![
            Change::Put(key(1, 0), blob(id, 200)),
            Change::Put(key(2, id), blob(id, bytes)),
        ];
        if id % 5 == 4 {
            changes.push(Change::Delete(key(2, id - 1)));
        }
        apply(&mut store, &mut records, &changes);
        if id == 15 {
            drop(store);
            store = open(dir.path()).0;
        }
    }
    let killed = files(dir.path());
    drop(store);
    Sample {
        killed,
        closed: files(dir.path()),
        records,
    }
}

/// Opens damaged files, checks all that must hold after any damage, and returns what was lost.
fn survives(damaged: &Files, records: &Records, case: &str) -> usize {
    let dir = restore(damaged);
    let (mut store, mut found, reports) = open(dir.path());
    for (key, value) in &found {
        // Damage may bring back an earlier record, but never one that was not written.
        let was_written = |id| {
            *value == blob(id, value.len()) && [100, 200, 3000, 9000, 40_000].contains(&value.len())
        };
        assert!(
            if key.kind == 1 {
                (0..24).any(was_written)
            } else {
                was_written(key.id)
            },
            "{case}: {key:?} is altered"
        );
    }
    let lost = records
        .iter()
        .filter(|(key, value)| found.get(key) != Some(value))
        .count();
    if found != *records {
        assert!(
            !reports.is_empty() && store.damaged_records() > 0,
            "{case}: a loss was not reported"
        );
        assert!(
            dir.path().join("set-aside/1").read_dir().unwrap().count() > 0,
            "{case}"
        );
    }
    apply(
        &mut store,
        &mut found,
        &[
            Change::Put(key(3, 1), blob(1, 70_000)),
            Change::Delete(key(2, 7)),
        ],
    );
    drop(store);
    let (_, again, reports) = open(dir.path());
    assert!(again == found && reports.is_empty(), "{case}: {reports:?}");
    lost
}

fn flipped(files: &Files, name: &str, offset: usize, bit: u8) -> Files {
    let mut files = files.clone();
    files.get_mut(name).unwrap()[offset] ^= 1 << bit;
    files
}

fn offset_of(file: &[u8], value: &[u8]) -> usize {
    file.windows(value.len())
        .position(|window| window == value)
        .unwrap()
}

#[test]
fn random_commits_match_a_map_after_a_kill_and_after_a_clean_exit() {
    let root = tempdir().unwrap();
    let dir = root.path().join("not/yet/there");
    let (mut store, mut model, reports) = open(&dir);
    assert!(model.is_empty() && reports.is_empty());
    let mut random = StdRng::seed_from_u64(1);
    for round in 0..300 {
        let changes: Vec<_> = (0..random.random_range(0..5))
            .map(|_| {
                let key = key(
                    random.random_range(1..4),
                    [0, 1, 2, 3, (1 << 56) - 1][random.random_range(0..5)],
                );
                match [0, 1, 200, 20_000, 300_000].get(random.random_range(0..8)) {
                    Some(&bytes) => Change::Put(key, blob(round, bytes)),
                    None => Change::Delete(key),
                }
            })
            .collect();
        apply(&mut store, &mut model, &changes);
        assert_eq!(
            store.get(key(2, 1)).unwrap().as_ref(),
            model.get(&key(2, 1))
        );
        if round % 30 == 0 {
            let (_, found, reports) = open(restore(&files(&dir)).path());
            assert!(found == model && reports.is_empty(), "{reports:?}");
        }
        if round % 70 == 0 {
            store.tidy();
            store.tidy();
        }
    }
    drop(store);
    let (store, found, reports) = open(&dir);
    assert!(found == model && reports.is_empty() && store.damaged_records() == 0);
}

#[test]
fn a_commit_with_a_bad_key_applies_nothing() {
    let dir = tempdir().unwrap();
    let (mut store, ..) = open(dir.path());
    for bad in [key(0, 1), key(128, 1), key(1, 1 << 56)] {
        let result = store.commit(&[Change::Put(key(1, 1), blob(1, 9)), Change::Delete(bad)]);
        assert!(matches!(result, Err(StoreError::BadKey(_))));
    }
    assert_eq!(store.get(key(1, 1)).unwrap(), None);
}

#[test]
fn a_full_disk_fails_the_whole_commit_and_a_later_one_succeeds() {
    let dir = tempdir().unwrap();
    let (mut store, mut model, _) = open(dir.path());
    let changes = [
        Change::Put(key(1, 1), blob(1, 9)),
        Change::Put(key(2, 1), blob(1, 500_000)),
    ];
    store.database.as_ref().unwrap().limit_pages(10);
    let error = store.commit(&changes).unwrap_err();
    assert!(error.to_string().contains("the disk is full"), "{error}");
    assert_eq!(store.get(key(1, 1)).unwrap(), None);
    store.database.as_ref().unwrap().limit_pages(1000);
    apply(&mut store, &mut model, &changes);
    let (_, found, reports) = open(restore(&files(dir.path())).path());
    assert!(found == model && reports.is_empty());
}

#[test]
fn a_second_opener_is_refused_until_the_first_closes() {
    let dir = tempdir().unwrap();
    let first = open(dir.path());
    assert!(matches!(
        refusal(dir.path(), "c", "n1"),
        StoreError::Locked { .. }
    ));
    let second = std::thread::spawn(move || drop(open(dir.path())));
    std::thread::sleep(4 * LOCK_POLL);
    drop(first);
    second.join().unwrap();
}

#[test]
fn another_nodes_store_is_refused_even_without_its_identity_file() {
    let mut killed = sample().killed;
    for _ in 0..2 {
        let dir = restore(&killed);
        for (cluster, node) in [("c", "n2"), ("d", "n1")] {
            let error = refusal(dir.path(), cluster, node).to_string();
            assert!(
                error.contains(r#"belongs to node "n1" of cluster "c""#),
                "{error}"
            );
        }
        assert!(files(dir.path()) == killed);
        killed.remove(identity::FILE);
    }
}

#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    let mut newer = Identity::new("c", "n1");
    newer.format = 3;
    let stored = Files::from([
        (identity::FILE.to_owned(), newer.encode().into_bytes()),
        (
            database::FILE.to_owned(),
            b"not what this release would write".to_vec(),
        ),
    ]);
    let dir = restore(&stored);
    assert!(matches!(
        refusal(dir.path(), "c", "n1"),
        StoreError::Newer { format: 3, .. }
    ));
    assert!(files(dir.path()) == stored);
    assert_eq!(dir.path().read_dir().unwrap().count(), 2);
}

#[test]
fn a_flipped_format_or_name_is_damage_and_no_refusal() {
    let Sample {
        closed, records, ..
    } = sample();
    for name in [identity::FILE, witness::FILE] {
        for offset in (0..closed[name].len()).step_by(2) {
            let (_, found, reports) = open(restore(&flipped(&closed, name, offset, 1)).path());
            assert!(
                found == records && reports.len() == 1 && reports[0].contains(name),
                "{reports:?}"
            );
        }
    }
}

#[test]
fn a_flipped_bit_in_a_value_costs_only_that_record() {
    let Sample {
        killed,
        closed,
        records,
    } = sample();
    for (files, name) in [(&closed, database::FILE), (&killed, wal::FILE)] {
        // A run this long lies in an overflow page, which is written only once.
        let offset = offset_of(&files[name], &blob(23, 10_000));
        assert_eq!(
            survives(&flipped(files, name, offset, 0), &records, name),
            1
        );
    }
}

#[test]
fn a_flipped_bit_early_in_the_log_does_not_cost_the_later_commits() {
    let Sample {
        killed, records, ..
    } = sample();
    for offset in [0, 17, 25, 32 + 9, 32 + 17, 32 + 24 + 5000] {
        let (_, found, reports) = open(restore(&flipped(&killed, wal::FILE, offset, 3)).path());
        assert!(
            found == records && reports.len() == 1,
            "{offset}: {reports:?}"
        );
    }
}

#[test]
fn any_flipped_bit_is_survived() {
    let Sample {
        killed,
        closed,
        records,
    } = sample();
    let mut random = StdRng::seed_from_u64(2);
    let page_bytes = database::PAGE_BYTES as usize;
    let mut losses = 0;
    for (files, name) in [
        (&closed, database::FILE),
        (&killed, database::FILE),
        (&killed, wal::FILE),
    ] {
        let length = files[name].len();
        let mut offsets: Vec<_> = (0..40).map(|_| random.random_range(0..length)).collect();
        if files == &closed {
            // The header, the schema, and both ends of each page, where its structure is.
            offsets.extend(
                (0..112)
                    .step_by(3)
                    .chain((page_bytes - 100..page_bytes).step_by(9)),
            );
            for page in (page_bytes..length).step_by(page_bytes) {
                offsets.extend([
                    page + random.random_range(0..12),
                    page + page_bytes - random.random_range(1..24),
                ]);
            }
        }
        for offset in offsets {
            let bit = random.random_range(0..8);
            let case = format!("bit {bit} at {offset} of {name}");
            let lost = survives(&flipped(files, name, offset, bit), &records, &case);
            assert!(
                lost == 0 || offset >= page_bytes,
                "{case}: the first page holds no record"
            );
            losses += lost;
        }
    }
    assert!(losses > 0);
}

#[test]
fn a_file_cut_anywhere_is_survived() {
    let Sample {
        killed,
        closed,
        records,
    } = sample();
    for (files, name) in [
        (&closed, database::FILE),
        (&killed, database::FILE),
        (&killed, wal::FILE),
    ] {
        let length = files[name].len();
        for cut in (0..length).step_by(length / 12).chain([20, length - 1]) {
            let mut files = files.clone();
            files.get_mut(name).unwrap().truncate(cut);
            let lost = survives(&files, &records, &format!("{name} cut to {cut}"));
            assert!(
                cut < length * 3 / 4 || lost < records.len() / 2,
                "{name} cut to {cut} lost {lost}"
            );
        }
    }
}

#[test]
fn records_between_two_destroyed_pages_are_kept() {
    let dir = tempdir().unwrap();
    let (mut store, mut records, _) = open(dir.path());
    for id in 0..40 {
        apply(
            &mut store,
            &mut records,
            &[Change::Put(key(2, id), blob(id, 9000))],
        );
    }
    drop(store);
    let mut files = files(dir.path());
    let file = files.get_mut(database::FILE).unwrap();
    for id in [5, 17, 30] {
        let page = offset_of(file, &blob(id, 100)) / database::PAGE_BYTES as usize;
        file.chunks_mut(database::PAGE_BYTES as usize)
            .nth(page)
            .unwrap()
            .fill(0xaa);
    }
    assert_eq!(survives(&files, &records, "three pages"), 3);
}

#[test]
fn a_missing_or_old_file_is_reported() {
    let Sample { killed, closed, .. } = sample();
    let mut old = closed.clone();
    old.insert(database::FILE.to_owned(), killed[database::FILE].clone());
    let mut missing = closed;
    missing.remove(database::FILE);
    for (files, expected) in [
        (old, "latest commits lost: 8"),
        (missing, "store.db is missing"),
    ] {
        let (_, _, reports) = open(restore(&files).path());
        assert!(reports[0].contains(expected), "{reports:?}");
    }
}

#[test]
fn damage_under_an_open_store_is_set_aside_and_counted() {
    let Sample {
        closed, records, ..
    } = sample();
    let offset = offset_of(&closed[database::FILE], &blob(6, 3000));
    let page_start = offset - offset % database::PAGE_BYTES as usize;
    for (offset, aside) in [(offset, "record-2-6"), (page_start, database::FILE)] {
        let dir = restore(&closed);
        let (mut store, ..) = open(dir.path());
        store.database.as_ref().unwrap().drop_cache();
        fs::write(
            dir.path().join(database::FILE),
            &flipped(&closed, database::FILE, offset, 6)[database::FILE],
        )
        .unwrap();
        assert_eq!(store.get(key(2, 6)).unwrap(), None);
        assert_eq!(store.get(key(2, 6)).unwrap(), None);
        assert_eq!(store.damaged_records(), 1);
        assert!(dir.path().join("set-aside/1").join(aside).exists());
        assert_eq!(
            store.get(key(2, 22)).unwrap().as_ref(),
            Some(&records[&key(2, 22)])
        );
    }
}

#[test]
fn only_the_latest_incidents_are_kept() {
    let dir = tempdir().unwrap();
    for incident in 0..12 {
        fs::write(dir.path().join(database::FILE), format!("junk {incident}")).unwrap();
        assert_eq!(open(dir.path()).2.len(), 1);
    }
    let aside = dir.path().join(aside::DIRECTORY);
    assert_eq!(aside.read_dir().unwrap().count(), aside::MAX_INCIDENTS);
    assert_eq!(fs::read(aside.join("12/store.db")).unwrap(), b"junk 11");
}

#[test]
fn the_files_shrink_once_a_backlog_is_deleted() {
    let dir = tempdir().unwrap();
    let (mut store, ..) = open(dir.path());
    let value = blob(0, 1 << 20);
    for id in 0..80 {
        store
            .commit(&[Change::Put(key(2, id), value.clone())])
            .unwrap();
    }
    let peak_bytes = store.disk_bytes();
    assert!((80 << 20..100 << 20).contains(&peak_bytes), "{peak_bytes}");
    for id in 0..79 {
        store.commit(&[Change::Delete(key(2, id))]).unwrap();
    }
    store.tidy();
    assert!(
        store.disk_bytes() < peak_bytes - (8 << 20),
        "it shrinks under traffic too"
    );
    store.tidy();
    store.tidy();
    assert!(store.disk_bytes() < 2 << 20, "{}", store.disk_bytes());
    assert_eq!(store.get(key(2, 79)).unwrap(), Some(value));
}
