//! `SendRequest`, `SendBatch` and `SendResults`, read and written in place. The generated types
//! allocate for every message, which took a quarter of all the time spent on small ones.

use crate::codec::{Decode, malformed};
use crate::fields::{self, field_bytes, key, put_bytes, put_entry, put_head, put_varint};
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

/// The requests of a `SendBatch`, with the batch's defaults filled in.
pub fn read_batch(batch: &[u8]) -> Result<Submissions<'_>, Status> {
    let (mut producer, mut sequence) = ("", 0);
    let (mut submissions, mut destination, mut channel) = (Vec::new(), "", "");
    fields::for_each(batch, |number, value| {
        match number {
            1 if submissions.len() == MAX_BATCH_REQUESTS => {
                return Err(Status::invalid_argument(format!(
                    "a batch has more than {MAX_BATCH_REQUESTS} requests, which is the most"
                )));
            }
            1 => {
                let request = value.bytes()?;
                if submissions.is_empty() {
                    // Requests are mostly of a size, and a list that grows is copied.
                    submissions.reserve((batch.len() / (request.len() + 2)).min(USUAL_REQUESTS));
                }
                submissions.push(Submission::read(request)?);
            }
            2 => destination = value.text()?,
            3 => channel = value.text()?,
            4 => producer = value.text()?,
            5 => sequence = value.varint()?,
            _ => {}
        }
        Ok(())
    })?;
    for submission in &mut submissions {
        if submission.destination.is_empty() {
            submission.destination = destination;
        }
        if submission.channel.is_empty() {
            submission.channel = channel;
        }
    }
    Ok(Submissions {
        requests: submissions,
        producer,
        sequence,
    })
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
        batch.extend_from_slice(&self.0);
    }
}

/// A `SendResults`. It holds no bytes field, so it is read from a plain slice, which is faster.
pub struct Answers(pub SendResults);

impl Decode for Answers {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        Message::decode(&bytes[..]).map(Self).map_err(malformed)
    }
}

/// Says in a `SendResults` that none of them is a refusal.
pub fn put_all_accepted(results: &mut Vec<u8>) {
    put_varint(results, 2, 1);
}

/// Adds `count` results to a `SendResults`, with ids that rise from `first_id`.
pub fn put_accepted(results: &mut Vec<u8>, first_id: u64, count: usize, is_duplicate: bool) {
    let mut result = [0; 13];
    let length = if is_duplicate { 13 } else { 11 };
    result[..3].copy_from_slice(&[
        key(1, WireType::LengthDelimited),
        length as u8 - 2,
        key(1, WireType::SixtyFourBit),
    ]);
    result[11..].copy_from_slice(&[key(4, WireType::Varint), 1]);
    results.reserve(count * length);
    for offset in 0..count as u64 {
        result[3..11].copy_from_slice(&first_id.wrapping_add(offset).to_le_bytes());
        results.extend_from_slice(&result[..length]);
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
    use crate::v1::{SendBatch, SendRequest, SendResults};
    use rand::{Rng, SeedableRng, rngs::StdRng};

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
        for seed in 0..20_000 {
            let (mut rng, mut bytes) = (StdRng::seed_from_u64(seed), whole.encode_to_vec());
            for _ in 0..seed % 4 {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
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
