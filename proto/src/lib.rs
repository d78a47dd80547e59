//! The gRPC API of snaptree, generated from `proto/snaptree/v1`.

pub mod codec;
pub mod fields;

/// Package `snaptree.v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("snaptree.v1");
}

/// The encoded descriptors that server reflection hands out.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
