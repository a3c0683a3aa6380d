//! Everything that listens on the network. Handlers share an [`app::App`], and act through the service.

pub mod api;
pub mod app;
mod cookie;
#[cfg(fuzzing)]
pub mod fuzz;
pub mod grpc;
pub mod http;
mod legacy_keys;
pub mod metrics;
mod oidc;
mod pages;
mod probe_results;
pub mod qr_code;
mod rate_limit;
pub mod routes;
#[cfg(test)]
mod tests;
mod visitor;
mod way_back;
