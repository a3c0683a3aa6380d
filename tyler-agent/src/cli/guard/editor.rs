//! An env file and the agent that runs by it, changed together.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tyler_settings::Reader;
use tyler_spec::Verified;

use super::checks::{Refused, in_force, lockout_check, untried};
use crate::cli::env_file::{EnvFile, guards_value};
use crate::cli::running::Running;
use crate::cli::{read_settings, say, service};
use crate::enforce::nftables::firewall;
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::guarding::ALLOW_LOCKOUT;
use crate::enforce::nftables::proven::Store;
use crate::run::settings::{SETTINGS, SyncSettings};

/// A `guard` command for the file at `path`, ready to be pasted.
pub fn command(path: &Path, words: &str) -> String {
    let flag = if service::reads(path) { String::new() } else { format!(" --env-file {}", path.display()) };
    format!("sudo tyler-agent guard {words}{flag}")
}

pub struct Editor {
    pub sync: SyncSettings,
    /// Those that the file has now.
    pub guards: Vec<Guard>,
    /// Whether systemd runs the agent by this file.
    pub is_service: bool,
    path: PathBuf,
    file: EnvFile,
    reader: Reader,
}

impl Editor {
    /// `reader` has read the file at `path`, and perhaps flags and the environment.
    pub fn open(path: &Path, reader: Reader) -> anyhow::Result<Self> {
        let (file, path) = (EnvFile::open(path)?, std::path::absolute(path)?);
        let own = Reader::from_file(&SETTINGS, &path);
        // The checks would go by a setting that the agent never gets.
        for name in firewall::SETTINGS.iter().chain([&ALLOW_LOCKOUT]).map(|setting| setting.name) {
            ensure!(
                own.text(name) == reader.text(name),
                "{name} is given by a flag or the environment, but this command goes by {}; set it there instead",
                path.display()
            );
        }
        let (sync, guarding) = read_settings(reader.clone())?;
        let (guards, is_service) = (guarding.policy().guards.clone(), service::runs_with(&path));
        Ok(Self { sync, guards, is_service, path, file, reader })
    }

    pub fn directory(&self) -> &Path {
        self.sync.state.directory()
    }

    pub fn command(&self, words: &str) -> String {
        command(&self.path, words)
    }

    /// A restart would make a guard on SSH that was written by hand permanent, with no trial.
    pub fn refuse_untried(&self, guards: &[Guard]) -> anyhow::Result<()> {
        let (mut untried, held) = (untried(guards, self.directory()), Store::new(self.directory()).refusals());
        // The agent has those already, and waits for a login that passes them.
        untried.retain(|guard| !held.contains_key(&guard.ports.first));
        let named = guards_value(&untried);
        ensure!(
            untried.is_empty() || !self.is_service,
            "{named} is in {} but not in force, and this change would close SSH with no rollback, so nothing was \
             changed; first run `{}` to try it, or `{}`",
            self.path.display(),
            self.command(&format!("add {named}")),
            self.command(&format!("remove {named}"))
        );
        Ok(())
    }

    /// Names what was guarded `before`, and is not now.
    pub fn say_what_has_opened(&self, before: &[Guard]) {
        let opened = guard::subtract(before, &in_force(self.directory()));
        if !opened.is_empty() {
            say(format!(
                "No longer guarded, and so open unless another firewall closes it: {}.",
                guard::joined(&opened)
            ));
        }
    }

    /// What is held back already, on ports that `changed` leaves alone, does not count.
    pub fn lockout_check(
        &self,
        wanted: &[Guard],
        changed: &[Guard],
        snapshot: Option<&Verified>,
    ) -> anyhow::Result<()> {
        let check = |guards| lockout_check(&self.reader, guards, self.directory(), snapshot);
        let (before, after) = (check(&self.guards)?, check(wanted)?);
        let is_new = |port| changed.iter().any(|it| it.covers_tcp(port)) || before.iter().all(|it| it.port != port);
        after.iter().find(|held| is_new(held.port)).map_or(Ok(()), |held| Err(self.refusal(held).into()))
    }

    pub fn refusal(&self, why: impl std::fmt::Display) -> Refused {
        let restart = if self.is_service { "" } else { ", and after any edit of that file restart the agent first" };
        Refused(format!(
            "{why}. {} is left as it was, so make the change again afterwards{restart}",
            self.path.display()
        ))
    }

    pub fn check_file(&self, guards: &[Guard]) -> anyhow::Result<()> {
        self.file.check(guards)
    }

    /// Changes the file alone.
    pub fn write(&mut self, guards: Vec<Guard>) -> anyhow::Result<()> {
        if guards != self.guards {
            self.file.set_guards(&guards)?;
            self.guards = guards;
            say(format!("{} now has NFT_PORTS={}", self.path.display(), guards_value(&self.guards)));
        }
        Ok(())
    }

    /// Changes the file and restarts the service. If the agent does not take the change, both go back.
    pub async fn apply(&mut self, wanted: Vec<Guard>, changed: &[Guard]) -> anyhow::Result<()> {
        if !self.is_service {
            return self.write(wanted);
        }
        let before = in_force(self.directory());
        let outcome = self.apply_to_service(wanted, changed).await;
        // The restart also brings in what was deleted from the file by hand.
        self.say_what_has_opened(&before);
        outcome
    }

    async fn apply_to_service(&mut self, wanted: Vec<Guard>, changed: &[Guard]) -> anyhow::Result<()> {
        let (is_edit, held_before) = (wanted != self.guards, Store::new(self.directory()).refusals());
        if is_edit {
            self.file.set_guards(&wanted)?;
        }
        let is_excused = |port: u16| held_before.contains_key(&port) && !changed.iter().any(|it| it.covers_tcp(port));
        if let Err(error) = self.restart(is_excused, &wanted, changed).await {
            if is_edit {
                self.file.undo().with_context(|| format!("{error:#}; the change is still in the file"))?;
                // The first failure is the one to tell of.
                _ = service::restart();
            }
            return Err(error);
        }
        self.guards = wanted;
        Ok(())
    }

    async fn restart(
        &self,
        is_excused: impl Fn(u16) -> bool,
        wanted: &[Guard],
        changed: &[Guard],
    ) -> anyhow::Result<()> {
        let undone = || format!("{} is left as it was", self.path.display());
        service::restart().with_context(undone)?;
        let Some(running) = Running::ask_patiently(self.directory()).await else {
            bail!("{}, since no agent answers in {}; check STATE_DIR", undone(), self.directory().display())
        };
        if !Store::new(self.directory()).refusals().into_keys().all(is_excused) {
            let said = running.warnings.iter().find(|warning| warning.contains("held back"));
            return Err(self.refusal(said.map_or("the lockout check held the change back", String::as_str)).into());
        }
        let in_force = running.guards();
        ensure!(
            changed.iter().all(|guard| in_force.contains(guard) == wanted.contains(guard)),
            "{}, since the service does not take its guards from it; see `systemctl cat tyler-agent`",
            undone()
        );
        Ok(())
    }

    pub fn say_what_is_guarded(&self) {
        let running = Running::ask(self.directory());
        match &running {
            Some(running) if self.is_service || running.guards() == self.guards => running.say_what_is_guarded(),
            _ => {
                let opening = guard::subtract(&in_force(self.directory()), &self.guards);
                if !opening.is_empty() {
                    say(format!("No longer guarded once the agent starts by this file: {}.", guard::joined(&opening)));
                }
                let step = if running.is_some() { "stop the agent and start it again" } else { "start the agent" };
                say(format!(
                    "The guards in the file ({}) are not in force yet. For that, {step}: \
                     sudo tyler-agent run --env-file {}",
                    guards_value(&self.guards),
                    self.path.display()
                ));
            }
        }
    }
}
