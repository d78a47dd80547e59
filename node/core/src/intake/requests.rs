//! The requests of one call, left in the bytes that they came in.

use super::producers::Numbering;
use bytes::Bytes;

/// A `SendRequest`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request<'a> {
    pub destination: &'a [u8],
    pub payload: &'a [u8],
    pub channel: &'a [u8],
    pub idempotency_key: &'a [u8],
    pub is_urgent: bool,
    /// In any encoding. They are handed to the consumer as they are.
    pub headers: &'a [u8],
    pub confirm_channel: &'a [u8],
    pub ttl_ms: u64,
}

/// Where a field starts, and its length.
type Span = (u32, u32);

#[derive(Clone, Copy, Debug)]
struct Indexed {
    spans: [Span; 4],
    is_urgent: bool,
    /// Its place in `rare`, or beyond it.
    rare: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Requests {
    bytes: Bytes,
    index: Vec<Indexed>,
    /// Headers, confirm channel and time to live, for the few that have any.
    rare: Vec<([Span; 2], u64)>,
    /// Of the first request.
    pub numbering: Option<Numbering>,
}

fn span_in(bytes: &Bytes) -> impl Fn(&[u8]) -> Span + use<> {
    let start = bytes.as_ptr().addr();
    move |field| {
        let offset = field.as_ptr().addr().wrapping_sub(start);
        (offset as u32, field.len() as u32)
    }
}

impl Requests {
    /// Each field of `requests` must be empty, or a part of `bytes`.
    pub fn within<'a>(bytes: Bytes, requests: impl Iterator<Item = Request<'a>>) -> Self {
        let span = span_in(&bytes);
        Self {
            bytes,
            ..Self::indexed(requests, span)
        }
    }

    /// The same for requests that share a destination and a channel, and each have only a payload
    /// and an idempotency key.
    #[doc(hidden)]
    pub fn plain(
        bytes: Bytes,
        [destination, channel]: [&[u8]; 2],
        requests: &[[&[u8]; 2]],
    ) -> Self {
        let span = span_in(&bytes);
        let index = requests.iter().map(|[payload, key]| Indexed {
            spans: [span(destination), span(payload), span(channel), span(key)],
            is_urgent: false,
            rare: u32::MAX,
        });
        Self {
            index: index.collect(),
            bytes,
            ..Self::default()
        }
    }

    pub fn copied(requests: &[Request]) -> Self {
        let mut bytes = Vec::new();
        let indexed = Self::indexed(requests.iter().copied(), |field| {
            bytes.extend_from_slice(field);
            ((bytes.len() - field.len()) as u32, field.len() as u32)
        });
        Self {
            bytes: bytes.into(),
            ..indexed
        }
    }

    fn indexed<'a>(
        requests: impl Iterator<Item = Request<'a>>,
        mut span: impl FnMut(&[u8]) -> Span,
    ) -> Self {
        let mut rare = Vec::new();
        let index = requests.map(|it| Indexed {
            spans: [it.destination, it.payload, it.channel, it.idempotency_key].map(&mut span),
            is_urgent: it.is_urgent,
            rare: match it.headers.is_empty() && it.confirm_channel.is_empty() && it.ttl_ms == 0 {
                true => u32::MAX,
                false => {
                    rare.push(([it.headers, it.confirm_channel].map(&mut span), it.ttl_ms));
                    rare.len() as u32 - 1
                }
            },
        });
        Self {
            index: index.collect(),
            rare,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// What it takes beside its bytes.
    pub fn index_bytes(&self) -> usize {
        self.index.capacity() * size_of::<Indexed>()
            + self.rare.capacity() * size_of::<([Span; 2], u64)>()
    }

    fn field(&self, (start, length): Span) -> &[u8] {
        let range = start as usize..start as usize + length as usize;
        self.bytes.get(range).unwrap_or_default()
    }

    pub(crate) fn get(&self, index: usize) -> Option<Request<'_>> {
        let (it, field) = (self.index.get(index)?, |span| self.field(span));
        let [destination, payload, channel, idempotency_key] = it.spans.map(field);
        let rare = self.rare.get(it.rare as usize);
        let ([headers, confirm_channel], ttl_ms) =
            rare.map_or(([&[][..]; 2], 0), |it| (it.0.map(field), it.1));
        Some(Request {
            destination,
            payload,
            channel,
            idempotency_key,
            is_urgent: it.is_urgent,
            headers,
            confirm_channel,
            ttl_ms,
        })
    }

    /// The payloads after the request at `index`, as far as they all go its way and bring nothing else.
    pub(crate) fn followers(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        let is_plain = |it: &Indexed| it.rare == u32::MAX && it.spans[3].1 == 0;
        let mut rest = self.index.iter().skip(index);
        let leader = rest.next().filter(|it| is_plain(it));
        rest.map_while(move |it| {
            let leader =
                leader.filter(|leader| leader.is_urgent == it.is_urgent && is_plain(it))?;
            let is_same = |place: usize| {
                let (own, theirs) = (it.spans[place], leader.spans[place]);
                own == theirs || self.field(own) == self.field(theirs)
            };
            (is_same(0) && is_same(2)).then(|| self.field(it.spans[1]))
        })
    }
}
