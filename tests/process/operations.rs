//! Metrics, logs, and configs as people save them.

use crate::support::{Finished, TestCluster, command, finish, run, soon, wait_for};
use snaptree_daemon::config::{Config, LogFormat, StorageMode};
use std::{fs, net::SocketAddr, path::Path};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const CONFIG: &str = "# Zürich\nname = \"Zürich\"\nmembers = [\"Zürich\", \"Bern\"]\n";

async fn get(address: SocketAddr, path: &str, token: &str) -> String {
    let connect = async || TcpStream::connect(address).await.ok();
    let mut socket = wait_for("metrics are served", connect).await;
    let request =
        format!("GET {path} HTTP/1.1\r\nHost: n0\r\nAuthorization: Bearer {token}\r\n\r\n");
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    soon(socket.read_to_string(&mut response)).await.unwrap();
    response
}

fn value(page: &str, series: &str) -> f64 {
    let found = page.lines().find_map(|line| line.strip_prefix(series));
    found
        .unwrap_or_else(|| panic!("no {series} in {page}"))
        .trim()
        .parse()
        .unwrap()
}

async fn check(path: &Path) -> Finished {
    run(&["node", "--check", "--config", path.to_str().unwrap()]).await
}

#[tokio::test]
async fn metrics_follow_the_traffic_and_cover_the_example_alerts() {
    let secrets = crate::security::Secrets::new().await;
    let dir = TempDir::new().unwrap();
    let (token, token_file) = ("sixteen-or-more-characters", dir.path().join("token"));
    fs::write(&token_file, format!("\u{feff}{token}\r\n")).unwrap();
    let address = snaptree::cluster::free_addresses(1).unwrap()[0];
    let cluster = TestCluster::start_with("chain:2", |config| {
        config.links.tls = Some(secrets.tls(&config.name));
        config.storage = StorageMode::Write;
        if config.name == "n0" {
            config.metrics.listen = Some(address);
            config.metrics.token_file = Some(token_file.clone());
        }
    })
    .await;
    cluster.send("n0", "n1", "there").await;
    cluster.receive("n1", 1).await;
    cluster.kill("n1").await.unwrap();
    cluster
        .wait_for_status("n0", "the link is down", |s| !s.links[0].up)
        .await;
    cluster.send("n0", "n1", "waiting").await;

    let page = get(address, "/metrics", token).await;
    for (series, expected) in [
        (r#"snaptree_messages_accepted_total{node="n0"}"#, 2.0),
        (r#"snaptree_link_up{node="n0",neighbour="n1"}"#, 0.0),
        (
            r#"snaptree_link_frames_sent_total{node="n0",neighbour="n1"}"#,
            1.0,
        ),
        (
            r#"snaptree_rule_firings_total{node="n0",rule="generate"}"#,
            1.0,
        ),
        (
            r#"snaptree_queue_messages{node="n0",queue="outbox",key="n1"}"#,
            1.0,
        ),
        (r#"snaptree_unreachable_members{node="n0"}"#, 1.0),
    ] {
        assert_eq!(value(&page, series), expected, "{series}");
    }
    let commits = value(&page, r#"snaptree_storage_commit_seconds_count{node="n0"}"#);
    let all = value(
        &page,
        r#"snaptree_storage_commit_seconds_bucket{node="n0",le="+Inf"}"#,
    );
    assert!(commits >= 2.0 && all == commits, "{page}");
    // The token and eviction counters are read from these rules.
    for rule in ["initiate", "break_full_cycle", "break_sub_cycle", "evict"] {
        value(
            &page,
            &format!(r#"snaptree_rule_firings_total{{node="n0",rule="{rule}"}}"#),
        );
    }
    let alerts = include_str!("../../deploy/prometheus/alerts.yaml");
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for metric in words.filter(|word| word.starts_with("snaptree_")) {
        assert!(page.contains(&format!("\n{metric}{{")), "{metric}");
    }

    assert!(
        get(address, "/metrics", "wrong")
            .await
            .starts_with("HTTP/1.1 401")
    );
    assert!(get(address, "/", token).await.starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn logs_are_json_on_request_and_never_coloured_in_a_file() {
    let cluster = TestCluster::start_with("chain:2", |config| {
        if config.name == "n0" {
            config.log.format = LogFormat::Json;
        }
    })
    .await;
    cluster.stop().await.unwrap();
    let (json, text) = (cluster.log("n0"), cluster.log("n1"));
    assert!(text.contains("INFO") && !text.contains('\u{1b}'), "{text}");
    assert!(json.contains("n1"), "{json}");
    for line in json.lines() {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        for field in ["timestamp", "level", "message"] {
            assert!(event[field].is_string(), "{line}");
        }
    }
}

#[tokio::test]
async fn check_passes_beside_a_running_node_and_sees_variables() {
    let cluster = TestCluster::start("chain:2").await;
    let path = cluster.config_path("n0").unwrap();
    check(&path).await.success();
    let arguments = ["node", "--check", "--config", path.to_str().unwrap()];
    let mut unrelated = command(&arguments);
    unrelated
        .env("SNAPTREE_CLIENT_DIR", "x")
        .env("SNAPTREE_BIN", "x");
    finish(&mut unrelated, b"").await.success();
    let misspelt = finish(command(&arguments).env("SNAPTREE_LOG__LEVLE", "warn"), b"").await;
    misspelt.assert_fails(
        2,
        "SNAPTREE_LOG__LEVLE: unknown key `levle`; did you mean `level`?",
    );
}

#[tokio::test]
async fn check_reads_the_secrets_of_the_example_config() {
    let dir = TempDir::new().unwrap();
    let (path, made) = (dir.path().join("node.toml"), dir.path().join("made"));
    fs::write(&path, include_str!("../../deploy/systemd/node.toml")).unwrap();
    check(&path)
        .await
        .assert_fails(2, "secrets/messaging.token");

    run(&[
        "certs",
        "--node",
        "hub,edge",
        "--out",
        made.to_str().unwrap(),
    ])
    .await
    .success();
    let secrets = dir.path().join("secrets");
    fs::rename(made.join("nodes/hub"), &secrets).unwrap();
    check(&path).await.success();

    let replace = |file| fs::copy(made.join("nodes/edge").join(file), secrets.join(file)).unwrap();
    replace("node.key");
    check(&path).await.assert_fails(2, "is not the key of");
    replace("node.pem");
    check(&path).await.assert_fails(2, "wrong name");
    fs::write(secrets.join("admin.token"), "\n").unwrap();
    check(&path).await.assert_fails(2, "`admin.token_file`");
    fs::write(secrets.join("node.pem"), "").unwrap();
    check(&path).await.assert_fails(2, "no whole certificate");
}

#[test]
fn a_config_reads_the_same_however_it_was_saved() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("node.toml");
    let load = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        Config::load(&path).map_err(|error| error.to_string())
    };
    let clean = load(CONFIG.as_bytes()).unwrap();
    assert_eq!(clean.name, "Zürich");
    let windows = format!("\u{feff}{}", CONFIG.replace('\n', "\r\n"));
    let latin1 = |text: &str| Vec::from_iter(text.chars().map(|c| c as u8));
    for saved in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CONFIG.replace('\n', "\r").into_bytes(),
        CONFIG.replace('ü', "u\u{308}").into_bytes(),
        CONFIG.replace('\n', " \t\n\n").into_bytes(),
        latin1(&format!("# encoding: windows-1252\n{CONFIG}")),
    ] {
        assert_eq!(load(&saved).as_ref(), Ok(&clean), "{saved:?}");
    }
    for (saved, cause) in [
        (latin1(CONFIG), "line 2 is not UTF-8"),
        (CONFIG.replacen('"', "“", 1).into_bytes(), "line 2"),
        (
            format!("{CONFIG}name = \"Bern\"").into_bytes(),
            "line 4: duplicate key",
        ),
        (
            format!("{CONFIG}x = {}", "[".repeat(100_000)).into_bytes(),
            "line 4",
        ),
        (vec![b'#'; 5 << 20], "larger than"),
    ] {
        let error = load(&saved).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_manual_lists_every_key() {
    fn assert_listed(table: &toml::Table) {
        let manual = include_str!("../../docs/configuration.md");
        for (key, value) in table {
            match value.as_table() {
                Some(inner) => assert_listed(inner),
                None => assert!(manual.contains(&format!("{key}`")), "{key}"),
            }
        }
    }
    let example: Config = toml::from_str(include_str!("../../deploy/systemd/node.toml")).unwrap();
    assert_listed(&toml::Table::try_from(example).unwrap());
}

#[tokio::test]
async fn a_data_directory_without_a_storage_mode_is_warned_of() {
    let cluster = TestCluster::planned("chain:2", |_| ());
    let path = cluster.dir().join("nodes/n0/node.toml");
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, text.replace("storage = \"memory\"\n", "")).unwrap();
    let warning = "`data_dir` is set but `storage` is not";
    let check = cluster
        .run(&["node", "--check", "--config", path.to_str().unwrap()])
        .await;
    assert!(
        check.code == Some(0) && check.stderr.contains(warning),
        "{check:?}"
    );
    cluster.start().await.unwrap();
    cluster.wait_for_log("n0", warning).await;
    assert!(cluster.status("n0").await.problems[0].contains(warning));
    assert_eq!(cluster.status("n1").await.problems, [""; 0]);
}
