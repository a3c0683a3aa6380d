//! `grpc.health.v1`. The list is served from memory, so the server is fit until it begins to stop.

use futures_util::{StreamExt, stream};
use tokio_util::sync::CancellationToken;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::proto::allowlist_service_server::SERVICE_NAME;

/// Holds the signal that the server is stopping.
#[derive(Clone)]
pub struct HealthService(pub CancellationToken);

impl HealthService {
    fn of(&self, service: &str) -> HealthCheckResponse {
        let status = match service {
            "" | SERVICE_NAME if self.0.is_cancelled() => ServingStatus::NotServing,
            "" | SERVICE_NAME => ServingStatus::Serving,
            _ => ServingStatus::ServiceUnknown,
        };
        HealthCheckResponse { status: status.into() }
    }
}

#[tonic::async_trait]
impl Health for HealthService {
    type WatchStream = BoxStream<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        let health = self.of(&request.get_ref().service);
        if health.status() == ServingStatus::ServiceUnknown {
            return Err(Status::not_found(format!("no such service; ask for {SERVICE_NAME}, or leave the name empty")));
        }
        Ok(Response::new(health))
    }

    /// Unlike the stock service's, this stream ends, so that it does not hold up a shutdown.
    async fn watch(&self, request: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let (vitals, service) = (self.clone(), request.into_inner().service);
        let first = stream::iter([vitals.of(&service)]);
        let last = stream::once(async move {
            vitals.0.cancelled().await;
            vitals.of(&service)
        });
        Ok(Response::new(Box::pin(first.chain(last).map(Ok))))
    }
}
