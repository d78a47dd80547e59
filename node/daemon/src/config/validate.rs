//! What a configuration must satisfy before a node starts on it.

use super::{Config, ConfigError, Kind, Listener, MIB, Proxy, StorageMode};
use crate::names;
use std::{
    collections::HashSet,
    net::{Ipv6Addr, SocketAddr},
    path::Path,
};
use tracing::level_filters::LevelFilter;

const MAX_MEMBERS: usize = 10_000;
const MANY_PEERS: usize = 1000;
const MAX_COST: u64 = 1_000_000;
const MAX_MESSAGE_BYTES: u64 = 64 * MIB as u64;
/// Far above any real queue, and far below where sums of sizes overflow.
const MAX_QUEUE_BYTES: u64 = 1 << 40;
const MAX_WAIT_MS: u64 = 600_000;

impl Config {
    /// Checks names, limits and listeners. It opens no file; `transport::check` does.
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.check_tree()
            .and_then(|()| self.check_settings())
            .and_then(|()| {
                Kind::ALL
                    .into_iter()
                    .try_for_each(|k| self.check_listener(k))
            })
            .and_then(|()| self.check_ports())
            .map_err(ConfigError)
    }

    fn check_tree(&self) -> Result<(), String> {
        if self.name.is_empty() {
            return Err("`name` is missing: say what this node is called".to_owned());
        }
        names::check(&self.name).map_err(|why| format!("`name`: {why}"))?;
        names::check(&self.cluster).map_err(|why| format!("`cluster`: {why}"))?;
        let members = check_list("members", &self.members)?;
        check_list("initial_members", &self.initial_members)?;
        let is_pinned = !members.is_empty();
        match self.join_counter {
            _ if is_pinned && !self.initial_members.is_empty() => Err(
                "`members` pins the roster, and `initial_members` starts one that is learnt; keep one of them",
            ),
            Some(1..) if is_pinned => Err("`join_counter` means nothing beside `members`"),
            Some(counter) if counter % 2 == 1 => {
                Err("`join_counter` is odd; `snaptree members add` gives the right one")
            }
            _ => Ok(()),
        }?;
        let named = [("name", &self.name)]
            .into_iter()
            .chain(self.parent.iter().map(|p| ("parent.name", &p.name)))
            .chain(self.named_children().map(|child| ("children", child)))
            .chain(self.peers.iter().map(|peer| ("peers", &peer.name)));
        let mut seen = std::collections::HashMap::new();
        for (key, name) in named {
            if is_pinned && !members.contains(name.as_str()) {
                let near = names::near_matches(name, members.iter().copied());
                let advice = near.first().map(|near| format!("; did you mean {near:?}?"));
                let advice = advice.unwrap_or_default();
                return Err(format!("`{key}`: {name:?} is not in `members`{advice}"));
            }
            names::check(name).map_err(|why| format!("`{key}`: {why}"))?;
            // Both ends of a link may dial it.
            let earlier = seen.insert(name, key);
            if let Some(earlier) = earlier.filter(|&it| (it, key) != ("children", "peers")) {
                return Err(format!("`{key}`: {name:?} is already in `{earlier}`"));
            }
        }
        self.check_dialled()
    }

    fn check_dialled(&self) -> Result<(), String> {
        if let count @ MANY_PEERS.. = self.peers.len() {
            return Err(format!(
                "there are {count} `peers`; there must be under {MANY_PEERS}"
            ));
        }
        let parent = self.parent.iter().map(|it| ("parent", &it.address, None));
        let peers = self.peers.iter().map(|it| ("peers", &it.address, it.cost));
        for (key, address, cost) in parent.chain(peers) {
            if !is_host_and_port(address) {
                return Err(format!(
                    "`{key}.address` is {address:?}; it takes host:port, such as \"hub.example.org:7402\""
                ));
            }
            check_range("peers.cost", cost.unwrap_or(1).into(), 1, MAX_COST)?;
        }
        Ok(())
    }

    fn check_settings(&self) -> Result<(), String> {
        for (key, value, least, most) in [
            ("max_payload", self.max_payload, 1, MAX_MESSAGE_BYTES),
            (
                "max_frame_bytes",
                self.max_frame_bytes,
                1,
                MAX_MESSAGE_BYTES,
            ),
            ("outbox_bytes", self.outbox_bytes, 1, MAX_QUEUE_BYTES),
            ("inbox_bytes", self.inbox_bytes, 1, MAX_QUEUE_BYTES),
            ("parking_bytes", self.parking_bytes, 0, MAX_QUEUE_BYTES),
            (
                "dead_letter_bytes",
                self.dead_letter_bytes,
                0,
                MAX_QUEUE_BYTES,
            ),
            ("cache_bytes", self.cache_bytes, 0, MAX_QUEUE_BYTES),
            (
                "unread_bytes",
                self.max_unread_bytes(),
                self.least_unread_bytes() as u64,
                MAX_QUEUE_BYTES,
            ),
            ("idempotency_keys", self.idempotency_keys, 1, 100_000_000),
            ("heartbeat_ms", self.heartbeat_ms as usize, 10, MAX_WAIT_MS),
            (
                "redial_max_ms",
                self.redial_max_ms as usize,
                10,
                MAX_WAIT_MS,
            ),
        ] {
            check_range(key, value as u64, least, most)?;
        }
        if self.storage != StorageMode::Memory && self.data_dir.is_none() {
            return Err(format!("`storage = \"{}\"` needs `data_dir`", self.storage));
        }
        self.proxy.as_deref().map(Proxy::parse).transpose()?;
        check_path("data_dir", self.data_dir.as_deref())?;
        let level = &self.log.level;
        if !level.starts_with(char::is_alphabetic) || level.parse::<LevelFilter>().is_err() {
            return Err(format!(
                "`log.level` is {level:?}; use off, error, warn, info, debug or trace"
            ));
        }
        Ok(())
    }

    fn check_ports(&self) -> Result<(), String> {
        let used = Kind::ALL.into_iter().filter(|&kind| self.listens(kind));
        let used = Vec::from_iter(used.map(|kind| (kind, self.listen_address(kind))));
        for (index, &(kind, address)) in used.iter().enumerate() {
            let clashes = |(_, other): &&(Kind, SocketAddr)| {
                let is_everywhere = address.ip().is_unspecified() || other.ip().is_unspecified();
                (address.port() != 0 && address.port() == other.port())
                    && (address == *other
                        || (is_everywhere && address.is_ipv4() == other.is_ipv4()))
            };
            if let Some((earlier, _)) = used[..index].iter().find(clashes) {
                return Err(format!(
                    "`{earlier}` and `{kind}` would both listen on port {}; give `{earlier}.listen` or `{kind}.listen` another",
                    address.port()
                ));
            }
        }
        Ok(())
    }

    fn check_listener(&self, kind: Kind) -> Result<(), String> {
        let listener = self.listener(kind);
        let tls = listener.tls.as_ref();
        let ca = tls.and_then(|tls| tls.ca.as_deref());
        for (key, value, most) in [
            (
                "max_connections",
                listener.max_connections as u64,
                1_000_000,
            ),
            ("max_streams", listener.max_streams.into(), 65_536),
            (
                "handshake_timeout_ms",
                listener.handshake_timeout_ms.into(),
                MAX_WAIT_MS,
            ),
        ] {
            check_range(&format!("{kind}.{key}"), value, 1, most)?;
        }
        for (key, path) in [
            ("token_file", listener.token_file.as_deref()),
            ("tls.cert", tls.map(|tls| tls.cert.as_path())),
            ("tls.key", tls.map(|tls| tls.key.as_path())),
            ("tls.ca", ca),
        ] {
            check_path(&format!("{kind}.{key}"), path)?;
        }
        if kind != Kind::Messaging && !listener.tokens.is_empty() {
            return Err(format!(
                "`{kind}.tokens` means nothing; use `messaging.tokens`"
            ));
        }
        check_range(
            "the number of messaging.tokens",
            listener.tokens.len() as u64,
            0,
            1024,
        )?;
        for grant in &listener.tokens {
            check_path("messaging.tokens.file", Some(&grant.file))?;
            if grant.send.is_empty() && grant.receive.is_empty() {
                return Err(format!(
                    "the token in {} needs channels to `send` or `receive` on",
                    grant.file.display()
                ));
            }
        }
        if kind != Kind::Admin && listener.faults.is_some() {
            return Err(format!("`{kind}.faults` means nothing; use `admin.faults`"));
        }
        match kind {
            Kind::Links if listener.token_file.is_some() => {
                Err("`links.token_file` means nothing: neighbours are known by `links.tls`".into())
            }
            Kind::Links if tls.is_some() && ca.is_none() => {
                Err("`links.tls` needs `ca`, to check neighbours' certificates".into())
            }
            Kind::Links if self.children.len() > listener.max_connections => Err(format!(
                "`links.max_connections` is {}, too few for {} children",
                listener.max_connections,
                self.children.len()
            )),
            Kind::Messaging | Kind::Admin | Kind::Metrics if ca.is_some() => Err(format!(
                "`{kind}.tls.ca` means nothing: clients are known by `{kind}.token_file`"
            )),
            Kind::Metrics if listener.listen.is_none() && *listener != Listener::default() => {
                Err("[metrics] is off without `listen`, so its other keys mean nothing".into())
            }
            _ => self.check_exposure(kind),
        }
    }

    fn check_exposure(&self, kind: Kind) -> Result<(), String> {
        let listener = self.listener(kind);
        let address = self.listen_address(kind);
        if address.ip().to_canonical().is_loopback() || listener.allow_insecure {
            return Ok(());
        }
        let mut lacking = Vec::new();
        if listener.tls.is_none() {
            lacking.push(format!("`{kind}.tls`"));
        }
        if listener.token_file.is_none() && listener.tokens.is_empty() && kind != Kind::Links {
            lacking.push(format!("`{kind}.token_file`"));
        }
        if lacking.is_empty() {
            return Ok(());
        }
        Err(format!(
            "`{kind}.listen` is {address}, beyond loopback, so it needs {}; \
             or set `{kind}.allow_insecure = true` if you trust that network",
            lacking.join(" and ")
        ))
    }
}

fn check_list<'a>(key: &str, list: &'a [String]) -> Result<HashSet<&'a str>, String> {
    if list.len() > MAX_MEMBERS {
        let count = list.len();
        return Err(format!(
            "`{key}` has {count} names; the most is {MAX_MEMBERS}"
        ));
    }
    let mut seen = HashSet::new();
    for name in list {
        names::check(name).map_err(|why| format!("`{key}`: {why}"))?;
        if !seen.insert(name.as_str()) {
            return Err(format!("`{key}` lists {name:?} twice"));
        }
    }
    Ok(seen)
}

fn check_range(key: &str, value: u64, least: u64, most: u64) -> Result<(), String> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(format!("`{key}` is {value}; it takes {least} to {most}"))
}

fn check_path(key: &str, path: Option<&Path>) -> Result<(), String> {
    match path.map(Path::to_string_lossy) {
        Some(path) if path.is_empty() => Err(format!("`{key}` is empty")),
        Some(path) if path.contains(char::is_control) => Err(format!(
            "`{key}` is {path:?}, with a control character; put a path with backslashes in 'single quotes'"
        )),
        _ => Ok(()),
    }
}

pub(super) fn is_host_and_port(address: &str) -> bool {
    let Some((host, port)) = address.rsplit_once(':') else {
        return false;
    };
    let is_host_char = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    let is_host = match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        Some(literal) => literal.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(is_host_char),
    };
    is_host && port.parse::<u16>().is_ok_and(|port| port != 0)
}
