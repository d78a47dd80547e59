//! The dashboard's server. `tests/browser` drives its page.

use crate::support::{TestCluster, run, soon, wait_for, wait_until};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::{Value, json};
use snaptree_proto::v1::{PurgeRequest, QueueKind};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    process::{Child, Command},
};

const JSON: (&str, &str) = ("content-type", "application/json");

struct Dashboard {
    process: Child,
    address: String,
}

struct Reply {
    code: u16,
    head: String,
    body: String,
}

impl Dashboard {
    async fn of(cluster: &TestCluster) -> Self {
        Self::start(&mut cluster.command(&["dashboard"])).await
    }

    async fn start(command: &mut Command) -> Self {
        let mut process = command.args(["--listen", "127.0.0.1:0"]).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let line = soon(lines.next_line()).await.unwrap().unwrap();
        let address = line.split('/').nth(2).unwrap().to_owned();
        Self { process, address }
    }

    /// Plain text on a socket, so that any header can be chosen.
    async fn request(&self, target: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let mut request = format!("{target} HTTP/1.1\r\nconnection: close\r\n");
        let own_host = [("host", &*self.address)];
        let has_host = headers.iter().any(|(name, _)| *name == "host");
        for (name, value) in headers.iter().chain(own_host.iter().filter(|_| !has_host)) {
            request += &format!("{name}: {value}\r\n");
        }
        request += &format!("content-length: {}\r\n\r\n{body}", body.len());
        let mut stream = TcpStream::connect(&self.address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut reply = Vec::new();
        // A refusal that leaves the body unread may end in a reset.
        let _ = soon(stream.read_to_end(&mut reply)).await;
        let reply = String::from_utf8(reply).unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        Reply {
            code: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    async fn post(&self, action: Value) -> Reply {
        self.request("POST /api/action", &[JSON], &action.to_string())
            .await
    }

    async fn act(&self, action: Value) -> Value {
        let reply = self.post(action).await;
        assert_eq!(reply.code, 200, "{}", reply.body);
        serde_json::from_str(&reply.body).unwrap()
    }

    async fn send(&self, from: &str, to: &str) {
        self.act(json!({"action": "send", "from": from, "to": to, "text": "hi"}))
            .await;
    }

    async fn wait_for(&self, what: &str, passes: impl Fn(&Value) -> bool) -> Value {
        let state = async || {
            let reply = self.request("GET /api/state", &[], "").await;
            Some(serde_json::from_str(&reply.body).unwrap()).filter(&passes)
        };
        wait_for(what, state).await
    }
}

#[tokio::test]
async fn other_origins_and_hosts_can_neither_read_nor_drive_it() {
    let cluster = TestCluster::start("chain:2").await;
    let mut command = cluster.command(&["dashboard", "--allow-host", "Tree.Example"]);
    let dashboard = Dashboard::start(&mut command).await;
    let pause = r#"{"action": "pause"}"#;
    let foreign: [&[_]; 8] = [
        &[("origin", "http://other.example")],
        &[("origin", "http://127.0.0.1:1")],
        &[("origin", "null")],
        &[("sec-fetch-site", "cross-site")],
        &[("sec-fetch-site", "same-site")],
        &[
            ("host", "other.example"),
            ("origin", "http://other.example"),
        ],
        &[("host", "localhost.other.example")],
        &[("host", "other.example@localhost")],
    ];
    for headers in foreign {
        let headers = [headers, &[JSON]].concat();
        for target in ["GET /api/state", "POST /api/action", "OPTIONS /api/action"] {
            let reply = dashboard.request(target, &headers, pause).await;
            assert_eq!(reply.code, 403, "{target} {headers:?}");
            assert!(!reply.head.contains("access-control"));
        }
    }
    let as_a_form_would = [("content-type", "text/plain")];
    assert_eq!(
        dashboard
            .request("POST /api/action", &as_a_form_would, pause)
            .await
            .code,
        415
    );
    assert_eq!(
        dashboard
            .request("GET /api/action", &[JSON], pause)
            .await
            .code,
        405
    );
    assert!(!cluster.status("n0").await.paused);

    for host in ["localhost:8080", "[::1]:7300", "tree.example"] {
        let origin = format!("http://{host}");
        let headers = [JSON, ("host", host), ("origin", &origin)];
        assert_eq!(
            dashboard
                .request("POST /api/action", &headers, pause)
                .await
                .code,
            200,
            "{host}"
        );
    }
    assert!(cluster.status("n0").await.paused);
    let page = dashboard
        .request("GET /", &[("sec-fetch-site", "cross-site")], "")
        .await;
    assert!(page.body.contains("<title>snaptree"));
    assert!(
        page.head.contains("default-src 'none'") && page.head.contains("frame-ancestors 'none'")
    );
}

#[tokio::test]
async fn bad_usage_and_bad_actions_name_their_cause() {
    run(&["dashboard", "--listen", "0.0.0.0:0"])
        .await
        .assert_fails(2, "--allow-insecure");
    let cluster = TestCluster::start("chain:2").await;
    let dashboard = Dashboard::of(&cluster).await;
    let second = cluster
        .run(&["dashboard", "--listen", &dashboard.address])
        .await;
    second.assert_fails(2, "choose another with --listen");
    let send = |to, text| json!({"action": "send", "from": "n0", "to": to, "text": text});
    for (action, cause) in [
        (send("n7", "x".to_owned()), "no node is named \"n7\""),
        (send("n1", "x".repeat(1025)), "1025 bytes"),
        (send("n1", "x".repeat(17_000)), "length limit"),
        (json!({"action": "traffic", "rate": 100_001}), "at most"),
        (json!({"action": "corrupt", "nod": "n0"}), "unknown field"),
        (
            json!({"action": "deadlock", "sub_cycle": true}),
            "3 linked nodes",
        ),
        (json!({"action": "step"}), "pause the nodes first"),
    ] {
        let reply = dashboard.post(action).await;
        assert!(
            reply.code >= 400 && reply.body.contains(cause),
            "{}",
            reply.body
        );
    }
}

#[tokio::test]
async fn nodes_with_faults_off_are_watched_and_not_harmed() {
    let cluster =
        TestCluster::start_with("chain:2", |config| config.admin.faults = Some(false)).await;
    let dashboard = Dashboard::of(&cluster).await;
    for action in ["corrupt", "pause", "deadlock"] {
        let reply = dashboard.post(json!({ "action": action })).await;
        assert!(
            reply.code == 400 && reply.body.contains("faults"),
            "{}",
            reply.body
        );
    }
    dashboard.send("n0", "n1").await;
    dashboard
        .wait_for("it arrives", |state| state["ledger"]["delivered"] == 1)
        .await;
}

#[tokio::test]
async fn a_message_that_waits_is_on_its_way_and_one_that_is_destroyed_is_lost() {
    let cluster = TestCluster::start("chain:2").await;
    let dashboard = Dashboard::of(&cluster).await;
    dashboard.act(json!({"action": "pause"})).await;
    dashboard.send("n0", "n1").await;
    let has_waited =
        |state: &Value| state["nodes"][0]["queues"][0]["oldest_ms"].as_u64() > Some(1500);
    let ledger = &dashboard.wait_for("it has waited", has_waited).await["ledger"];
    assert_eq!([&ledger["on_the_way"], &ledger["lost"]], [1, 0]);

    let purge = PurgeRequest {
        kind: QueueKind::Outbox.into(),
        key: None,
    };
    cluster.admin("n0").purge(purge).await.unwrap();
    dashboard
        .wait_for("it is lost", |state| state["ledger"]["lost"] == 1)
        .await;
    dashboard.act(json!({"action": "corrupt"})).await;
    let ledger = &dashboard.wait_for("it answers", |_| true).await["ledger"];
    assert_eq!(
        [&ledger["lost"], &ledger["exposed"]],
        [1, 0],
        "a later fault excuses nothing"
    );
}

#[tokio::test]
async fn nodes_given_by_address_may_come_later_and_go() {
    let cluster = TestCluster::planned("chain:2", |_| ());
    let mut command = cluster.command(&["dashboard"]);
    for node in cluster.nodes.iter() {
        command.args(["--address", node.address().unwrap()]);
        command.args(["--admin-address", node.admin_address().unwrap()]);
    }
    let dashboard = Dashboard::start(&mut command).await;
    dashboard
        .wait_for("n0 is absent", |state| {
            state["nodes"][0]["error"].is_string()
        })
        .await;
    for name in ["n0", "n1"] {
        cluster.restart(name).await.unwrap();
    }
    dashboard
        .wait_for("they are linked", |state| {
            state["nodes"][1]["links"][0]["up"] == true
        })
        .await;
    let send = json!({"action": "send", "from": "n0", "to": "n1", "text": "hi"});
    let is_taken = async || dashboard.post(send.clone()).await.code == 200;
    wait_until("both are known by name", is_taken).await;
    dashboard
        .wait_for("it arrives", |state| state["ledger"]["delivered"] == 1)
        .await;

    cluster.kill("n1").await.unwrap();
    let state = dashboard
        .wait_for("n1 is gone", |state| state["nodes"][1]["error"].is_string())
        .await;
    assert_eq!(state["nodes"][1]["neighbours"], json!(["n0"]));
    assert_eq!(
        state["nodes"][1]["links"],
        Value::Null,
        "an old state is not shown"
    );
}

#[tokio::test]
async fn ending_it_leaves_no_node_paused_and_no_message_behind() {
    let cluster = TestCluster::start("chain:3").await;
    let mut dashboard = Dashboard::of(&cluster).await;
    dashboard.act(json!({"action": "deadlock"})).await;
    assert!(cluster.status("n2").await.paused);
    let pid = Pid::from_raw(dashboard.process.id().unwrap() as i32);
    kill(pid, Signal::SIGTERM).unwrap();
    assert!(soon(dashboard.process.wait()).await.unwrap().success());
    for name in ["n0", "n1", "n2"] {
        let status = cluster.status(name).await;
        assert!(!status.paused);
        assert!(
            status.queues.iter().all(|queue| queue.messages == 0),
            "{:?}",
            status.queues
        );
    }
    assert_eq!(cluster.firings("break_full_cycle").await, 1);
}

#[tokio::test]
async fn connections_past_the_limit_are_closed_and_the_others_are_served() {
    let cluster = TestCluster::planned("chain:2", |_| ());
    let dashboard = Dashboard::of(&cluster).await;
    let mut streams = Vec::new();
    for _ in 0..=128 {
        streams.push(TcpStream::connect(&dashboard.address).await.unwrap());
    }
    assert_eq!(soon(streams[128].read(&mut [0])).await.unwrap(), 0);
    let request = b"GET /healthz HTTP/1.0\r\nhost: localhost\r\n\r\n";
    streams[127].write_all(request).await.unwrap();
    let mut reply = String::new();
    soon(streams[127].read_to_string(&mut reply)).await.unwrap();
    assert!(reply.ends_with("\r\n\r\nok\n"), "{reply}");
}

#[tokio::test]
async fn nodes_are_added_moved_and_removed_under_traffic_with_one_ledger() {
    let cluster = TestCluster::unpinned("ring:4", |_| ()).await;
    let dashboard = Dashboard::of(&cluster).await;
    let size = |state: &Value| state["nodes"].as_array().unwrap().len();
    let first = dashboard
        .wait_for("it may change", |it| it["may_change"] == true)
        .await;
    dashboard
        .act(json!({"action": "traffic", "rate": 1000}))
        .await;
    dashboard
        .act(json!({"action": "join", "node": "depot", "parent": "n1"}))
        .await;
    dashboard.send("n0", "depot").await;
    dashboard
        .act(json!({"action": "move", "node": "depot", "parent": "n3"}))
        .await;
    let refused = dashboard
        .post(json!({"action": "remove", "node": "n3"}))
        .await;
    assert!(
        refused.code == 400 && refused.body.contains("move depot"),
        "{}",
        refused.body
    );
    cluster
        .run(&["join", "other", "--parent", "n0"])
        .await
        .success();
    dashboard
        .wait_for("it follows a command", |it| size(it) == 6)
        .await;
    wait_until("it has left", async || {
        let reply = dashboard
            .act(json!({"action": "remove", "node": "depot"}))
            .await;
        reply["said"].as_str().unwrap().contains("has left")
    })
    .await;
    dashboard.act(json!({"action": "traffic", "rate": 0})).await;
    let last = dashboard
        .wait_for("all has arrived", |it| {
            size(it) == 5 && it["ledger"]["on_the_way"] == 0
        })
        .await;
    let ledger = &last["ledger"];
    assert_eq!(ledger["channel"], first["ledger"]["channel"]);
    assert!(
        ledger["delivered"] != 0 && ledger["lost"] == 0 && ledger["duplicated"] == 0,
        "{ledger}"
    );
}
