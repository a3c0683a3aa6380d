//! The command line.

mod bad_settings;
mod doctor;
mod env_file;
mod errand;
mod guard;
mod join;
mod ports;
mod running;
mod service;
mod verify;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::error::ErrorKind;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::error;
use tyler_settings::help::Help;
use tyler_settings::reference::Reference;
use tyler_settings::{Problems, Reader, logging, with_flags};

use crate::enforce::nftables::guarding;
use crate::enforce::nftables::lockout::Lockout;
use crate::enforce::{proxy, tailnet};
use crate::report::status;
use crate::run::settings::{self, SETTINGS};
use crate::run::{self, nftables};
use crate::{config, privsep};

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
    /// Connect this host to a server: write the settings, check them and start the agent
    Join(join::Arguments),
    /// Change which ports are guarded
    #[command(subcommand)]
    Guard(guard::Command),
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
    /// Trust SERVER_PUBLIC_KEY again, after the server was restored from a backup older than a key rotation
    ResetTrust,
    /// Say whether a snapshot would be accepted, and why; changes nothing
    Verify {
        /// The snapshot document, or - for standard input
        file: PathBuf,
    },
    #[command(flatten)]
    Reference(Reference),
}

fn help() -> Help<'static> {
    let examples = &[
        "run --env-file /etc/tyler/agent.env",
        "join tyler1_CODE --nft-ports 8096/tcp",
        "guard add 22/tcp@ssh",
        "guard confirm",
        "guard remove 8096/tcp",
        "proxy --config /etc/tyler/proxy.toml --env-file /etc/tyler/proxy.env",
        "tailnet --env-file /etc/tyler/tailnet.env",
        "status --json",
        "doctor",
        "restore --env-file /etc/tyler/agent.env",
        "uninstall",
        "reset-trust --state-dir /var/lib/tyler-agent",
        "verify snapshot.json --env-file /etc/tyler/agent.env",
        "completions bash > /etc/bash_completion.d/tyler-agent",
        "manual | man -l -",
    ];
    Help { settings: &SETTINGS, lists_settings: &["run"], examples }
}

/// A command also shows the few settings that are its own.
fn with_help(command: clap::Command) -> clap::Command {
    let of_tailnet = tailnet::SETTINGS.iter().map(|setting| ("tailnet", setting.name));
    let own = ["status", "uninstall", "reset-trust"].map(|name| (name, "STATE_DIR")).into_iter().chain(of_tailnet);
    let own = own.chain(["NFT_PORTS", "CA_FILE"].map(|setting| ("join", setting)));
    own.fold(help().apply(command), |command, (name, setting)| {
        command
            .mut_subcommands(|it| if it.get_name() == name { it.mut_arg(setting, |flag| flag.hide(false)) } else { it })
    })
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    if privsep::is_this_process() {
        return privsep::main();
    }
    let matches = with_help(Arguments::command()).try_get_matches().unwrap_or_else(|error| refuse(&error));
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = arguments.command.unwrap_or(Command::Run);
    let mut reader = match command {
        Command::Doctor | Command::Verify { .. } => {
            Reader::load_or_installed(&SETTINGS, &matches, "API_KEY", INSTALLED_SETTINGS.as_ref())
        }
        // It edits that file, whatever else the environment holds.
        Command::Guard(_) => Reader::load_or_installed(&SETTINGS, &matches, "", INSTALLED_SETTINGS.as_ref()),
        _ => Reader::load(&SETTINGS, &matches),
    };
    logging::start(&mut reader);
    if matches!(command, Command::Doctor | Command::Guard(_) | Command::Status { .. }) {
        join::remind_of_waiting_key(settings_path(&matches));
    }
    if matches!(command, Command::Doctor | Command::Verify { .. })
        && let Some(path) = forbidden_file(&reader, &matches)
    {
        error!("this user may not read the settings in {path}; run this with sudo");
        return BAD_USAGE.into();
    }
    match command {
        Command::Reference(reference) => {
            conclude(reference.print(with_flags(Arguments::command(), &SETTINGS)).map_err(Into::into))
        }
        Command::Run => block_on(async {
            let read = |reader: &mut Reader| settings::sync(reader).zip(guarding::settings(reader));
            match bad_settings::until_sound(reader, &matches, read, true).await {
                Ok((sync, guarding)) => conclude(nftables::run(sync, guarding).await),
                Err(status) => status,
            }
        }),
        Command::Join(arguments) => block_on(async { conclude(join::run(arguments, reader, &matches).await) }),
        Command::Guard(command) => block_on(async { conclude(guard::run(command, reader, &matches).await) }),
        Command::Proxy { config } => block_on(async {
            let read = |reader: &mut Reader| settings::sync(reader).zip(proxy::config(reader, &config));
            match bad_settings::until_sound(reader, &matches, read, false).await {
                Ok((sync, config)) => conclude(beside_firewall(sync, |sync| run::proxy::run(sync, config)).await),
                Err(status) => status,
            }
        }),
        Command::Tailnet => block_on(async {
            let read = |reader: &mut Reader| settings::sync(reader).zip(tailnet::settings(reader));
            match bad_settings::until_sound(reader, &matches, read, false).await {
                Ok((sync, tags)) => conclude(beside_firewall(sync, |sync| run::tailnet::run(sync, tags)).await),
                Err(status) => status,
            }
        }),
        Command::Restore => block_on(restore(reader)),
        Command::ResetTrust => {
            let directory = config::state_dir(&reader);
            with_settings(reader, Some(directory), |directory| conclude(reset_trust(&directory)))
        }
        Command::Uninstall => {
            let directory = config::state_dir(&reader);
            // No fault in that file may stand in the way out of a lockout.
            let installed = || Reader::from_file(&SETTINGS, INSTALLED_SETTINGS.as_ref()).path("STATE_DIR");
            let installed = (!reader.is_set("STATE_DIR") && !matches.contains_id("env-file")).then(installed).flatten();
            with_settings(reader, Some(directory), |directory| conclude(nftables::uninstall(&directory, installed)))
        }
        Command::Status { json } => {
            let directory = config::state_dir(&reader);
            with_settings(reader, Some(directory), |directory| status::show(&directory, json))
        }
        Command::Doctor => {
            let settings = settings::sync(&mut reader).zip(guarding::settings(&mut reader));
            with_settings(reader, settings, |(sync, guarding)| {
                block_on(async { u8::from(!doctor::examine(sync, guarding).await.is_sound).into() })
            })
        }
        Command::Verify { file } => {
            let anchor = settings::anchor(&mut reader);
            with_settings(reader, anchor, |anchor| verify::run(&anchor, &file))
        }
    }
}

fn settings_path(matches: &ArgMatches) -> &Path {
    matches.get_one::<String>("env-file").map_or(INSTALLED_SETTINGS, String::as_str).as_ref()
}

/// The env file, if it is closed to this user. Its settings would all seem to be missing.
fn forbidden_file<'a>(reader: &Reader, matches: &'a ArgMatches) -> Option<&'a str> {
    let named = matches.get_one::<String>("env-file").map(String::as_str);
    let path = named.or((!reader.is_set("API_KEY")).then_some(INSTALLED_SETTINGS))?;
    // Opening a pipe a second time would wait for ever.
    let opened =
        std::fs::metadata(path).and_then(|it| if it.is_file() { std::fs::File::open(path).map(drop) } else { Ok(()) });
    opened.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied).then_some(path)
}

/// Exits as clap does. A slip in the flags of `run` or `restore` must not leave the ports open either.
fn refuse(error: &clap::Error) -> ArgMatches {
    let words: Vec<String> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let command = Arguments::command();
    let named = words.iter().find(|word| command.find_subcommand(word).is_some());
    let is_slip =
        matches!(error.kind(), ErrorKind::UnknownArgument | ErrorKind::InvalidValue | ErrorKind::ArgumentConflict);
    if is_slip && named.is_none_or(|name| name == "run" || name == "restore") {
        let kept = words.iter().enumerate().filter(|(index, word)| {
            let flags = ["--env-file", "--state-dir"];
            let follows_flag = index.checked_sub(1).is_some_and(|before| flags.contains(&words[before].as_str()));
            follows_flag || flags.iter().any(|flag| word.split('=').next() == Some(flag))
        });
        let kept = ["tyler-agent"].into_iter().chain(kept.map(|(_, word)| word.as_str()));
        if let Ok(matches) = with_flags(command, &SETTINGS).try_get_matches_from(kept) {
            let mut reader = Reader::load(&SETTINGS, &matches);
            logging::start(&mut reader);
            block_on(async {
                nftables::fall_back(&config::state_dir(&reader), None).await;
                BAD_USAGE.into()
            });
        }
    }
    error.exit()
}

async fn restore(mut reader: Reader) -> ExitCode {
    let (directory, spare) = (config::state_dir(&reader), bad_settings::sound_policy(&reader));
    settings::refuse_plain_grpc(&mut reader);
    let guarding = settings::anchor(&mut reader).zip(guarding::settings(&mut reader));
    match (reader.finish(), guarding) {
        (Ok(()), Some((_, guarding))) => conclude(nftables::restore(&directory, guarding).await),
        (Ok(()), None) => BAD_USAGE.into(),
        (Err(problems), _) => {
            let is_guarded = nftables::fall_back(&directory, spare).await;
            let status = problems.report();
            // Before the network is up, a file may well be missing. The agent will wait for it.
            if is_guarded && problems.are_missing_files() { ExitCode::SUCCESS } else { status }
        }
    }
}

async fn beside_firewall<F: Future<Output = anyhow::Result<()>>>(
    sync: settings::SyncSettings,
    run: impl FnOnce(settings::SyncSettings) -> F,
) -> anyhow::Result<()> {
    nftables::ensure_not_the_firewalls(&sync.state)?;
    run(sync).await
}

fn reset_trust(directory: &Path) -> anyhow::Result<()> {
    let shown = directory.display();
    crate::verify::reset_trust(directory).with_context(|| {
        format!("cannot use the agent's cache in {shown}; run this as root, with the agent's STATE_DIR")
    })?;
    _ = writeln!(
        io::stdout(),
        "The agent in {shown} will take its next snapshot under SERVER_PUBLIC_KEY too. That setting must hold the key \
         that `tyler-server key show` prints."
    );
    Ok(())
}

fn with_settings<T>(reader: Reader, settings: Option<T>, command: impl FnOnce(T) -> ExitCode) -> ExitCode {
    match reader.finish() {
        Ok(()) => settings.map_or(BAD_USAGE.into(), command),
        Err(problems) => problems.report(),
    }
}

fn read_settings(mut reader: Reader) -> anyhow::Result<(settings::SyncSettings, guarding::GuardSettings)> {
    let found = settings::sync(&mut reader).zip(guarding::settings(&mut reader));
    reader.finish()?;
    found.context("the settings cannot be used")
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
    if let Some(problems) = error.downcast_ref::<Problems>() {
        return problems.report();
    }
    error!("{error:#}");
    if error.is::<Lockout>() || error.is::<guard::Refused>() { WOULD_LOCK_OUT.into() } else { ExitCode::FAILURE }
}

/// A terminal that has gone must not end a command halfway.
fn say(line: impl Display) {
    _ = writeln!(io::stdout(), "{line}");
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// The quoted words in the first column of the table under `heading`.
    fn documented(heading: &str) -> BTreeSet<&'static str> {
        let section = include_str!("../../../docs/reference/agent.md")
            .split_once(heading)
            .unwrap()
            .1
            .split("\n#")
            .next()
            .unwrap();
        let cells = section.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
        cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect()
    }

    #[test]
    fn each_command_has_short_help_with_an_example() {
        assert_eq!(help().faults(Arguments::command()), [""; 0]);
        for (name, flag) in [("status", "--state-dir"), ("tailnet", "--tailnet-tags")] {
            let shown = with_help(Arguments::command()).term_width(80).try_get_matches_from(["agent", name, "--help"]);
            let text = shown.unwrap_err().to_string();
            assert!(text.contains(flag) && text.lines().count() <= 40, "{text}");
        }
    }

    #[test]
    fn the_manual_lists_exactly_the_settings_and_commands() {
        let elsewhere = |name: &&str| tailnet::SETTINGS.iter().any(|setting| setting.name == *name);
        let (of_tailnet, own): (BTreeSet<_>, BTreeSet<_>) =
            SETTINGS.iter().map(|setting| setting.name).partition(elsewhere);
        assert_eq!(documented("\n## Settings\n"), own);
        assert!(
            of_tailnet
                .iter()
                .all(|name| include_str!("../../../docs/guides/tailnet.md").contains(&format!("`{name}`")))
        );
        let command = Arguments::command();
        let names = documented("\n## Commands\n").into_iter().filter_map(|usage| usage.split(' ').nth(1));
        assert_eq!(
            names.map(|name| name.trim_matches(['[', ']'])).collect::<BTreeSet<_>>(),
            command.get_subcommands().map(clap::Command::get_name).collect()
        );
    }
}
