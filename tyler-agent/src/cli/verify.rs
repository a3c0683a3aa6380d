//! `verify`: says whether a snapshot would be accepted, and why.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use tyler_spec::{MAX_DOCUMENT_BYTES, Verified, quoted};

use crate::system::clock;
use crate::verify::TrustAnchor;

/// Apart from the 1 of a rejected snapshot.
const UNREADABLE: u8 = 2;

pub fn run(anchor: &TrustAnchor, path: &Path) -> ExitCode {
    let mut document = Vec::new();
    let mut read = |source: &mut dyn Read| source.take(MAX_DOCUMENT_BYTES as u64 + 1).read_to_end(&mut document);
    let outcome = if path == Path::new("-") {
        read(&mut io::stdin())
    } else {
        File::open(path).and_then(|mut file| read(&mut file))
    };
    if let Err(error) = outcome {
        _ = writeln!(io::stderr(), "cannot read {}: {error}; check the path and its permissions", path.display());
        return UNREADABLE.into();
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
