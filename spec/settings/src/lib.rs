//! What Tyler's two programs share at their edges: settings, the files they name, logs, metrics and system limits.
//!
//! A program lists its [`Setting`]s once. [`with_flags`] adds them to its command line, and a [`Reader`] takes
//! each from its flag, else the environment, else `--env-file`, collecting every problem on the way.
#![forbid(unsafe_code)]

pub mod countries;
#[doc(hidden)]
pub mod draft;
#[doc(hidden)]
pub mod env_file;
#[doc(hidden)]
pub mod help;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod join;
pub mod logging;
pub mod metrics;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod outbound;
mod reader;
pub mod reference;
pub mod system;
pub mod text;

pub use reader::{Problems, Reader, Setting, with_flags};
