//! `SendRequest`, `SendBatch` and `SendResults`, read and written in place. The generated types
//! allocate for every message, which took a quarter of all the time spent on small ones.

use crate::fields::{self, field_bytes, key, put_bytes, put_head};
use crate::v1::SendResult;
use prost::Message;
use prost::bytes::BufMut;
use prost::encoding::WireType;
use tonic::Status;

pub const MAX_BATCH_REQUESTS: usize = 1 << 16;

/// A `SendRequest`, borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Submission<'a> {
    pub destination: &'a str,
    pub payload: &'a [u8],
    pub channel: &'a str,
    pub idempotency_key: &'a str,
    pub urgent: bool,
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
                7 => submission.urgent = value.varint()? != 0,
                _ => {}
            }
            Ok(())
        })?;
        Ok(submission)
    }
}

/// The requests of a `SendBatch`, with the batch's defaults filled in.
pub fn read_batch(batch: &[u8]) -> Result<Vec<Submission<'_>>, Status> {
    let (mut submissions, mut destination, mut channel) = (Vec::new(), "", "");
    fields::for_each(batch, |number, value| {
        match number {
            1 if submissions.len() == MAX_BATCH_REQUESTS => {
                return Err(Status::invalid_argument(format!(
                    "a batch has more than {MAX_BATCH_REQUESTS} requests, which is the most"
                )));
            }
            1 => submissions.push(Submission::read(value.bytes()?)?),
            2 => destination = value.text()?,
            3 => channel = value.text()?,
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
    Ok(submissions)
}

/// Writes a `SendBatch` for one destination and channel, whose payloads are of one size.
pub struct BatchWriter<'a, B> {
    buffer: &'a mut B,
    payload_bytes: usize,
    /// What goes before a payload, and the size of the key that this allows for.
    head: Vec<u8>,
    key_bytes: Option<usize>,
}

impl<'a, B: BufMut> BatchWriter<'a, B> {
    pub fn new(buffer: &'a mut B, destination: &str, channel: &str, payload_bytes: usize) -> Self {
        put_bytes(buffer, 2, destination.as_bytes());
        put_bytes(buffer, 3, channel.as_bytes());
        Self {
            buffer,
            payload_bytes,
            head: Vec::new(),
            key_bytes: None,
        }
    }

    /// Adds a request. `write_payload` must append exactly the payload.
    #[inline]
    pub fn push(&mut self, idempotency_key: Option<&str>, write_payload: impl FnOnce(&mut B)) {
        let key_bytes = idempotency_key.map_or(0, |key| field_bytes(key.len()));
        if self.key_bytes.replace(key_bytes) != Some(key_bytes) {
            self.head.clear();
            put_head(
                &mut self.head,
                1,
                field_bytes(self.payload_bytes) + key_bytes,
            );
            put_head(&mut self.head, 2, self.payload_bytes);
        }
        self.buffer.put_slice(&self.head);
        write_payload(self.buffer);
        if let Some(key) = idempotency_key {
            put_bytes(self.buffer, 4, key.as_bytes());
        }
    }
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
        };
        let whole = SendBatch {
            requests: vec![request("", "own"), request("b", ""), SendRequest::default()],
            destination: "a".to_owned(),
            channel: "news".to_owned(),
        };
        let mut read = 0;
        for seed in 0..20_000 {
            let (mut rng, mut bytes) = (StdRng::seed_from_u64(seed), whole.encode_to_vec());
            for _ in 0..seed % 4 {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            let (ours, theirs) = (read_batch(&bytes).ok(), SendBatch::decode(&bytes[..]).ok());
            assert_eq!(ours, theirs.as_ref().map(submissions), "seed {seed}");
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
        assert_eq!(bytes, SendResults { results }.encode_to_vec());
    }
}
