//! Tyler's server. Each module uses only those above it in this list.
//!
//! - `access`: the rules of access, and reading members and ranges from text; no I/O and no clock
//! - `clock`: the wall clock
//! - `crypto`: tokens, API keys and the keys that sign snapshots
//! - `config`: every setting, checked, and the files that settings name
//! - `outbound`: clients of other services: mail, the webhook, NetBird, the OpenID provider, the ACME authority, DNS
//! - `store`: the database and its migrations, the data folder, secrets, backup files, the Go server's database
//! - `service`: the one writer, snapshots, agents' presence, timers, the outbox, the certificate's renewal
//! - `web`: listeners, limits and cookies, and on them the pages, the agents' API, gRPC and metrics
//! - `control`: the admin API, on a Unix socket
//! - `cli`: the commands, `serve` among them
//!
//! Tests stand beside what they test: at the end of its file, or as `tests` in its folder when they are long.
#![forbid(unsafe_code)]

mod access;
mod cli;
mod clock;
mod config;
mod control;
mod crypto;
mod outbound;
mod service;
mod store;
mod web;

pub use cli::main;
#[cfg(fuzzing)]
pub use web::fuzz;
