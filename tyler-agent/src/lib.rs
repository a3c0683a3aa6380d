//! Tyler's agent: fetch, verify, plan, enforce, report.
//!
//! `agent` runs that loop over any `Enforcer`. `fetch` brings documents, `tyler_spec` checks them, `firewall` makes
//! them true in nftables, `state` caches them, and `report` tells the server.

mod agent;
mod cli;
mod clock;
mod enforcer;
mod fetch;
mod firewall;
mod guard;
mod report;
mod server;
mod settings;
mod state;
#[cfg(test)]
mod testing;

pub use cli::main;
