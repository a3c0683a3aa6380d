//! Starting the server, and waiting until it answers over HTTPS.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use tyler_settings::host::{runs_systemd, systemctl, user_id};
use tyler_settings::{Reader, net};
use tyler_spec::PublicKey;

use super::answers::{self, Values};
use super::settings_file::{ACCOUNT, INSTALLED_DATA, SettingsFile};
use crate::access::time::date_and_time;
use crate::cli::client::Client;
use crate::cli::output::tell;
use crate::cli::progress::Progress;
use crate::clock::now;
use crate::config::Settings;
use crate::outbound::http_client;
use crate::service::views::Status;

const UNIT: &str = "tyler-server.service";
const START_TIMEOUT: Duration = Duration::from_secs(60);
const CERTIFICATE_SECONDS: u64 = 180;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(250);
const MAX_REPLY_BYTES: usize = 64 << 10;

fn is_service(file: &SettingsFile) -> bool {
    file.is_installed() && runs_systemd()
}

/// Fails unless the settings can be put in force once they are written.
pub async fn require_startable(file: &SettingsFile, values: &Values, settings: &Settings) -> Result<()> {
    let (folder, shown) = (&settings.data_dir, settings.data_dir.display());
    if let Some(user) = user_id(ACCOUNT).filter(|_| file.is_installed() && folder != Path::new(INSTALLED_DATA)) {
        ensure!(
            folder.metadata().is_ok_and(|it| it.uid() == user),
            "the service could not write in {shown}. Leave DATA_DIR out, or run `install -d -m 700 -o {ACCOUNT} \
             {shown}` and add that folder to ReadWritePaths with `systemctl edit {UNIT}`. Nothing was changed"
        );
    }
    ensure!(
        is_service(file) || !file.would_change(values) || status(&answers::reader(values)).await?.is_none(),
        "a server runs on {shown} with other settings; stop it, and run this again. Nothing was changed"
    );
    Ok(())
}

/// Returns whether a server now runs.
pub async fn server(file: &SettingsFile, reader: &Reader) -> Result<bool> {
    if !is_service(file) {
        return Ok(status(reader).await?.is_some());
    }
    let _progress = Progress::start("Starting the server");
    systemctl("enable", UNIT)?;
    // Also with the file unchanged, which may have been edited since the last start.
    systemctl("restart", UNIT)?;
    let started = Instant::now();
    while status(reader).await?.is_none() {
        if started.elapsed() > START_TIMEOUT || systemctl("is-active", UNIT).is_err() {
            bail!(
                "the server did not start with the settings in {}. It says:\n{}",
                file.path.display(),
                last_log_lines()
            );
        }
        tokio::time::sleep(PAUSE).await;
    }
    // A reload asks for a missing certificate now, where a start waits out an earlier failure.
    systemctl("reload", UNIT)?;
    Ok(true)
}

fn last_log_lines() -> String {
    let log = Command::new("journalctl").args(["--unit", UNIT, "--lines", "8", "--output", "cat"]).output();
    log.map_or(String::new(), |log| String::from_utf8_lossy(&log.stdout).trim().to_owned())
}

async fn status(reader: &Reader) -> Result<Option<Status>> {
    let Some(mut client) = Client::to_running(reader.clone()).await? else { return Ok(None) };
    client.get("status").await.map(Some)
}

pub async fn wait_for_certificate(reader: &Reader) -> Result<()> {
    let (deadline, mut told, mut progress) = (now() + CERTIFICATE_SECONDS, None, None);
    loop {
        tokio::time::sleep(PAUSE).await;
        let status = status(reader).await?.context("the server has stopped; its log says why")?;
        let Some(certificate) = status.certificate.filter(|it| !it.up_to_date) else { return Ok(()) };
        if progress.is_none() && told.is_none() {
            tell(format_args!("Getting a certificate for {}.", certificate.names.join(", ")));
        }
        let next = certificate.next_attempt_at.unwrap_or(0);
        if now() > deadline || next > deadline {
            bail!(
                "there is no certificate yet: {}\nThe server tries again by itself{}. Once you have mended the cause, \
                 run this command again",
                certificate.error.unwrap_or("the authority has not answered".into()),
                if next > now() { format!(" at {}", date_and_time(next)) } else { String::new() },
            );
        }
        if let Some(error) = certificate.error.filter(|error| told.as_ref() != Some(error)) {
            progress = None;
            tell(format_args!("That failed, and will be tried again shortly: {error}"));
            told = Some(error);
        }
        progress.get_or_insert_with(|| Progress::start("Waiting for the certificate"));
    }
}

/// The inner error says why the server's own address does not lead to it.
pub async fn check_https(settings: &Settings, reader: &Reader) -> Result<Result<(), String>> {
    #[derive(Deserialize)]
    struct Keys {
        keys: Vec<PublicKey>,
    }
    let ours = status(reader).await?.context("the server has stopped; its log says why")?.keys;
    let (client, _progress) = (http_client(&settings.extra_roots, REQUEST_TIMEOUT)?, Progress::start("Trying HTTPS"));
    let fetch = async {
        let mut reply = client.get(format!("{}/v1/keys", settings.base_url)).send().await?.error_for_status()?;
        let body = net::read_body(&mut reply, MAX_REPLY_BYTES, None).await.unwrap_or_default();
        let theirs = serde_json::from_slice::<Keys>(&body);
        ensure!(theirs.is_ok_and(|theirs| theirs.keys == ours), "another site answers there");
        Ok(())
    };
    Ok(fetch.await.map_err(|error: anyhow::Error| error.root_cause().to_string()))
}
