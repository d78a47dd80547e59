//! `ReceiveResponse`, read and written in place.

use crate::codec::Undecoded;
use crate::fields::{self, field_bytes, key, put_bytes, put_head, put_varint, take_varint};
use crate::v1::Message;
use prost::bytes::BufMut;
use prost::encoding::WireType;
use tonic::Status;

const ID_KEY: u8 = key(1, WireType::SixtyFourBit);
const PAYLOAD_KEY: u8 = key(3, WireType::LengthDelimited);
const RECEIPT_KEY: u8 = key(4, WireType::SixtyFourBit);
/// The id and the receipt come first, and take a key and 8 bytes each.
const NUMBERS_BYTES: usize = 18;

/// What consecutive messages of a `ReceiveResponse` have in common.
pub struct Run<'a> {
    pub source: &'a str,
    /// A message's id and receipt are these plus its index.
    pub first_id: u64,
    pub first_receipt: u64,
    pub sent_at_ms: u64,
    pub delivery_count: u32,
}

impl Run<'_> {
    /// Adds a message to a `ReceiveResponse` for each index, payload and encoded headers.
    pub fn write<'p>(
        &self,
        payloads: impl Iterator<Item = (u64, &'p [u8], &'p [u8])>,
        buffer: &mut impl BufMut,
    ) {
        let (mut shared, mut head) = (Vec::new(), Vec::new());
        put_bytes(&mut shared, 2, self.source.as_bytes());
        put_varint(&mut shared, 5, (self.delivery_count > 1).into());
        put_varint(&mut shared, 7, self.sent_at_ms);
        put_varint(&mut shared, 8, self.delivery_count.into());
        let (mut written_for, mut numbers_at) = (None, 0);
        for (index, payload, headers) in payloads {
            let shape = headers.is_empty().then_some(payload.len());
            if shape.is_none() || shape != written_for {
                let rest_bytes = shared.len() + headers.len() + field_bytes(payload.len());
                head.clear();
                put_head(&mut head, 1, NUMBERS_BYTES + rest_bytes);
                (written_for, numbers_at) = (shape, head.len());
                head.extend([ID_KEY; NUMBERS_BYTES / 2]);
                head.extend([RECEIPT_KEY; NUMBERS_BYTES / 2]);
                head.extend_from_slice(&shared);
                head.extend_from_slice(headers);
                put_head(&mut head, 3, payload.len());
            }
            let numbers = &mut head[numbers_at..][..NUMBERS_BYTES];
            numbers[1..9].copy_from_slice(&self.first_id.wrapping_add(index).to_le_bytes());
            numbers[10..].copy_from_slice(&(self.first_receipt + index).to_le_bytes());
            buffer.put_slice(&head);
            buffer.put_slice(payload);
        }
    }
}

impl Undecoded {
    /// Reads it as a `ReceiveResponse`.
    pub fn messages(&self) -> Result<Vec<Received<'_>>, Status> {
        let mut messages = Vec::new();
        self.for_each_message(|message, _| messages.push(message))?;
        Ok(messages)
    }

    #[inline]
    pub fn for_each_message<'a>(
        &'a self,
        mut visit: impl FnMut(Received<'a>, Particulars<'a>),
    ) -> Result<(), Status> {
        let mut pattern = None::<Pattern>;
        fields::for_each(&self.0, |number, value| {
            if number == 1 {
                let encoded = value.bytes()?;
                let (message, particulars) = match pattern.and_then(|it| it.fill(encoded)) {
                    Some(read) => read,
                    None => {
                        let read = Received::read(encoded)?;
                        pattern = Pattern::of(encoded, &read);
                        read
                    }
                };
                visit(message, particulars);
            }
            Ok(())
        })
    }
}

/// A message that a [`Run`] has written. The next of that run is read by comparing it with this one.
#[derive(Clone, Copy)]
struct Pattern<'a> {
    /// The fields between the receipt and the payload.
    shared: &'a [u8],
    message: Received<'a>,
    sent_at_ms: u64,
    delivery_count: u32,
}

impl<'a> Pattern<'a> {
    fn of(encoded: &'a [u8], (message, more): &(Received<'a>, Particulars)) -> Option<Self> {
        let end = (encoded.len()).checked_sub(field_bytes(message.payload.len()))?;
        let pattern = Self {
            shared: encoded.get(NUMBERS_BYTES..end)?,
            message: *message,
            sent_at_ms: more.sent_at_ms,
            delivery_count: more.delivery_count,
        };
        pattern.fill(encoded)?;
        let mut is_shared = true;
        let read = fields::for_each(pattern.shared, |number, _| {
            is_shared &= matches!(number, 2 | 5 | 7 | 8);
            Ok(())
        });
        (read.is_ok() && is_shared).then_some(pattern)
    }

    #[inline]
    fn fill(self, encoded: &'a [u8]) -> Option<(Received<'a>, Particulars<'a>)> {
        let (id, rest) = encoded.strip_prefix(&[ID_KEY])?.split_first_chunk()?;
        let (receipt, rest) = rest.strip_prefix(&[RECEIPT_KEY])?.split_first_chunk()?;
        let mut payload = rest
            .strip_prefix(self.shared)?
            .strip_prefix(&[PAYLOAD_KEY])?;
        let length = take_varint(&mut payload).ok()?;
        let message = Received {
            id: u64::from_le_bytes(*id),
            receipt: u64::from_le_bytes(*receipt),
            payload,
            ..self.message
        };
        let particulars = Particulars {
            headers: Vec::new(),
            sent_at_ms: self.sent_at_ms,
            delivery_count: self.delivery_count,
        };
        (length == payload.len() as u64).then_some((message, particulars))
    }
}

/// A `Message`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Received<'a> {
    pub id: u64,
    pub source: &'a str,
    pub payload: &'a [u8],
    pub receipt: u64,
    pub redelivered: bool,
}

/// The rest of a `Message`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Particulars<'a> {
    pub headers: Vec<(&'a str, &'a str)>,
    pub sent_at_ms: u64,
    pub delivery_count: u32,
}

impl<'a> Received<'a> {
    #[inline]
    fn read(encoded: &'a [u8]) -> Result<(Self, Particulars<'a>), Status> {
        let (mut message, mut more) = (Self::default(), Particulars::default());
        fields::for_each(encoded, |number, value| {
            match number {
                1 => message.id = value.fixed64()?,
                2 => message.source = value.text()?,
                3 => message.payload = value.bytes()?,
                4 => message.receipt = value.fixed64()?,
                5 => message.redelivered = value.varint()? != 0,
                6 => more.headers.push(fields::text_entry(value.bytes()?)?),
                7 => more.sent_at_ms = value.varint()?,
                8 => more.delivery_count = value.varint()? as u32,
                _ => {}
            }
            Ok(())
        })?;
        Ok((message, more))
    }
}

impl<'a> From<&'a Message> for Received<'a> {
    fn from(message: &'a Message) -> Self {
        Self {
            id: message.id,
            source: &message.source,
            payload: &message.payload,
            receipt: message.receipt,
            redelivered: message.redelivered,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::ReceiveResponse;
    use prost::Message as _;

    #[test]
    fn a_run_is_what_the_generated_type_would_write() {
        let payloads: [&[u8]; 5] = [b"", &[7; 20_000], b"same", b"size", &[8; 128]];
        let mut bytes = Vec::new();
        for (delivery_count, indices) in [(1, 0..2), (2, 2..5)] {
            let run = Run {
                source: "å",
                first_id: 10,
                first_receipt: 4096,
                sent_at_ms: 1 << 41,
                delivery_count,
            };
            run.write(
                indices.map(|it| (it, payloads[it as usize], &[][..])),
                &mut bytes,
            );
        }
        let messages = (0..5).map(|index| Message {
            id: 10 + index,
            source: "å".to_owned(),
            payload: payloads[index as usize].to_vec().into(),
            receipt: 4096 + index,
            redelivered: index >= 2,
            sent_at_ms: 1 << 41,
            delivery_count: 1 + u32::from(index >= 2),
            ..Message::default()
        });
        let read = ReceiveResponse::decode(&bytes[..]).unwrap();
        assert_eq!(read.messages, Vec::from_iter(messages));
    }

    #[test]
    fn any_bytes_read_as_the_generated_type_reads_them() {
        let message = |size, redelivered| Message {
            id: 7,
            source: "å".to_owned(),
            payload: vec![0xff; size].into(),
            receipt: u64::MAX,
            redelivered,
            headers: [("a".to_owned(), "b".to_owned())].into(),
            sent_at_ms: 300,
            delivery_count: 2,
        };
        let messages = vec![message(1, true), Message::default(), message(130, false)];
        let whole = ReceiveResponse { messages }.encode_to_vec();
        compare_when_damaged(&whole);
    }

    #[test]
    fn so_does_a_run_whose_messages_are_read_by_their_likeness() {
        let run = Run {
            source: "å",
            first_id: 10,
            first_receipt: 4096,
            sent_at_ms: 1 << 41,
            delivery_count: 2,
        };
        let mut headers = Vec::new();
        fields::put_entry(&mut headers, 6, ("a", "b"));
        let sizes = [3, 3, 0, 3, 3, 3, 130];
        let payloads = (0..).zip(sizes).map(|(index, size)| {
            let headers = if index == 3 { &headers[..] } else { &[] };
            (index, &[0xff; 130][..size], headers)
        });
        let mut whole = Vec::new();
        run.write(payloads, &mut whole);
        compare_when_damaged(&whole);
    }

    fn compare_when_damaged(whole: &[u8]) {
        let mut read = 0;
        for (seed, bytes) in fields::tests::damaged(whole).enumerate() {
            let theirs = ReceiveResponse::decode(&bytes[..]).ok();
            let particulars = |it: &Message| (it.headers.len(), it.sent_at_ms, it.delivery_count);
            let expected = theirs.as_ref().map(|response| {
                let messages = response.messages.iter();
                Vec::from_iter(messages.map(|it| (Received::from(it), particulars(it))))
            });
            let (response, mut ours) = (Undecoded(bytes.into()), Vec::new());
            let outcome = response.for_each_message(|message, more| {
                let particulars = (more.headers.len(), more.sent_at_ms, more.delivery_count);
                ours.push((message, particulars));
            });
            let plain = expected.iter().flatten().map(|it| it.0);
            assert!(response.messages().into_iter().flatten().eq(plain));
            assert_eq!(outcome.ok().map(|()| ours), expected, "seed {seed}");
            read += usize::from(expected.is_some());
        }
        assert!((6_000..19_000).contains(&read), "{read}");
    }
}
