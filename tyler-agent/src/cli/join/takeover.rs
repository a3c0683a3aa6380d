//! Joining where an earlier agent guards SSH.
//!
//! Any start or boot enforces the key that is in the env file, and snapshots are never checked for lockout. So the new
//! key waits in a file beside it until its snapshot is known to admit the owner.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, bail};
use tyler_settings::draft::Draft;

use super::settings::Settings;
use crate::cli::guard::Refused;
use crate::cli::running::PATIENCE;
use crate::cli::service;
use crate::enforce::nftables::guard::Guard;
use crate::enforce::nftables::lockout;
use crate::run::start;
use crate::verify::{Held, State};

pub fn waiting_file(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".waiting");
    name.into()
}

/// `draft` has the room for it, and the owner and mode.
pub fn keep(draft: &Draft, content: &str, path: &Path) -> io::Result<()> {
    draft.write(content.as_bytes())?;
    fs::rename(&draft.path, waiting_file(path))?;
    fs::File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn resume_command(path: &Path) -> String {
    let output = if service::reads(path) { String::new() } else { format!(" --output {}", path.display()) };
    format!("sudo tyler-agent join --resume{output}")
}

/// For the commands that would only find the env file missing.
pub fn remind_of_waiting_key(path: &Path) {
    if !path.exists() && waiting_file(path).exists() {
        let (waiting, command) = (waiting_file(path), resume_command(path));
        tracing::warn!("a join was held back, and its key waits in {}; `{command}` goes on", waiting.display());
    }
}

pub fn forget(path: &Path) {
    _ = fs::remove_file(waiting_file(path));
}

/// Until then the checks would go by the earlier agent's cache.
pub async fn wait_for_own_snapshot(state: &State) {
    let deadline = Instant::now() + PATIENCE;
    while state.restore().is_under_old_keys && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// `guards` are those that take effect with no trial.
pub fn is_needed(settings: &Settings, guards: &[Guard]) -> bool {
    let on_ssh = |port| guards.iter().any(|guard| guard.covers_tcp(port));
    !settings.allows_lockout() && lockout::ssh_ports().into_iter().any(on_ssh)
}

/// `settings` hold the new key, and only the guards that take effect with no trial.
pub async fn check(settings: &Settings, path: &Path) -> anyhow::Result<()> {
    let (sync, guarding) = settings.read().context("the new key cannot be used")?;
    // Not from the cache, which is the earlier agent's.
    let trusted = sync.state.anchor.keys.clone();
    let mut held = Held { trusted, snapshot: Err(String::new()), unsaved: None, is_under_old_keys: false };
    start::refresh(&sync, &mut held).await;
    let (why, first) = match held.snapshot.map(|new| lockout::check_new_key(guarding.policy(), &new).into_iter().next())
    {
        Ok(None) => return Ok(()),
        Ok(Some(held)) => (
            held.problem(),
            "authorize your address for the NEW agent, on its server's page or with `tyler-server grant add ADDRESS \
             --list LIST`, and be logged in from it",
        ),
        Err(_) => ("no snapshot has come that would show whom it admits to SSH".into(), "see that the server answers"),
    };
    bail!(Refused(format!(
        "the new key is not in use yet: {why}. The key is kept in {}, so you need no new code. To go on, {first}; then \
         run `{}`. Add --allow-lockout to that if the address is not yours or you \
         have a console. Until then the guards stay as they are. If you restart or reboot first, no grant or revoke \
         arrives unless you put the earlier settings back in {}",
        waiting_file(path).display(),
        resume_command(path),
        path.display()
    )))
}
