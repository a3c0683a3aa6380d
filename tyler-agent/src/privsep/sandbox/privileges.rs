//! Gives up root and every capability.

use std::fs::File;

use rustix::io::Errno;
use rustix::process::{self, Gid, Resource, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::resolver;

/// The kernel's own id for a user who owns nothing.
const NOBODY: u32 = 65534;
/// Root is exempt from this limit, so its value may never have mattered.
const LEAST_PROCESS_LIMIT: u64 = 1024;

/// Returns what is still held, in words.
pub fn give_up() -> Vec<String> {
    let mut gaps = Vec::new();
    if process::geteuid().is_root()
        && let Err(why) = leave_root()
    {
        gaps.push(format!("the fetcher stays user 0, since {why}; to avoid that, use the package's unit"));
    }
    let none = CapabilitySet::empty();
    let holds_any = || !thread::capabilities(None).is_ok_and(|held| held.permitted.is_empty());
    // A service manager's filter may forbid even a call that changes nothing.
    if holds_any() {
        _ = thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none });
    }
    if holds_any() {
        gaps.push("the fetcher keeps its capabilities; allow `capset` in any filter around the agent".into());
    }
    gaps
}

fn leave_root() -> Result<(), String> {
    // The enforcer has the same capabilities, and could neither end another user's process nor take it along.
    if !thread::capabilities(None).is_ok_and(|held| held.effective.contains(CapabilitySet::KILL)) {
        return Err("the agent lacks CAP_KILL".into());
    }
    if process::getrlimit(Resource::Nproc).current.is_some_and(|limit| limit < LEAST_PROCESS_LIMIT) {
        return Err(format!("the limit on processes is low, and would count all of user {NOBODY}'s"));
    }
    let (root, user, group) = (Uid::ROOT, Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
    let refused = |error: Errno| format!("it cannot become user {NOBODY}: {error}");
    let needed: Vec<&str> = resolver::FILES.into_iter().filter(|path| File::open(path).is_ok()).collect();
    thread::set_thread_groups(&[]).and_then(|()| thread::set_thread_res_gid(group, group, group)).map_err(refused)?;
    // On trial at first: a fetcher that cannot look up the server brings no grant.
    thread::set_thread_res_uid(root, user, root).map_err(refused)?;
    let unreadable = needed.into_iter().find(|path| File::open(path).is_err());
    thread::set_thread_res_uid(root, root, root).map_err(refused)?;
    match unreadable {
        Some(path) => Err(format!("only root can read {path}")),
        None => thread::set_thread_res_uid(user, user, user).map_err(refused),
    }
}
