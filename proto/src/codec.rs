//! The codec of the generated clients and servers. It differs from tonic's own in that it sizes
//! the buffer before it encodes, where tonic's copies a large message again at each doubling, and
//! in that a message type may bring an encoding of its own.

use prost::bytes::{Buf, Bytes};
use std::marker::PhantomData;
use tonic::Status;
use tonic::codec::{self, DecodeBuf, EncodeBuf};

pub trait Encode: Send + 'static {
    fn encode_into(self, buffer: &mut EncodeBuf<'_>);
}

pub trait Decode: Sized + Send + 'static {
    fn decode_from(bytes: Bytes) -> Result<Self, Status>;
}

impl<M: prost::Message + 'static> Encode for M {
    fn encode_into(self, buffer: &mut EncodeBuf<'_>) {
        buffer.reserve(self.encoded_len());
        self.encode_raw(buffer);
    }
}

impl<M: prost::Message + Default + 'static> Decode for M {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        M::decode(bytes).map_err(malformed)
    }
}

/// A message as it came, to be read in place.
pub struct Undecoded(pub Bytes);

impl Decode for Undecoded {
    fn decode_from(bytes: Bytes) -> Result<Self, Status> {
        Ok(Self(bytes))
    }
}

pub fn malformed(error: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("the message is malformed: {error}"))
}

pub struct Codec<E, D>(PhantomData<fn(E) -> D>);

impl<E, D> Default for Codec<E, D> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<E: Encode, D: Decode> codec::Codec for Codec<E, D> {
    type Encode = E;
    type Decode = D;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<E: Encode, D> codec::Encoder for Codec<E, D> {
    type Item = E;
    type Error = Status;

    fn encode(&mut self, item: E, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        item.encode_into(buffer);
        Ok(())
    }
}

impl<E, D: Decode> codec::Decoder for Codec<E, D> {
    type Item = D;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<D>, Status> {
        D::decode_from(buffer.copy_to_bytes(buffer.remaining())).map(Some)
    }
}
