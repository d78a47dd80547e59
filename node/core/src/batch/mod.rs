//! A batch: messages of one source, destination and channel under one checksum.
//! A frame's body is one or more batches end to end. If some are for other nodes than the one that
//! the frame is addressed to, it is a *bundle*.
//!
//! ```text
//! length: u32, crc32: u32                       of all that follows; little-endian throughout
//! destination, source, channel                  each a u8 length and UTF-8
//! first id: u64, count: u32                     ids rise by one; bit 62 marks them urgent
//! count × (length: u32, payload)
//! a trailer, if there is one
//! ```

mod trailer;

pub use trailer::{Details, MAX_HEADERS_BYTES, Terms};

use bytes::{BufMut, Bytes};

pub const MAX_MESSAGES: usize = 1 << 12;
pub const MAX_CHANNEL_BYTES: usize = u8::MAX as usize;
/// What a batch of one message takes beside the payload, with the longest names.
pub const MAX_OVERHEAD_BYTES: usize = 512;
pub const MESSAGE_OVERHEAD_BYTES: usize = 4;
/// A frame is made of whole batches, so this is how finely one can be fitted to its link.
pub const USUAL_BYTES: usize = 64 << 10;
/// It is part of the id, so that nodes that know nothing of urgency carry it all the same.
pub const URGENT_ID_BIT: u64 = 1 << 62;
const PREFIX_BYTES: usize = 8;

/// Each text must fit in 255 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    pub destination: &'a str,
    pub source: &'a str,
    pub channel: &'a str,
    pub first_id: u64,
}

impl Header<'_> {
    pub fn size_bytes(&self) -> usize {
        PREFIX_BYTES + 3 + self.destination.len() + self.source.len() + self.channel.len() + 12
    }

    pub fn encode(&self, payloads: &[&[u8]]) -> Bytes {
        self.encode_with(payloads, &Details::default())
    }

    pub fn encode_with(&self, payloads: &[&[u8]], details: &Details) -> Bytes {
        let messages: usize = payloads
            .iter()
            .map(|payload| MESSAGE_OVERHEAD_BYTES + payload.len())
            .sum();
        let (channel, trailer) = details.encode(self.channel);
        let size = Header { channel, ..*self }.size_bytes() + messages + trailer.len();
        let mut bytes = Vec::with_capacity(size);
        bytes.put_u32_le((size - PREFIX_BYTES) as u32);
        bytes.put_u32_le(0);
        for text in [self.destination, self.source, channel] {
            put_text(&mut bytes, text);
        }
        bytes.put_u64_le(self.first_id);
        bytes.put_u32_le(payloads.len() as u32);
        for payload in payloads {
            bytes.extend_from_slice(&(payload.len() as u32).to_le_bytes());
            bytes.extend_from_slice(payload);
        }
        bytes.extend_from_slice(&trailer);
        let checksum = crc32fast::hash(&bytes[PREFIX_BYTES..]);
        bytes[4..PREFIX_BYTES].copy_from_slice(&checksum.to_le_bytes());
        bytes.into()
    }
}

/// A batch whose header could be read.
pub struct Batch<'a> {
    pub header: Header<'a>,
    pub count: usize,
    /// The whole batch.
    pub bytes: &'a [u8],
    checksum: u32,
    /// And the trailer.
    messages: &'a [u8],
    extension: Option<trailer::Extension<'a>>,
}

impl<'a> Batch<'a> {
    /// The batch at the start of `body`.
    pub fn first(body: &'a [u8]) -> Option<Self> {
        let mut rest = body;
        let length = u32::from_le_bytes(take_array(&mut rest)?) as usize;
        let checksum = u32::from_le_bytes(take_array(&mut rest)?);
        let mut rest = rest.get(..length)?;
        let mut header = Header {
            destination: take_text(&mut rest)?,
            source: take_text(&mut rest)?,
            channel: take_text(&mut rest)?,
            first_id: u64::from_le_bytes(take_array(&mut rest)?),
        };
        let count = u32::from_le_bytes(take_array(&mut rest)?) as usize;
        let bytes = &body[..PREFIX_BYTES + length];
        let extension = trailer::Extension::read(header.channel, rest);
        header.channel = extension.map_or(header.channel, |it| it.channel);
        (1..=MAX_MESSAGES).contains(&count).then_some(Self {
            header,
            count,
            bytes,
            checksum,
            messages: rest,
            extension,
        })
    }

    /// The batches of `body`, as far as it can be read.
    pub fn all(mut body: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let batch = Self::first(body)?;
            body = &body[batch.bytes.len()..];
            Some(batch)
        })
    }

    pub fn is_intact(&self) -> bool {
        crc32fast::hash(&self.bytes[PREFIX_BYTES..]) == self.checksum
            && self.payloads().count() == self.count
    }

    pub fn payload_bytes(&self) -> usize {
        self.payloads().map(<[u8]>::len).sum()
    }

    pub fn payloads(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut rest = self.messages;
        std::iter::from_fn(move || {
            let length = u32::from_le_bytes(take_array(&mut rest)?);
            rest.split_off(..length as usize)
        })
    }
}

pub fn message_count(body: &[u8]) -> usize {
    Batch::all(body).map(|batch| batch.count).sum()
}

/// Whether `body` is nothing but batches, all of which pass `test`.
pub fn is_made_of(body: &[u8], test: impl FnMut(&Batch) -> bool) -> bool {
    let passed = Batch::all(body).take_while(test);
    passed.map(|batch| batch.bytes.len()).sum::<usize>() == body.len() && !body.is_empty()
}

pub fn is_bundle(body: &[u8], addressee: &str) -> bool {
    Batch::all(body).any(|batch| batch.header.destination != addressee)
}

pub fn put_text(bytes: &mut Vec<u8>, text: &str) {
    bytes.put_u8(text.len() as u8);
    bytes.extend_from_slice(text.as_bytes());
}

pub fn take_text<'a>(rest: &mut &'a [u8]) -> Option<&'a str> {
    let [length] = take_array(rest)?;
    std::str::from_utf8(rest.split_off(..usize::from(length))?).ok()
}

pub fn take_array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

/// Joins the parts of a body, without a copy if there is only one.
pub fn join(mut parts: Vec<Bytes>) -> Bytes {
    match parts.len() {
        1 => parts.swap_remove(0),
        _ => parts.concat().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: Header = Header {
        destination: "b",
        source: "a",
        channel: "news",
        first_id: 7,
    };

    #[test]
    fn a_body_gives_back_its_batches() {
        let body = join(vec![
            HEADER.encode(&[b"one", b""]),
            HEADER.encode(&[b"three"]),
        ]);
        let batches: Vec<_> = Batch::all(&body).collect();
        assert!(
            batches
                .iter()
                .all(|batch| batch.is_intact() && batch.header == HEADER)
        );
        let payloads: Vec<_> = batches.iter().flat_map(Batch::payloads).collect();
        assert_eq!(payloads, [&b"one"[..], b"", b"three"]);
    }

    #[test]
    fn no_flipped_bit_and_no_cut_passes_for_intact() {
        let good = HEADER.encode(&[b"one", b"two"]);
        let passes = |bytes: &[u8]| Batch::first(bytes).is_some_and(|batch| batch.is_intact());
        for bit in 0..good.len() * 8 {
            let mut bad = good.to_vec();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(!passes(&bad), "bit {bit}");
            assert!(!passes(&good[..bit / 8]), "cut at {}", bit / 8);
        }
    }

    #[test]
    fn the_longest_header_fits_the_overhead() {
        let (name, channel) = (
            "n".repeat(snaptree_text::names::MAX_NAME_BYTES),
            "c".repeat(MAX_CHANNEL_BYTES),
        );
        let header = Header {
            destination: &name,
            source: &name,
            channel: &channel,
            first_id: 1,
        };
        for ttl_ms in [0, 1] {
            let terms = Terms {
                ttl_ms,
                ..Terms::default()
            };
            let details = Details {
                sent_at_ms: 1,
                terms,
                headers: Vec::new(),
            };
            assert!(header.encode_with(&[b""], &details).len() <= MAX_OVERHEAD_BYTES);
        }
    }

    #[test]
    fn details_read_back_and_no_payload_can_pose_as_them() {
        let details = Details {
            sent_at_ms: 5,
            terms: Terms {
                ttl_ms: 9,
                confirm_channel: "done",
            },
            headers: vec![b"", b"second"],
        };
        let bytes = HEADER.encode_with(&[b"one", b"two"], &details);
        let batch = Batch::first(&bytes).unwrap();
        assert!(batch.is_intact() && batch.header == HEADER);
        assert_eq!((batch.details(), batch.expires_at_ms()), (details, 14));

        let header = Header {
            channel: trailer::HOLDING_CHANNEL,
            ..HEADER
        };
        let posing = header.encode(&[&bytes]);
        let posing = Batch::first(&posing).unwrap();
        assert_eq!((posing.header, posing.terms()), (header, Terms::default()));
    }
}
