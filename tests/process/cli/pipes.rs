//! `send` and `recv` among files and pipes, and the ways to find a node.

use super::lifecycle::signal;
use crate::support::{Finished, TestCluster, command, finish, run, soon};
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs::{self, File};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

const SEND: [&str; 5] = ["send", "--from", "n0", "--to", "n1"];
const RECV: [&str; 3] = ["recv", "--at", "n1"];

async fn send(cluster: &TestCluster, flags: &[&str], input: &[u8]) -> Finished {
    finish(cluster.command(&SEND).args(flags), input).await
}

async fn recv(cluster: &TestCluster, flags: &[&str]) -> Finished {
    finish(cluster.command(&RECV).args(flags), b"").await
}

#[tokio::test]
async fn many_lines_come_out_as_they_went_in() {
    let cluster = TestCluster::start("chain:2").await;
    let numbers: String = (0..30_000).map(|n| format!("line {n}\n")).collect();
    let input = format!("{numbers}\ncarriage return\r\n\u{1b}[1mno line feed");
    let (sent, received) = tokio::join!(
        send(&cluster, &["--json"], input.as_bytes()),
        recv(&cluster, &["--count", "30003"])
    );
    assert_eq!(sent.stderr, "");
    assert_eq!(sent.json()["sent"], 30_003);
    assert!(received.success() == input + "\n");
}

#[tokio::test]
async fn a_file_is_one_message_whatever_its_bytes() {
    let cluster = TestCluster::start("chain:2").await;
    let bytes: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    let (original, copy) = (cluster.dir().join("original"), cluster.dir().join("copy"));
    fs::write(&original, &bytes).unwrap();
    let files = ["--file", original.to_str().unwrap(), "--file", "-"];
    send(&cluster, &files, b"\xff\n").await.success();

    let mut to_file = cluster.command(&RECV);
    to_file
        .args(["-n", "1", "--raw"])
        .stdout(File::create(&copy).unwrap());
    finish(&mut to_file, b"").await.success();
    assert!(fs::read(copy).unwrap() == bytes);
    let second = recv(&cluster, &["-n", "1", "--json"]).await.json();
    assert_eq!(
        (&second["source"], &second["payload_base64"]),
        (&"n0".into(), &"/wo=".into())
    );

    let with_missing = ["--file", original.to_str().unwrap(), "--file", "missing"];
    send(&cluster, &with_missing, b"")
        .await
        .assert_fails(2, "missing");
    assert_eq!(cluster.counters("n0").await.messages_accepted, 2);
}

#[tokio::test]
async fn a_line_is_passed_on_at_once_and_recv_ends_with_its_reader() {
    let cluster = TestCluster::start("chain:2").await;
    let mut sender = cluster.command(&SEND).spawn().unwrap();
    let mut receiver = cluster.command(&RECV).spawn().unwrap();
    let mut input = sender.stdin.take().unwrap();
    let mut lines = BufReader::new(receiver.stdout.take().unwrap()).lines();
    input.write_all(b"first\nsec").await.unwrap();
    assert_eq!(soon(lines.next_line()).await.unwrap().unwrap(), "first");

    drop(lines);
    let ended = Finished::from(soon(receiver.wait_with_output()).await.unwrap());
    assert_eq!((ended.code, &*ended.stderr), (Some(0), ""));
    input.write_all(b"ond\n").await.unwrap();
    drop(input);
    assert!(soon(sender.wait()).await.unwrap().success());
    assert_eq!(recv(&cluster, &["-n", "1"]).await.success(), "second\n");
}

#[tokio::test]
async fn what_recv_could_not_write_stays_in_the_inbox() {
    let cluster = TestCluster::start("chain:2").await;
    cluster.send("n0", "n1", "precious").await;
    let mut to_full_disk = cluster.command(&RECV);
    to_full_disk.stdout(File::options().write(true).open("/dev/full").unwrap());
    finish(&mut to_full_disk, b"")
        .await
        .assert_fails(2, "cannot write");
    let again = recv(&cluster, &["-n", "1", "--json"]).await.json();
    assert_eq!(
        (&again["payload"], &again["redelivered"]),
        (&"precious".into(), &true.into())
    );
}

#[tokio::test]
async fn recv_stops_at_its_count_its_timeout_or_ctrl_c() {
    let cluster = TestCluster::start("chain:2").await;
    send(&cluster, &[], b"a\nb\n").await.success();
    assert_eq!(recv(&cluster, &["--count", "0"]).await.success(), "");
    assert_eq!(recv(&cluster, &["--count", "1"]).await.success(), "a\n");

    let mut receiver = cluster.command(&RECV).arg("--json").spawn().unwrap();
    let mut lines = BufReader::new(receiver.stdout.take().unwrap()).lines();
    let line = soon(lines.next_line()).await.unwrap().unwrap();
    let message: Value = serde_json::from_str(&line).unwrap();
    assert_eq!(
        (&message["payload"], &message["redelivered"]),
        (&"b".into(), &false.into())
    );
    signal(&receiver, Signal::SIGINT);
    assert!(soon(receiver.wait()).await.unwrap().success());

    assert_eq!(recv(&cluster, &["--timeout", "0.2"]).await.success(), "");
    recv(&cluster, &["--timeout", "50ms", "-n", "2"])
        .await
        .assert_fails(1, "0 of 2");
    recv(&cluster, &["--timeout", "soon"])
        .await
        .assert_fails(2, "500ms");
}

#[tokio::test]
async fn refused_lines_are_named_and_a_key_makes_a_second_run_safe() {
    let cluster = TestCluster::start_with("chain:2", |config| config.max_payload = 5).await;
    let first = send(&cluster, &["--key", "k"], b"one\ntoo long\nthree\n").await;
    first.assert_fails(2, "line 2");
    send(&cluster, &["--key", "k"], b"one\ntwo\nthree\nfour\n")
        .await
        .success();
    assert_eq!(
        recv(&cluster, &["-n", "4"]).await.success(),
        "one\nthree\ntwo\nfour\n"
    );

    cluster
        .run(&["send", "--from", "n0", "--to", "N1", "x"])
        .await
        .assert_fails(2, "n1");
    cluster
        .run(&["send", "--from", "m0", "--to", "n1", "x"])
        .await
        .assert_fails(2, "did you mean n0");
    cluster
        .run(&["send", "--to", "n1", "x"])
        .await
        .assert_fails(2, "--from");
}

#[tokio::test]
async fn send_gives_up_on_a_full_outbox_when_told_to() {
    let cluster = TestCluster::start_with("chain:2", |config| config.outbox_bytes = 1000).await;
    cluster.run(&["fault", "cut", "n0", "n1"]).await.success();
    let input = "a line\n".repeat(20_000);
    let sent = send(&cluster, &["--timeout", "300ms"], input.as_bytes()).await;
    sent.assert_fails(1, "may or may not have been accepted");
}

#[tokio::test]
async fn a_node_is_found_by_address_or_by_variables_alone() {
    let home = tempfile::tempdir().unwrap();
    let token_file = home.path().join("token");
    fs::write(&token_file, "a-token-of-sufficient-length\n").unwrap();
    let guarded = |config: &mut snaptree_daemon::config::Config| {
        config.admin.token_file = Some(token_file.clone());
    };
    let cluster = TestCluster::start_with("chain:2", guarded).await;
    let entry = cluster.entry("n1").unwrap();
    let (address, admin_address) = (&*entry.address, &*entry.admin_address);
    let in_container = async |line: &str| {
        let mut command = command(&line.split(' ').collect::<Vec<_>>());
        command
            .env("SNAPTREE_CLIENT_ADDRESS", address)
            .env("SNAPTREE_CLIENT_ADMIN_ADDRESS", admin_address)
            .env("SNAPTREE_CLIENT_ADMIN_TOKEN_FILE", &token_file);
        finish(&mut command, b"").await
    };
    in_container("fault corrupt --hold-routes 0")
        .await
        .success();
    in_container("send --to n1 hi").await.success();
    assert_eq!(in_container("recv -n 1").await.success(), "hi\n");
    assert_eq!(
        in_container("status --json").await.json()["nodes"]["n1"]["parent"],
        "n0"
    );
    in_container("send --from n0 --to n1 hi")
        .await
        .assert_fails(2, "n0");
    in_container("fault cut n0 n1").await.success();
    in_container("fault kill n1").await.assert_fails(2, "--dir");

    assert_eq!(
        run(&["status", "--address", address, "--ready"])
            .await
            .success(),
        "ready\n"
    );
    run(&["status", "--address", address])
        .await
        .assert_fails(2, "--admin-address");
    run(&["status", "--admin-address", admin_address])
        .await
        .assert_fails(2, "token");
    run(&["status", "--admin-address", address])
        .await
        .assert_fails(2, "a port each");
    run(&["recv", "--address", "localhost"])
        .await
        .assert_fails(2, "host:port");
    cluster.kill("n1").await.unwrap();
    run(&["status", "--address", address, "--ready"])
        .await
        .assert_fails(1, "not ready");
}
