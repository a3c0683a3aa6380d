//! What a start does while its settings are unsound: it guards as before, then exits or waits for a file.

use std::process::ExitCode;
use std::time::Duration;

use clap::ArgMatches;
use tokio::time::{Instant, sleep};
use tracing::warn;
use tyler_settings::{Reader, logging};

use crate::config;
use crate::enforce::nftables::firewall::{self, Policy};
use crate::run::nftables;
use crate::run::settings::SETTINGS;
use crate::system::systemd;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Under systemd the wait then ends, so that `systemctl restart` fails in sight of the admin and the unit starts again.
const SUPERVISED_TIMEOUT: Duration = Duration::from_secs(10);
/// `EX_TEMPFAIL`.
const TRY_AGAIN: u8 = 75;

/// The settings as `read` takes them, or the status to exit with. With `guards_ports`, the proven policy is put in
/// force first. A missing file is waited for only by an agent that has run before.
pub async fn until_sound<T>(
    mut reader: Reader,
    matches: &ArgMatches,
    read: impl Fn(&mut Reader) -> Option<T>,
    guards_ports: bool,
) -> Result<T, ExitCode> {
    let (directory, spare) = (config::state_dir(&reader), sound_policy(&reader));
    let found = read(&mut reader);
    let mut problems = match reader.finish() {
        Ok(()) => return found.ok_or(ExitCode::from(2)),
        Err(problems) => problems,
    };
    let has_run = if guards_ports {
        nftables::fall_back(&directory, spare).await
    } else {
        crate::verify::cached(&directory).is_ok()
    };
    if !has_run || !problems.are_missing_files() {
        return Err(problems.report());
    }
    warn!("{problems}\nWaiting for that to appear; no new snapshot arrives meanwhile");
    systemd::notify_status(&problems.to_string());
    let deadline = systemd::is_listening().then(|| Instant::now() + SUPERVISED_TIMEOUT);
    while problems.are_missing_files() {
        if deadline.is_some_and(|deadline| deadline < Instant::now()) {
            return Err(TRY_AGAIN.into());
        }
        sleep(LOOK_EVERY).await;
        let mut reader = Reader::load(&SETTINGS, matches);
        logging::start(&mut reader);
        let found = read(&mut reader);
        // Its warnings were logged at the first reading.
        match tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || reader.finish()) {
            Ok(()) => return found.ok_or(ExitCode::from(2)),
            Err(later) => problems = later,
        }
        if guards_ports && nftables::is_gate_missing() {
            nftables::fall_back(&directory, None).await;
        }
    }
    Err(problems.report())
}

/// The firewall's settings, if the fault lies in others.
pub fn sound_policy(reader: &Reader) -> Option<Policy> {
    let given: Vec<_> = firewall::SETTINGS.iter().filter_map(|it| Some((it.name, reader.text(it.name)?))).collect();
    let pairs: Vec<_> = given.iter().map(|(name, value)| (*name, value.as_str())).collect();
    let mut apart = Reader::from_pairs(firewall::SETTINGS, &pairs);
    firewall::policy(&mut apart).filter(|_| !apart.has_problems())
}
