//! What Tyler's two programs share at their edges: settings, files that people type, logs and metrics.
//!
//! A program lists its [`Setting`]s once. [`with_flags`] adds them to its command line, and a [`Reader`] takes
//! each from its flag, else the environment, else `--env-file`, collecting every problem on the way.
#![forbid(unsafe_code)]

mod env_file;
pub mod logging;
pub mod metrics;
mod reader;
pub mod reference;
pub mod text;

pub use reader::{Problems, Reader, Setting, with_flags};
