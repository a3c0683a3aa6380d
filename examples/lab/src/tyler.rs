//! The real `tyler-server` and `tyler-agent` on lab hosts.

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{Authority, Finished, Host, Outcome, Process, binary, command};

/// Environment variables for one of the programs.
#[derive(Clone, Debug, Default)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.0.insert(name.to_owned(), value.to_string());
        self
    }

    pub fn with_all(self, changes: &[(&str, &str)]) -> Self {
        changes.iter().fold(self, |settings, (name, value)| settings.with(name, value))
    }

    /// Any program, with these settings and no others.
    pub fn apply_to(&self, mut command: Command) -> Command {
        command.envs(&self.0);
        command
    }

    pub fn get(&self, name: &str) -> Result<&str> {
        self.0.get(name).map(String::as_str).with_context(|| format!("{name} is not set"))
    }

    /// One of the workspace's programs, with these settings and no others.
    pub fn command(&self, program: &str, arguments: &[&str]) -> Result<Command> {
        let mut command = self.apply_to(command(binary(program)?));
        command.args(arguments);
        Ok(command)
    }
}

pub struct Server {
    pub host: Host,
    pub process: Process,
    settings: Settings,
}

impl Server {
    pub const PORT: u16 = 8080;

    /// Settings for plain HTTP on every address of `host`, with mail printed on standard output.
    pub fn http_settings(host: &Host) -> Settings {
        Settings::default()
            .with("DATA_DIR", host.folder().join("data").display())
            .with("LISTEN_ADDR", format!("[::]:{}", Self::PORT))
            .with("BASE_URL", format!("http://{}:{}", host.v4, Self::PORT))
            .with("EMAIL_DRIVER", "log")
    }

    pub fn https_settings(host: &Host, authority: &Authority) -> Result<Settings> {
        let identity = authority.certify(host)?;
        Ok(Self::http_settings(host)
            .with("BASE_URL", format!("https://{}:{}", host.v4, Self::PORT))
            .with("TLS_CERT", identity.certificate)
            .with("TLS_KEY", identity.key))
    }

    /// Returns once the server listens on [`Self::PORT`].
    pub fn start(host: &Host, settings: Settings) -> Result<Self> {
        let process = host.spawn(settings.command("tyler-server", &[])?)?;
        let loopback = ([127, 0, 0, 1], Self::PORT);
        process.wait_for("an open port", || Ok((host.tcp(loopback)? == Outcome::Answered).then_some(())))?;
        Ok(Self { host: host.clone(), process, settings })
    }

    /// Starts a stopped server again on the same data.
    pub fn start_again(&mut self) -> Result<()> {
        *self = Self::start(&self.host, self.settings.clone())?;
        Ok(())
    }

    pub fn url(&self, path: &str) -> Result<String> {
        Ok(format!("{}{path}", self.settings.get("BASE_URL")?))
    }

    /// Runs a command such as `member add member@example.com`, given only `DATA_DIR`.
    pub fn try_command(&self, line: &str) -> Result<Finished> {
        let settings = Settings::default().with("DATA_DIR", self.settings.get("DATA_DIR").unwrap_or("data"));
        self.host.run(settings.command("tyler-server", &line.split_whitespace().collect::<Vec<_>>())?)
    }

    /// The standard output of a command that must succeed.
    pub fn command(&self, line: &str) -> Result<String> {
        self.try_command(line)?.success().with_context(|| format!("tyler-server {line}"))
    }

    /// Creates an agent and returns the settings printed for it.
    pub fn add_agent(&self, name: &str) -> Result<Settings> {
        let file = self.command(&format!("agent add {name}"))?;
        let pairs = file.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('='));
        Ok(pairs.fold(Settings::default(), |settings, (name, value)| settings.with(name, value)))
    }

    /// The `count`th link that the log driver has printed.
    pub fn wait_for_link(&self, count: usize) -> Result<String> {
        self.process.wait_for("a mailed link", || Ok(links_in(&self.process.stdout()).into_iter().nth(count - 1)))
    }
}

/// The sign-in links in the text of one or more mails.
pub fn links_in(mail: &str) -> Vec<String> {
    let lines = mail.lines().map(str::trim);
    lines.filter(|line| line.starts_with("http") && line.contains("/verify?token=")).map(str::to_owned).collect()
}

/// Starts the agent, with its state in the folder of `host`.
pub fn start_agent(host: &Host, settings: &Settings) -> Result<Process> {
    let settings = settings.clone().with("STATE_DIR", host.folder().join("state").display());
    host.spawn(settings.command("tyler-agent", &[])?)
}
