//! The program's entry: settings, then the server or one command.

mod arguments;
mod backup;
mod blocks;
mod changes;
mod check;
mod check_oidc;
mod client;
mod commands;
mod data_access;
mod grant_list;
mod help;
mod imports;
mod init;
mod invitations;
mod output;
mod progress;
mod route;
mod serve;

use std::path::Path;
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches};
use tokio::runtime::Builder;
use tyler_settings::{Problems, Reader, logging, with_flags};

use self::arguments::{Arguments, Command};
use self::output::tell;
use self::progress::Progress;
use crate::config::{DEFAULT_DATA_DIR, SETTINGS, Settings};

const INSTALLED_SETTINGS: &str = "/etc/tyler/server.env";

/// Runs `tyler-server` with the process's arguments.
pub fn main() -> ExitCode {
    let matches = help::help().apply(Arguments::command()).get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = arguments.command.unwrap_or(Command::Serve);
    let is_for_this_folder = matches!(command, Command::Serve) || Path::new(DEFAULT_DATA_DIR).exists();
    let mut reader = if is_for_this_folder || !command.reads_installed_settings() {
        Reader::load(&SETTINGS, &matches)
    } else {
        Reader::load_or_installed(&SETTINGS, &matches, "DATA_DIR", INSTALLED_SETTINGS.as_ref())
    };
    if matches!(command, Command::Init(_)) && matches.contains_id("env-file") {
        reader.problem("--env-file", "`init` writes the settings; name their file with --output");
    }
    logging::start(&mut reader);

    match run(command, reader, &matches).map_err(anyhow::Error::downcast::<Problems>) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Ok(problems)) => problems.report(),
        Err(Err(error)) => {
            tell(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, reader: Reader, matches: &ArgMatches) -> anyhow::Result<()> {
    match command {
        Command::Serve => serve::run(|| Ok(Settings::checked(reader.clone(), true)?)),
        Command::Check => check::run(&Settings::checked(reader, true)?),
        Command::Reference(reference) => Ok(reference.print(with_flags(Arguments::command(), &SETTINGS))?),
        Command::GenerateSecrets => output::print(&crate::store::secrets::generate_settings()),
        Command::Restore { file, dry_run } => {
            let settings = Settings::checked(reader, false)?;
            let database = settings.database.file().map(Path::to_owned);
            let progress = Progress::writing("Restoring", move || database.iter().cloned().collect());
            let outcome = crate::store::install::restore(&settings, &file, dry_run);
            drop(progress);
            output::print(&outcome?)
        }
        Command::Init(options) => block_on(init::run(options, reader, matches)),
        Command::Admin(command) => {
            block_on(async { commands::run(command, reader).await?.map_or(Ok(()), |text| output::print(&text)) })
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    Builder::new_current_thread().enable_all().build()?.block_on(command)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_names_every_command() {
        let (manual, command) = (include_str!("../../../docs/reference/server.md"), Arguments::command());
        let is_named = |words: &str| {
            [format!("`{words}`"), format!("`{words} "), format!("[{words}]`")].iter().any(|form| manual.contains(form))
        };
        let missing: Vec<_> = tyler_settings::reference::leaves(&command)
            .into_iter()
            .map(|leaf| leaf.0)
            .filter(|words| !is_named(words))
            .collect();
        assert!(missing.is_empty(), "{missing:?}");
    }
}
