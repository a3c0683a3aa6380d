//! Keeps the code that talks to the internet apart from the privilege to change the firewall.
//!
//! The fetcher holds every internet socket, in a process of its own inside `sandbox`. The enforcer starts it through
//! `supervisor`, and takes whatever it sends as outside input. An agent with no privilege runs the same fetcher as a task.

mod fetcher;
mod log;
mod process;
mod protocol;
mod sandbox;
mod supervisor;

pub use self::fetcher::{is_this_process, main};
pub use self::protocol::{Job, Setup};
pub use self::supervisor::{FetcherHandle, Incoming, Isolation};
