//! Compiles the `.proto` files with `protox`, so that no system `protoc` is needed.

use prost::Message;
use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=snaptree");
    let files = ["messaging", "admin", "link", "state"].map(|f| format!("snaptree/v1/{f}.proto"));
    let descriptors = protox::compile(&files, ["."])?;
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out_dir.join("descriptors.bin"), descriptors.encode_to_vec())?;
    let files = files.iter().map(String::as_str);
    let with_store = protox::compile(files.chain(["snaptree/store/buffers.proto"]), ["."])?;
    tonic_prost_build::configure()
        .codec_path("crate::codec::Codec")
        .bytes(".")
        .btree_map(".")
        .compile_fds(with_store)?;
    Ok(())
}
