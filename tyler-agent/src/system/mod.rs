//! What the agent needs of its host.

pub mod blocking;
pub mod clock;
pub mod netlink;
pub mod network;
pub mod state_dir;
pub mod systemd;
pub mod throttle;
