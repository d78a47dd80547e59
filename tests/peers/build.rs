use tonic_build::manual::{Builder, Method, Service};

fn main() {
    let pull = Method::builder()
        .name("pull")
        .route_name("Pull")
        .input_type("crate::relay::Chunk")
        .output_type("crate::relay::Chunk")
        .codec_path("tonic_prost::ProstCodec")
        .server_streaming();
    let relay = Service::builder()
        .package("peers")
        .name("Relay")
        .method(pull.build());
    Builder::new().compile(&[relay.build()]);
}
