//! The gRPC API of snaptree, generated from `proto/snaptree/v1`.

pub mod codec;
pub mod fields;
pub mod framing;
mod in_order;
pub mod receiving;
#[doc(hidden)]
pub mod routine;
pub mod sending;

/// What a node's store holds as protobuf.
#[doc(hidden)]
pub mod store {
    tonic::include_proto!("snaptree.store");
}

/// Package `snaptree.v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("snaptree.v1");
}

/// The encoded descriptors that server reflection hands out.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
