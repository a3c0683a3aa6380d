//! HTTP plumbing: listening, limits, and API errors.

mod body;
mod credentials;
mod listener;
mod problem;
mod seats;
mod tls;

pub use body::{ReadBody, bound_body};
pub use credentials::presented_key;
pub use listener::{Listener, bind};
pub use problem::{NO_SUCH_ROUTE, Problem, errors_as_problems};
pub use seats::Peer;
pub use tls::Identity;
