//! Anonymous network namespaces. Only file descriptors hold them, so they vanish with this process.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::thread;

use anyhow::{Context, Result};

use crate::sys;

const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_SYS_ADMIN: u64 = 1 << 21;

pub(crate) struct Namespace(File);

impl Namespace {
    pub(crate) fn new() -> Result<Self> {
        let handle = on_new_thread(|| {
            sys::unshare(libc::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        });
        handle.map(Self).context(
            "cannot create a network namespace: the lab needs root or unprivileged user namespaces \
             (`make demo` and `make test` fall back on sudo)",
        )
    }

    /// Runs `work` on a thread inside the namespace. Sockets made there stay there.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_new_thread(|| {
            sys::join_network(self.0.as_raw_fd())?;
            work()
        })
    }

    pub(crate) fn handle(&self) -> io::Result<File> {
        self.0.try_clone()
    }

    /// A name for the namespace that `ip` accepts after `netns`.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// Without root a thread can never return to the machine's namespace, so none that leaves it is reused.
fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Becomes root of a new user namespace, unless this process may already make networks.
/// A failure is reported later, by `Namespace::new`.
pub(crate) extern "C" fn gain_privileges() {
    let (user, group) = sys::user_and_group();
    if !is_privileged() && sys::unshare(libc::CLONE_NEWUSER).is_ok() {
        let _ = fs::write("/proc/self/setgroups", "deny");
        let _ = fs::write("/proc/self/uid_map", format!("0 {user} 1"));
        let _ = fs::write("/proc/self/gid_map", format!("0 {group} 1"));
    }
}

fn is_privileged() -> bool {
    let needed = CAP_NET_ADMIN | CAP_SYS_ADMIN;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask & needed == needed)
}
