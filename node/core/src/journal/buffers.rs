//! Stores the buffers and marks. A body is written once, however many buffers it passes through.

use super::{BuffersRecord, Journal, Key, Place, Record, kind};
use crate::Members;
use bytes::Bytes;
use ring::digest::{SHA256, digest};
use snaptree_protocol::{Link, LinkId, Node};

/// A body, and the records that hold it.
#[derive(Clone)]
pub struct StoredBody {
    pub body: Bytes,
    pub parts: Vec<Key>,
}

/// What the store has for one link, or for EXT.
#[derive(Clone)]
pub struct Slot {
    key: Key,
    pub input: Option<StoredBody>,
    pub output: Option<StoredBody>,
}

#[derive(Clone)]
pub struct StoredBuffers {
    pub links: Vec<Slot>,
    pub ext: Slot,
}

impl StoredBuffers {
    pub fn new(members: &Members) -> Self {
        let links = 0..members.identity().neighbours.len();
        Self {
            links: links
                .map(|link| Slot::new(members.neighbour(link)))
                .collect(),
            ext: Slot::new(""),
        }
    }

    /// Journals the `changed` links and EXT. `loose` are stored bodies that have left the outbox
    /// since the last call; any body that no buffer holds now is deleted.
    pub fn save(
        &mut self,
        node: &Node,
        changed: &[LinkId],
        mut loose: Vec<StoredBody>,
        journal: &mut Journal,
    ) {
        let had_ext = self.ext.input.is_some();
        loose.extend(self.ext.input.take());
        for &link in changed {
            let slot = &mut self.links[link];
            loose.extend(slot.input.take().into_iter().chain(slot.output.take()));
        }
        for &link in changed {
            let own = Link {
                view: None,
                ..node.state.links[link].clone()
            };
            self.links[link].save(Place::Link(link), own, &mut loose, journal);
        }
        if had_ext || node.state.ext.is_some() {
            let ext = Link {
                input: node.state.ext.clone().into(),
                ..Link::default()
            };
            self.ext.save(Place::Ext, ext, &mut loose, journal);
        }
        let unused = loose.into_iter().flat_map(|stored| stored.parts);
        unused.for_each(|key| journal.delete(key));
    }
}

impl Slot {
    fn new(neighbour: &str) -> Self {
        let hash = digest(&SHA256, neighbour.as_bytes());
        let id_bytes = hash.as_ref().iter().take(7);
        Self {
            key: Key {
                kind: kind::BUFFERS,
                id: id_bytes.fold(0, |id, &byte| id << 8 | u64::from(byte)),
            },
            input: None,
            output: None,
        }
    }

    fn save(
        &mut self,
        place: Place,
        link: Link,
        loose: &mut Vec<StoredBody>,
        journal: &mut Journal,
    ) {
        [self.input, self.output] = [link.input.frame(), link.output.as_ref()]
            .map(|frame| Some(store_body(&frame?.body, loose, journal)));
        let parts = |stored: &Option<StoredBody>| {
            (stored.as_ref()).map_or_else(Vec::new, |stored| stored.parts.clone())
        };
        let record = BuffersRecord {
            place,
            link,
            in_parts: parts(&self.input),
            out_parts: parts(&self.output),
        };
        journal.put(self.key, Record::Buffers(Box::new(record)));
    }
}

/// The rules move bodies without copying them, and `loose` keeps each alive, so an equal address
/// means equal bytes.
fn store_body(body: &Bytes, loose: &mut Vec<StoredBody>, journal: &mut Journal) -> StoredBody {
    let is_same = |stored: &StoredBody| std::ptr::eq(&stored.body[..], &body[..]);
    if let Some(index) = loose.iter().position(is_same) {
        return loose.swap_remove(index);
    }
    let key = journal.new_key(kind::BODY);
    journal.put(key, Record::Bytes(body.clone()));
    StoredBody {
        body: body.clone(),
        parts: vec![key],
    }
}
