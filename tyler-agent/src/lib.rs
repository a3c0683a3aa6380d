//! Tyler's agent: fetch, verify, enforce, report. Each module uses only those above it.
//!
//! - `system`: the clock, files, routes and systemd
//! - `config`: what the settings of several modules have in common
//! - `fetch`: brings documents from the server, and trusts none
//! - `verify`: accepts a document as a snapshot, and caches it with the chain of trusted keys
//! - `enforce`: makes a snapshot true in nftables, in a TLS proxy or on a tailnet
//! - `report`: tells the server, `status` and Prometheus how things stand
//! - `privsep`: runs all that talks to the internet in a process of its own, with no privilege
//! - `run`: the loop that joins these, and how each enforcer starts
//! - `cli`: the commands
//! - `fuzz`: what the fuzzer checks

mod cli;
mod config;
mod enforce;
mod fetch;
mod privsep;
mod report;
mod run;
mod system;
mod verify;

#[cfg(fuzzing)]
pub mod fuzz;

pub use cli::main;
