//! Payloads that say which message they are, and show any change made to them.
//!
//! `flow (4) | sequence (8) | made at, ns (8) | check (4) | filler`. The filler is a stretch of
//! random bytes that the header selects, so writing and checking it are a copy and a compare.

use bytes::{Buf, BufMut, BytesMut};
use rand::RngCore;

/// The smallest payload that a ledger can follow.
pub const MIN_PAYLOAD_BYTES: usize = 24;
const STRETCH_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub flow: u32,
    pub sequence: u64,
    pub made_ns: u64,
}

pub(super) struct Codec {
    key: u64,
    noise: Vec<u8>,
}

impl Codec {
    pub fn new() -> Self {
        let mut noise = vec![0; 2 * STRETCH_BYTES];
        rand::rng().fill_bytes(&mut noise);
        let key = rand::random();
        Self { key, noise }
    }

    /// Appends a payload of `size` bytes, which is at least [`MIN_PAYLOAD_BYTES`].
    pub fn write(&self, stamp: Stamp, size: usize, buffer: &mut impl BufMut) {
        let check = self.check(stamp, size);
        stamp.write(check, buffer);
        let filler_bytes = size - MIN_PAYLOAD_BYTES;
        for index in 0..filler_bytes.div_ceil(STRETCH_BYTES) {
            let length = STRETCH_BYTES.min(filler_bytes - index * STRETCH_BYTES);
            buffer.put_slice(self.stretch(check, index, length));
        }
    }

    /// Appends a payload that has `text` in place of the filler.
    pub fn write_text(&self, stamp: Stamp, text: &[u8], buffer: &mut BytesMut) {
        stamp.write(self.text_check(stamp, text), buffer);
        buffer.extend_from_slice(text);
    }

    /// `None` unless this codec wrote exactly these bytes.
    pub fn read(&self, payload: &[u8]) -> Option<Stamp> {
        let (mut header, filler) = payload.split_at_checked(MIN_PAYLOAD_BYTES)?;
        let stamp = Stamp {
            flow: header.get_u32(),
            sequence: header.get_u64(),
            made_ns: header.get_u64(),
        };
        let check = self.check(stamp, payload.len());
        let mut stretches = filler.chunks(STRETCH_BYTES).enumerate();
        let found = header.get_u32();
        let is_intact = found == check
            && stretches.all(|(i, bytes)| bytes == self.stretch(check, i, bytes.len()));
        (is_intact || found == self.text_check(stamp, filler)).then_some(stamp)
    }

    fn stretch(&self, check: u32, index: usize, length: usize) -> &[u8] {
        let start = (check as usize).wrapping_add(index) % STRETCH_BYTES;
        &self.noise[start..start + length]
    }

    fn check(&self, stamp: Stamp, size: usize) -> u32 {
        let state = mix(mix(self.key, stamp.flow.into()), stamp.sequence);
        mix(mix(state, stamp.made_ns), size as u64) as u32
    }

    fn text_check(&self, stamp: Stamp, text: &[u8]) -> u32 {
        let start = mix(self.key, self.check(stamp, text.len()).into());
        text.iter().map(|&byte| byte.into()).fold(start, mix) as u32
    }
}

impl Stamp {
    fn write(self, check: u32, buffer: &mut impl BufMut) {
        let mut header = [0; MIN_PAYLOAD_BYTES];
        header[..4].copy_from_slice(&self.flow.to_be_bytes());
        header[4..12].copy_from_slice(&self.sequence.to_be_bytes());
        header[12..20].copy_from_slice(&self.made_ns.to_be_bytes());
        header[20..].copy_from_slice(&check.to_be_bytes());
        buffer.put_slice(&header);
    }
}

fn mix(state: u64, word: u64) -> u64 {
    let product = (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}
