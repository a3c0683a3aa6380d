//! The command line.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::{error, info};
use tyler_settings::{Reader, logging, with_flags};
use tyler_spec::{MAX_DOCUMENT_BYTES, Verified, quoted};

use crate::firewall::{Firewall, Policy};
use crate::settings::{self, SETTINGS, SyncSettings};
use crate::state::Anchor;
use crate::{agent, clock};

const BAD_USAGE: u8 = 2;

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
    /// Say whether a snapshot would be accepted, and why; changes nothing
    Verify {
        /// The snapshot document, or - for standard input
        file: PathBuf,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = with_flags(Arguments::command(), SETTINGS).get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let mut reader = Reader::load(SETTINGS, &matches);
    logging::start(&mut reader);
    match arguments.command.unwrap_or(Command::Run) {
        Command::Run => {
            let settings = settings::sync(&mut reader).zip(settings::policy(&mut reader));
            with_settings(reader, settings, |(sync, policy)| {
                run(sync, policy).map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
                    error!("{error:#}");
                    ExitCode::FAILURE
                })
            })
        }
        Command::Verify { file } => {
            let anchor = settings::anchor(&mut reader);
            with_settings(reader, anchor, |anchor| verify(&anchor, &file))
        }
    }
}

fn with_settings<T>(reader: Reader, settings: Option<T>, command: impl FnOnce(T) -> ExitCode) -> ExitCode {
    match reader.finish() {
        Ok(()) => settings.map_or(BAD_USAGE.into(), command),
        Err(problems) => problems.report(),
    }
}

fn run(sync: SyncSettings, policy: Policy) -> anyhow::Result<()> {
    let guards: Vec<String> = policy.guards.iter().map(ToString::to_string).collect();
    info!("guarding {} for {}", guards.join(", "), sync.route.url);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(agent::run(sync, Firewall::open(policy)?));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn verify(anchor: &Anchor, path: &Path) -> ExitCode {
    let mut document = Vec::new();
    let mut read = |source: &mut dyn Read| source.take(MAX_DOCUMENT_BYTES as u64 + 1).read_to_end(&mut document);
    let outcome = if path == Path::new("-") {
        read(&mut io::stdin())
    } else {
        File::open(path).and_then(|mut file| read(&mut file))
    };
    if let Err(error) = outcome {
        eprintln!("cannot read {}: {error}; check the path and its permissions", path.display());
        return BAD_USAGE.into();
    }
    let (verdict, status) = match anchor.verifier(&anchor.keys).verify(&document) {
        Ok(snapshot) => (explain(&snapshot, clock::now()), ExitCode::SUCCESS),
        Err(rejection) => (format!("rejected: {rejection}"), ExitCode::FAILURE),
    };
    // The status carries the verdict even if the reader has gone.
    _ = writeln!(io::stdout(), "{verdict}");
    status
}

fn explain(snapshot: &Verified, now: u64) -> String {
    let age = match now.checked_sub(snapshot.issued_at()) {
        Some(seconds) => format!("{seconds} s ago"),
        None => "later than this host's clock".into(),
    };
    let mut lines = vec![
        format!("accepted: version {} is signed by a trusted key and addressed to this agent", snapshot.version()),
        format!("issued: {} ({age})", snapshot.issued_at()),
    ];
    lines.extend(snapshot.keys().iter().map(|key| format!("key to trust next: {key}")));
    lines.extend(snapshot.list_names().map(|name| {
        let entries = snapshot.list(name);
        let ended = entries.iter().filter(|entry| entry.expires_at.is_some_and(|end| end <= now)).count();
        format!("list {}: {} live, {ended} ended", quoted(name), entries.len() - ended)
    }));
    lines.push(format!("blocked ranges: {}", snapshot.blocked().len()));
    lines.join("\n")
}
