//! `SendRequest`, `SendBatch` and `SendResults`, read and written in place. The generated types
//! allocate for every message, which took a quarter of all the time spent on small ones.

use crate::codec::{Decode, malformed};
use crate::fields::{self, field_bytes, key, put_bytes, put_entry, put_head, put_varint};
use crate::in_order::InOrder;
use crate::v1::{SendResult, SendResults};
use prost::Message;
use prost::bytes::{BufMut, Bytes};
use prost::encoding::WireType;
use tonic::Status;

pub const MAX_BATCH_REQUESTS: usize = 1 << 16;
const USUAL_REQUESTS: usize = 1 << 12;

/// A `SendRequest`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Submission<'a> {
    pub destination: &'a str,
    pub payload: &'a [u8],
    pub channel: &'a str,
    pub idempotency_key: &'a str,
    pub urgent: bool,
    pub ttl_ms: u64,
    pub confirm_channel: &'a str,
    /// The whole request, if it has headers.
    with_headers: Option<&'a [u8]>,
}

impl<'a> Submission<'a> {
    #[inline]
    pub fn read(request: &'a [u8]) -> Result<Self, Status> {
        let mut submission = Self::default();
        fields::for_each(request, |number, value| {
            match number {
                1 => submission.destination = value.text()?,
                2 => submission.payload = value.bytes()?,
                3 => submission.channel = value.text()?,
                4 => submission.idempotency_key = value.text()?,
                5 => {
                    submission.with_headers =
                        fields::text_entry(value.bytes()?).map(|_| Some(request))?
                }
                6 => submission.ttl_ms = value.varint()?,
                7 => submission.urgent = value.varint()? != 0,
                8 => submission.confirm_channel = value.text()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(submission)
    }

    pub fn has_headers(&self) -> bool {
        self.with_headers.is_some()
    }

    /// As the fields of a `Message`.
    pub fn headers(&self) -> Result<Vec<u8>, Status> {
        let mut headers = Vec::new();
        fields::for_each(self.with_headers.unwrap_or_default(), |number, value| {
            if number == 5 {
                put_bytes(&mut headers, 6, value.bytes()?);
            }
            Ok(())
        })?;
        Ok(headers)
    }
}

/// A `SendBatch`, borrowed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Submissions<'a> {
    pub requests: Vec<Submission<'a>>,
    pub producer: &'a str,
    pub sequence: u64,
}

/// A `SendBatch` whose requests are as they stand in it, without its defaults.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Unfilled<'a, R> {
    pub requests: Vec<R>,
    pub destination: &'a str,
    pub channel: &'a str,
    pub producer: &'a str,
    pub sequence: u64,
}

impl<'a, R: Default> Unfilled<'a, R> {
    fn read(
        batch: &'a [u8],
        read_request: impl Fn(&'a [u8]) -> Result<R, Status>,
    ) -> Result<Self, Status> {
        let mut read = Self::default();
        fields::for_each(batch, |number, value| {
            match number {
                1 if read.requests.len() == MAX_BATCH_REQUESTS => {
                    return Err(Status::invalid_argument(format!(
                        "a batch has more than {MAX_BATCH_REQUESTS} requests, which is the most"
                    )));
                }
                1 => {
                    let request = value.bytes()?;
                    if read.requests.is_empty() {
                        // Requests are mostly of a size, and a list that grows is copied.
                        let likely = batch.len() / (request.len() + 2);
                        read.requests.reserve(likely.min(USUAL_REQUESTS));
                    }
                    read.requests.push(read_request(request)?);
                }
                2 => read.destination = value.text()?,
                3 => read.channel = value.text()?,
                4 => read.producer = value.text()?,
                5 => read.sequence = value.varint()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(read)
    }
}

/// The requests of a `SendBatch`, with the batch's defaults filled in.
pub fn read_batch(batch: &[u8]) -> Result<Submissions<'_>, Status> {
    let mut batch = Unfilled::read(batch, Submission::read)?;
    for submission in &mut batch.requests {
        if submission.destination.is_empty() {
            submission.destination = batch.destination;
        }
        if submission.channel.is_empty() {
            submission.channel = batch.channel;
        }
    }
    Ok(Submissions {
        requests: batch.requests,
        producer: batch.producer,
        sequence: batch.sequence,
    })
}

/// Each request's payload and idempotency key, if none has anything else. That is the usual batch,
/// and far quicker to read.
#[doc(hidden)]
// Its caller is built for size.
#[inline(never)]
pub fn read_plain_batch(batch: &[u8]) -> Option<Unfilled<'_, [&[u8]; 2]>> {
    let not_plain = || Status::unimplemented("");
    Unfilled::read(batch, |request| read_plain(request).ok_or_else(not_plain)).ok()
}

#[inline]
fn read_plain(request: &[u8]) -> Option<[&[u8]; 2]> {
    let mut fields = InOrder::new(request);
    let payload = fields.bytes(2)?;
    let key = match fields.is_empty() {
        true => "",
        false => fields.text(4)?,
    };
    fields.is_empty().then_some([payload, key.as_bytes()])
}

/// The fields of a `SendBatch` that are not its requests.
pub fn put_batch_fields(
    batch: &mut impl BufMut,
    [destination, channel, producer]: [&str; 3],
    sequence: u64,
) {
    put_bytes(batch, 2, destination.as_bytes());
    put_bytes(batch, 3, channel.as_bytes());
    put_bytes(batch, 4, producer.as_bytes());
    put_varint(batch, 5, sequence);
}

/// What a `SendRequest` has beside its address and payload, encoded.
#[derive(Clone, Debug, Default)]
pub struct Extras(Vec<u8>);

impl Extras {
    pub fn new<'a>(
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        ttl_ms: u64,
        urgent: bool,
        confirm_channel: &str,
    ) -> Self {
        let mut fields = Vec::new();
        headers
            .into_iter()
            .for_each(|header| put_entry(&mut fields, 5, header));
        put_varint(&mut fields, 6, ttl_ms);
        put_varint(&mut fields, 7, urgent.into());
        if !confirm_channel.is_empty() {
            put_bytes(&mut fields, 8, confirm_channel.as_bytes());
        }
        Self(fields)
    }

    /// Adds a request to a `SendBatch`.
    #[inline]
    pub fn put_request(&self, batch: &mut Vec<u8>, payload: &[u8], idempotency_key: &str) {
        let key_bytes = if idempotency_key.is_empty() {
            0
        } else {
            field_bytes(idempotency_key.len())
        };
        put_head(
            batch,
            1,
            field_bytes(payload.len()) + key_bytes + self.0.len(),
        );
        put_bytes(batch, 2, payload);
        if key_bytes > 0 {
            put_bytes(batch, 4, idempotency_key.as_bytes());
        }
        if !self.0.is_empty() {
            batch.extend_from_slice(&self.0);
        }
    }
}

/// How a result that is only an id begins, and its size.
const ACCEPTED: [u8; 3] = [
    key(1, WireType::LengthDelimited),
    9,
    key(1, WireType::SixtyFourBit),
];
const ACCEPTED_BYTES: usize = 11;

/// A `SendResults`. It holds no bytes field, so it is read from a plain slice, which is faster.
pub struct Answers(pub SendResults);

impl Decode for Answers {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        let mut rest = InOrder::new(&bytes);
        let all_accepted = rest.varint(2).ok_or_else(|| malformed("it is cut short"))? != 0;
        let (whole, mut read) = (rest.rest, SendResults::default());
        read.all_accepted = all_accepted;
        // Nearly all are a bare id.
        let accepted = whole
            .as_chunks()
            .0
            .iter()
            .map_while(|it: &[u8; ACCEPTED_BYTES]| {
                let id = u64::from_le_bytes(*it.strip_prefix(&ACCEPTED)?.first_chunk()?);
                Some(SendResult {
                    id,
                    ..SendResult::default()
                })
            });
        read.results.reserve(whole.len() / ACCEPTED_BYTES);
        read.results.extend(accepted);
        read.merge(&whole[ACCEPTED_BYTES * read.results.len()..])
            .map_err(malformed)?;
        Ok(Self(read))
    }
}

/// Says in a `SendResults` that none of them is a refusal.
pub fn put_all_accepted(results: &mut Vec<u8>) {
    put_varint(results, 2, 1);
}

/// Adds `count` results to a `SendResults`, with ids that rise from `first_id`.
pub fn put_accepted(results: &mut Vec<u8>, first_id: u64, count: usize, is_duplicate: bool) {
    let mut result = [0; 13];
    let length = if is_duplicate { 13 } else { ACCEPTED_BYTES };
    result[..3].copy_from_slice(&ACCEPTED);
    result[1] = length as u8 - 2;
    result[11..].copy_from_slice(&[key(4, WireType::Varint), 1]);
    results.reserve(count * length + result.len());
    for offset in 0..count as u64 {
        result[3..11].copy_from_slice(&first_id.wrapping_add(offset).to_le_bytes());
        // A copy of a known size is no call.
        results.extend_from_slice(&result);
        results.truncate(results.len() - (result.len() - length));
    }
}

/// Adds `count` copies of `result` to a `SendResults`.
pub fn put_repeated(results: &mut Vec<u8>, result: &SendResult, count: usize) {
    let encoded = result.encode_to_vec();
    (0..count).for_each(|_| put_bytes(results, 1, &encoded));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::tests::damaged;
    use crate::v1::{SendBatch, SendRequest, SendResults};

    fn submissions(batch: &SendBatch) -> Vec<Submission<'_>> {
        let or = |own, default| if str::is_empty(own) { default } else { own };
        let filled = batch.requests.iter().map(|request| Submission {
            destination: or(&request.destination, &batch.destination),
            channel: or(&request.channel, &batch.channel),
            payload: &request.payload,
            idempotency_key: &request.idempotency_key,
            urgent: request.urgent,
            ttl_ms: request.ttl_ms,
            confirm_channel: &request.confirm_channel,
            with_headers: None,
        });
        filled.collect()
    }

    #[test]
    fn any_bytes_read_as_the_generated_type_reads_them() {
        let request = |destination: &str, channel: &str| SendRequest {
            destination: destination.to_owned(),
            payload: vec![0xff; 130].into(),
            channel: channel.to_owned(),
            idempotency_key: "ké".to_owned(),
            urgent: channel.is_empty(),
            headers: [("a".to_owned(), channel.to_owned())].into(),
            ttl_ms: 300,
            confirm_channel: "done".to_owned(),
        };
        let whole = SendBatch {
            requests: vec![request("", "own"), request("b", ""), SendRequest::default()],
            destination: "a".to_owned(),
            channel: "news".to_owned(),
            producer: "p".to_owned(),
            sequence: 9,
        };
        let mut read = 0;
        for (seed, bytes) in damaged(&whole.encode_to_vec()).enumerate() {
            let (mut ours, theirs) = (read_batch(&bytes).ok(), SendBatch::decode(&bytes[..]).ok());
            for (one, other) in ours
                .iter_mut()
                .flat_map(|it| &mut it.requests)
                .zip(theirs.iter().flat_map(|it| &it.requests))
            {
                let carried = crate::v1::Message::decode(&one.headers().unwrap()[..]).unwrap();
                assert_eq!(carried.headers, other.headers, "seed {seed}");
                one.with_headers = None;
            }
            let expected = theirs.as_ref().map(|it| Submissions {
                requests: submissions(it),
                producer: &it.producer,
                sequence: it.sequence,
            });
            assert_eq!(ours, expected, "seed {seed}");
            read += usize::from(ours.is_some());
        }
        assert!((6_000..19_000).contains(&read), "{read}");
    }

    #[test]
    fn a_plain_batch_reads_as_any_other_does() {
        let mut whole = Vec::new();
        for (size, key) in [(0, ""), (130, "ké"), (3, "")] {
            Extras::default().put_request(&mut whole, &vec![0xff; size], key);
        }
        put_batch_fields(&mut whole, ["a", "news", "p"], 9);
        let mut read = 0;
        for bytes in damaged(&whole) {
            let Some(plain) = read_plain_batch(&bytes) else {
                continue;
            };
            let requests = plain.requests.iter().map(|[payload, key]| Submission {
                destination: plain.destination,
                channel: plain.channel,
                payload,
                idempotency_key: str::from_utf8(key).unwrap(),
                ..Submission::default()
            });
            let expected = Submissions {
                requests: requests.collect(),
                producer: plain.producer,
                sequence: plain.sequence,
            };
            assert_eq!(read_batch(&bytes).ok(), Some(expected));
            read += 1;
        }
        assert!((6_000..19_000).contains(&read), "{read}");
    }

    #[test]
    fn any_results_read_as_the_generated_type_reads_them() {
        let mut whole = Vec::new();
        put_all_accepted(&mut whole);
        for is_duplicate in [false, true, false] {
            put_accepted(&mut whole, 7, 2, is_duplicate);
        }
        for bytes in damaged(&whole) {
            let theirs = SendResults::decode(&bytes[..]).ok();
            let ours = Answers::decode_from(bytes.into()).ok();
            assert_eq!(ours.map(|it| it.0), theirs);
        }
    }

    #[test]
    fn results_are_what_the_generated_type_would_write() {
        let accepted = |id, duplicate| SendResult {
            id,
            duplicate,
            ..SendResult::default()
        };
        let refused = SendResult {
            code: 5,
            error: "no".repeat(100),
            ..SendResult::default()
        };
        let mut bytes = Vec::new();
        put_accepted(&mut bytes, 7, 2, false);
        put_repeated(&mut bytes, &refused, 2);
        put_accepted(&mut bytes, 3, 1, true);
        let (first, second, last) = (accepted(7, false), accepted(8, false), accepted(3, true));
        let results = vec![first, second, refused.clone(), refused, last];
        assert_eq!(
            bytes,
            SendResults {
                results,
                all_accepted: false
            }
            .encode_to_vec()
        );
    }
}
