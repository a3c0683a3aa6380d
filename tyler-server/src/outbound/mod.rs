//! Clients of other services. They make requests, and know nothing of the server's state.

pub mod acme;
mod client;
pub mod dns;
pub mod mail;
pub mod netbird;
pub mod oidc;
pub mod webhook;

pub use self::client::http_client;
