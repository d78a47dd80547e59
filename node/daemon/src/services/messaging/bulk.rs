//! Reads `SendBatch` and writes `ReceiveResponse` in place. The generated types allocate for every
//! message, which took a quarter of all the time spent on small ones.

use crate::queues::Offer;
use crate::queues::intake::Submission;
use bytes::{BufMut, Bytes};
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};
use snaptree_proto::codec::{Decode, Encode};
use snaptree_proto::fields::{self, key};
use tonic::Status;
use tonic::codec::EncodeBuf;

const MAX_BATCH_REQUESTS: usize = 1 << 16;

/// A `SendBatch` as it came.
pub struct EncodedBatch(pub Bytes);

impl Decode for EncodedBatch {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        Ok(Self(bytes))
    }
}

impl EncodedBatch {
    pub fn submissions(&self) -> Result<Vec<Submission<'_>>, Status> {
        let (mut submissions, mut destination, mut channel) = (Vec::new(), "", "");
        fields::for_each(&self.0, |number, value| {
            match number {
                1 if submissions.len() == MAX_BATCH_REQUESTS => {
                    let error = format!(
                        "a batch has more than {MAX_BATCH_REQUESTS} requests, which is the most"
                    );
                    return Err(Status::invalid_argument(error));
                }
                1 => submissions.push(submission(value.bytes()?)?),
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
}

fn submission(request: &[u8]) -> Result<Submission<'_>, Status> {
    let mut submission = Submission::default();
    fields::for_each(request, |number, value| {
        match number {
            1 => submission.destination = value.text()?,
            2 => submission.payload = value.bytes()?,
            3 => submission.channel = value.text()?,
            4 => submission.idempotency_key = value.text()?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(submission)
}

/// A `ReceiveResponse`, still in the batches that its messages arrived in.
pub struct Offers(pub Vec<Offer>);

impl Encode for Offers {
    fn encode_into(self, buffer: &mut EncodeBuf<'_>) {
        buffer.reserve(self.0.iter().map(Offer::response_bytes).sum());
        self.write(buffer);
    }
}

impl Offers {
    fn write(&self, buffer: &mut impl BufMut) {
        let mut head = Vec::new();
        for offer in &self.0 {
            let Some((header, payloads)) = offer.messages() else {
                continue;
            };
            let mut shared = Vec::new();
            encode_key(2, WireType::LengthDelimited, &mut shared);
            encode_varint(header.source.len() as u64, &mut shared);
            shared.put_slice(header.source.as_bytes());
            if offer.redelivered {
                encode_key(5, WireType::Varint, &mut shared);
                shared.push(1);
            }
            for (index, payload) in payloads {
                let payload_bytes = payload.len() as u64;
                // The id and the receipt take a key and 8 bytes each.
                let size =
                    18 + shared.len() + 1 + encoded_len_varint(payload_bytes) + payload.len();
                head.clear();
                head.push(key(1, WireType::LengthDelimited));
                encode_varint(size as u64, &mut head);
                head.push(key(1, WireType::SixtyFourBit));
                head.extend(header.first_id.wrapping_add(index).to_le_bytes());
                head.push(key(4, WireType::SixtyFourBit));
                head.extend((offer.receipt_base + index).to_le_bytes());
                head.extend_from_slice(&shared);
                head.push(key(3, WireType::LengthDelimited));
                encode_varint(payload_bytes, &mut head);
                buffer.put_slice(&head);
                buffer.put_slice(payload);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::batch::Header;
    use prost::Message as _;
    use rand::{Rng, SeedableRng, rngs::StdRng};
    use snaptree_proto::v1::{Message, ReceiveResponse, SendBatch, SendRequest};

    #[test]
    fn any_bytes_read_as_the_generated_type_reads_them() {
        let request = |destination: &str, channel: &str| SendRequest {
            destination: destination.to_owned(),
            payload: vec![0xff; 130].into(),
            channel: channel.to_owned(),
            idempotency_key: "ké".to_owned(),
        };
        let requests = vec![request("", "own"), request("b", ""), SendRequest::default()];
        let whole = SendBatch {
            requests,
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
            let encoded = EncodedBatch(bytes.into());
            let (ours, theirs) = (
                encoded.submissions().ok(),
                SendBatch::decode(encoded.0.clone()).ok(),
            );
            let expected = theirs.as_ref().map(|batch| {
                let filled = batch.requests.iter().map(|request| Submission {
                    destination: if request.destination.is_empty() {
                        &batch.destination
                    } else {
                        &request.destination
                    },
                    channel: if request.channel.is_empty() {
                        &batch.channel
                    } else {
                        &request.channel
                    },
                    ..request.into()
                });
                filled.collect::<Vec<_>>()
            });
            assert_eq!(ours, expected, "seed {seed}");
            read += usize::from(ours.is_some());
        }
        assert!((6_000..19_000).contains(&read), "{read}");
    }

    #[test]
    fn offers_are_what_the_generated_type_would_write() {
        let payloads: [&[u8]; 4] = [b"skipped", b"", &[7; 20_000], b"last"];
        let batch = Header {
            destination: "b",
            source: "å",
            channel: "",
            first_id: 10,
        }
        .encode(&payloads);
        let offer = |indices, redelivered| Offer {
            batch: batch.clone(),
            indices,
            receipt_base: 4096,
            redelivered,
            payload_bytes: 0,
        };
        let mut bytes = Vec::new();
        Offers(vec![offer(1..3, false), offer(3..4, true)]).write(&mut bytes);
        let messages = (1..4).map(|index| Message {
            id: 10 + index,
            source: "å".to_owned(),
            payload: payloads[index as usize].to_vec().into(),
            receipt: 4096 + index,
            redelivered: index == 3,
        });
        assert_eq!(
            ReceiveResponse::decode(&bytes[..]).unwrap().messages,
            messages.collect::<Vec<_>>()
        );
    }
}
