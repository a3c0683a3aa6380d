//! Takes from the fetcher all that fetching does not need. A layer that the host lacks is left out, and named.

mod landlock;
mod privileges;
pub mod resolver;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
mod seccomp;

use std::fs;

use rustix::process::{self, DumpableBehavior, Signal};
use rustix::thread;
use serde::{Deserialize, Serialize};

use crate::fetch::client::Route;

/// How much the fetcher tries. A filter around the agent may kill it for trying.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Layers {
    None,
    Privileges,
    PrivilegesAndSeccomp,
    #[default]
    All,
}

impl Layers {
    pub fn fewer(self) -> Option<Self> {
        match self {
            Self::All => Some(Self::PrivilegesAndSeccomp),
            Self::PrivilegesAndSeccomp => Some(Self::Privileges),
            Self::Privileges => Some(Self::None),
            Self::None => None,
        }
    }

    fn gap(self) -> Option<String> {
        let missing = match self {
            Self::All => return None,
            Self::PrivilegesAndSeccomp => "without Landlock",
            Self::Privileges => "without seccomp and Landlock",
            Self::None => "without any sandbox",
        };
        let remedy = "allow the calls that the package's unit does in SystemCallFilter";
        Some(format!("the fetcher runs {missing}, since a filter around the agent kills it for more; {remedy}"))
    }
}

/// Whoever started the agent may have left files open. Call this before any is opened.
#[allow(unsafe_code)]
pub fn close_inherited_files() {
    let names = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().map(|entry| entry.file_name());
    let open: Vec<i32> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|descriptor| *descriptor > libc::STDERR_FILENO) {
        // SAFETY: nothing in this process owns a descriptor yet, and there is no other thread to open one.
        unsafe { libc::close(descriptor) };
    }
}

/// Confines the calling thread, which must be the only one, and those that it starts. Returns what is missing, in words.
pub fn enter(route: &Route, layers: Layers) -> Vec<String> {
    _ = thread::set_name(c"tyler-fetcher");
    // This leaves the terminal behind.
    _ = process::setsid();
    let mut gaps = Vec::from_iter(layers.gap());
    if layers >= Layers::Privileges {
        gaps.extend(privileges::give_up());
    }
    // A change of user resets both.
    _ = process::set_parent_process_death_signal(Some(Signal::KILL));
    _ = process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    _ = thread::set_no_new_privs(true);

    let hops = route.first_hops();
    let needs_local_socket = hops.iter().filter_map(|url| url.domain()).any(resolver::needs_local_socket);
    let ports: Vec<u16> = hops.iter().filter_map(|url| url.port_or_known_default()).collect();
    if layers == Layers::All {
        gaps.extend(landlock::restrict(&ports, needs_local_socket));
    }
    if layers >= Layers::PrivilegesAndSeccomp {
        gaps.extend(filter_system_calls(needs_local_socket));
    }
    gaps
}

/// Returns what is missing, in words.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
fn filter_system_calls(allows_local_sockets: bool) -> Option<String> {
    let error = seccomp::filter_system_calls(allows_local_sockets).err()?;
    let remedy = "use a kernel with CONFIG_SECCOMP_FILTER, and allow `seccomp` in any filter around the agent";
    Some(format!("the fetcher runs without seccomp: {error}; {remedy}"))
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64")))]
fn filter_system_calls(_: bool) -> Option<String> {
    let why = "the agent has a filter only for 64-bit x86, ARM and RISC-V";
    Some(format!("the fetcher runs without seccomp, since {why}; to have it, use a 64-bit system"))
}
