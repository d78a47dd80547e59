//! The handshake: what two neighbours must agree on before either believes the other.

use super::Links;
use crate::names;
use crate::wire::news::{decode_entries, encode_entry};
use snaptree_core::{Introduction, Kept, MAX_BODY_BYTES, Remote, quoted};
use snaptree_proto::v1::{Hello, LinkMessage, link_message::Kind};

const PROTOCOL_VERSION: u32 = 1;
/// What has been added to that version. Nodes of any two revisions link.
const REVISION: u32 = 2;

impl Links {
    pub(super) fn greeting(&self, neighbour: &str, refusal: &str) -> LinkMessage {
        let config = self.live.config();
        let (kept, own) =
            (self.shell).peek(|it| (it.core.kept(neighbour), it.core.introduction(neighbour)));
        let hello = Hello {
            protocol_version: PROTOCOL_VERSION,
            cluster: config.cluster.clone(),
            sender: config.name.clone(),
            receiver: neighbour.to_owned(),
            members_digest: own.members_digest.to_vec().into(),
            max_payload: config.max_payload as u64,
            max_frame_bytes: config.max_frame_bytes as u64,
            process_id: self.process_id,
            heartbeat_ms: config.heartbeat_ms,
            address: self.address.clone(),
            max_body_bytes: MAX_BODY_BYTES as u64,
            revision: REVISION,
            compression: config.compresses(),
            kept_colour: kept.map(|kept| kept.colour),
            kept_bytes: kept.map_or(0, |kept| kept.bytes as u64),
            learns: !own.is_pinned,
            counter: own.counter,
            entries: own.entries.iter().map(encode_entry).collect(),
            roster_digest: own.roster_digest,
            cost: own.cost,
            refusal: refusal.to_owned(),
        };
        LinkMessage {
            kind: Some(Kind::Hello(hello)),
        }
    }

    /// The sender of `hello`, or what the two disagree on. Their rosters are the core's to compare.
    pub(super) fn remote(&self, hello: &Hello, address: String) -> Result<Remote, String> {
        self.check_greeting(hello)?;
        let config = self.live.config();
        Ok(Remote {
            process_id: hello.process_id,
            address,
            heartbeat_ms: hello.heartbeat_ms,
            max_body_bytes: match hello.max_body_bytes {
                0 => config.settings().limits.max_body_bytes(),
                named => named.min(MAX_BODY_BYTES as u64) as usize,
            },
            is_current: hello.revision >= 1,
            knows_changes: hello.revision >= 2,
            kept: hello.kept_colour.map(|colour| Kept {
                colour,
                bytes: hello.kept_bytes as usize,
            }),
            introduction: Introduction {
                members_digest: hello.members_digest[..].into(),
                is_pinned: !hello.learns,
                counter: hello.counter,
                entries: decode_entries(hello.entries.clone())?,
                roster_digest: hello.roster_digest,
                cost: hello.cost,
            },
        })
    }

    /// In words that suit both logs.
    fn check_greeting(&self, hello: &Hello) -> Result<(), String> {
        let config = self.live.config();
        let (them, us) = (quoted(&hello.sender), quoted(&config.name));
        let agree = |what: &str, theirs: String, ours: String| match theirs == ours {
            true => Ok(()),
            false => Err(format!("{what} is {theirs} at {them}, but {ours} at {us}")),
        };
        agree(
            "the protocol version",
            hello.protocol_version.to_string(),
            PROTOCOL_VERSION.to_string(),
        )?;
        agree(
            "the cluster",
            quoted(&hello.cluster),
            quoted(&config.cluster),
        )?;
        if hello.receiver != config.name {
            return Err(format!(
                "{them} expected to reach {}, but reached {us}",
                quoted(&hello.receiver)
            ));
        }
        names::check(&hello.sender)?;
        if hello.max_body_bytes > 0 {
            return Ok(());
        }
        // It would destroy a frame that is above its own limits.
        agree(
            "max_payload",
            hello.max_payload.to_string(),
            config.max_payload.to_string(),
        )?;
        agree(
            "max_frame_bytes",
            hello.max_frame_bytes.to_string(),
            config.max_frame_bytes.to_string(),
        )
    }
}
