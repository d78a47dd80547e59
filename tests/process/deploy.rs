//! `snaptree certs` and `snaptree deploy`. tests/compose and tests/kubernetes try their output.

use crate::support::{Finished, TestCluster, command, finish, wait_until};
use snaptree_daemon::config::Kind;
use std::{fs, os::unix::fs::PermissionsExt, path::Path};
use tempfile::TempDir;

async fn run_in(dir: &TempDir, line: &str) -> Finished {
    let arguments = Vec::from_iter(line.split(' '));
    finish(command(&arguments).current_dir(dir), b"").await
}

fn read(dir: &TempDir, file: &str) -> String {
    fs::read_to_string(dir.path().join(file)).unwrap()
}

#[tokio::test]
async fn the_checked_in_compose_files_are_what_the_command_writes() {
    let checkout = TempDir::new().unwrap();
    for landmark in ["deploy/Dockerfile", "proto/snaptree"] {
        fs::create_dir_all(checkout.path().join(landmark)).unwrap();
    }
    let line = "deploy compose --tree binary:7";
    run_in(&checkout, line).await.success();
    for file in ["compose.yaml", "deploy/cluster.json"] {
        let checked_in = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file);
        let is_current = fs::read_to_string(checked_in).unwrap() == read(&checkout, file);
        assert!(is_current, "{file} is out of date: run `snaptree {line}`");
    }
}

#[tokio::test]
async fn compose_replaces_its_own_files_and_no_others() {
    let dir = TempDir::new().unwrap();
    let first = run_in(&dir, "deploy compose --tree chain:2").await;
    assert!(first.stderr.contains("no checkout"), "{first:?}");
    let line = "deploy compose --tree star:3 --image example.org/s:1 --port 9000 --json";
    let report = run_in(&dir, line).await.json();
    assert_eq!(report["nodes"]["n2"]["admin_address"], "127.0.0.1:9021");
    let file = read(&dir, "compose.yaml");
    assert!(file.contains("127.0.0.1:9021:7401") && !file.contains("build:"));

    fs::write(dir.path().join("compose.yaml"), "mine").unwrap();
    run_in(&dir, line)
        .await
        .assert_fails(2, "not written by this command");
    assert_eq!(read(&dir, "compose.yaml"), "mine");
}

#[tokio::test]
async fn bad_flags_are_named_and_nothing_is_written() {
    let dir = TempDir::new().unwrap();
    for (line, cause) in [
        ("deploy compose", "--tree"),
        (
            "deploy compose --tree chain:1001",
            "the most to deploy is 1000",
        ),
        (
            "deploy compose --tree chain:9 --port 65500",
            "ports up to 65583",
        ),
        (
            "deploy compose --tree chain:9 --port 7250",
            "--dashboard-port",
        ),
        (
            "deploy compose --tree chain:9 --subnet 192.168.255.0",
            "--subnet",
        ),
        ("deploy compose --tree chain:2 --image a${HOME}", "--image"),
        ("deploy kubernetes --tree chain:2 --name Upper", "--name"),
        (
            "deploy kubernetes --tree chain:2 --namespace a;b",
            "--namespace",
        ),
        (
            "deploy systemd --tree chain:2 --host n2=a.example.org",
            "--host",
        ),
        (
            "deploy systemd --tree chain:2 --set storage=disk",
            "--set storage",
        ),
        ("certs", "--node"),
        ("certs --node ../a", "must start with"),
        ("certs --node a,a", "twice"),
        ("certs --node a --host a=a.example.org:7400", "no port"),
        (
            "certs --node hub --host hib=a.example.org",
            "did you mean hub?",
        ),
        ("certs --node a,b --host a=B", "pose as b"),
    ] {
        run_in(&dir, line).await.assert_fails(2, cause);
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[tokio::test]
async fn certs_keeps_keys_private_and_never_replaces_one() {
    let dir = TempDir::new().unwrap();
    run_in(&dir, "certs --node a").await.success();
    let kept = [
        "ca.key",
        "admin.token",
        "nodes/a/node.key",
        "nodes/a/admin.token",
    ];
    let kept = kept.map(|file| format!("secrets/{file}"));
    for file in &kept {
        let mode = fs::metadata(dir.path().join(file))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o600, "{file}");
    }
    assert_eq!(read(&dir, "secrets/.gitignore"), "*\n");
    assert!(!dir.path().join("secrets/nodes/a/ca.key").exists());
    let secrets = || kept.clone().map(|file| read(&dir, &file));
    let certificate = || read(&dir, "secrets/nodes/a/node.pem");
    let (first_secrets, first_certificate) = (secrets(), certificate());

    let grown = run_in(&dir, "certs --node a,Zürich --json").await.json();
    assert_eq!(grown["nodes"]["a"]["issued"], false);
    assert_eq!(grown["nodes"]["Zürich"]["issued"], true);
    assert_eq!(certificate(), first_certificate);
    run_in(&dir, "certs --node a --renew").await.success();
    assert_ne!(certificate(), first_certificate);
    assert_eq!(secrets(), first_secrets);
}

#[tokio::test]
async fn certs_signs_with_an_authority_that_it_is_given() {
    let dir = TempDir::new().unwrap();
    run_in(&dir, "certs --node x --out theirs").await.success();
    fs::create_dir(dir.path().join("secrets")).unwrap();
    let bring = |from, to| fs::copy(dir.path().join(from), dir.path().join(to)).unwrap();
    bring("theirs/ca.pem", "secrets/ca.pem");
    run_in(&dir, "certs --node a")
        .await
        .assert_fails(2, "no ca.key");
    bring("theirs/nodes/x/node.key", "secrets/ca.key");
    run_in(&dir, "certs --node a")
        .await
        .assert_fails(2, "the key of ca.pem?");
    bring("theirs/ca.key", "secrets/ca.key");
    run_in(&dir, "certs --node a").await.success();
    assert_eq!(
        read(&dir, "secrets/nodes/a/ca.pem"),
        read(&dir, "theirs/ca.pem")
    );
}

/// The text of a node's service.
fn service(file: &str, name: &str) -> String {
    let rest = file.split_once(&format!("\n  \"{name}\":\n")).unwrap().1;
    rest.split_once("\n\n").unwrap().0.to_owned()
}

#[tokio::test]
async fn a_new_site_changes_no_other_service_or_stateful_set() {
    let dir = TempDir::new().unwrap();
    let mut written = Vec::new();
    for edges in ["a b\nb c\nc a\n", "a new\na b\nb c\nc a\n"] {
        fs::write(dir.path().join("sites"), edges).unwrap();
        run_in(&dir, "deploy compose --tree sites --mesh")
            .await
            .success();
        let manifests = run_in(&dir, "deploy kubernetes --tree sites --mesh")
            .await
            .success();
        written.push((read(&dir, "compose.yaml"), manifests));
    }
    let [(old_compose, old_manifests), (compose, manifests)] = &written[..] else {
        unreachable!()
    };
    assert_eq!(
        old_compose.split("services:").next(),
        compose.split("services:").next()
    );
    for name in ["a", "b", "c"] {
        assert_eq!(service(old_compose, name), service(compose, name));
    }
    assert!(
        service(compose, "c").contains("spare-1") && service(compose, "new").contains("edge-a")
    );
    let mut networks = old_compose.lines().filter(|line| line.contains("subnet"));
    assert!(networks.all(|line| compose.contains(line)));
    let sets = Vec::from_iter(
        old_manifests
            .split("\n---\n")
            .filter(|it| it.contains("kind: StatefulSet")),
    );
    assert!(sets.len() == 3 && sets.iter().all(|set| manifests.contains(set)));
}

#[tokio::test]
async fn an_authoritys_name_may_repeat_an_attribute_and_certificates_suit_apple() {
    use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};
    let (dir, key) = (TempDir::new().unwrap(), KeyPair::generate().unwrap());
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let name = &mut params.distinguished_name;
    name.push(DnType::OrganizationalUnitName, "org");
    name.push(DnType::CustomDnType(vec![2, 5, 4, 11]), "example");
    fs::write(
        dir.path().join("ca.pem"),
        params.self_signed(&key).unwrap().pem(),
    )
    .unwrap();
    fs::write(dir.path().join("ca.key"), key.serialize_pem()).unwrap();
    run_in(&dir, "certs --node a --out .").await.success();

    let pem = pem::parse(read(&dir, "nodes/a/node.pem")).unwrap();
    let (_, certificate) = x509_parser::parse_x509_certificate(pem.contents()).unwrap();
    assert!(
        certificate
            .issuer()
            .to_string()
            .ends_with("OU=org, OU=example")
    );
    let validity = certificate.validity();
    let seconds = validity.not_after.timestamp() - validity.not_before.timestamp() + 1;
    assert_eq!(seconds, 825 * 86_400);
}

#[tokio::test]
async fn installed_folders_start_a_mesh_over_tls() {
    let (dir, ports) = (
        TempDir::new().unwrap(),
        TestCluster::planned("chain:3", |it| {
            it.children = vec!["*".to_owned()];
        }),
    );
    let mut line = "deploy systemd --tree ring:3 --mesh".to_owned();
    for config in ports.configs().unwrap() {
        let name = &config.name;
        line += &format!(" --host {name}=127.0.0.1 --set {name}:data_dir=data");
        for kind in [Kind::Messaging, Kind::Admin, Kind::Links] {
            line += &format!(
                " --set {name}:{kind}.listen={}",
                config.listen_address(kind)
            );
        }
    }
    run_in(&dir, &line).await.success();
    let key = read(&dir, "hosts/n0/node.key");
    run_in(&dir, &line).await.success();
    assert_eq!(read(&dir, "hosts/n0/node.key"), key);
    assert!(read(&dir, "hosts/n2/node.toml").contains("[[peers]]"));

    let mut nodes = Vec::new();
    for name in ["n0", "n1", "n2"] {
        let mut install = tokio::process::Command::new("bash");
        install.arg(dir.path().join(format!("hosts/{name}/install.sh")));
        assert!(
            install
                .env("DESTDIR", dir.path().join(name))
                .status()
                .await
                .unwrap()
                .success()
        );
        let config = format!("{name}/etc/snaptree/node.toml");
        let mut node = command(&["node", "--config", &config]);
        nodes.push(node.current_dir(&dir).kill_on_drop(true).spawn().unwrap());
        let ready = format!("status --ready --dir {name}/etc/snaptree");
        wait_until("it is ready", async || {
            run_in(&dir, &ready).await.stdout == "ready\n"
        })
        .await;
    }
    run_in(&dir, "send --dir n1/etc/snaptree --to n2 hello")
        .await
        .success();
    let arrived = run_in(&dir, "recv --dir n2/etc/snaptree --count 1").await;
    assert_eq!(arrived.success(), "hello\n");
    let unit = read(&dir, "n0/etc/systemd/system/snaptree.service");
    for line in [
        "StartLimitIntervalSec=0",
        "Wants=network-online.target",
        "After=network-online.target",
    ] {
        assert!(unit.lines().any(|it| it == line), "{line}");
    }
}
