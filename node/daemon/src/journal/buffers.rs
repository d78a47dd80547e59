//! Stores the buffers and marks. A body is written once, however many buffers it passes through.

use super::{Journal, kind};
use crate::members::Members;
use crate::store::Key;
use crate::wire::{Detail, Encoder};
use bytes::Bytes;
use prost::Message;
use ring::digest::{SHA256, digest};
use snaptree_proto::v1 as pb;
use snaptree_protocol::{Frame, LinkId, Node};

/// One link without its view, or EXT, which is stored as the IN of a link without a name.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(message, optional, tag = "1")]
    pub link: Option<pb::LinkState>,
    /// The records that make up IN's body, each as `kind << 56 | id`.
    #[prost(fixed64, repeated, tag = "2")]
    pub in_parts: Vec<u64>,
    #[prost(fixed64, repeated, tag = "3")]
    pub out_parts: Vec<u64>,
}

pub fn part_key(part: u64) -> Key {
    Key {
        kind: (part >> 56) as u8,
        id: part & ((1 << 56) - 1),
    }
}

/// A body, and the records that hold it.
pub struct StoredBody {
    pub body: Bytes,
    pub parts: Vec<Key>,
}

/// What the store has for one link, or for EXT.
pub struct Slot {
    key: Key,
    pub input: Option<StoredBody>,
    pub output: Option<StoredBody>,
}

pub struct StoredBuffers {
    pub links: Vec<Slot>,
    pub ext: Slot,
}

impl StoredBuffers {
    pub fn new(members: &Members) -> Self {
        let slot = |name: &str| {
            let hash = digest(&SHA256, name.as_bytes());
            let id = hash
                .as_ref()
                .iter()
                .take(7)
                .fold(0, |id, &byte| id << 8 | u64::from(byte));
            Slot {
                key: Key {
                    kind: kind::BUFFERS,
                    id,
                },
                input: None,
                output: None,
            }
        };
        let links = 0..members.identity().neighbours.len();
        Self {
            links: links.map(|link| slot(members.neighbour(link))).collect(),
            ext: slot(""),
        }
    }

    /// Journals the `changed` links and EXT. `loose` are stored bodies that have left the outbox
    /// since the last call; any body that no buffer holds now is deleted.
    pub fn save(
        &mut self,
        node: &Node,
        changed: &[LinkId],
        mut loose: Vec<StoredBody>,
        members: &Members,
        journal: &mut Journal,
    ) {
        let had_ext = self.ext.input.is_some();
        loose.extend(self.ext.input.take());
        for &link in changed {
            let slot = &mut self.links[link];
            loose.extend(
                [slot.input.take(), slot.output.take()]
                    .into_iter()
                    .flatten(),
            );
        }
        let encoder = Encoder {
            members,
            detail: Detail::Summary,
        };
        for &link in changed {
            let own = &node.state.links[link];
            let frames = [own.input.frame(), own.output.as_ref()];
            self.links[link].save(encoder.link(link, own), frames, &mut loose, journal);
        }
        if had_ext || node.state.ext.is_some() {
            let ext = node.state.ext.as_ref();
            let state = pb::LinkState {
                in_frame: ext.map(|frame| encoder.frame(frame)),
                ..Default::default()
            };
            self.ext.save(state, [ext, None], &mut loose, journal);
        }
        loose
            .into_iter()
            .flat_map(|stored| stored.parts)
            .for_each(|key| journal.delete(key));
    }
}

impl Slot {
    fn save(
        &mut self,
        state: pb::LinkState,
        frames: [Option<&Frame>; 2],
        loose: &mut Vec<StoredBody>,
        journal: &mut Journal,
    ) {
        [self.input, self.output] =
            frames.map(|frame| Some(store_body(&frame?.body, loose, journal)));
        let parts = |stored: &Option<StoredBody>| {
            let keys = stored.iter().flat_map(|stored| &stored.parts);
            keys.map(|key| u64::from(key.kind) << 56 | key.id).collect()
        };
        let record = Record {
            link: Some(state),
            in_parts: parts(&self.input),
            out_parts: parts(&self.output),
        };
        journal.put(self.key, record.encode_to_vec().into());
    }
}

/// The rules move bodies without copying them, and `loose` keeps each alive, so an equal address
/// means equal bytes.
fn store_body(body: &Bytes, loose: &mut Vec<StoredBody>, journal: &mut Journal) -> StoredBody {
    match loose
        .iter()
        .position(|stored| std::ptr::eq(&stored.body[..], &body[..]))
    {
        Some(index) => loose.swap_remove(index),
        None => {
            let key = journal.new_key(kind::BODY);
            journal.put(key, body.clone());
            StoredBody {
                body: body.clone(),
                parts: vec![key],
            }
        }
    }
}
