//! Rebuilds a node from its store. Whatever is missing or makes no sense is one more fault.

use super::buffers::{Record, StoredBody, StoredBuffers, part_key};
use super::{Journal, MAX_ID, PROBE_KEY, kind};
use crate::batch::{self, Batch};
use crate::config::{Config, StorageMode};
use crate::members::{Members, quoted};
use crate::queues::{Queues, split_labelled};
use crate::store::{Key, Store, StoreError};
use crate::wire::Decoder;
use bytes::Bytes;
use prost::Message;
use snaptree_protocol::{Frame, HigherLayer, Input, Link, Node, NodeId};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A node as it starts.
pub struct Recovered {
    pub node: Node,
    pub queues: Queues,
    pub buffers: StoredBuffers,
    pub problems: Vec<String>,
}

pub fn recover(config: &Config, members: &Arc<Members>) -> Result<Recovered, StoreError> {
    let mut reader = Reader::new(config, members);
    let (Some(dir), StorageMode::Write | StorageMode::Sync) = (&config.data_dir, config.storage)
    else {
        return Ok(reader.finish());
    };
    let sync = config.storage == StorageMode::Sync;
    let visit = |key, value| reader.visit(key, value);
    let (store, reports) = Store::open(dir, &config.cluster, &config.name, sync, visit)?;
    reader.recovered.problems = reports;
    let journal = &mut reader.recovered.queues.journal;
    journal.store = Some(store);
    journal.max_cached_bytes = config.cache_bytes;
    if let Some(highest) = reader.highest_id {
        // The jump keeps a restored backup from issuing the receipts of its lost future again.
        journal.next_id = highest + rand::random_range(0..1 << 26);
    }
    journal.delete(PROBE_KEY);
    Ok(reader.finish())
}

pub struct Reader {
    members: Arc<Members>,
    recovered: Recovered,
    buffer_records: Vec<(String, Link, Record)>,
    /// The records that buffers name, with their bytes once they have been seen.
    parts: BTreeMap<Key, Option<Bytes>>,
    /// Bodies that no buffer names any more.
    orphans: Vec<Key>,
    /// Records that have nothing left to say.
    spent: Vec<Key>,
    highest_id: Option<u64>,
    /// Records that stay in the store unused, counted by the reason.
    unused: BTreeMap<String, usize>,
}

const UNDECODABLE: &str = "they cannot be decoded";

impl Reader {
    pub fn new(config: &Config, members: &Arc<Members>) -> Self {
        let recovered = Recovered {
            node: Node::new(members.identity().clone()),
            queues: Queues::new(config, members.clone(), Journal::in_memory()),
            buffers: StoredBuffers::new(members),
            problems: Vec::new(),
        };
        Self {
            members: members.clone(),
            recovered,
            buffer_records: Vec::new(),
            parts: BTreeMap::new(),
            orphans: Vec::new(),
            spent: Vec::new(),
            highest_id: None,
            unused: BTreeMap::new(),
        }
    }

    /// Takes the records in key order.
    pub fn visit(&mut self, key: Key, value: Bytes) {
        let outcome = match key.kind {
            kind::BUFFERS => self
                .read_buffers(value)
                .ok_or_else(|| UNDECODABLE.to_owned()),
            _ => self
                .note_id(key.id)
                .and_then(|()| self.read_record(key, value)),
        };
        if let Err(reason) = outcome {
            *self.unused.entry(reason).or_default() += 1;
        }
    }

    fn note_id(&mut self, id: u64) -> Result<(), String> {
        if id >= MAX_ID / 8 * 7 {
            return Err(UNDECODABLE.to_owned());
        }
        self.highest_id = self.highest_id.max(Some(id).filter(|&id| id > 0));
        Ok(())
    }

    fn read_buffers(&mut self, value: Bytes) -> Option<()> {
        let mut record = Record::decode(value).ok()?;
        let state = record.link.take()?;
        let name = state.neighbour.clone();
        let link = Decoder {
            members: &self.members,
            is_strict: false,
        }
        .link(state)
        .ok()?;
        let parts = record.in_parts.iter().chain(&record.out_parts);
        self.parts.extend(parts.map(|&part| (part_key(part), None)));
        self.buffer_records.push((name, link, record));
        Some(())
    }

    fn read_record(&mut self, key: Key, value: Bytes) -> Result<(), String> {
        if let Some(part) = self.parts.get_mut(&key) {
            *part = Some(value);
            return Ok(());
        }
        let queues = &mut self.recovered.queues;
        let member = |name: &str| {
            self.members
                .id(name)
                .ok_or_else(|| format!("they are for {}, which is not a member", quoted(name)))
        };
        match key.kind {
            kind::BODY => self.orphans.push(key),
            kind::OUTBOX => {
                let batch = Batch::first(&value).ok_or(UNDECODABLE)?;
                queues
                    .outbox
                    .push(member(batch.header.destination)?, key, &value);
            }
            kind::PARKED => {
                let (name, body) = split_labelled(&value).ok_or(UNDECODABLE)?;
                queues.parking.push(member(name)?, key, body);
            }
            kind::DEAD_LETTER => {
                let (name, body) = split_labelled(&value).ok_or(UNDECODABLE)?;
                queues.dead_letters.push(
                    self.members.id(name).unwrap_or(NodeId::STRANGER),
                    key,
                    body,
                );
            }
            kind::INBOX => queues
                .inbox
                .add(key.id, &Batch::first(&value).ok_or(UNDECODABLE)?),
            kind::PROGRESS if queues.inbox.restore_progress(key.id, &value) => {}
            kind::PROGRESS => self.spent.push(key),
            kind::KEYS => queues.keys.restore(key, &value, &mut self.spent),
            kind::ID_BOUND => {
                let bound = batch::take_array(&mut &value[..]).ok_or(UNDECODABLE)?;
                self.note_id(u64::from_le_bytes(bound))?;
            }
            kind::PROBE => {}
            _ => return Err(UNDECODABLE.to_owned()),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Recovered {
        for (name, link, record) in std::mem::take(&mut self.buffer_records) {
            self.restore_buffers(&name, link, &record);
        }
        let Recovered {
            queues, problems, ..
        } = &mut self.recovered;
        self.spent
            .into_iter()
            .for_each(|key| queues.journal.delete(key));
        for key in self.orphans {
            let Ok(Some(body)) = queues.journal.read(key) else {
                continue;
            };
            let destination =
                Batch::first(&body).and_then(|batch| self.members.id(batch.header.destination));
            queues.evict(Frame {
                destination: destination.unwrap_or(NodeId::STRANGER),
                colour: 0,
                body,
            });
            queues.journal.delete(key);
            problems.push(
                "a stored frame belongs to no buffer, and went to the dead letters".to_owned(),
            );
        }
        for (reason, count) in self.unused {
            problems.push(format!(
                "{count} stored records stay in the store unused: {reason}"
            ));
        }
        problems.dedup();
        self.recovered
    }

    fn restore_buffers(&mut self, name: &str, mut link: Link, record: &Record) {
        let id = self.members.link(name);
        if id.is_none() && !name.is_empty() {
            if link.input.frame().is_some() || link.output.is_some() {
                let reason = format!(
                    "they hold frames of the link to {}, which is gone",
                    quoted(name)
                );
                *self.unused.entry(reason).or_default() += 1;
            }
            return;
        }
        let (in_frame, input) = self.refill(link.input.frame(), &record.in_parts).unzip();
        let (out_frame, output) = self.refill(link.output.as_ref(), &record.out_parts).unzip();
        let Recovered { node, buffers, .. } = &mut self.recovered;
        let Some(id) = id else {
            (node.state.ext, buffers.ext.input) = (in_frame, input);
            return;
        };
        if !matches!(link.input, Input::Husk(_)) {
            link.input = in_frame.into();
        }
        node.state.links[id] = Link {
            output: out_frame,
            view: None,
            ..link
        };
        (buffers.links[id].input, buffers.links[id].output) = (input, output);
    }

    /// Gives a frame its body back, or as much of it as is left: each part stands alone.
    fn refill(&mut self, frame: Option<&Frame>, parts: &[u64]) -> Option<(Frame, StoredBody)> {
        let frame = frame?;
        let keys: Vec<_> = parts.iter().map(|&part| part_key(part)).collect();
        let found: Vec<_> = keys
            .iter()
            .filter_map(|key| Some((*key, self.parts.remove(key)??)))
            .collect();
        if found.len() < keys.len() {
            let destination = quoted(self.members.name(frame.destination));
            self.recovered.problems.push(format!(
                "the store has lost all or part of a frame for {destination}"
            ));
        }
        let (parts, bytes): (Vec<_>, Vec<_>) = found.into_iter().unzip();
        let body = batch::join(bytes);
        (!parts.is_empty()).then(|| {
            (
                Frame {
                    body: body.clone(),
                    ..*frame
                },
                StoredBody { body, parts },
            )
        })
    }
}
