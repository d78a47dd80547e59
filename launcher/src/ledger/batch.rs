//! Messages that are sent together. Their payloads are made as they are written to the stream.

use super::{Flow, Load, MIN_PAYLOAD_BYTES, payload::Stamp};
use bytes::BufMut;
use snaptree_proto::{codec::Encode, sending::BatchWriter};
use tonic::codec::EncodeBuf;

/// More than a request's keys, lengths and idempotency key take.
pub(super) const REQUEST_OVERHEAD_BYTES: usize = 128;

/// Encodes as a `SendBatch`, and the same each time.
#[derive(Clone)]
pub(crate) struct Batch {
    pub flow: Flow,
    pub sequences: Vec<u64>,
    first: Stamp,
    payload_bytes: usize,
    has_keys: bool,
}

impl Batch {
    /// The next `count` messages of `flow`.
    pub fn new(flow: &Flow, count: usize, load: &Load) -> Self {
        let first = flow.reserve(count);
        Self {
            flow: flow.clone(),
            sequences: (first.sequence..first.sequence + count as u64).collect(),
            first,
            payload_bytes: load.payload_bytes.max(MIN_PAYLOAD_BYTES),
            has_keys: load.keys,
        }
    }

    fn write(&self, buffer: &mut impl BufMut) {
        let ledger = &self.flow.ledger;
        let size = self.payload_bytes;
        let mut writer = BatchWriter::new(buffer, &self.flow.destination, ledger.channel(), size);
        for &sequence in &self.sequences {
            let key = self.has_keys.then(|| self.flow.idempotency_key(sequence));
            let stamp = Stamp {
                sequence,
                ..self.first
            };
            writer.push(key.as_deref(), |buffer| {
                ledger.0.codec.write(stamp, size, buffer)
            });
        }
    }
}

impl Encode for Batch {
    fn encode_into(self, buffer: &mut EncodeBuf<'_>) {
        buffer.reserve(self.sequences.len() * (self.payload_bytes + REQUEST_OVERHEAD_BYTES));
        self.write(buffer);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Ledger, *};
    use prost::Message;
    use snaptree_proto::v1::SendBatch;

    #[test]
    fn the_generated_type_reads_each_message_back() {
        for (payload_bytes, keys) in [(0, true), (105, true), (128, false), (20_000, true)] {
            let ledger = Ledger::new();
            let flow = ledger.flow("a", "b");
            let load = Load {
                payload_bytes,
                keys,
                ..Load::default()
            };
            let mut batch = Batch::new(&flow, 120, &load);
            batch.sequences.retain(|sequence| sequence % 3 != 0);
            let mut bytes = Vec::new();
            batch.write(&mut bytes);

            let read = SendBatch::decode(&bytes[..]).unwrap();
            assert_eq!(
                (&*read.destination, &*read.channel),
                ("b", ledger.channel())
            );
            assert_eq!(read.requests.len(), 80);
            for (request, sequence) in read.requests.into_iter().zip(batch.sequences) {
                let stamp = ledger.0.codec.read(&request.payload).unwrap();
                assert_eq!(stamp.sequence, sequence);
                assert_eq!(request.payload.len(), payload_bytes.max(MIN_PAYLOAD_BYTES));
                let key = keys.then(|| flow.idempotency_key(sequence));
                assert_eq!(request.idempotency_key, key.unwrap_or_default());
            }
        }
    }
}
