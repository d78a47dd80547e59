//! Reads and writes protobuf fields in place, for the few messages that come by the million. The generated
//! types allocate or count references for each of them, which takes half of a client's time.

use crate::codec::malformed;
use prost::bytes::BufMut;
use prost::encoding::{
    DecodeContext, WireType, decode_key, decode_varint, encode_varint, encoded_len_varint,
    skip_field,
};
use tonic::Status;

/// A field's value, which its number says how to read.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Varint(u64),
    Fixed64(u64),
    Bytes(&'a [u8]),
    Other,
}

impl<'a> Value<'a> {
    #[inline]
    pub fn varint(self) -> Result<u64, Status> {
        match self {
            Self::Varint(number) => Ok(number),
            _ => Err(wrong_type()),
        }
    }

    #[inline]
    pub fn fixed64(self) -> Result<u64, Status> {
        match self {
            Self::Fixed64(number) => Ok(number),
            _ => Err(wrong_type()),
        }
    }

    #[inline]
    pub fn bytes(self) -> Result<&'a [u8], Status> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            _ => Err(wrong_type()),
        }
    }

    #[inline]
    pub fn text(self) -> Result<&'a str, Status> {
        std::str::from_utf8(self.bytes()?).map_err(|_| malformed("a string is not UTF-8"))
    }
}

/// Visits each field of an encoded message with its number.
#[inline]
pub fn for_each<'a>(
    mut rest: &'a [u8],
    mut visit: impl FnMut(u32, Value<'a>) -> Result<(), Status>,
) -> Result<(), Status> {
    while let [first, after @ ..] = rest {
        let (number, wire_type) = match *first {
            key @ 8..0x80 => {
                rest = after;
                let wire_type = WireType::try_from(u64::from(key & 7));
                (u32::from(key >> 3), wire_type.map_err(malformed)?)
            }
            _ => decode_key(&mut rest).map_err(malformed)?,
        };
        let value = match wire_type {
            WireType::Varint => Value::Varint(take_varint(&mut rest)?),
            WireType::SixtyFourBit => {
                let (bytes, after) = rest.split_first_chunk().ok_or_else(cut_short)?;
                rest = after;
                Value::Fixed64(u64::from_le_bytes(*bytes))
            }
            WireType::LengthDelimited => {
                let length = usize::try_from(take_varint(&mut rest)?).map_err(malformed)?;
                Value::Bytes(rest.split_off(..length).ok_or_else(cut_short)?)
            }
            _ => {
                skip_field(wire_type, number, &mut rest, DecodeContext::default())
                    .map_err(malformed)?;
                Value::Other
            }
        };
        visit(number, value)?;
    }
    Ok(())
}

/// The one-byte key of a field numbered below 16.
pub const fn key(number: u8, wire_type: WireType) -> u8 {
    number << 3 | wire_type as u8
}

/// What a length-delimited field numbered below 16 takes in all.
#[inline]
pub(crate) fn field_bytes(length: usize) -> usize {
    1 + encoded_len_varint(length as u64) + length
}

/// The key and the length of such a field.
#[inline(always)]
pub(crate) fn put_head(buffer: &mut impl BufMut, number: u8, length: usize) {
    let key = key(number, WireType::LengthDelimited);
    match length {
        ..0x80 => buffer.put_slice(&[key, length as u8]),
        0x80..0x4000 => buffer.put_slice(&[key, length as u8 | 0x80, (length >> 7) as u8]),
        _ => {
            buffer.put_u8(key);
            encode_varint(length as u64, buffer);
        }
    }
}

#[inline]
pub(crate) fn put_bytes(buffer: &mut impl BufMut, number: u8, bytes: &[u8]) {
    put_head(buffer, number, bytes.len());
    buffer.put_slice(bytes);
}

#[inline(always)]
pub(crate) fn take_varint(rest: &mut &[u8]) -> Result<u64, Status> {
    let (number, after) = match *rest {
        [only @ ..0x80, after @ ..] => (u64::from(*only), after),
        [low, high @ ..0x80, after @ ..] => (u64::from(low & 0x7f) | u64::from(*high) << 7, after),
        _ => return decode_varint(rest).map_err(malformed),
    };
    *rest = after;
    Ok(number)
}

#[cold]
fn wrong_type() -> Status {
    malformed("a field has the wrong wire type")
}

#[cold]
fn cut_short() -> Status {
    malformed("a field runs past its end")
}

/// Reads one entry of a `map<string, string>`.
pub fn text_entry(entry: &[u8]) -> Result<(&str, &str), Status> {
    let mut pair = ("", "");
    for_each(entry, |number, value| {
        match number {
            1 => pair.0 = value.text()?,
            2 => pair.1 = value.text()?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(pair)
}

pub(crate) fn put_entry(buffer: &mut impl BufMut, number: u8, (name, value): (&str, &str)) {
    put_head(
        buffer,
        number,
        field_bytes(name.len()) + field_bytes(value.len()),
    );
    put_bytes(buffer, 1, name.as_bytes());
    put_bytes(buffer, 2, value.as_bytes());
}

pub(crate) fn put_varint(buffer: &mut impl BufMut, number: u8, value: u64) {
    if value > 0 {
        buffer.put_u8(key(number, WireType::Varint));
        encode_varint(value, buffer);
    }
}

pub(crate) fn put_fixed64(out: &mut Vec<u8>, number: u8, value: u64) {
    out.put_u8(key(number, WireType::SixtyFourBit));
    out.put_u64_le(value);
}

/// A length-delimited field whose length is not known until `write` has run.
pub(crate) fn put_nested(out: &mut Vec<u8>, number: u8, write: impl FnOnce(&mut Vec<u8>)) {
    put_head(out, number, 0);
    let start = out.len();
    write(out);
    match out.len() - start {
        length @ ..0x80 => out[start - 1] = length as u8,
        _ => {
            let value = out.split_off(start);
            out.truncate(start - 2);
            put_bytes(out, number, &value);
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    /// Copies with up to three bytes changed.
    pub fn damaged(whole: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        (0..20_000).map(|seed| {
            let (mut rng, mut bytes) = (StdRng::seed_from_u64(seed), whole.to_vec());
            for _ in 0..seed % 4 {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            bytes
        })
    }
}
