//! Stores the buffers and marks. A body is written once, however many buffers it passes through.

use super::{BuffersRecord, Journal, Key, Record, kind};
use crate::Members;
use bytes::Bytes;
use snaptree_protocol::{Link, LinkId, Node};
use std::sync::Arc;

/// A body, and the records that hold it.
#[derive(Clone)]
pub struct StoredBody {
    pub body: Bytes,
    pub parts: Vec<Key>,
}

/// What the store has for one link, or for EXT.
#[derive(Clone, Default)]
pub struct Slot {
    key: Option<Key>,
    pub input: Option<StoredBody>,
    pub output: Option<StoredBody>,
}

#[derive(Clone, Default)]
pub struct StoredBuffers {
    pub links: Vec<Slot>,
    pub ext: Slot,
}

impl StoredBuffers {
    pub fn resize(&mut self, degree: usize) {
        self.links.resize_with(degree, Slot::default);
    }

    /// For a link that is stored as blank.
    pub fn forget(&mut self, link: LinkId, members: &Members, journal: &mut Journal) {
        self.links[link] = Slot::default();
        journal.delete(Key::of_name(kind::BUFFERS, members.neighbour(link)));
    }

    /// Journals the `changed` links and EXT. `loose` are stored bodies that have left the outbox
    /// since the last call; any body that no buffer holds now is deleted.
    pub fn save(
        &mut self,
        node: &Node,
        changed: &[LinkId],
        mut loose: Vec<StoredBody>,
        members: &Arc<Members>,
        journal: &mut Journal,
    ) {
        let had_ext = self.ext.input.is_some();
        loose.extend(self.ext.input.take());
        for &link in changed {
            let slot = &mut self.links[link];
            loose.extend(slot.input.take().into_iter().chain(slot.output.take()));
        }
        for &link in changed.iter().filter(|&&link| !node.is_vacant(link)) {
            let own = Link {
                view: None,
                ..node.state.links[link].clone()
            };
            self.links[link].save(Some(link), own, &mut loose, members, journal);
        }
        if had_ext || node.state.ext.is_some() {
            let ext = Link {
                input: node.state.ext.clone().into(),
                ..Link::default()
            };
            self.ext.save(None, ext, &mut loose, members, journal);
        }
        let unused = loose.into_iter().flat_map(|stored| stored.parts);
        unused.for_each(|key| journal.delete(key));
    }
}

impl Slot {
    fn save(
        &mut self,
        place: Option<LinkId>,
        link: Link,
        loose: &mut Vec<StoredBody>,
        members: &Arc<Members>,
        journal: &mut Journal,
    ) {
        [self.input, self.output] = [link.input.frame(), link.output.as_ref()]
            .map(|frame| Some(store_body(&frame?.body, loose, journal)));
        let parts = |stored: &Option<StoredBody>| {
            (stored.as_ref()).map_or_else(Vec::new, |stored| stored.parts.clone())
        };
        let record = BuffersRecord {
            members: members.clone(),
            place,
            link,
            in_parts: parts(&self.input),
            out_parts: parts(&self.output),
        };
        let neighbour = place.map_or("", |link| members.neighbour(link));
        let key = (self.key).get_or_insert_with(|| Key::of_name(kind::BUFFERS, neighbour));
        journal.put(*key, Record::Buffers(Box::new(record)));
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
