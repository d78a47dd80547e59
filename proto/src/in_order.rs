//! Reads fields that are expected in one order. `None` leaves the message to a general reader.

use crate::fields::{key, take_varint};
use prost::encoding::WireType;

pub struct InOrder<'a> {
    pub rest: &'a [u8],
    /// What follows in another piece.
    pub beyond_bytes: usize,
}

impl<'a> InOrder<'a> {
    #[inline]
    pub fn new(rest: &'a [u8]) -> Self {
        Self {
            rest,
            beyond_bytes: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty() && self.beyond_bytes == 0
    }

    #[inline]
    pub fn starts_with(&self, number: u8, wire_type: WireType) -> bool {
        self.rest.first() == Some(&key(number, wire_type))
    }

    #[inline]
    fn number(&mut self, number: u8, wire_type: WireType) -> Option<u64> {
        self.rest = self.rest.strip_prefix(&[key(number, wire_type)])?;
        take_varint(&mut self.rest).ok()
    }

    /// 0 if it is left out.
    #[inline]
    pub fn varint(&mut self, number: u8) -> Option<u64> {
        match self.starts_with(number, WireType::Varint) {
            true => self.number(number, WireType::Varint),
            false => Some(0),
        }
    }

    #[inline]
    pub fn fixed<const N: usize>(&mut self, number: u8, wire_type: WireType) -> Option<[u8; N]> {
        let rest = self.rest.strip_prefix(&[key(number, wire_type)])?;
        let (value, rest) = rest.split_first_chunk()?;
        self.rest = rest;
        Some(*value)
    }

    #[inline]
    pub fn fixed64(&mut self, number: u8) -> Option<u64> {
        (self.fixed(number, WireType::SixtyFourBit)).map(u64::from_le_bytes)
    }

    #[inline]
    pub fn bytes(&mut self, number: u8) -> Option<&'a [u8]> {
        let length = self.number(number, WireType::LengthDelimited)?;
        self.rest.split_off(..usize::try_from(length).ok()?)
    }

    pub fn nested(&mut self, number: u8) -> Option<Self> {
        self.bytes(number).map(Self::new)
    }

    #[inline]
    pub fn text(&mut self, number: u8) -> Option<&'a str> {
        str::from_utf8(self.bytes(number)?).ok()
    }

    /// Steps into a field that runs to the end of the message.
    #[inline]
    pub fn enter_last(&mut self, number: u8) -> Option<()> {
        let length = self.number(number, WireType::LengthDelimited)?;
        (length == (self.rest.len() + self.beyond_bytes) as u64).then_some(())
    }
}
