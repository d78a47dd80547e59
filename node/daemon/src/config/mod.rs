//! One node's configuration.

mod load;
mod proxy;
mod range;
mod restart;
#[cfg(test)]
mod tests;
mod validate;
mod values;

pub(crate) use proxy::Proxy;

pub use range::Range;

use serde::{Deserialize, Serialize};
use snaptree_core::{Limits, Settings, USUAL_PEER_COST, Wiring};
use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    str::FromStr,
};

const MIB: usize = 1 << 20;
/// Among `children`: any node that has not been removed.
pub const ANY_CHILD: &str = "*";

/// What is wrong with a configuration, and where.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub name: String,
    pub cluster: String,
    /// Pins the roster to these names, this node's included. Left out, the roster is learnt.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<String>,
    /// Names to start the roster with, without pinning it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub initial_members: Vec<String>,
    /// For a name that has been removed and brought back. Only an empty store takes it.
    pub join_counter: Option<u64>,
    /// The neighbours that dial this node, or [`ANY_CHILD`].
    pub children: Vec<String>,
    /// The node with the lowest is the root. Left out, one without a parent has the lower.
    pub priority: Option<u32>,
    #[serde(deserialize_with = "values::word")]
    pub storage: StorageMode,
    /// Holds only the store. Required unless `storage` is `memory`.
    pub data_dir: Option<PathBuf>,
    #[serde(deserialize_with = "values::size")]
    pub max_payload: usize,
    /// A frame grows to this size with the backlog. A larger message travels alone.
    #[serde(deserialize_with = "values::size")]
    pub max_frame_bytes: usize,
    /// Per destination.
    #[serde(deserialize_with = "values::size")]
    pub outbox_bytes: usize,
    #[serde(deserialize_with = "values::size")]
    pub inbox_bytes: usize,
    #[serde(deserialize_with = "values::size")]
    pub parking_bytes: usize,
    #[serde(deserialize_with = "values::size")]
    pub dead_letter_bytes: usize,
    /// With a store, waiting messages beyond this are kept on disk only.
    #[serde(deserialize_with = "values::size")]
    pub cache_bytes: usize,
    /// For all clients together: what they have sent and the node has not yet taken, and replies
    /// that they have not yet read. Left out, 96 MiB, or three of the largest requests.
    #[serde(deserialize_with = "values::some_size")]
    pub unread_bytes: Option<usize>,
    /// How many of the latest idempotency keys are remembered.
    #[serde(deserialize_with = "values::count")]
    pub idempotency_keys: usize,
    #[serde(deserialize_with = "values::milliseconds")]
    pub heartbeat_ms: u32,
    /// The longest pause between two attempts to reach a parent that has not been absent for long.
    #[serde(deserialize_with = "values::milliseconds")]
    pub redial_max_ms: u32,
    /// The HTTP proxy through which this node dials, as `http://user:password@host:port`.
    pub proxy: Option<String>,
    /// Whether this node's links may compress. Left out, they may.
    pub compression: Option<bool>,
    /// The neighbour that this node dials. The root has none.
    pub parent: Option<Parent>,
    /// Further neighbours that it dials, for when a link or a node fails.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<Peer>,
    pub messaging: Listener,
    pub admin: Listener,
    pub links: Listener,
    pub metrics: Listener,
    pub log: Log,
    /// What `load` found allowed, but probably not meant.
    #[serde(skip)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[serde(expecting = "a table, such as { name = \"hub\", address = \"hub.example.org:7402\" }")]
pub struct Parent {
    pub name: String,
    /// `host:port` of its `links` listener, resolved again at each attempt.
    pub address: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[serde(expecting = "a table, such as { name = \"hub2\", address = \"hub2.example.org:7402\" }")]
pub struct Peer {
    pub name: String,
    /// As for the parent.
    pub address: String,
    /// Against 1 for a `parent` link. Left out, 1000.
    pub cost: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StorageMode {
    #[default]
    Memory,
    /// Survives the death of the process.
    Write,
    /// Survives power loss.
    Sync,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a table, such as { listen = \"127.0.0.1:7400\" }")]
pub struct Listener {
    /// Left out, `messaging`, `admin` and `links` take their usual loopback port; `metrics` is off.
    pub listen: Option<SocketAddr>,
    pub tls: Option<Tls>,
    pub token_file: Option<PathBuf>,
    /// For `messaging`: further tokens, each for some channels only.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<Grant>,
    /// Allows listening beyond loopback without TLS, or without a token.
    pub allow_insecure: bool,
    /// If there are any, connections from other addresses are closed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow_from: Vec<Range>,
    /// For `admin`: whether it may inject faults.
    pub faults: Option<bool>,
    #[serde(deserialize_with = "values::count")]
    pub max_connections: usize,
    /// Per connection.
    #[serde(deserialize_with = "values::count")]
    pub max_streams: u32,
    #[serde(deserialize_with = "values::milliseconds")]
    pub handshake_timeout_ms: u32,
}

/// A token, and its channels. A name that ends in `*` covers all that start so.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[serde(expecting = "a table, such as { file = \"shop.token\", send = [\"orders\"] }")]
pub struct Grant {
    pub file: PathBuf,
    #[serde(default)]
    pub send: Vec<String>,
    #[serde(default)]
    pub receive: Vec<String>,
}

/// PEM files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[serde(expecting = "a table, such as { cert = \"node.pem\", key = \"node.key\" }")]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// For `links`: the authority that signs neighbours' certificates.
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a table, such as { level = \"info\" }")]
pub struct Log {
    pub level: String,
    #[serde(deserialize_with = "values::word")]
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// One of a node's listeners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Messaging,
    Admin,
    Links,
    Metrics,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Messaging, Self::Admin, Self::Links, Self::Metrics];

    /// The port that it takes on loopback unless told otherwise. `metrics` is off by default.
    pub fn usual_port(self) -> u16 {
        match self {
            Self::Messaging => 7400,
            Self::Admin => 7401,
            Self::Links => 7402,
            Self::Metrics => 7403,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Messaging => "messaging",
            Self::Admin => "admin",
            Self::Links => "links",
            Self::Metrics => "metrics",
        })
    }
}

impl Config {
    pub(crate) fn listener(&self, kind: Kind) -> &Listener {
        match kind {
            Kind::Messaging => &self.messaging,
            Kind::Admin => &self.admin,
            Kind::Links => &self.links,
            Kind::Metrics => &self.metrics,
        }
    }

    pub(crate) fn listens(&self, kind: Kind) -> bool {
        match kind {
            Kind::Messaging | Kind::Admin => true,
            Kind::Links => !self.children.is_empty() || self.links.listen.is_some(),
            Kind::Metrics => self.metrics.listen.is_some(),
        }
    }

    pub(crate) fn settings(&self) -> Settings {
        Settings {
            limits: Limits {
                max_payload: self.max_payload,
                max_frame_bytes: self.max_frame_bytes,
                outbox_bytes: self.outbox_bytes,
                inbox_bytes: self.inbox_bytes,
                parking_bytes: self.parking_bytes,
                dead_letter_bytes: self.dead_letter_bytes,
                cache_bytes: self.cache_bytes,
                idempotency_keys: self.idempotency_keys,
            },
            has_store: self.storage != StorageMode::Memory,
            heartbeat_ms: self.heartbeat_ms,
        }
    }

    /// The names and addresses that this node dials.
    pub(crate) fn dialled(&self) -> impl Iterator<Item = (&String, &String)> {
        let parent = self.parent.iter().map(|it| (&it.name, &it.address));
        parent.chain(self.peers.iter().map(|it| (&it.name, &it.address)))
    }

    pub(crate) fn named_children(&self) -> impl Iterator<Item = &String> {
        self.children.iter().filter(|child| *child != ANY_CHILD)
    }

    pub(crate) fn wiring(&self) -> Wiring {
        let peer = |it: &Peer| (it.name.clone(), it.cost.unwrap_or(USUAL_PEER_COST));
        Wiring {
            parent: self.parent.as_ref().map(|parent| parent.name.clone()),
            peers: self.peers.iter().map(peer).collect(),
            children: self.named_children().cloned().collect(),
            admits_any: self.children.iter().any(|child| child == ANY_CHILD),
            priority: self.priority,
        }
    }

    pub(crate) fn compresses(&self) -> bool {
        self.compression.unwrap_or(true)
    }

    /// The largest request that `Messaging` reads.
    pub(crate) fn max_request_bytes(&self) -> usize {
        self.max_payload.saturating_add(64 << 10).max(4 * MIB)
    }

    /// Room for one request with its index, and the next on its way.
    fn least_unread_bytes(&self) -> usize {
        self.max_request_bytes().saturating_mul(3)
    }

    pub(crate) fn max_unread_bytes(&self) -> usize {
        (self.unread_bytes).unwrap_or(self.least_unread_bytes().max(96 * MIB))
    }

    /// Where a listener binds, if it is used.
    pub fn listen_address(&self, kind: Kind) -> SocketAddr {
        let usual = (Ipv4Addr::LOCALHOST, kind.usual_port()).into();
        self.listener(kind).listen.unwrap_or(usual)
    }
}

impl fmt::Display for StorageMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Memory => "memory",
            Self::Write => "write",
            Self::Sync => "sync",
        })
    }
}

impl FromStr for StorageMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Memory, Self::Write, Self::Sync]
            .into_iter()
            .find(|mode| mode.to_string() == text)
            .ok_or_else(|| format!("{text:?} is no storage mode; use memory, write or sync"))
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: String::new(),
            cluster: "snaptree".to_owned(),
            members: Vec::new(),
            initial_members: Vec::new(),
            join_counter: None,
            children: Vec::new(),
            priority: None,
            peers: Vec::new(),
            storage: StorageMode::Memory,
            data_dir: None,
            max_payload: MIB,
            max_frame_bytes: MIB,
            outbox_bytes: 8 * MIB,
            inbox_bytes: 32 * MIB,
            parking_bytes: 16 * MIB,
            dead_letter_bytes: 4 * MIB,
            cache_bytes: 16 * MIB,
            unread_bytes: None,
            idempotency_keys: 100_000,
            heartbeat_ms: 1000,
            redial_max_ms: 250,
            proxy: None,
            compression: None,
            parent: None,
            messaging: Listener::default(),
            admin: Listener::default(),
            links: Listener::default(),
            metrics: Listener::default(),
            log: Log::default(),
            warnings: Vec::new(),
        }
    }
}

impl Default for Listener {
    fn default() -> Self {
        Self {
            listen: None,
            tls: None,
            token_file: None,
            tokens: Vec::new(),
            allow_insecure: false,
            allow_from: Vec::new(),
            faults: None,
            max_connections: 1024,
            max_streams: 256,
            handshake_timeout_ms: 5000,
        }
    }
}

impl Default for Log {
    fn default() -> Self {
        Self {
            level: "info".to_owned(),
            format: LogFormat::Text,
        }
    }
}
