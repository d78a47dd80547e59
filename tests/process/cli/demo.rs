//! `snaptree demo`

use super::lifecycle::{processes_under, signal};
use crate::support::{Finished, command, finish, soon};
use nix::sys::signal::Signal;
use std::{fs, path::Path};
use tokio::io::{AsyncBufReadExt, BufReader};

/// Runs the demo away from the checkout, and checks that it leaves nothing behind.
async fn demo(flags: &[&str]) -> Finished {
    let home = tempfile::tempdir().unwrap();
    let mut demo = command(&["demo"]);
    let finished = finish(
        demo.args(flags)
            .current_dir(&home)
            .env("TMPDIR", home.path()),
        b"",
    )
    .await;
    assert_eq!(processes_under(home.path()), 0);
    assert_eq!(fs::read_dir(&home).unwrap().count(), 0, "{finished:?}");
    finished
}

#[tokio::test]
async fn it_tells_its_story_in_order() {
    let story = demo(&[]).await.success();
    let mut rest = &*story;
    for words in [
        "A tree of 7 nodes",
        "overwritten",
        "every node sends",
        "full cycle",
        "sub-cycle",
        "through EXT",
        "ledger",
        "delivered exactly once",
    ] {
        rest = rest
            .split_once(words)
            .unwrap_or_else(|| panic!("{words}: {story}"))
            .1;
    }
}

#[tokio::test]
async fn it_fits_the_smallest_trees() {
    for (tree, deadlocks, delivered) in [("chain:2", 1, 104), ("chain:3", 2, 113)] {
        let report = demo(&["--tree", tree, "--messages", "100", "--json"])
            .await
            .json();
        assert_eq!(report["deadlocks"].as_array().unwrap().len(), deadlocks);
        assert_eq!(report["ledger"]["delivered"], delivered);
    }
}

#[tokio::test]
async fn ctrl_c_leaves_nothing_behind() {
    let home = tempfile::tempdir().unwrap();
    let mut demo = command(&["demo", "--messages", "1000000000"]);
    let mut demo = demo.env("TMPDIR", home.path()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    soon(lines.next_line()).await.unwrap();
    assert!(processes_under(home.path()) >= 7);
    signal(&demo, Signal::SIGINT);
    assert_eq!(soon(demo.wait()).await.unwrap().code(), Some(1));
    assert_eq!(processes_under(home.path()), 0);
    assert_eq!(fs::read_dir(&home).unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "needs ../shared/topologies"]
async fn it_runs_the_44_nodes_of_a_real_network() {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let tree = checkout.join("../shared/topologies/Carnet.graphml");
    for seed in ["1", "2"] {
        let report = demo(&["--tree", tree.to_str().unwrap(), "--seed", seed, "--json"])
            .await
            .json();
        let ledger = &report["ledger"];
        assert!(
            report["nodes"] == 44 && ledger["delivered"].as_u64() >= Some(10_000),
            "{report}"
        );
        assert!(ledger["lost"] == 0 && ledger["duplicated"] == 0, "{report}");
    }
}

#[tokio::test]
async fn it_can_wait_between_its_steps() {
    use tokio::io::AsyncWriteExt;
    let mut demo = command(&["demo", "--pause", "--tree", "chain:2"]);
    let piped = std::process::Stdio::piped;
    let mut demo = demo.stdin(piped()).stdout(piped()).spawn().unwrap();
    let (mut keys, mut pauses) = (demo.stdin.take().unwrap(), 0);
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    while let Some(line) = soon(lines.next_line()).await.unwrap() {
        if line.contains("Press Enter") {
            let next =
                tokio::time::timeout(std::time::Duration::from_millis(300), lines.next_line());
            assert!(next.await.is_err(), "it went on unasked");
            keys.write_all(b"\n").await.unwrap();
            pauses += 1;
        }
    }
    assert!(pauses == 4 && soon(demo.wait()).await.unwrap().success());
}
