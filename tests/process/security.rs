//! Certificates, tokens and limits, against real nodes.

use crate::field_reports::proxy::Proxy;
use crate::support::{
    TestCluster, assert_exactly_once, command, finish, request, run, soon, wait_for,
};
use rcgen::{CertificateParams, Issuer, KeyPair, date_time_ymd};
use snaptree::ledger::{Load, Traffic};
use snaptree_daemon::config::{Config, Listener, Tls};
use snaptree_proto::v1::{
    CorruptRequest, GetStatusRequest, LinkMessage, NodeStatus, ReceiveRequest,
    admin_client::AdminClient, link_client::LinkClient, messaging_client::MessagingClient,
};
use std::{fs, net::SocketAddr, path::PathBuf};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::{
    Code, Request,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

/// What `snaptree certs` makes for n0, n1 and n2.
pub struct Secrets(TempDir);

impl Secrets {
    pub async fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let out = dir.path().to_str().unwrap();
        run(&["certs", "--tree", "star:3", "--out", out])
            .await
            .success();
        Self(dir)
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file))
            .unwrap()
            .trim()
            .to_owned()
    }

    pub fn tls(&self, node: &str) -> Tls {
        Tls {
            cert: self.path(&format!("nodes/{node}/node.pem")),
            key: self.path(&format!("nodes/{node}/node.key")),
            ca: Some(self.path("ca.pem")),
        }
    }

    fn expired(&self, node: &str) -> Tls {
        let key = |file: &str| KeyPair::from_pem(&self.read(file)).unwrap();
        let issuer = Issuer::from_ca_cert_pem(&self.read("ca.pem"), key("ca.key")).unwrap();
        let mut params = CertificateParams::new([node.to_owned()]).unwrap();
        params.not_after = date_time_ymd(2001, 1, 1);
        let own_key = key(&format!("nodes/{node}/node.key"));
        let cert = self.path(&format!("{node}-expired.pem"));
        fs::write(&cert, params.signed_by(&own_key, &issuer).unwrap().pem()).unwrap();
        Tls {
            cert,
            ..self.tls(node)
        }
    }

    /// A star of three with TLS on its links.
    async fn cluster(&self, tweak: impl Fn(&mut Config)) -> TestCluster {
        TestCluster::start_with("star:3", |config| {
            config.links.tls = Some(self.tls(&config.name));
            tweak(config);
        })
        .await
    }

    /// A connection to n0 that trusts the authority and shows no certificate.
    fn connect(&self, address: SocketAddr) -> Channel {
        let ca = Certificate::from_pem(self.read("ca.pem"));
        let tls = ClientTlsConfig::new().ca_certificate(ca).domain_name("n0");
        let endpoint = Endpoint::from_shared(format!("https://{address}")).unwrap();
        endpoint.tls_config(tls).unwrap().connect_lazy()
    }
}

fn plaintext(address: SocketAddr) -> Channel {
    Endpoint::from_shared(format!("http://{address}"))
        .unwrap()
        .connect_lazy()
}

fn with_token<T>(message: T, token: Option<&str>) -> Request<T> {
    let mut request = Request::new(message);
    if let Some(token) = token {
        let header = format!("Bearer {token}").parse().unwrap();
        request.metadata_mut().insert("authorization", header);
    }
    request
}

fn connections_to(status: &NodeStatus, neighbour: &str) -> u64 {
    let mut links = status.links.iter();
    links
        .find(|link| link.neighbour == neighbour)
        .unwrap()
        .connections
}

async fn restart_with(cluster: &TestCluster, node: &str, tls: Option<Tls>) {
    cluster
        .reconfigure(node, |config| config.links.tls = tls)
        .unwrap();
    cluster.restart(node).await.unwrap();
}

/// Returns when the node has closed the connection.
async fn closed(mut socket: TcpStream) {
    // A reset is as good as an end.
    let _ = soon(socket.read_to_end(&mut Vec::new())).await;
}

#[tokio::test]
async fn a_child_without_its_own_valid_certificate_is_refused_while_others_go_on() {
    let (secrets, strangers) = (Secrets::new().await, Secrets::new().await);
    let cluster = secrets.cluster(|_| ()).await;
    let admitted = connections_to(&cluster.status("n0").await, "n2");
    let mut traffic = Traffic::start(&cluster.nodes.select(&["n0", "n1"]).unwrap());

    let links = cluster.config("n0").unwrap().links.listen.unwrap();
    let mut anonymous = LinkClient::new(secrets.connect(links));
    soon(anonymous.exchange(tokio_stream::pending::<LinkMessage>()))
        .await
        .unwrap_err();
    cluster.wait_for_log("n0", "no certificate").await;

    let foreign = Tls {
        ca: Some(secrets.path("ca.pem")),
        ..strangers.tls("n2")
    };
    for (tls, parent_says, child_says) in [
        (Some(foreign), "wrong CA", "does not trust the CA"),
        (Some(secrets.tls("n1")), "wrong name", "wrong name"),
        (Some(secrets.expired("n2")), "has expired", "has expired"),
        (None, "does not speak TLS", ""),
    ] {
        restart_with(&cluster, "n2", tls).await;
        traffic.send("n1", &["n0"], Load::of(200)).unwrap();
        cluster.wait_for_log("n0", parent_says).await;
        let knows_why = |status: &NodeStatus| status.links[0].reason.contains(child_says);
        cluster.wait_for_status("n2", child_says, knows_why).await;
        assert_eq!(connections_to(&cluster.status("n0").await, "n2"), admitted);
    }
    assert_eq!(assert_exactly_once(traffic).await.delivered, 800);

    restart_with(&cluster, "n2", Some(secrets.tls("n2"))).await;
    cluster.assert_all_pairs_deliver(5).await;
}

#[tokio::test]
async fn a_parent_without_its_own_valid_certificate_is_refused() {
    let (secrets, strangers) = (Secrets::new().await, Secrets::new().await);
    let cluster = secrets.cluster(|_| ()).await;
    let foreign = Tls {
        ca: Some(secrets.path("ca.pem")),
        ..strangers.tls("n0")
    };
    for (tls, reason) in [
        (foreign, "wrong CA"),
        (secrets.tls("n2"), "wrong name"),
        (secrets.expired("n0"), "has expired"),
    ] {
        restart_with(&cluster, "n0", Some(tls)).await;
        cluster.wait_for_log("n1", reason).await;
        assert_eq!(connections_to(&cluster.status("n0").await, "n1"), 0);
    }
}

#[tokio::test]
async fn each_listener_takes_only_its_own_token_and_none_is_logged() {
    let secrets = Secrets::new().await;
    let cluster = TestCluster::planned("chain:2", |config| {
        config.log.level = "trace".to_owned();
        let tls = Tls {
            ca: None,
            ..secrets.tls(&config.name)
        };
        (config.admin.tls, config.messaging.tls) = (Some(tls.clone()), Some(tls));
        config.admin.token_file = Some(secrets.path("admin.token"));
        config.messaging.token_file = Some(secrets.path("messaging.token"));
    });
    cluster.restart("n0").await.unwrap();
    let config = cluster.config("n0").unwrap();
    let address = config.messaging.listen.unwrap();
    let mut messaging = MessagingClient::new(secrets.connect(address));
    let mut admin = AdminClient::new(secrets.connect(config.admin.listen.unwrap()));
    let (admin_token, token) = (secrets.read("admin.token"), secrets.read("messaging.token"));

    for wrong in [None, Some(&*admin_token), Some(&token[1..]), Some("")] {
        let refused = messaging.send(with_token(request("n0", "x"), wrong)).await;
        assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
        let refused = messaging
            .receive(with_token(ReceiveRequest::default(), wrong))
            .await;
        assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
    }
    for wrong in [None, Some(&*token)] {
        let refused = admin
            .corrupt(with_token(CorruptRequest::default(), wrong))
            .await;
        assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
    }
    let mut unencrypted = MessagingClient::new(plaintext(address));
    unencrypted
        .send(with_token(request("n0", "x"), Some(&token)))
        .await
        .unwrap_err();

    let mut health = HealthClient::new(secrets.connect(address));
    health.check(HealthCheckRequest::default()).await.unwrap();
    messaging
        .send(with_token(request("n0", "x"), Some(&token)))
        .await
        .unwrap();
    let status = admin
        .get_status(with_token(GetStatusRequest {}, Some(&admin_token)))
        .await;
    assert_eq!(
        status
            .unwrap()
            .into_inner()
            .counters
            .unwrap()
            .messages_accepted,
        1
    );

    let [ca, token_file] =
        ["ca.pem", "messaging.token"].map(|f| secrets.path(f).display().to_string());
    let place = ["--address", &address.to_string(), "--tls-name", "n0"];
    let access = ["--ca-file", &ca, "--token-file", &token_file];
    run(&[&["send", "--to", "n0", "x"][..], &place, &access].concat())
        .await
        .success();

    let log = cluster.log("n0");
    for listener in ["listener=admin", "listener=messaging"] {
        for reason in ["no token", "wrong token"] {
            let says_it = |line: &str| line.contains(listener) && line.contains(reason);
            assert!(log.lines().any(says_it), "{listener} {reason}\n{log}");
        }
    }
    assert!(!log.contains(&token[1..]) && !log.contains(&admin_token));
}

#[tokio::test]
async fn faults_can_be_switched_off() {
    let cluster = TestCluster::start_with("chain:2", |c| c.admin.faults = Some(false)).await;
    let refused = cluster.admin("n0").corrupt(CorruptRequest::default()).await;
    assert_eq!(refused.unwrap_err().code(), Code::PermissionDenied);
    assert!(!cluster.status("n0").await.faults_enabled);
}

#[tokio::test]
async fn a_listener_beyond_loopback_needs_credentials() {
    let cluster = TestCluster::planned("chain:2", |_| ());
    let path = cluster.config_path("n0").unwrap();
    let local = fs::read_to_string(&path).unwrap();
    for table in ["messaging", "admin", "links", "metrics"] {
        let mut node = command(&["node", "--config", path.to_str().unwrap()]);
        node.env(
            format!("SNAPTREE_{}__LISTEN", table.to_uppercase()),
            "0.0.0.0:0",
        );
        let ended = finish(&mut node, b"").await;
        ended.assert_fails(2, &format!("{table}.allow_insecure"));
    }
    assert!(!local.contains("0.0.0.0"), "`up` must stay on loopback");
}

#[tokio::test]
async fn connections_past_the_limit_are_closed_at_once() {
    let cluster = TestCluster::start_with("chain:2", |config| {
        config.messaging.max_connections = 4;
        config.messaging.handshake_timeout_ms = 600_000;
    })
    .await;
    let address = cluster.config("n0").unwrap().messaging.listen.unwrap();
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(TcpStream::connect(address).await.unwrap());
    }
    closed(TcpStream::connect(address).await.unwrap()).await;
    cluster
        .wait_for_log("n0", "`messaging.max_connections` is 4")
        .await;
    assert!(cluster.status("n0").await.links[0].up);

    drop(held);
    let send = async || cluster.messaging("n0").send(request("n1", "x")).await.ok();
    wait_for("there is room again", send).await;
}

#[tokio::test]
async fn calls_past_the_limit_are_refused_rather_than_queued() {
    let cluster = TestCluster::start_with("chain:2", |c| c.messaging.max_streams = 2).await;
    let mut client = cluster.messaging("n0");
    let first = client.receive(ReceiveRequest::default()).await.unwrap();
    let _second = client.receive(ReceiveRequest::default()).await.unwrap();
    let refused = soon(client.send(request("n1", "x"))).await.unwrap_err();
    assert_eq!(refused.code(), Code::ResourceExhausted);
    assert!(refused.message().contains("`messaging.max_streams` is 2"));

    drop(first);
    wait_for("there is room again", async || {
        client.send(request("n1", "x")).await.ok()
    })
    .await;
}

#[tokio::test]
async fn a_peer_that_never_finishes_its_handshake_is_dropped() {
    let secrets = Secrets::new().await;
    let cluster = TestCluster::planned("chain:2", |config| {
        config.links.tls = Some(secrets.tls(&config.name));
        config.links.handshake_timeout_ms = 200;
        config.messaging.handshake_timeout_ms = 200;
    });
    cluster.restart("n0").await.unwrap();
    cluster.wait_for_log("n0", "ready").await;
    let config = cluster.config("n0").unwrap();
    let cases: [(&str, &Listener, &[u8]); 2] = [
        ("links", &config.links, b"\x16\x03\x01"),
        ("messaging", &config.messaging, b"PRI * "),
    ];
    for (table, listener, opening) in cases {
        for said in [&[], opening] {
            let mut socket = TcpStream::connect(listener.listen.unwrap()).await.unwrap();
            socket.write_all(said).await.unwrap();
            closed(socket).await;
        }
        cluster
            .wait_for_log("n0", &format!("`{table}.handshake_timeout_ms` is 200"))
            .await;
    }
}

#[tokio::test]
async fn another_protocol_or_a_huge_request_is_refused_and_the_node_goes_on() {
    let cluster = TestCluster::start("chain:2").await;
    let address = cluster.config("n0").unwrap().messaging.listen.unwrap();
    let mut browser = TcpStream::connect(address).await.unwrap();
    browser
        .write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .await
        .unwrap();
    closed(browser).await;
    cluster
        .wait_for_log("n0", "does not speak plaintext gRPC")
        .await;

    let mut client = cluster.messaging("n0");
    let refused = client
        .send(request("n1", vec![0; 16 << 20]))
        .await
        .unwrap_err();
    assert!(
        matches!(refused.code(), Code::OutOfRange | Code::InvalidArgument),
        "{refused}"
    );
    cluster.assert_all_pairs_deliver(5).await;
}

#[tokio::test]
async fn a_handshake_that_trickles_past_its_timeout_is_not_cut() {
    let secrets = Secrets::new().await;
    let (cluster, proxy) = Proxy::start("chain:2", "n1", |config| {
        config.links.tls = Some(secrets.tls(&config.name));
        config.links.handshake_timeout_ms = 1000;
    })
    .await;
    // Each side's certificate alone takes about that long.
    proxy.throttle(6000);
    let before = cluster.status("n1").await.links[0].connections;
    proxy.cut();
    let is_back = |status: &NodeStatus| status.links[0].up && status.links[0].connections > before;
    cluster.wait_for_status("n1", "it is back", is_back).await;
}

#[tokio::test]
async fn a_client_that_forgets_its_ca_file_is_told_so() {
    let secrets = Secrets::new().await;
    let tls = Some(Tls {
        ca: None,
        ..secrets.tls("n0")
    });
    let cluster = TestCluster::start_with("chain:1", |config| {
        config.links.tls = Some(secrets.tls("n0"));
        (config.messaging.tls, config.admin.tls) = (tls.clone(), tls.clone());
    })
    .await;
    let node = cluster.node("n0");
    for line in ["send --to n0 hello", "send --to n0", "recv"] {
        let address = ["--address", node.address().unwrap()];
        let arguments = Vec::from_iter(line.split(' ').chain(address));
        run(&arguments).await.assert_fails(1, "pass --ca-file");
    }
    let status = run(&["status", "--admin-address", node.admin_address().unwrap()]).await;
    status.assert_fails(1, "pass --admin-ca-file");
}

#[tokio::test]
async fn a_listener_on_every_address_admits_only_its_ranges() {
    let cluster = TestCluster::start_with("chain:1", |config| {
        let everywhere = std::net::Ipv6Addr::UNSPECIFIED.into();
        config.messaging.listen.as_mut().unwrap().set_ip(everywhere);
        config.messaging.allow_insecure = true;
        config.messaging.allow_from = ["127.0.0.1", "::1"].map(|it| it.parse().unwrap()).into();
    })
    .await;
    let port = cluster
        .config("n0")
        .unwrap()
        .messaging
        .listen
        .unwrap()
        .port();
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    let mut client = MessagingClient::new(plaintext(address));
    client.send(request("n0", "hello")).await.unwrap();
    let stranger = tokio::net::TcpSocket::new_v4().unwrap();
    stranger.bind(([127, 0, 0, 2], 0).into()).unwrap();
    closed(stranger.connect(address).await.unwrap()).await;
    cluster
        .wait_for_log("n0", "not in `messaging.allow_from`")
        .await;
}
