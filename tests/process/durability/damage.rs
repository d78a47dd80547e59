//! A store that is missing, damaged or old is one more fault. One that is not ours is refused.

use super::{stored, wait_for_inbox};
use crate::{
    field_reports::{assert_arrivals, both_ways, numbered, wait_for_progress},
    isolation::queue,
    support::{Finished, TestCluster, assert_exactly_once, run, wait_until},
};
use snaptree::{cluster::free_addresses, ledger::Load};
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::QueueKind;
use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    fs,
    path::{Path, PathBuf},
};

pub type Files = BTreeMap<OsString, Vec<u8>>;

pub fn data_dir(cluster: &TestCluster, name: &str) -> PathBuf {
    cluster.config(name).unwrap().data_dir.unwrap()
}

pub fn read_files(dir: &Path) -> Files {
    let files = fs::read_dir(dir)
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.path().is_file());
    files
        .map(|file| (file.file_name(), fs::read(file.path()).unwrap()))
        .collect()
}

pub fn write_files(dir: &Path, files: &Files) {
    let _ = fs::remove_dir_all(dir);
    fs::create_dir_all(dir).unwrap();
    files
        .iter()
        .for_each(|(name, bytes)| fs::write(dir.join(name), bytes).unwrap());
}

/// Runs a node with `name`'s config and `dir` for its store, on ports of its own, until it exits.
async fn start_apart(cluster: &TestCluster, name: &str, dir: &Path) -> Finished {
    let mut config = cluster.config(name).unwrap();
    let addresses = free_addresses(3).unwrap();
    [
        config.messaging.listen,
        config.admin.listen,
        config.links.listen,
    ] = [0, 1, 2].map(|i| Some(addresses[i]));
    config.data_dir = Some(dir.to_owned());
    let path = cluster.dir().join("apart.toml");
    fs::write(&path, toml::to_string(&config).unwrap()).unwrap();
    run(&["node", "--config", path.to_str().unwrap()]).await
}

#[tokio::test]
async fn a_flipped_bit_is_reported_never_delivered_and_costs_only_its_batch() {
    for is_killed in [true, false] {
        let cluster = stored("chain:2").await;
        for number in 0..5 {
            cluster.send("n0", "n1", numbered(number, 50_000)).await;
            wait_for_inbox(&cluster, "n1", number as u64 + 1).await;
        }
        cluster.traffic().settle().await;
        if is_killed {
            cluster.kill("n1").await.unwrap();
        }
        cluster.stop().await.unwrap();
        let dir = data_dir(&cluster, "n1");
        let mut files = read_files(&dir);
        for bytes in files.values_mut() {
            let mut from = 0;
            while let Some(offset) = bytes[from..]
                .windows(12)
                .position(|window| window == b"<2><2><2><2>")
            {
                bytes[from + offset + 1] ^= 1;
                from = bytes.len().min(from + offset + 10_000);
            }
        }
        write_files(&dir, &files);

        cluster.start().await.unwrap();
        let status = cluster.status("n1").await;
        assert!(status.storage.unwrap().damaged_records > 0);
        assert!(
            status
                .problems
                .iter()
                .any(|problem| problem.contains("set-aside")),
            "{:?}",
            status.problems
        );
        assert!(
            cluster.log("n1").contains("set-aside")
                && !read_files(&dir.join("set-aside/1")).is_empty()
        );
        let payloads = cluster
            .receive("n1", 4)
            .await
            .into_iter()
            .map(|message| message.payload);
        assert!(payloads.eq([0, 1, 3, 4].map(|number| numbered(number, 50_000))));
        assert_arrivals(&cluster, ["n0", "n1"], 0, 0).await;
    }
}

#[tokio::test]
async fn a_bit_that_flips_under_a_running_node_is_never_delivered_and_blocks_nothing() {
    let cluster = TestCluster::planned("chain:2", |config| {
        config.storage = StorageMode::Write;
        config.cache_bytes = 0;
    });
    cluster.restart("n0").await.unwrap();
    for number in 0..7 {
        cluster.send("n0", "n1", numbered(number, 1 << 20)).await;
    }
    // Idle, it moves its log into the database and lets go of its cached pages.
    let path = data_dir(&cluster, "n0").join("store.db");
    wait_until("the log is empty", async || {
        path.with_extension("db-wal").metadata().unwrap().len() == 0
    })
    .await;
    let offset = fs::read(&path)
        .unwrap()
        .windows(9)
        .position(|window| window == b"<0><0><0>")
        .unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"=", offset as u64).unwrap();

    cluster.restart("n1").await.unwrap();
    let payloads = cluster
        .receive("n1", 6)
        .await
        .into_iter()
        .map(|message| message.payload);
    assert!(payloads.eq((1..7).map(|number| numbered(number, 1 << 20))));
    let status = cluster.status("n0").await;
    assert!(queue(&status, QueueKind::Outbox, "n1").is_none() && !status.problems.is_empty());
    assert_eq!(status.storage.unwrap().damaged_records, 1);
}

#[tokio::test]
async fn after_a_store_is_lost_cut_overwritten_or_old_every_new_message_arrives_once() {
    type Damage = fn(&mut Files, Files);
    let damages: [(Damage, bool); 5] = [
        (|files, _| files.clear(), false),
        (|files, old| *files = old, false),
        (
            |files, _| {
                files
                    .values_mut()
                    .for_each(|bytes| bytes.truncate(bytes.len() / 2))
            },
            true,
        ),
        (
            |files, _| files.values_mut().for_each(|bytes| bytes.fill(0xa5)),
            true,
        ),
        (
            // Killed during a checkpoint, a node has all its commits in the database, and its log
            // is no loss. The earlier copy of the database surely lacks some.
            |files, mut old| {
                files.retain(|name, _| name != "store.db-wal");
                files.extend(old.remove_entry(OsStr::new("store.db")));
            },
            true,
        ),
    ];
    let cluster = stored("chain:3").await;
    for ((damage, is_noticed), name) in damages.into_iter().zip(["n1", "n1", "n0", "n2", "n1"]) {
        let dir = data_dir(&cluster, name);
        let mut traffic = both_ways(&cluster, ["n0", "n2"]);
        let mut copies = Vec::new();
        for _ in 0..2 {
            cluster.restart(name).await.unwrap();
            wait_for_progress(&traffic).await;
            cluster.kill(name).await.unwrap();
            copies.push(read_files(&dir));
        }
        let fault = traffic.ledger().fault();
        let mut files = copies.pop().unwrap();
        damage(&mut files, copies.remove(0));
        write_files(&dir, &files);
        if files.is_empty() {
            fs::remove_dir(&dir).unwrap();
        }
        cluster.restart(name).await.unwrap();
        drop(fault);
        // It answers only once its store is open.
        assert_eq!(cluster.status(name).await.problems.is_empty(), !is_noticed);
        assert_eq!(dir.join("set-aside").exists(), is_noticed);
        traffic.stop_sending();
        for (from, to) in [("n0", "n2"), ("n2", "n0")] {
            traffic.send(from, &[to], Load::of(2000)).unwrap();
        }
        assert!(assert_exactly_once(traffic).await.delivered >= 4000);
    }
}

#[tokio::test]
async fn a_directory_in_use_another_nodes_or_of_a_newer_format_is_refused_and_untouched() {
    let cluster = stored("chain:2").await;
    let dir = data_dir(&cluster, "n1");
    cluster.send("n0", "n1", numbered(0, 20)).await;
    wait_for_inbox(&cluster, "n1", 1).await;
    start_apart(&cluster, "n1", &dir)
        .await
        .assert_fails(2, "in use by another process");

    cluster.kill("n1").await.unwrap();
    let files = read_files(&dir);
    start_apart(&cluster, "n0", &dir)
        .await
        .assert_fails(2, r#"belongs to node "n1""#);
    assert!(read_files(&dir) == files);

    let mut newer = files.clone();
    newer.insert(
        "identity".into(),
        b"snaptree store format 3\ncrc32 3bdb7c87\n".to_vec(),
    );
    write_files(&dir, &newer);
    start_apart(&cluster, "n1", &dir)
        .await
        .assert_fails(2, "format 3");
    assert!(read_files(&dir) == newer);

    write_files(&dir, &files);
    cluster.restart("n1").await.unwrap();
    assert_arrivals(&cluster, ["n0", "n1"], 1, 20).await;
}
