//! gRPC: the allowlist for agents of the Go version, health checks and reflection.

mod allowlist;
mod health;

use axum::Router;
use axum::routing::post_service;
use tonic_health::pb::health_server::HealthServer;
use tonic_reflection::server::Builder;

use self::allowlist::Allowlist;
use self::health::HealthService;
use self::proto::allowlist_service_server::AllowlistServiceServer;
use crate::web::app::App;

pub(crate) mod proto {
    tonic::include_proto!("tyler.v1");
}

/// No request holds more than a name or a version.
const MAX_REQUEST_BYTES: usize = 4 << 10;

pub fn routes(app: &App) -> Router {
    let allowlist = AllowlistServiceServer::new(Allowlist(app.clone())).max_decoding_message_size(MAX_REQUEST_BYTES);
    let health =
        HealthServer::new(HealthService(app.service.stopping.clone())).max_decoding_message_size(MAX_REQUEST_BYTES);
    let sound = "the descriptors were checked at build time";
    let reflection = descriptors().build_v1().expect(sound).max_decoding_message_size(MAX_REQUEST_BYTES);
    let early_reflection = descriptors().build_v1alpha().expect(sound).max_decoding_message_size(MAX_REQUEST_BYTES);
    Router::new()
        .route("/tyler.v1.AllowlistService/{method}", post_service(allowlist))
        .route("/grpc.health.v1.Health/{method}", post_service(health))
        .route("/grpc.reflection.v1.ServerReflection/{method}", post_service(reflection))
        .route("/grpc.reflection.v1alpha.ServerReflection/{method}", post_service(early_reflection))
}

fn descriptors() -> Builder<'static> {
    Builder::configure()
        .register_encoded_file_descriptor_set(include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin")))
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
}
