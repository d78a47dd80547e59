//! Ranges of addresses, for `allow_from`.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::{net::IpAddr, str::FromStr};

/// One address, or a network such as `10.0.0.0/8`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Range(IpNet);

impl Range {
    /// No ranges admit all.
    pub fn admit(ranges: &[Self], peer: IpAddr) -> bool {
        ranges.is_empty() || ranges.iter().any(|it| it.0.contains(&peer.to_canonical()))
    }
}

impl FromStr for Range {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = text.parse().or(text.parse::<IpAddr>().map(IpNet::from));
        let advice = |_| format!("{text:?} is no address or range, such as 10.0.0.0/8");
        range.map(Self).map_err(advice)
    }
}

impl TryFrom<String> for Range {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Range> for String {
    fn from(range: Range) -> Self {
        range.0.to_string()
    }
}
