//! Tyler against outside programs. `make interop` installs them and runs this.

mod geoip;
mod grpc;
mod mail;
mod metrics;
mod openapi;
mod outside;
#[allow(dead_code, reason = "the system tests use the rest")]
#[path = "../system/scene.rs"]
mod scene;
mod turso;
