//! A tree as a Compose file: a container and a volume per node, and a network per link.

use super::{
    Deployment, HEADER, HOME, LOCAL_IMAGE, MEMBERS_FILE, Setting,
    layout::{Layout, edge_network},
    lines, quoted, setting,
};
use crate::client::{Directory, Entry};
use anyhow::{Context, Result, ensure};
use snaptree_daemon::config::Kind;
use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
};

/// Where the `secrets` service mounts every volume.
pub(super) const VOLUMES: &str = "/volumes";
pub(crate) const FILE: &str = "compose.yaml";
pub(crate) const DOCKERFILE: &str = "deploy/Dockerfile";
const DASHBOARD_PORT: u16 = 7300;
const PORTS_PER_NODE: usize = 10;
/// Docker's own pools hold about 30 networks in all, so each network here names a small range.
const NETWORK_BITS: u32 = 28;
/// Loopback, and the ranges from which Docker Desktop and rootless Docker pass on the host's calls.
const HOST_RANGES: &str = "127.0.0.0/8,192.168.65.0/24,10.0.2.0/24";

pub(crate) struct Compose {
    pub deployment: Deployment,
    /// The checkout to build the image from, as seen from the Compose file.
    pub source: Option<String>,
    pub first_port: u16,
    pub dashboard_port: u16,
    pub first_subnet: Ipv4Addr,
    pub layout: Layout,
}

impl Compose {
    /// Writes the Compose file and the host's `cluster.json`, and returns their paths.
    pub fn write(&self, out: &Path) -> Result<[PathBuf; 2]> {
        self.check_ranges()?;
        let (file, clients) = (out.join(FILE), out.join("deploy"));
        let listing = Directory::path(&clients);
        let is_ours = fs::read(&file).is_ok_and(|text| text.starts_with(HEADER.as_bytes()));
        for path in [&file, &listing] {
            ensure!(
                is_ours || !path.exists(),
                "{} was not written by this command; move it, or choose another --out",
                path.display()
            );
        }
        fs::create_dir_all(&clients)
            .and_then(|()| fs::write(&file, self.render()))
            .with_context(|| format!("cannot write {}", file.display()))?;
        self.directory().write(&clients)?;
        Ok([file, listing])
    }

    /// The nodes as the host reaches them.
    pub fn directory(&self) -> Directory {
        let entry = |node| Entry {
            address: format!("127.0.0.1:{}", self.port(node, Kind::Messaging)),
            admin_address: format!("127.0.0.1:{}", self.port(node, Kind::Admin)),
            ..Entry::default()
        };
        let names = self.deployment.tree.names().iter().cloned();
        Directory {
            nodes: names.zip(self.nodes().map(entry)).collect(),
            ..Directory::default()
        }
    }

    fn check_ranges(&self) -> Result<()> {
        let (nodes, networks) = (self.layout.places(), self.layout.networks().len());
        let ports = usize::from(self.first_port)..=self.port_at(nodes - 1, Kind::Metrics);
        ensure!(
            *ports.end() <= u16::MAX.into(),
            "--port: {nodes} nodes would need ports up to {}",
            ports.end()
        );
        ensure!(
            !ports.contains(&self.dashboard_port.into()),
            "--dashboard-port {} lies among the nodes' ports, {} to {}",
            self.dashboard_port,
            ports.start(),
            ports.end()
        );
        let (first, last) = (self.first_subnet, self.subnet(networks - 1));
        ensure!(
            first.is_private() && last.is_private() && first.octets()[3] == 0,
            "--subnet {first}: give a private address that ends in .0, with room for {} more",
            networks << (32 - NETWORK_BITS)
        );
        Ok(())
    }

    fn nodes(&self) -> std::ops::Range<usize> {
        0..self.deployment.tree.len()
    }

    fn port(&self, node: usize, kind: Kind) -> usize {
        self.port_at(self.layout.place(&self.deployment.label(node)), kind)
    }

    fn port_at(&self, place: usize, kind: Kind) -> usize {
        let offset = kind.usual_port() - Kind::Messaging.usual_port();
        usize::from(self.first_port) + place * PORTS_PER_NODE + usize::from(offset)
    }

    fn subnet(&self, position: usize) -> Ipv4Addr {
        let offset = (position as u32) << (32 - NETWORK_BITS);
        Ipv4Addr::from_bits(self.first_subnet.to_bits().saturating_add(offset))
    }

    /// Before Docker 28, other machines nearby can reach a port that is published on 127.0.0.1. They
    /// come under their own addresses, and the host under a gateway's.
    fn own_ranges(&self) -> String {
        let last = self.subnet(self.layout.networks().len() - 1);
        let mut ranges = Vec::from_iter([self.first_subnet, last].map(|it| {
            let [a, b, ..] = it.octets();
            format!("{a}.{b}.0.0/16")
        }));
        ranges.dedup();
        format!("{},{HOST_RANGES}", ranges.join(","))
    }

    /// The node's service and volume. No label ends in `--node`.
    fn service(&self, node: usize) -> String {
        match self.deployment.label(node) {
            label if matches!(&*label, "secrets" | "dashboard") => format!("{label}--node"),
            label => label,
        }
    }

    fn render(&self) -> String {
        let services = self.nodes().map(|node| self.node_service(node));
        let volumes = self
            .nodes()
            .map(|node| format!("{}:", quoted(self.service(node))));
        format!(
            "{}\nservices:{}{}{}\nvolumes:\n  secrets:\n  dashboard:{}\n\n{}\n",
            self.preamble(),
            self.secrets_service(),
            String::from_iter(services),
            self.dashboard_service(),
            lines(2, volumes),
            self.networks(),
        )
    }

    fn preamble(&self) -> String {
        let image = match &self.deployment.image {
            Some(image) => quoted(image),
            None => format!("${{NODE_IMAGE:-{LOCAL_IMAGE}}}\n  pull_policy: never"),
        };
        let mut settings = self
            .deployment
            .shared_settings(&format!("{HOME}/secrets"), "0.0.0.0");
        settings.extend([
            setting("messaging.allow_insecure", true),
            setting("admin.allow_insecure", true),
        ]);
        for kind in [Kind::Messaging, Kind::Admin, Kind::Metrics] {
            settings.push(setting(&format!("{kind}.allow_from"), self.own_ranges()));
        }
        format!(
            r#"{HEADER} compose`. Put your own changes in compose.override.yaml.

x-container: &container
  image: {image}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {{driver: json-file, options: {{max-size: 10m, max-file: "3"}}}}

x-server: &server
  <<: *container
  restart: unless-stopped
  depends_on: {{secrets: {{condition: service_completed_successfully}}}}
  # Keeps the name of an absent neighbour from being looked up outside Docker.
  dns: [127.0.0.1]

x-node: &node
  <<: *server
  command: [node, --config, {HOME}/{MEMBERS_FILE}]
  healthcheck:
    test: [CMD, snaptree, status, --address, "127.0.0.1:{messaging}", --ready]
    interval: 5s
    timeout: 5s
    start_period: 30s

# Links use mutual TLS, and Admin needs its token. Clients speak plaintext, on 127.0.0.1 only.
x-settings: &settings{settings}
"#,
            messaging = Kind::Messaging.usual_port(),
            settings = environment(2, settings),
        )
    }

    fn secrets_service(&self) -> String {
        let build = self.source.as_ref().map(|source| {
            let context = quoted(source.replace('$', "$$"));
            format!(
                "
    build:
      context: {context}
      dockerfile: {DOCKERFILE}
      args: [BUILDER_IMAGE, RUNTIME_IMAGE, CARGO_PROFILE]"
            )
        });
        let mounts = self.nodes().map(|node| {
            let (volume, label) = (self.service(node), self.deployment.label(node));
            format!("- {volume}:{VOLUMES}/nodes/{label}")
        });
        format!(
            r#"
  # Runs first, and ends. It alone sees the authority's key, and more than one node's volume.
  secrets:
    <<: *container{build}
    command: [deploy, provision, {cluster}, {members}]
    network_mode: none
    # A new volume belongs to root, who must hand it over.
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    volumes:
      - secrets:{VOLUMES}/authority
      - dashboard:{VOLUMES}/dashboard{mounts}
"#,
            build = build.unwrap_or_default(),
            cluster = quoted(&self.deployment.name),
            members = quoted(self.deployment.tree.names().join(",")),
            mounts = lines(6, mounts),
        )
    }

    fn node_service(&self, node: usize) -> String {
        let ports = [Kind::Messaging, Kind::Admin, Kind::Metrics].map(|kind| {
            let (outer, inner) = (self.port(node, kind), kind.usual_port());
            format!("- \"127.0.0.1:{outer}:{inner}\" # {kind}")
        });
        let dialled = self
            .deployment
            .dialled(node)
            .map(|it| self.deployment.label(it));
        let networks = (self.layout).networks_of(&self.deployment.label(node), dialled);
        format!(
            r#"
  {key}:
    <<: *node
    container_name: {host}
    environment:
      <<: *settings{settings}
    ports:{ports}
    networks: [{networks}]
    volumes: ["{service}:{HOME}"]
"#,
            key = quoted(self.service(node)),
            service = self.service(node),
            host = self.deployment.host(node),
            settings = environment(6, self.deployment.own_settings(node)),
            ports = lines(6, ports),
            networks = networks.join(", "),
        )
    }

    fn dashboard_service(&self) -> String {
        let networks = Vec::from_iter(
            self.nodes()
                .map(|node| edge_network(&self.deployment.label(node))),
        );
        format!(
            r#"
  # Also the place for commands: docker compose exec dashboard snaptree status
  dashboard:
    <<: *server
    command: [dashboard, --listen, "0.0.0.0:{DASHBOARD_PORT}", --allow-insecure, --allow-from, "{ranges}"]
    environment:
      SNAPTREE_CLIENT_DIR: {HOME}
    ports: ["127.0.0.1:{port}:{DASHBOARD_PORT}"]
    networks: [{networks}]
    volumes: ["dashboard:{HOME}:ro"]
"#,
            port = self.dashboard_port,
            ranges = self.own_ranges(),
            networks = networks.join(", "),
        )
    }

    fn networks(&self) -> String {
        let networks = self.layout.networks().into_iter().enumerate();
        let networks = networks.map(|(position, (name, is_internal))| {
            let (subnet, flags) = (
                self.subnet(position),
                if is_internal { "internal: true, " } else { "" },
            );
            format!("{name}: {{{flags}ipam: {{config: [{{subnet: {subnet}/{NETWORK_BITS}}}]}}}}")
        });
        format!(
            "# edge-N joins N to the host, the dashboard and nodes that were added under it later;\n\
             # link-N joins N to its parent, and spare-K the ends of a spare link.\n\
             networks:{}\n\n\
             # The next `snaptree deploy compose` reads this, so as to replace no node needlessly.\n{}",
            lines(2, networks),
            self.layout.comment()
        )
    }
}

fn environment(indent: usize, settings: Vec<Setting>) -> String {
    let entry = |(variable, value)| format!("{variable}: {}", quoted(value));
    lines(indent, settings.into_iter().map(entry))
}
