//! Takes from the fetcher all that fetching does not need. A layer that the host lacks is left out, and named.

mod landlock;
mod privileges;
mod resolver;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
mod seccomp;

use std::fs;

use rustix::process::{self, DumpableBehavior, Signal};
use rustix::thread;

use crate::fetch::client::Route;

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
pub fn enter(route: &Route) -> Vec<String> {
    _ = thread::set_name(c"tyler-fetcher");
    // This leaves the terminal behind.
    _ = process::setsid();
    let mut gaps = privileges::give_up();
    // A change of user resets both.
    _ = process::set_parent_process_death_signal(Some(Signal::KILL));
    _ = process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    _ = thread::set_no_new_privs(true);

    let hops = route.first_hops();
    let needs_local_socket = hops.iter().filter_map(|url| url.domain()).any(resolver::needs_local_socket);
    let ports: Vec<u16> = hops.iter().filter_map(|url| url.port_or_known_default()).collect();
    gaps.extend(landlock::restrict(&ports, needs_local_socket));
    if let Err(error) = filter_system_calls(needs_local_socket) {
        let remedy = "use a kernel with CONFIG_SECCOMP_FILTER, and allow `seccomp` in any filter around the agent";
        gaps.push(format!("the fetcher runs without seccomp: {error}; {remedy}"));
    }
    gaps
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
use self::seccomp::filter_system_calls;

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64")))]
fn filter_system_calls(_: bool) -> Result<(), &'static str> {
    Err("the agent has no filter for this processor")
}
