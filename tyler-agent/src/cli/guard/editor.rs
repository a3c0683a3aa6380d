//! An env file and the agent that runs by it, changed together.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tyler_settings::Reader;
use tyler_spec::Verified;

use super::checks::{Refused, lockout_check};
use crate::cli::env_file::{EnvFile, guards_value};
use crate::cli::running::Running;
use crate::cli::{read_settings, say, service};
use crate::enforce::nftables::firewall;
use crate::enforce::nftables::guard::Guard;
use crate::enforce::nftables::guarding::ALLOW_LOCKOUT;
use crate::enforce::nftables::proven::Store;
use crate::run::settings::{SETTINGS, SyncSettings};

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

    /// A `guard` command for this file, ready to be pasted.
    pub fn command(&self, words: &str) -> String {
        let flag =
            if service::reads(&self.path) { String::new() } else { format!(" --env-file {}", self.path.display()) };
        format!("sudo tyler-agent guard {words}{flag}")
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
        Refused(format!("{why}. {} is left as it was, so make the change again afterwards", self.path.display()))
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
