//! The requests of one call, left in the bytes that they came in.

use bytes::Bytes;

/// A `SendRequest`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request<'a> {
    pub destination: &'a [u8],
    pub payload: &'a [u8],
    pub channel: &'a [u8],
    pub idempotency_key: &'a [u8],
    pub is_urgent: bool,
}

/// Where a field starts, and its length.
type Span = (u32, u32);

#[derive(Clone, Debug, Default)]
pub struct Requests {
    bytes: Bytes,
    /// Each with its urgency.
    spans: Vec<([Span; 4], bool)>,
}

impl<'a> Request<'a> {
    fn fields(self) -> [&'a [u8]; 4] {
        [
            self.destination,
            self.payload,
            self.channel,
            self.idempotency_key,
        ]
    }
}

impl Requests {
    /// Each field of `requests` must be empty, or a part of `bytes`.
    pub fn within<'a>(bytes: Bytes, requests: impl Iterator<Item = Request<'a>>) -> Self {
        let start = bytes.as_ptr().addr();
        let span = |field: &[u8]| {
            let offset = field.as_ptr().addr().wrapping_sub(start);
            (offset as u32, field.len() as u32)
        };
        let spans = requests.map(|it| (it.fields().map(span), it.is_urgent));
        let spans = spans.collect();
        Self { bytes, spans }
    }

    pub fn copied(requests: &[Request]) -> Self {
        let mut bytes = Vec::new();
        let mut append = |field: &[u8]| {
            bytes.extend_from_slice(field);
            ((bytes.len() - field.len()) as u32, field.len() as u32)
        };
        let spans = requests
            .iter()
            .map(|it| (it.fields().map(&mut append), it.is_urgent));
        let spans = spans.collect();
        Self {
            bytes: bytes.into(),
            spans,
        }
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// What it takes beside its bytes.
    pub fn index_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<([Span; 4], bool)>()
    }

    pub(crate) fn iter_from(&self, first: usize) -> impl Iterator<Item = Request<'_>> {
        let bytes = &self.bytes[..];
        self.spans
            .iter()
            .skip(first)
            .map(move |&(spans, is_urgent)| {
                let [destination, payload, channel, idempotency_key] =
                    spans.map(|(start, length)| {
                        let range = start as usize..start as usize + length as usize;
                        bytes.get(range).unwrap_or_default()
                    });
                Request {
                    destination,
                    payload,
                    channel,
                    idempotency_key,
                    is_urgent,
                }
            })
    }
}
