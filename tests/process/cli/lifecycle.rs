//! `up` and `down`, and what they leave behind.

use crate::support::{Finished, command, finish, soon, wait_until};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use std::{fs, net::TcpListener, path::Path};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    signal::unix::SignalKind,
};

/// A working directory for commands that use the default `--dir`.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(TempDir::with_prefix("snaptree home-").unwrap())
    }

    fn command(&self, line: &str) -> Command {
        let mut command = command(&line.split(' ').collect::<Vec<_>>());
        command.current_dir(&self.0);
        command
    }

    async fn run(&self, line: &str) -> Finished {
        finish(&mut self.command(line), b"").await
    }

    async fn up_in_foreground(&self) -> Child {
        let mut up = self.command("up --tree chain:3").spawn().unwrap();
        let mut lines = BufReader::new(up.stdout.take().unwrap()).lines();
        while !soon(lines.next_line())
            .await
            .unwrap()
            .unwrap()
            .contains("Ready")
        {}
        up
    }

    fn listing(&self) -> Value {
        let path = self.0.path().join(".snaptree/cluster.json");
        serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
    }

    fn processes(&self) -> usize {
        processes_under(self.0.path())
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.command("down").as_std_mut().output().unwrap();
    }
}

/// How many processes have `dir` on their command line.
pub fn processes_under(dir: &Path) -> usize {
    let marker = dir.file_name().unwrap().to_str().unwrap();
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let lines = processes.filter_map(|process| fs::read(process.path().join("cmdline")).ok());
    lines
        .filter(|line| String::from_utf8_lossy(line).contains(marker))
        .count()
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id().unwrap() as i32), signal).unwrap();
}

#[tokio::test]
async fn the_first_steps_of_a_new_user_work() {
    let home = Home::new();
    home.run("status").await.assert_fails(2, "snaptree up");
    home.run("up --detach").await.assert_fails(2, "--tree");
    home.run("up --tree binary:7 --detach").await.success();
    assert_eq!(home.processes(), 7);
    let entry = &home.listing()["nodes"]["n6"];
    let keys: Vec<_> = entry.as_object().unwrap().keys().collect();
    assert_eq!(
        keys,
        ["pid", "address", "admin_address", "config", "data_dir"]
    );
    assert!(entry["address"].as_str().unwrap().starts_with("127.0.0.1:"));

    home.run("up --tree chain:2 --detach")
        .await
        .assert_fails(2, "already running");
    home.run("up --detach")
        .await
        .assert_fails(2, "already running");
    home.run("send --from n3 --to n6 hello").await.success();
    assert_eq!(
        home.run("recv --at n6 --count 1").await.success(),
        "hello\n"
    );

    assert_eq!(home.run("down --json").await.json()["stopped"], 7);
    assert_eq!(home.processes(), 0);
    home.run("send --from n3 --to n6 hello")
        .await
        .assert_fails(1, "cannot reach");
    assert_eq!(home.run("down --remove --json").await.json()["stopped"], 0);
    assert_eq!(fs::read_dir(&home.0).unwrap().count(), 0);
}

#[tokio::test]
async fn a_signal_to_the_launcher_leaves_no_process() {
    // Under `nohup` the launcher would inherit an ignored SIGHUP. A handled one is not inherited.
    let _hangup = tokio::signal::unix::signal(SignalKind::hangup()).unwrap();
    for sent in [
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGKILL,
    ] {
        let home = Home::new();
        let mut up = home.up_in_foreground().await;
        assert!(home.processes() >= 3);
        signal(&up, sent);
        let status = soon(up.wait()).await.unwrap();
        if matches!(sent, Signal::SIGINT | Signal::SIGTERM) {
            assert_eq!((status.code(), home.processes()), (Some(0), 0));
        }
        wait_until("the nodes are gone", async || home.processes() == 0).await;
    }
}

#[tokio::test]
async fn a_dead_node_stays_down_and_down_ends_a_launcher_in_the_foreground() {
    let home = Home::new();
    let mut up = home.up_in_foreground().await;
    home.run("fault kill n1").await.success();
    let mut notes = BufReader::new(up.stderr.take().unwrap()).lines();
    assert!(
        soon(notes.next_line())
            .await
            .unwrap()
            .unwrap()
            .contains("n1 has ended")
    );
    assert_eq!(home.run("down --json").await.json()["stopped"], 2);
    assert!(soon(up.wait()).await.unwrap().success());
    assert_eq!(home.processes(), 0);
}

#[tokio::test]
async fn a_failed_start_names_the_cause_and_leaves_no_process() {
    let home = Home::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for (setting, cause) in [
        (&*format!("n2:admin.listen={address}"), &*address),
        ("max_paylod=1", "max_paylod"),
        ("max_payload=big", "big"),
        ("heartbeat_ms=0", "heartbeat_ms"),
        ("n9:log.level=debug", "n9"),
    ] {
        let up = format!("up --tree chain:3 --detach --set {setting}");
        home.run(&up).await.assert_fails(2, cause);
        assert_eq!(home.processes(), 0);
    }
    home.run("up --tree chain:3 -d --set max_payload=4 --set n1:log.level=debug")
        .await
        .success();
    home.run("send --from n0 --to n2 12345")
        .await
        .assert_fails(2, "4");
}

#[tokio::test]
async fn stored_messages_outlast_down_and_up_and_no_other_tree_gets_them() {
    let home = Home::new();
    home.run("up --tree chain:2 --storage write -d")
        .await
        .success();
    home.run("send --from n0 --to n1 kept").await.success();
    home.run("down").await.success();
    home.run("up --tree chain:3 -d")
        .await
        .assert_fails(2, "the tree differs");
    home.run("up --tree chain:2 --storage memory -d")
        .await
        .assert_fails(2, "stored data");
    home.run("up --tree chain:2 -d").await.success();
    home.run("down").await.success();
    home.run("up -d").await.success();
    assert_eq!(home.run("recv --at n1 --count 1").await.success(), "kept\n");
}

#[tokio::test]
async fn down_goes_by_command_line_and_not_by_recorded_pid() {
    let home = Home::new();
    home.run("up --tree chain:2 -d").await.success();
    home.run("fault kill n0 n1").await.success();
    let mut by_hand = home
        .command("node --config .snaptree/nodes/n0/node.toml")
        .spawn()
        .unwrap();
    let is_ready = async || home.run("status --ready --at n0").await.code == Some(0);
    wait_until("n0 is back on its port", is_ready).await;

    let mut bystander = Command::new("sleep")
        .arg("600")
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut listing = home.listing();
    listing["nodes"]["n1"]["pid"] = bystander.id().into();
    fs::write(
        home.0.path().join(".snaptree/cluster.json"),
        listing.to_string(),
    )
    .unwrap();

    assert_eq!(home.run("down --json").await.json()["stopped"], 1);
    assert!(soon(by_hand.wait()).await.unwrap().success());
    assert!(bystander.try_wait().unwrap().is_none());
}
