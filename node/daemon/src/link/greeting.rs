//! The handshake: what two neighbours must agree on before either believes the other.

use super::Links;
use crate::members;
use snaptree_core::{Kept, MAX_BODY_BYTES, Remote, quoted};
use snaptree_proto::v1::{Hello, LinkMessage, link_message::Kind};
use snaptree_protocol::LinkId;

const PROTOCOL_VERSION: u32 = 1;
/// What has been added to that version. Nodes of any two revisions link.
const REVISION: u32 = 1;

impl Links {
    pub(super) fn greeting(&self, link: LinkId) -> LinkMessage {
        let kept = self.shell.peek(|shell| shell.core.kept(link));
        let hello = Hello {
            protocol_version: PROTOCOL_VERSION,
            cluster: self.config.cluster.clone(),
            sender: self.config.name.clone(),
            receiver: self.members.neighbour(link).to_owned(),
            members_digest: members::digest(&self.members).into(),
            max_payload: self.config.max_payload as u64,
            max_frame_bytes: self.config.max_frame_bytes as u64,
            process_id: self.process_id,
            heartbeat_ms: self.config.heartbeat_ms,
            address: self.address.clone(),
            max_body_bytes: MAX_BODY_BYTES as u64,
            revision: REVISION,
            compression: self.config.compresses(),
            kept_colour: kept.map(|kept| kept.colour),
            kept_bytes: kept.map_or(0, |kept| kept.bytes as u64),
        };
        LinkMessage {
            kind: Some(Kind::Hello(hello)),
        }
    }

    /// For a greeting that has passed its check.
    pub(super) fn remote(&self, hello: &Hello, address: String) -> Remote {
        Remote {
            process_id: hello.process_id,
            address,
            heartbeat_ms: hello.heartbeat_ms,
            max_body_bytes: match hello.max_body_bytes {
                0 => self.config.settings().limits.max_body_bytes(),
                named => named.min(MAX_BODY_BYTES as u64) as usize,
            },
            is_current: hello.revision >= REVISION,
            kept: hello.kept_colour.map(|colour| Kept {
                colour,
                bytes: hello.kept_bytes as usize,
            }),
        }
    }

    /// Says what the sender of `hello` and this node disagree on, in words that suit both logs.
    pub(super) fn check_greeting(&self, hello: &Hello) -> Result<(), String> {
        let (them, us) = (quoted(&hello.sender), quoted(&self.config.name));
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
            quoted(&self.config.cluster),
        )?;
        if hello.receiver != self.config.name {
            return Err(format!(
                "{them} expected to reach {}, but reached {us}",
                quoted(&hello.receiver)
            ));
        }
        if hello.members_digest != members::digest(&self.members) {
            // A relay with an older list would take valid frames for ghosts.
            return Err(format!("{them} and {us} have different lists of members"));
        }
        if hello.max_body_bytes > 0 {
            return Ok(());
        }
        // It would destroy a frame that is above its own limits.
        agree(
            "max_payload",
            hello.max_payload.to_string(),
            self.config.max_payload.to_string(),
        )?;
        agree(
            "max_frame_bytes",
            hello.max_frame_bytes.to_string(),
            self.config.max_frame_bytes.to_string(),
        )
    }
}
