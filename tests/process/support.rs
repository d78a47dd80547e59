//! What the process tests share: a cluster that cleans up after itself, the command line, waiting.
#![allow(dead_code)]

use snaptree::{
    client::{Admin, Messaging, Node, Nodes},
    cluster::{LocalCluster, Plan},
    ledger::{Load, Tally, Traffic},
    tree_args::Mesh,
};
use snaptree_daemon::config::{Config, StorageMode};
use snaptree_proto::v1::{AckRequest, Counters, Message, NodeStatus, ReceiveRequest, SendRequest};
use std::{
    fs,
    ops::Deref,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};
use tempfile::TempDir;
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
    time::timeout,
};
use tonic::{Code, Status};

pub const BINARY: &str = env!("CARGO_BIN_EXE_snaptree");
/// How long a test waits for what should happen at once. The machine may be very busy.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Real processes, killed when this is dropped. A failing test prints the ends of their logs.
///
/// It derefs to [`LocalCluster`], for `kill`, `restart`, `signal`, `spawn`, `reconfigure`...
pub struct TestCluster {
    local: LocalCluster,
    pub nodes: Nodes,
    _home: TempDir,
}

impl TestCluster {
    /// Returns when every link is up and every route is known. `tree` is as for `--tree`.
    pub async fn start(tree: &str) -> Self {
        Self::start_with(tree, |_| ()).await
    }

    /// `tweak` sees each node's config, with its name, ports and `data_dir` filled in.
    pub async fn start_with(tree: &str, tweak: impl FnMut(&mut Config)) -> Self {
        let cluster = Self::planned(tree, tweak);
        cluster.local.start().await.unwrap();
        cluster
    }

    /// Writes the configs and starts no node; `restart(name)` starts one.
    pub fn planned(tree: &str, tweak: impl FnMut(&mut Config)) -> Self {
        let tree = snaptree_topology::load(tree, &Default::default())
            .unwrap()
            .tree;
        Self::of(
            |home| Plan::new(&tree, home, StorageMode::Memory).unwrap(),
            tweak,
        )
    }

    /// As `snaptree up --mesh --storage write` starts it, where the others pin their rosters.
    pub async fn unpinned(graph: &str, tweak: impl FnMut(&mut Config)) -> Self {
        let options = snaptree_topology::Options {
            spanning_tree: true,
            ..Default::default()
        };
        let mesh = Mesh::of(snaptree_topology::load(graph, &options).unwrap());
        let cluster = Self::of(
            |home| Plan::unpinned(&mesh, home, StorageMode::Write).unwrap(),
            tweak,
        );
        cluster.local.start().await.unwrap();
        cluster
    }

    /// Call it after a join or a removal.
    pub fn list_nodes_again(&mut self) {
        self.nodes = self.local.nodes().unwrap();
    }

    fn of(plan: impl FnOnce(&Path) -> Plan, tweak: impl FnMut(&mut Config)) -> Self {
        let home = TempDir::with_prefix("snaptree-test-").unwrap();
        let mut plan = plan(home.path());
        plan.configs.iter_mut().for_each(tweak);
        let mut local = LocalCluster::create(&plan, Path::new(BINARY)).unwrap();
        local.guard().unwrap();
        Self {
            nodes: local.nodes().unwrap(),
            local,
            _home: home,
        }
    }

    pub fn node(&self, name: &str) -> &Node {
        self.nodes.get(name).unwrap()
    }

    pub fn messaging(&self, name: &str) -> Messaging {
        self.node(name).messaging()
    }

    pub fn admin(&self, name: &str) -> Admin {
        self.node(name).admin()
    }

    pub async fn status(&self, name: &str) -> NodeStatus {
        self.node(name).status().await.unwrap()
    }

    pub async fn counters(&self, name: &str) -> Counters {
        self.status(name).await.counters.unwrap()
    }

    /// Waits until the node answers with a status that passes, and returns that status.
    pub async fn wait_for_status(
        &self,
        name: &str,
        what: &str,
        passes: impl Fn(&NodeStatus) -> bool,
    ) -> NodeStatus {
        let probe = async || self.node(name).status().await.ok().filter(&passes);
        wait_for(&format!("{name}: {what}"), probe).await
    }

    /// How often a rule has fired, over all nodes.
    pub async fn firings(&self, rule: &str) -> u64 {
        let statuses = self.nodes.statuses().await.into_values();
        statuses.map(|status| status.unwrap().rules[rule]).sum()
    }

    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(name)).unwrap_or_default()).into_owned()
    }

    pub async fn wait_for_log(&self, name: &str, text: &str) {
        let what = format!("{name} logs {text:?}");
        wait_until(&what, async || self.log(name).contains(text)).await;
    }

    /// Sends on the default channel, and returns the id.
    pub async fn send(&self, from: &str, to: &str, payload: impl AsRef<[u8]>) -> u64 {
        let sent = self.messaging(from).send(request(to, payload)).await;
        sent.unwrap().into_inner().id
    }

    /// Takes exactly `count` messages from the default channel, and acknowledges them.
    pub async fn receive(&self, at: &str, count: usize) -> Vec<Message> {
        let mut client = self.messaging(at);
        let request = ReceiveRequest {
            limit: count as u64,
            ..ReceiveRequest::default()
        };
        let mut stream = client.receive(request).await.unwrap().into_inner();
        let mut messages = Vec::new();
        while messages.len() < count {
            let batch = soon(stream.message()).await.unwrap().unwrap().messages;
            let receipts = batch.iter().map(|message| message.receipt).collect();
            client.ack(AckRequest { receipts }).await.unwrap();
            messages.extend(batch);
        }
        messages
    }

    /// Traces a node until the result is dropped.
    pub async fn strace(&self, name: &str, options: &[&str]) -> Child {
        let pid = self.pid(name).unwrap().unwrap();
        let mut strace = Command::new("strace");
        strace.args(["-qqf", "-p", &pid.to_string()]).args(options);
        let strace = strace.kill_on_drop(true).spawn().unwrap();
        wait_until("every thread is traced", async || {
            let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
            let mut states = threads.flat_map(|it| fs::read_to_string(it.path().join("status")));
            states.all(|state| !state.contains("TracerPid:\t0\n"))
        })
        .await;
        strace
    }

    /// A ledger with a receiver at every node. End it with [`assert_exactly_once`].
    pub fn traffic(&self) -> Traffic {
        Traffic::start(&self.nodes)
    }

    /// Sends `each` messages from every node to every node, and checks that all arrive once.
    pub async fn assert_all_pairs_deliver(&self, each: u64) -> Tally {
        let names: Vec<_> = self.nodes.iter().map(Node::name).collect();
        let mut traffic = self.traffic();
        for from in &names {
            let load = Load::of(each * names.len() as u64);
            traffic.send(from, &names, load).unwrap();
        }
        let tally = assert_exactly_once(traffic).await;
        assert_eq!(tally.sent, each * names.len().pow(2) as u64);
        tally
    }

    /// The `snaptree` command, aimed at this cluster.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = command(arguments);
        command.env("SNAPTREE_CLIENT_DIR", self.dir());
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Finished {
        finish(&mut self.command(arguments), b"").await
    }
}

impl Deref for TestCluster {
    type Target = LocalCluster;

    fn deref(&self) -> &LocalCluster {
        &self.local
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        // Those that a command has started are no children of this process.
        let nodes = self.local.nodes().unwrap_or_else(|_| self.nodes.clone());
        for node in nodes.iter() {
            let _ = self.signal(node.name(), nix::sys::signal::SIGKILL);
        }
        for node in nodes.iter().filter(|_| std::thread::panicking()) {
            let log = self.log(node.name());
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(15)..].join("\n");
            eprintln!("--- {} ---\n{tail}", node.name());
        }
    }
}

pub fn request(destination: &str, payload: impl AsRef<[u8]>) -> SendRequest {
    SendRequest {
        destination: destination.to_owned(),
        payload: payload.as_ref().to_vec().into(),
        ..SendRequest::default()
    }
}

/// Waits for the traffic to end, and checks that there was some and that all of it arrived once,
/// in order where that is promised.
/// Endless senders need `traffic.stop_sending()` first.
pub async fn assert_exactly_once(traffic: Traffic) -> Tally {
    let ledger = traffic.ledger().clone();
    let tally = traffic.finish(PATIENCE).await.unwrap();
    let missing = ledger.missing();
    assert!(tally.keeps_the_promise(), "{tally:?}, missing {missing:?}");
    assert!(tally.delivered > 0, "nothing was sent");
    tally
}

/// Checks a call's code, and that its message names each cause.
#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(reply: Result<T, Status>, code: Code, causes: &[&str]) {
    let status = reply.unwrap_err();
    assert_eq!(status.code(), code, "{status}");
    for cause in causes {
        assert!(status.message().contains(cause), "no {cause:?} in {status}");
    }
}

/// Panics if the future takes longer than [`PATIENCE`].
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("it took too long")
}

/// Asks again and again until `probe` has an answer.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = probe().await {
            return answer;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(what, async || holds().await.then_some(())).await;
}

/// The `snaptree` command, with its streams piped and no `SNAPTREE_` variable inherited.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"SNAPTREE_") {
            command.env_remove(name);
        }
    }
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

/// Runs `snaptree` to its end.
pub async fn run(arguments: &[&str]) -> Finished {
    finish(&mut command(arguments), b"").await
}

/// Runs a [`command`] to its end, with `input` on its standard input.
pub async fn finish(command: &mut Command, input: &[u8]) -> Finished {
    let mut child = command.spawn().unwrap();
    let stdin = child.stdin.take();
    let feed = async move {
        if let Some(mut stdin) = stdin {
            // The command may end without reading it all.
            let _ = stdin.write_all(input).await;
        }
    };
    let ended = async { tokio::join!(feed, child.wait_with_output()).1 };
    let output = timeout(3 * PATIENCE, ended).await.expect("it did not end");
    output.unwrap().into()
}

#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<std::process::Output> for Finished {
    fn from(output: std::process::Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl Finished {
    /// Checks for exit code 0, and returns the standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}\n{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.success()).unwrap()
    }

    /// Checks the exit code, and that standard error names the cause.
    #[track_caller]
    pub fn assert_fails(&self, code: i32, cause: &str) {
        assert_eq!(self.code, Some(code), "{}\n{}", self.stdout, self.stderr);
        assert!(
            self.stderr.contains(cause),
            "no {cause:?} in: {}",
            self.stderr
        );
    }
}

/// A file of the Topology Zoo, which the tests that need it are ignored for.
pub fn zoo(file: &str) -> String {
    format!(
        "{}/../../shared/topologies/{file}",
        env!("CARGO_MANIFEST_DIR")
    )
}
