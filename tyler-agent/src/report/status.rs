//! `status`: the running agent writes one JSON object to whoever connects to its socket in `STATE_DIR`.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tyler_settings::system::with_short_path;
use tyler_spec::Report;

use crate::enforce::Details;

const SOCKET: &str = "agent.sock";
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 4 << 20;
const LEAST_LABEL_WIDTH: usize = 17;
/// As init scripts have it.
const NOT_RUNNING: u8 = 3;
/// The text form begins with these, and goes on with the enforcer's own fields.
const FIRST_FIELDS: [&str; 9] = [
    "running",
    "enforcer",
    "guards",
    "unconfirmed",
    "applied_version",
    "age_seconds",
    "transport",
    "connected",
    "connection_error",
];

#[derive(Serialize)]
pub struct Status {
    pub running: bool,
    /// Since the server issued the newest accepted snapshot.
    pub age_seconds: Option<u64>,
    pub connected: bool,
    pub connection_error: Option<String>,
    #[serde(flatten)]
    pub report: Report,
    #[serde(flatten)]
    pub counters: Counters,
    #[serde(flatten)]
    pub details: Details,
}

/// What the loop has done since the start.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counters {
    pub snapshots_applied: u64,
    pub snapshots_rejected: u64,
    /// From the arrival of the last accepted snapshot to its being in force.
    pub last_apply_seconds: f64,
}

/// The agent's end. One that could not be opened keeps the reason, and is never asked.
pub struct Socket(Result<UnixListener, String>);

impl Socket {
    /// The caller holds `directory`, so a socket found there was left by an agent that has ended.
    pub fn bind(directory: &Path) -> Self {
        let listener = with_short_path(directory, SOCKET, |path| {
            _ = fs::remove_file(path);
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            Ok(listener)
        });
        Self(listener.map_err(|error| {
            format!("`tyler-agent status` will not work: cannot make a socket in {}: {error}", directory.display())
        }))
    }

    pub fn warning(&self) -> Option<&String> {
        self.0.as_ref().err()
    }

    /// Cancel-safe.
    pub async fn asked(&self) -> UnixStream {
        let Ok(listener) = &self.0 else { return std::future::pending().await };
        loop {
            match listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

/// Writes from a task of its own, so that a slow reader cannot delay enforcement.
pub fn answer(mut stream: UnixStream, status: &Status) {
    let Ok(bytes) = serde_json::to_vec(status) else { return };
    tokio::spawn(async move { tokio::time::timeout(TIMEOUT, stream.write_all(&bytes)).await });
}

pub fn show(directory: &Path, as_json: bool) -> ExitCode {
    let shown = directory.display();
    let (status, exit) = match ask(directory) {
        Ok(status) => (status, ExitCode::SUCCESS),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
            let error = format!(
                "no agent answers in {shown}; start it, or set STATE_DIR as it has it. \
                 Rules that an agent left behind stay in force, but follow no changes"
            );
            (json!({ "running": false, "error": error }), NOT_RUNNING.into())
        }
        Err(error) => {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "run this as root or as the agent's user",
                _ => "check STATE_DIR and the agent's log",
            };
            let error = format!("cannot ask the agent in {shown}: {error}; {remedy}");
            (json!({ "running": null, "error": error }), ExitCode::FAILURE)
        }
    };
    _ = writeln!(io::stdout(), "{}", if as_json { format!("{status:#}") } else { as_text(&status) });
    exit
}

pub fn ask(directory: &Path) -> io::Result<Value> {
    let stream = with_short_path(directory, SOCKET, |path| std::os::unix::net::UnixStream::connect(path))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut bytes = Vec::new();
    stream.take(MAX_ANSWER_BYTES).read_to_end(&mut bytes)?;
    Ok(serde_json::from_slice(&bytes)?)
}

/// One line for each field that has a value, and for each item of a list.
fn as_text(status: &Value) -> String {
    let mut fields: Vec<_> = status.as_object().into_iter().flatten().collect();
    fields.sort_by_key(|(name, _)| FIRST_FIELDS.iter().position(|first| first == name).unwrap_or(usize::MAX));
    let mut lines = Vec::new();
    for (name, value) in fields {
        let items = match value {
            Value::Null if name == "applied_version" => std::slice::from_ref(value),
            Value::Null => &[],
            Value::Array(items) => items.as_slice(),
            _ => std::slice::from_ref(value),
        };
        for (index, item) in items.iter().enumerate() {
            let label = if index == 0 { name.replace('_', " ") } else { String::new() };
            lines.push((label, in_words(item)));
        }
    }
    let width = lines.iter().map(|(label, _)| label.len()).fold(LEAST_LABEL_WIDTH, usize::max);
    lines.iter().map(|(label, words)| format!("{label:<width$} {words}")).collect::<Vec<_>>().join("\n")
}

fn in_words(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => text.replace(char::is_control, " "),
        Value::Array(items) => items.iter().map(in_words).collect::<Vec<_>>().join(" "),
        Value::Object(fields) => {
            let field = |(name, value): (&String, _)| format!("{}: {}", name.replace('_', " "), in_words(value));
            fields.iter().map(field).collect::<Vec<_>>().join(", ")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_line_up_after_the_longest_label() {
        let text = as_text(&json!({ "running": true, "a_label_of_more_than_17": ["one", "two"] }));
        assert_eq!(text, "running                 yes\na label of more than 17 one\n                        two");
    }
}
