//! The nftables enforcer. `guarding` drives `firewall` with as much of the settings as `lockout` allows.

pub mod firewall;
pub mod guard;
pub mod guarding;
pub mod lockout;
pub mod proven;
pub mod trial;
