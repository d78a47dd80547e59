//! One node's configuration.

use serde::{Deserialize, Serialize};
use std::{net::SocketAddr, path::PathBuf};

const MIB: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub name: String,
    pub cluster: String,
    /// Every node of the tree, this one included, in any order.
    pub members: Vec<String>,
    /// The neighbours that dial this node.
    pub children: Vec<String>,
    pub storage: StorageMode,
    /// Holds only the store. Required unless `storage` is `memory`.
    pub data_dir: Option<PathBuf>,
    pub max_payload: usize,
    /// A frame grows to this size with the backlog. A larger message travels alone.
    pub max_frame_bytes: usize,
    /// Per destination.
    pub outbox_bytes: usize,
    pub inbox_bytes: usize,
    pub parking_bytes: usize,
    pub dead_letter_bytes: usize,
    /// With a store, waiting messages beyond this are kept on disk only.
    pub cache_bytes: usize,
    /// How many of the latest idempotency keys are remembered.
    pub idempotency_keys: usize,
    pub heartbeat_ms: u32,
    /// The longest pause between two attempts to reach an absent parent.
    pub redial_max_ms: u32,
    /// The neighbour that this node dials. The root has none.
    pub parent: Option<Parent>,
    pub messaging: Listener,
    pub admin: Listener,
    pub links: Listener,
    pub metrics: Listener,
    pub log: Log,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parent {
    pub name: String,
    /// `host:port` of its `links` listener, resolved again at each attempt.
    pub address: String,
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
pub struct Listener {
    /// Left out, `messaging`, `admin` and `links` take their usual loopback port; `metrics` is off.
    pub listen: Option<SocketAddr>,
    pub tls: Option<Tls>,
    pub token_file: Option<PathBuf>,
    /// Allows listening beyond loopback without credentials.
    pub allow_insecure: bool,
    /// For `admin`: whether it may inject faults.
    pub faults: Option<bool>,
    pub max_connections: usize,
    /// Per connection.
    pub max_streams: u32,
    pub handshake_timeout_ms: u32,
}

/// PEM files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// For `links`: the authority that signs neighbours' certificates.
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: String,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: String::new(),
            cluster: "snaptree".to_owned(),
            members: Vec::new(),
            children: Vec::new(),
            storage: StorageMode::Memory,
            data_dir: None,
            max_payload: MIB,
            max_frame_bytes: MIB,
            outbox_bytes: 8 * MIB,
            inbox_bytes: 32 * MIB,
            parking_bytes: 16 * MIB,
            dead_letter_bytes: 4 * MIB,
            cache_bytes: 16 * MIB,
            idempotency_keys: 100_000,
            heartbeat_ms: 1000,
            redial_max_ms: 250,
            parent: None,
            messaging: Listener::default(),
            admin: Listener::default(),
            links: Listener::default(),
            metrics: Listener::default(),
            log: Log::default(),
        }
    }
}

impl Default for Listener {
    fn default() -> Self {
        Self {
            listen: None,
            tls: None,
            token_file: None,
            allow_insecure: false,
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
