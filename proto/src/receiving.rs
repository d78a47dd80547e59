//! `ReceiveResponse`, read and written in place.

use crate::codec::Undecoded;
use crate::fields::{self, field_bytes, key, put_bytes, put_head, put_varint};
use crate::v1::Message;
use prost::bytes::BufMut;
use prost::encoding::WireType;
use tonic::Status;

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
        for (index, payload, headers) in payloads {
            head.clear();
            // The id and the receipt take a key and 8 bytes each.
            put_head(
                &mut head,
                1,
                18 + shared.len() + headers.len() + field_bytes(payload.len()),
            );
            head.push(key(1, WireType::SixtyFourBit));
            head.extend(self.first_id.wrapping_add(index).to_le_bytes());
            head.push(key(4, WireType::SixtyFourBit));
            head.extend((self.first_receipt + index).to_le_bytes());
            head.extend_from_slice(&shared);
            head.extend_from_slice(headers);
            put_head(&mut head, 3, payload.len());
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
        fields::for_each(&self.0, |number, value| {
            if number == 1 {
                let (message, particulars) = Received::read(value.bytes()?)?;
                visit(message, particulars);
            }
            Ok(())
        })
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
    use rand::{Rng, SeedableRng, rngs::StdRng};

    #[test]
    fn a_run_is_what_the_generated_type_would_write() {
        let payloads: [&[u8]; 3] = [b"", &[7; 20_000], b"last"];
        let mut bytes = Vec::new();
        for (delivery_count, indices) in [(1, 0..2), (2, 2..3)] {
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
        let messages = (0..3).map(|index| Message {
            id: 10 + index,
            source: "å".to_owned(),
            payload: payloads[index as usize].to_vec().into(),
            receipt: 4096 + index,
            redelivered: index == 2,
            sent_at_ms: 1 << 41,
            delivery_count: 1 + u32::from(index == 2),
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
        let mut read = 0;
        for seed in 0..20_000 {
            let (mut rng, mut bytes) = (StdRng::seed_from_u64(seed), whole.clone());
            for _ in 0..seed % 4 {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            let theirs = ReceiveResponse::decode(&bytes[..]).ok();
            let expected = theirs
                .as_ref()
                .map(|response| response.messages.iter().map(Received::from).collect());
            assert_eq!(
                Undecoded(bytes.into()).messages().ok(),
                expected,
                "seed {seed}"
            );
            read += usize::from(expected.is_some());
        }
        assert!((6_000..19_000).contains(&read), "{read}");
    }
}
