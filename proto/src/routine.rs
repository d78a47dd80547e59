//! The `Snapshot` that nearly every hop of a frame takes, read and written in place.
//!
//! A node that wakes for one message spends its time on code that is in no cache, and the generated
//! types ran through a fifth of all that. The bytes are ordinary protobuf, with the body last.

use crate::fields::{field_bytes, key, put_bytes, put_fixed64, put_head, put_nested, put_varint};
use crate::framing;
use crate::in_order::InOrder;
use prost::bytes::{BufMut, Bytes, buf::Chain};
use prost::encoding::WireType;

/// A snapshot with a notice and news, and without marks, stops, digests or lists of names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routine<'a> {
    pub has_body: bool,
    pub bytes_read: u64,
    pub probe: u64,
    pub probe_answer: u64,
    pub heartbeat_ms: u32,
    pub expanded_bytes: u32,
    pub has_room: bool,
    pub frame_bytes: u64,
    pub entry: Option<Entry<'a>>,
    pub path_digest: u64,
    pub in_colour: Option<u64>,
    pub in_is_husk: bool,
    pub out_frame: Option<Frame<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub name: &'a str,
    pub counter: u64,
    pub stage: u32,
    pub checksum: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub destination: &'a str,
    pub colour: u64,
    pub body: Bytes,
}

impl<'a> Routine<'a> {
    /// The `LinkMessage` with its prefix, and a body that is large enough to follow alone.
    pub fn encode(self) -> (Bytes, Option<Bytes>) {
        let mut fields = Vec::with_capacity(128);
        self.put_all_but_view(&mut fields);
        let frame = self.out_frame.as_ref();
        let frame_bytes = frame
            .map(|it| field_bytes(it.destination.len()) + FIXED_BYTES + field_bytes(it.body.len()));
        let view_bytes = FIXED_BYTES * usize::from(self.in_colour.is_some())
            + 2 * usize::from(self.in_is_husk)
            + frame_bytes.map_or(0, field_bytes);
        let alone = (frame.map(|it| &it.body)).filter(|body| framing::travels_alone(body));
        let head = framing::prefixed(alone.map_or(0, Bytes::len), |out| {
            put_head(out, 2, fields.len() + field_bytes(view_bytes));
            out.put_slice(&fields);
            put_head(out, 1, view_bytes);
            if let Some(colour) = self.in_colour {
                put_fixed64(out, 1, colour);
            }
            put_varint(out, 2, self.in_is_husk.into());
            if let Some((frame, frame_bytes)) = frame.zip(frame_bytes) {
                put_head(out, 3, frame_bytes);
                put_bytes(out, 1, frame.destination.as_bytes());
                put_fixed64(out, 2, frame.colour);
                put_head(out, 3, frame.body.len());
                out.put_slice(if alone.is_some() { &[] } else { &frame.body });
            }
        });
        (head, alone.cloned())
    }

    fn put_all_but_view(&self, out: &mut Vec<u8>) {
        let numbers = [
            (2, self.has_body.into()),
            (7, self.bytes_read),
            (8, self.probe),
            (9, self.probe_answer),
            (11, self.heartbeat_ms.into()),
            (13, self.expanded_bytes.into()),
        ];
        (numbers.into_iter()).for_each(|(number, value)| put_varint(out, number, value));
        put_nested(out, 14, |out| {
            put_varint(out, 2, self.has_room.into());
            put_varint(out, 3, self.frame_bytes);
        });
        put_nested(out, 15, |out| {
            if let Some(entry) = self.entry {
                put_nested(out, 5, |out| {
                    put_bytes(out, 1, entry.name.as_bytes());
                    put_varint(out, 2, entry.counter);
                    put_varint(out, 3, entry.stage.into());
                    out.put_u8(key(4, WireType::ThirtyTwoBit));
                    out.put_u32_le(entry.checksum);
                });
            }
            put_fixed64(out, 8, self.path_digest);
        });
    }

    /// `None` unless the `LinkMessage` is laid out as [`Self::encode`] does it, and cut, if at all,
    /// before its body.
    pub fn read(pieces: &'a Chain<Bytes, Bytes>) -> Option<Self> {
        let (first, last) = (pieces.first_ref(), pieces.last_ref());
        let is_cut = !first.is_empty();
        let mut fields = InOrder {
            rest: if is_cut { first } else { last },
            beyond_bytes: if is_cut { last.len() } else { 0 },
        };
        fields.enter_last(2)?;
        let mut routine = Self {
            has_body: fields.varint(2)? != 0,
            bytes_read: fields.varint(7)?,
            probe: fields.varint(8)?,
            probe_answer: fields.varint(9)?,
            heartbeat_ms: fields.varint(11)? as u32,
            expanded_bytes: fields.varint(13)? as u32,
            ..Self::default()
        };
        let mut notice = fields.nested(14)?;
        (routine.has_room, routine.frame_bytes) = (notice.varint(2)? != 0, notice.varint(3)?);
        let mut news = fields.nested(15)?;
        if news.starts_with(5, WireType::LengthDelimited) {
            routine.entry = Some(Entry::read(news.nested(5)?)?);
        }
        routine.path_digest = news.fixed64(8)?;
        fields.enter_last(1)?;
        if fields.starts_with(1, WireType::SixtyFourBit) {
            routine.in_colour = Some(fields.fixed64(1)?);
        }
        routine.in_is_husk = fields.varint(2)? != 0;
        if !fields.is_empty() {
            fields.enter_last(3)?;
            let (destination, colour) = (fields.text(1)?, fields.fixed64(2)?);
            fields.enter_last(3)?;
            let body = match is_cut {
                true => fields.rest.is_empty().then(|| last.clone())?,
                false => last.slice_ref(fields.rest),
            };
            routine.out_frame = Some(Frame {
                destination,
                colour,
                body,
            });
        }
        (notice.is_empty() && news.is_empty()).then_some(routine)
    }
}

impl<'a> Entry<'a> {
    fn read(mut fields: InOrder<'a>) -> Option<Self> {
        let entry = Self {
            name: fields.text(1)?,
            counter: fields.varint(2)?,
            stage: fields.varint(3)? as u32,
            checksum: u32::from_le_bytes(fields.fixed(4, WireType::ThirtyTwoBit)?),
        };
        fields.is_empty().then_some(entry)
    }
}

/// With its key.
const FIXED_BYTES: usize = 9;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::{self as pb, LinkMessage, link_message::Kind};
    use prost::bytes::Buf;
    use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

    fn generated(routine: &Routine) -> LinkMessage {
        let entries = routine.entry.iter().map(|it| pb::RosterEntry {
            name: it.name.to_owned(),
            counter: it.counter,
            stage: it.stage,
            checksum: it.checksum,
        });
        let snapshot = pb::Snapshot {
            view: Some(pb::View {
                in_colour: routine.in_colour,
                in_is_husk: routine.in_is_husk,
                out_frame: routine.out_frame.clone().map(|it| pb::Frame {
                    destination: it.destination.to_owned(),
                    colour: it.colour,
                    body: it.body,
                    ..pb::Frame::default()
                }),
                ..pb::View::default()
            }),
            has_body: routine.has_body,
            bytes_read: routine.bytes_read,
            probe: routine.probe,
            probe_answer: routine.probe_answer,
            heartbeat_ms: routine.heartbeat_ms,
            expanded_bytes: routine.expanded_bytes,
            notice: Some(pb::Notice {
                stops: Vec::new(),
                has_room: routine.has_room,
                frame_bytes: routine.frame_bytes,
            }),
            news: Some(pb::News {
                entries: entries.collect(),
                path_digest: routine.path_digest,
                ..pb::News::default()
            }),
            ..pb::Snapshot::default()
        };
        LinkMessage {
            kind: Some(Kind::Snapshot(snapshot)),
        }
    }

    fn draw<'a>(rng: &mut StdRng, names: &[&'a str]) -> Routine<'a> {
        let number = |rng: &mut StdRng| rng.random::<u64>().unbounded_shr(rng.random_range(0..90));
        let body_bytes = *[0, 1, 130, 9000].choose(rng).unwrap();
        Routine {
            has_body: rng.random(),
            bytes_read: number(rng),
            probe: number(rng),
            probe_answer: number(rng),
            heartbeat_ms: number(rng) as u32,
            expanded_bytes: number(rng) as u32,
            has_room: rng.random(),
            frame_bytes: number(rng),
            entry: rng.random_bool(0.5).then(|| Entry {
                name: names.choose(rng).unwrap(),
                counter: number(rng),
                stage: number(rng) as u32,
                checksum: number(rng) as u32,
            }),
            path_digest: number(rng),
            in_colour: rng.random_bool(0.5).then(|| number(rng)),
            in_is_husk: rng.random(),
            out_frame: rng.random_bool(0.7).then(|| Frame {
                destination: names.choose(rng).unwrap(),
                colour: number(rng),
                body: vec![7; body_bytes].into(),
            }),
        }
    }

    #[test]
    fn it_means_what_the_generated_type_means_however_it_is_cut_or_damaged() {
        let (long, mut read) = ("n".repeat(120), 0);
        for seed in 0..30_000 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let routine = draw(rng, &["", "å", &long]);
            let (head, body) = routine.clone().encode();
            let head = head.slice(framing::PREFIX_BYTES..);
            let pieces = match body {
                Some(body) => head.clone().chain(body),
                None => Bytes::new().chain(head.clone()),
            };
            assert_eq!(Routine::read(&pieces).as_ref(), Some(&routine), "{seed}");
            let mut bytes = [&pieces.first_ref()[..], pieces.last_ref()].concat();
            let meant = framing::decode::<LinkMessage>(pieces).unwrap();
            assert_eq!(meant, generated(&routine), "{seed}");

            for _ in 0..seed % 3 {
                bytes[rng.random_range(0..head.len())] = rng.random();
            }
            let cuts = [0, head.len(), rng.random_range(0..=bytes.len())];
            let mut last = Bytes::from(bytes);
            let pieces = last.split_to(*cuts.choose(rng).unwrap()).chain(last);
            if let Some(ours) = Routine::read(&pieces).as_ref().map(generated) {
                assert_eq!(framing::decode(pieces).ok(), Some(ours), "{seed}");
                read += 1;
            }
        }
        assert!((5_000..25_000).contains(&read), "{read}");
    }
}
