//! HTTP plumbing: listening, limits, and API errors.

mod body;
mod connection_limit;
mod credentials;
mod listener;
mod problem;
mod tls;

pub use body::{ReadBody, bound_body};
pub use connection_limit::Peer;
pub use credentials::presented_key;
pub use listener::{Listener, bind};
pub use problem::{NO_SUCH_ROUTE, Problem, errors_as_problems};
pub use tls::Identity;
