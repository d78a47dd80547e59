//! Server reflection, in both of the versions that clients speak.

use std::sync::{Arc, OnceLock};
use tonic::codec::CompressionEncoding::Gzip;
use tonic::codegen::http::Request;
use tonic::service::Routes;
use tonic::{Status, body::Body};
use tonic_reflection::server::{Builder, Error};
use tower::{ServiceExt, service_fn};

/// The descriptors are decoded at the first call: most nodes never get one, and need not
/// hold them.
pub fn add(routes: Routes, service: &'static str) -> Routes {
    let built = Arc::new(OnceLock::new());
    let reflect = service_fn(move |request: Request<axum::body::Body>| {
        let built = built
            .get_or_init(|| build(service).map_err(|error| Status::internal(error.to_string())));
        let built = built.clone();
        async move {
            match built {
                Ok(routes) => routes.oneshot(request.map(Body::new)).await,
                Err(status) => Ok(status.into_http()),
            }
        }
    });
    let router = ["v1", "v1alpha"]
        .iter()
        .fold(routes.into_axum_router(), |router, version| {
            let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
            router.route_service(&path, reflect.clone())
        });
    router.into()
}

fn build(service: &str) -> Result<Routes, Error> {
    let builder = || {
        Builder::configure()
            .register_encoded_file_descriptor_set(snaptree_proto::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(service)
            .with_service_name(tonic_health::pb::health_server::SERVICE_NAME)
    };
    let routes = Routes::new(builder().build_v1()?.accept_compressed(Gzip));
    Ok(routes.add_service(builder().build_v1alpha()?.accept_compressed(Gzip)))
}
