//! Damages a store's files in any way. It must open, give back nothing altered, and work on.
#![no_main]

use bytes::Bytes;
use libfuzzer_sys::fuzz_target;
use snaptree_daemon::store::{Change, Key, Store};
use std::{ffi::OsString, fs, path::Path, sync::LazyLock};

const PAGE_BYTES: usize = 16 << 10;

/// As a killed process leaves them: half of the records in the database, and half in its log.
static FILES: LazyLock<Vec<(OsString, Vec<u8>)>> = LazyLock::new(|| {
    let dir = tempfile::tempdir().unwrap();
    let fill = |ids: std::ops::Range<u64>| {
        let (mut store, _) = open(dir.path());
        ids.for_each(|id| store.commit(&[put(id)]).unwrap());
        store
    };
    drop(fill(0..8));
    let _store = fill(8..12);
    let files = fs::read_dir(dir.path()).unwrap().map(Result::unwrap);
    let mut files: Vec<_> = files
        .map(|file| (file.file_name(), fs::read(file.path()).unwrap()))
        .collect();
    files.sort();
    files
});

fn value(id: u64) -> Bytes {
    vec![id as u8; [50, 5000, 20_000][id as usize % 3]].into()
}

fn put(id: u64) -> Change {
    Change::Put(Key { kind: 1, id }, value(id))
}

fn open(dir: &Path) -> (Store, Vec<String>) {
    Store::open(dir, "c", "n", false, |key, found| {
        assert!(key.kind == 1 && found == value(key.id))
    })
    .unwrap()
}

fuzz_target!(|damages: Vec<(u8, u8, u16, Option<u8>)>| {
    let mut files = FILES.clone();
    for (file, page, offset, byte) in damages {
        let bytes = &mut files[usize::from(file) % FILES.len()].1;
        let Some(at) =
            (usize::from(page) * PAGE_BYTES + usize::from(offset)).checked_rem(bytes.len())
        else {
            continue;
        };
        match byte {
            Some(byte) => bytes[at] = byte,
            None => bytes.truncate(at),
        }
    }
    let dir = tempfile::tempdir().unwrap();
    files
        .iter()
        .for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
    let (mut store, _) = open(dir.path());
    store
        .commit(&[put(20), Change::Delete(Key { kind: 1, id: 2 })])
        .unwrap();
    store.tidy();
    drop(store);
    let (mut store, reports) = open(dir.path());
    assert!(reports.is_empty(), "{reports:?}");
    assert_eq!(store.get(Key { kind: 1, id: 20 }).unwrap(), Some(value(20)));
});
