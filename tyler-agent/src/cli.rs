//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::error;
use tyler_settings::reference::Reference;
use tyler_settings::{Reader, logging, with_flags};

use crate::lockout::Lockout;
use crate::settings::{self, SETTINGS};
use crate::{doctor, firewall, nftables, proxy, status, tailnet, verify};

const INSTALLED_SETTINGS: &str = "/etc/tyler/agent.env";
const BAD_USAGE: u8 = 2;
/// `EX_CONFIG`: starting again will not help until the operator acts.
const WOULD_LOCK_OUT: u8 = 78;

/// Keeps this host's guarded ports open to a Tyler server's lists, and to nobody else.
#[derive(Parser)]
#[command(name = "tyler-agent", version)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Follow the server and enforce its snapshots (the default)
    Run,
    /// Guard TLS services by host name, as a proxy that never decrypts
    Proxy {
        /// The listeners and their routes, in TOML
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Give devices on a tailnet the tags that their grants call for
    Tailnet,
    /// Show what the running agent enforces; exit status 3 if none runs
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Check this host and the way to the server, and name a remedy for each fault; changes nothing
    Doctor,
    /// Install the rules from the cached snapshot, with no network, and exit
    Restore,
    /// Remove all of Tyler's rules, which opens the guarded ports
    Uninstall,
    /// Say whether a snapshot would be accepted, and why; changes nothing
    Verify {
        /// The snapshot document, or - for standard input
        file: PathBuf,
    },
    #[command(flatten)]
    Reference(Reference),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = with_flags(Arguments::command(), &SETTINGS).get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = arguments.command.unwrap_or(Command::Run);
    let mut reader = match command {
        Command::Doctor | Command::Verify { .. } => {
            Reader::load_or_installed(&SETTINGS, &matches, "API_KEY", INSTALLED_SETTINGS.as_ref())
        }
        _ => Reader::load(&SETTINGS, &matches),
    };
    logging::start(&mut reader);
    match command {
        Command::Reference(reference) => {
            conclude(reference.print(with_flags(Arguments::command(), &SETTINGS)).map_err(Into::into))
        }
        Command::Run => {
            let settings = settings::sync(&mut reader).zip(nftables::guarding(&mut reader));
            with_settings(reader, settings, |(sync, guarding)| {
                block_on(async { conclude(nftables::run(sync, guarding).await) })
            })
        }
        Command::Proxy { config } => {
            let settings = settings::sync(&mut reader).zip(proxy::config(&mut reader, &config));
            with_settings(reader, settings, |(sync, config)| {
                block_on(async { conclude(proxy::run(sync, config).await) })
            })
        }
        Command::Tailnet => {
            let settings = settings::sync(&mut reader).zip(tailnet::settings(&mut reader));
            with_settings(reader, settings, |(sync, tags)| block_on(async { conclude(tailnet::run(sync, tags).await) }))
        }
        Command::Restore => {
            let settings = settings::state(&mut reader).zip(nftables::guarding(&mut reader));
            with_settings(reader, settings, |(state, guarding)| {
                block_on(async { conclude(nftables::restore(state, guarding).await) })
            })
        }
        Command::Uninstall => {
            let directory = settings::state_dir(&reader);
            with_settings(reader, Some(directory), |directory| conclude(nftables::uninstall(&directory)))
        }
        Command::Status { json } => {
            let directory = settings::state_dir(&reader);
            with_settings(reader, Some(directory), |directory| status::show(&directory, json))
        }
        Command::Doctor => {
            let settings = settings::sync(&mut reader).zip(firewall::policy(&mut reader));
            with_settings(reader, settings, |(sync, policy)| block_on(doctor::examine(sync, &policy)))
        }
        Command::Verify { file } => {
            let anchor = settings::anchor(&mut reader);
            with_settings(reader, anchor, |anchor| verify::run(&anchor, &file))
        }
    }
}

fn with_settings<T>(reader: Reader, settings: Option<T>, command: impl FnOnce(T) -> ExitCode) -> ExitCode {
    match reader.finish() {
        Ok(()) => settings.map_or(BAD_USAGE.into(), command),
        Err(problems) => problems.report(),
    }
}

fn block_on(command: impl Future<Output = ExitCode>) -> ExitCode {
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return conclude(Err(error.into())),
    };
    let status = runtime.block_on(command);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    status
}

fn conclude(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    error!("{error:#}");
    if error.is::<Lockout>() { WOULD_LOCK_OUT.into() } else { ExitCode::FAILURE }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// The quoted words in the first column of the table under `heading`.
    fn documented(heading: &str) -> BTreeSet<&'static str> {
        let section = include_str!("../../docs/agent.md").split_once(heading).unwrap().1.split("\n#").next().unwrap();
        let cells = section.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
        cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect()
    }

    #[test]
    fn the_manual_lists_exactly_the_settings_and_commands() {
        let elsewhere = |name: &&str| tailnet::SETTINGS.iter().any(|setting| setting.name == *name);
        let (of_tailnet, own): (BTreeSet<_>, BTreeSet<_>) =
            SETTINGS.iter().map(|setting| setting.name).partition(elsewhere);
        assert_eq!(documented("\n## Settings\n"), own);
        assert!(of_tailnet.iter().all(|name| include_str!("../../docs/tailnet.md").contains(&format!("`{name}`"))));
        let command = Arguments::command();
        let names = documented("\n## Commands\n").into_iter().filter_map(|usage| usage.split(' ').nth(1));
        assert_eq!(
            names.map(|name| name.trim_matches(['[', ']'])).collect::<BTreeSet<_>>(),
            command.get_subcommands().map(clap::Command::get_name).collect()
        );
    }
}
