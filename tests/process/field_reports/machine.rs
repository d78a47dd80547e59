//! A full disk, a jumping clock, a moving address and a watcher that never reads.

use super::{assert_arrivals, both_ways, link, numbered, send_until_refused, wait_for_progress};
use crate::support::{TestCluster, assert_exactly_once, soon, wait_until};
use snaptree::ledger::Load;
use snaptree_daemon::config::StorageMode;
use snaptree_proto::v1::{NodeStatus, WatchEventsRequest, admin_client::AdminClient};
use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
};
use tonic::transport::Endpoint;

/// Makes every write of a node fail from some point on, as a full disk does, and needs no root.
pub fn limit_file_size(cluster: &TestCluster, name: &str, bytes: &str) {
    let pid = cluster.pid(name).unwrap().unwrap();
    run(
        "prlimit",
        &[&format!("--pid={pid}"), &format!("--fsize={bytes}:")],
    );
}

fn run(program: &str, arguments: &[&str]) {
    assert!(
        Command::new(program)
            .args(arguments)
            .status()
            .unwrap()
            .success(),
        "{program}"
    );
}

fn has_storage_error(status: &NodeStatus) -> bool {
    status
        .storage
        .as_ref()
        .is_some_and(|storage| !storage.error.is_empty())
}

/// n0 runs out of space, with n1 not yet started. `free` gives it room again.
async fn refuses_and_resumes(cluster: &TestCluster, free: impl Fn()) {
    let (accepted, refusal) = send_until_refused(cluster, ["n0", "n1"], 50_000).await;
    assert!(
        accepted > 0 && refusal.message().contains("disk"),
        "{accepted}, {refusal:?}"
    );
    let status = cluster
        .wait_for_status("n0", "it says why", has_storage_error)
        .await;
    assert!(
        status
            .problems
            .iter()
            .any(|problem| problem.contains("disk")),
        "{:?}",
        status.problems
    );
    wait_until("it is unhealthy", async || {
        cluster.node("n0").check_health().await.is_err()
    })
    .await;

    free();
    wait_until("it is healthy", async || {
        cluster.node("n0").check_health().await.is_ok()
    })
    .await;
    cluster.send("n0", "n1", numbered(accepted, 50_000)).await;
    // Only what was stored can come back, and nothing that was refused may.
    cluster.restart("n0").await.unwrap();
    cluster.restart("n1").await.unwrap();
    assert_arrivals(cluster, ["n0", "n1"], accepted + 1, 50_000).await;
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_source_that_cannot_write_refuses_says_why_and_resumes() {
    let cluster = TestCluster::planned("chain:2", |config| config.storage = StorageMode::Sync);
    cluster.restart("n0").await.unwrap();
    limit_file_size(&cluster, "n0", "1000000");
    refuses_and_resumes(&cluster, || limit_file_size(&cluster, "n0", "unlimited")).await;
}

#[tokio::test]
#[ignore = "needs root, to mount a small tmpfs"]
async fn a_source_on_a_full_disk_refuses_says_why_and_resumes() {
    struct Mount(tempfile::TempDir);
    impl Drop for Mount {
        fn drop(&mut self) {
            let _ = Command::new("umount")
                .arg("--lazy")
                .arg(self.0.path())
                .status();
        }
    }
    let disk = Mount(tempfile::tempdir().unwrap());
    run(
        "mount",
        &[
            "-t",
            "tmpfs",
            "-o",
            "size=16m",
            "tmpfs",
            disk.0.path().to_str().unwrap(),
        ],
    );
    let ballast = disk.0.path().join("ballast");
    fs::write(&ballast, vec![0; 15 << 20]).unwrap();
    let cluster = TestCluster::planned("chain:2", |config| config.storage = StorageMode::Sync);
    cluster
        .reconfigure("n0", |config| {
            config.data_dir = Some(disk.0.path().join("data"))
        })
        .unwrap();
    cluster.restart("n0").await.unwrap();
    refuses_and_resumes(&cluster, || fs::remove_file(&ballast).unwrap()).await;
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn nodes_that_cannot_write_under_load_lose_nothing_even_if_killed_then() {
    let cluster =
        TestCluster::start_with("chain:3", |config| config.storage = StorageMode::Write).await;
    let mut traffic = both_ways(&cluster, ["n0", "n2"]);
    for (name, is_killed) in [("n1", false), ("n2", false), ("n1", true), ("n0", true)] {
        wait_for_progress(&traffic).await;
        limit_file_size(&cluster, name, "100000");
        cluster
            .wait_for_status(name, "its store fails", has_storage_error)
            .await;
        match is_killed {
            true => cluster.restart(name).await.unwrap(),
            false => limit_file_size(&cluster, name, "unlimited"),
        }
    }
    wait_for_progress(&traffic).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
}

#[tokio::test]
async fn a_watcher_that_never_reads_costs_no_memory_and_its_missed_events_are_counted() {
    let cluster = TestCluster::start("chain:3").await;
    let address = format!("http://{}", cluster.node("n1").admin_address().unwrap());
    let endpoint = Endpoint::from_shared(address)
        .unwrap()
        .initial_stream_window_size(1024);
    let mut admin = AdminClient::new(endpoint.connect().await.unwrap());
    let mut events = admin
        .watch_events(WatchEventsRequest {})
        .await
        .unwrap()
        .into_inner();
    let mut traffic = cluster.traffic();
    traffic
        .send(
            "n0",
            &["n2"],
            Load {
                batch: 1,
                in_flight: Some(8),
                ..Load::default()
            },
        )
        .unwrap();

    let dropped = |status: &NodeStatus| status.counters.unwrap().events_dropped;
    let first = cluster
        .wait_for_status("n1", "events are dropped", |status| dropped(status) > 0)
        .await;
    let later = cluster
        .wait_for_status("n1", "many more are", |status| {
            dropped(status) > dropped(&first) + 5000
        })
        .await;
    assert!(
        later.rss_bytes < first.rss_bytes + (1 << 20),
        "{} to {}",
        first.rss_bytes,
        later.rss_bytes
    );
    soon(async { while events.message().await.unwrap().unwrap().dropped == 0 {} }).await;
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
}

fn system_library(name: &str) -> PathBuf {
    let path = Path::new("/usr/lib")
        .join(format!("{}-linux-gnu", std::env::consts::ARCH))
        .join(name);
    assert!(path.exists(), "{} is not installed", path.display());
    path
}

/// In one step, since a node may be reading the file.
fn replace(path: &Path, text: &str) {
    fs::write(path.with_extension("new"), text).unwrap();
    fs::rename(path.with_extension("new"), path).unwrap();
}

#[tokio::test]
#[ignore = "needs Debian's libfaketime"]
async fn a_wall_clock_that_jumps_by_a_day_has_no_effect() {
    let cluster = TestCluster::planned("chain:3", |config| config.storage = StorageMode::Write);
    let offset = cluster.dir().join("clock");
    replace(&offset, "+0\n");
    let fake_clock = |node: &mut Command| {
        node.env("LD_PRELOAD", system_library("faketime/libfaketimeMT.so.1"))
            .env("FAKETIME_TIMESTAMP_FILE", &offset)
            .envs([
                ("FAKETIME_NO_CACHE", "1"),
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ]);
    };
    cluster.spawn(&["n1"], fake_clock).unwrap();
    cluster.spawn(&["n0", "n2"], |_| ()).unwrap();
    cluster.wait_until_ready().await.unwrap();
    cluster.send("n0", "n1", numbered(0, 10)).await;
    let mut traffic = both_ways(&cluster, ["n0", "n2"]);
    for jump in ["+1d\n", "-1d\n"] {
        replace(&offset, jump);
        let jumped_ms = cluster.status("n1").await.uptime_ms;
        let status = cluster
            .wait_for_status("n1", "a heartbeat passes", |status| {
                status.uptime_ms > jumped_ms + 1500
            })
            .await;
        assert!(
            status.uptime_ms < 3_600_000
                && status
                    .queues
                    .iter()
                    .all(|queue| queue.oldest_ms < 3_600_000)
        );
        assert!(
            status
                .links
                .iter()
                .all(|link| link.up && link.connections == 1),
            "{:?}",
            status.links
        );
        wait_for_progress(&traffic).await;
    }
    traffic.stop_sending();
    assert_exactly_once(traffic).await;
    assert_arrivals(&cluster, ["n0", "n1"], 1, 10).await;

    // The dates in its log show that the node did see the jump.
    cluster.kill("n2").await.unwrap();
    wait_until("n1 logs an earlier date", async || {
        let log = cluster.log("n1");
        let mut dates = log
            .lines()
            .filter_map(|line| line.get(..10))
            .filter(|date| date.starts_with("20"));
        dates
            .next()
            .zip(dates.next_back())
            .is_some_and(|(first, last)| last < first)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Debian's libnss-wrapper"]
async fn a_child_resolves_its_parents_name_again_when_the_parent_moves() {
    let cluster = TestCluster::planned("chain:2", |_| ());
    let port = cluster.config("n0").unwrap().links.listen.unwrap().port();
    cluster
        .reconfigure("n1", |config| {
            config.parent.as_mut().unwrap().address = format!("parent.test:{port}")
        })
        .unwrap();
    let hosts = cluster.dir().join("hosts");
    let fake_dns = |node: &mut Command| {
        node.env("LD_PRELOAD", system_library("libnss_wrapper.so"))
            .env("NSS_WRAPPER_HOSTS", &hosts);
    };
    for (moves, ip) in [[127, 0, 0, 2], [127, 0, 0, 3]].into_iter().enumerate() {
        let address = SocketAddr::from((ip, port));
        // Written in place, and with a new time, which is how the library notices a change.
        fs::write(&hosts, format!("{} parent.test\n", address.ip())).unwrap();
        let changed = std::time::UNIX_EPOCH + std::time::Duration::from_secs(moves as u64 + 1);
        fs::File::open(&hosts)
            .unwrap()
            .set_modified(changed)
            .unwrap();
        cluster
            .reconfigure("n0", |config| config.links.listen = Some(address))
            .unwrap();
        cluster.restart("n0").await.unwrap();
        if moves == 0 {
            cluster.spawn(&["n1"], fake_dns).unwrap();
        }
        cluster.assert_all_pairs_deliver(2).await;
    }
    assert_eq!(link(&cluster.status("n1").await, "n0").connections, 2);
}
