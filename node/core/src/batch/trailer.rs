//! What a batch says of its messages beside their payloads.
//!
//! ```text
//! 0xffffffff, the time of sending: u64          an older node's reading of payloads ends here
//! and in an extended batch:
//! time to live: u64; channel, confirm channel
//! (length: u32, headers) for each message, as far as the last that has any
//! the trailer's length: u32
//! ```
//!
//! An older destination would deliver an extended batch without its headers and terms. So that one
//! names a channel that nobody reads, and waits there until its node is upgraded.

use super::{Batch, MESSAGE_OVERHEAD_BYTES, put_text, take_array, take_text};
use bytes::BufMut;

/// Of one message, as encoded.
pub const MAX_HEADERS_BYTES: usize = 16 << 10;
/// With 40 bytes here, no message is smaller than its confirmation, which may thus take its place in
/// a full inbox.
pub(super) const HOLDING_CHANNEL: &str = "snaptree: kept till the node is upgraded";
const START: [u8; 4] = [0xff; 4];
const TIME_BYTES: usize = START.len() + 8;

/// What a sender may ask for. It holds for a whole batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms<'a> {
    /// 0 for ever.
    pub ttl_ms: u64,
    /// A batch that has one has a single message.
    pub confirm_channel: &'a str,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Details<'a> {
    /// Since 1970; 0 if it is not known.
    pub sent_at_ms: u64,
    pub terms: Terms<'a>,
    /// By message, as the shell has encoded them. It may end early.
    pub headers: Vec<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub(super) struct Extension<'a> {
    pub channel: &'a str,
    sent_at_ms: u64,
    terms: Terms<'a>,
    headers: &'a [u8],
}

impl Details<'_> {
    fn is_extended(&self, channel: &str) -> bool {
        self.terms != Terms::default() || !self.headers.is_empty() || channel == HOLDING_CHANNEL
    }

    /// What they add to a batch on `channel`, beside its messages' headers.
    pub fn size_bytes(&self, channel: &str) -> usize {
        match self.is_extended(channel) {
            true => TIME_BYTES + 14 + HOLDING_CHANNEL.len() + self.terms.confirm_channel.len(),
            false => TIME_BYTES * usize::from(self.sent_at_ms > 0),
        }
    }

    /// The channel for the batch's header, and its trailer.
    pub(super) fn encode<'c>(&self, channel: &'c str) -> (&'c str, Vec<u8>) {
        let mut trailer = Vec::new();
        if self.size_bytes(channel) > 0 {
            trailer.put_slice(&START);
            trailer.put_u64_le(self.sent_at_ms);
        }
        if !self.is_extended(channel) {
            return (channel, trailer);
        }
        trailer.put_u64_le(self.terms.ttl_ms);
        put_text(&mut trailer, channel);
        put_text(&mut trailer, self.terms.confirm_channel);
        for headers in &self.headers {
            trailer.put_u32_le(headers.len() as u32);
            trailer.put_slice(headers);
        }
        trailer.put_u32_le(trailer.len() as u32);
        (HOLDING_CHANNEL, trailer)
    }
}

impl<'a> Extension<'a> {
    /// From all that follows a batch's header.
    pub fn read(named_channel: &str, rest: &'a [u8]) -> Option<Self> {
        let (rest, length) = rest
            .split_last_chunk()
            .filter(|_| named_channel == HOLDING_CHANNEL)?;
        let start = rest
            .len()
            .checked_sub(u32::from_le_bytes(*length) as usize)?;
        let mut trailer = rest[start..].strip_prefix(&START)?;
        let sent_at_ms = u64::from_le_bytes(take_array(&mut trailer)?);
        let ttl_ms = u64::from_le_bytes(take_array(&mut trailer)?);
        let (channel, confirm_channel) = (take_text(&mut trailer)?, take_text(&mut trailer)?);
        Some(Self {
            channel,
            sent_at_ms,
            terms: Terms {
                ttl_ms,
                confirm_channel,
            },
            headers: trailer,
        })
    }
}

impl<'a> Batch<'a> {
    pub fn terms(&self) -> Terms<'a> {
        self.extension.map_or_else(Terms::default, |it| it.terms)
    }

    /// `u64::MAX` for never.
    pub fn expires_at_ms(&self) -> u64 {
        let mortal = self.extension.filter(|it| it.terms.ttl_ms > 0);
        mortal.map_or(u64::MAX, |it| it.sent_at_ms.saturating_add(it.terms.ttl_ms))
    }

    pub fn sent_at_ms(&self) -> u64 {
        let start = self.count * MESSAGE_OVERHEAD_BYTES + self.payload_bytes();
        let time = self
            .messages
            .get(start..)
            .and_then(|it| it.strip_prefix(&START)?.first_chunk());
        time.map_or(0, |&it| u64::from_le_bytes(it))
    }

    /// One for each message, and then empty ones without end.
    pub fn headers(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut rest = self.extension.map_or(&[][..], |it| it.headers);
        std::iter::repeat_with(move || {
            let length = take_array(&mut rest).map_or(0, u32::from_le_bytes);
            rest.split_off(..length as usize).unwrap_or_default()
        })
    }

    pub fn details(&self) -> Details<'a> {
        let mut headers = Vec::from_iter(self.headers().take(self.count));
        while headers.pop_if(|last| last.is_empty()).is_some() {}
        Details {
            sent_at_ms: self.sent_at_ms(),
            terms: self.terms(),
            headers,
        }
    }
}
