//! What a call may be given beside its essentials. Each has a default.

use snaptree_proto::sending::Extras;
use std::{collections::BTreeMap, path::PathBuf, time::Duration};

#[derive(Clone, Default)]
pub struct ConnectOptions {
    pub token: Option<String>,
    /// Turns TLS on, and trusts this authority.
    pub ca_file: Option<PathBuf>,
    /// The name to expect in the node's certificate, if not the host's.
    pub tls_name: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct SendOptions {
    pub channel: String,
    pub headers: BTreeMap<String, String>,
    /// After this long it is dropped, wherever it waits.
    pub ttl: Option<Duration>,
    pub urgent: bool,
    /// Where this node is told that it was acknowledged, was rejected for good, or has expired.
    pub confirm_channel: String,
}

#[derive(Clone, Debug, Default)]
pub struct ReceiveOptions {
    pub channel: String,
    /// Take this many, and leave the rest.
    pub limit: Option<u64>,
    /// How many this consumer may hold. Left out it is 65,536, or with `ack_timeout` 1.
    pub max_unacked: Option<u32>,
    /// What is not acknowledged this long after the node has offered it goes to another consumer.
    pub ack_timeout: Option<Duration>,
    /// What has been offered this often becomes a dead letter.
    pub max_deliveries: Option<u32>,
}

/// A channel's name will do for either.
impl From<&str> for SendOptions {
    fn from(channel: &str) -> Self {
        Self {
            channel: channel.to_owned(),
            ..Self::default()
        }
    }
}

impl From<&str> for ReceiveOptions {
    fn from(channel: &str) -> Self {
        Self {
            channel: channel.to_owned(),
            ..Self::default()
        }
    }
}

impl SendOptions {
    pub(crate) fn ttl_ms(&self) -> u64 {
        self.ttl.map_or(0, milliseconds)
    }

    pub(crate) fn extras(&self) -> Extras {
        let headers = self.headers.iter().map(|(name, value)| (&**name, &**value));
        Extras::new(headers, self.ttl_ms(), self.urgent, &self.confirm_channel)
    }

    /// Whether a node of the first release would ignore some of it.
    pub(crate) fn needs_new_node(&self) -> bool {
        !self.headers.is_empty() || self.ttl.is_some() || !self.confirm_channel.is_empty()
    }
}

/// Never 0, which would mean for ever. It saturates, so that the node names its limit.
pub(crate) fn milliseconds(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis())
        .unwrap_or(u64::MAX)
        .max(1)
}
