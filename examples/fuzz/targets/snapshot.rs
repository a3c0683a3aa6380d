//! The input is tried as a document, as the body under a genuine signature, and as a body that a trusted key signed.
//!
//! `KEY` in it stands for that key's public half and `AUDIENCE` for the agent's fingerprint.
#![no_main]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{LazyLock, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ed25519_dalek::Signer;
use serde_json::Value;
use tyler_spec::{Coverage, Entry, Fingerprint, Range, Rejection, SigningKey, Verified, Verifier};

const SEED: [u8; 32] = [7; 32];
const HELD_VERSION: u64 = 5;
const NOW: u64 = 50;
const GENUINE: &str = r#"{"audience":"AUDIENCE","blocked":["10.0.0.0/8","192.0.2.0/24","::1/128"],"format":1,"issued_at":1,"keys":["KEY"],"lists":{"default":[{"cidr":"203.0.113.47/32"},{"cidr":"2001:db8::/64","expires_at":60},{"cidr":"198.51.100.0/24"}]},"version":6}"#;

struct Server {
    secret: ed25519_dalek::SigningKey,
    public: String,
    audience: String,
    agent: Verifier,
}

impl Server {
    fn new() -> Self {
        let (public, audience) = (SigningKey::from_seed(SEED).public(), Fingerprint::of("an API key"));
        Self {
            secret: ed25519_dalek::SigningKey::from_bytes(&SEED),
            public: public.to_string(),
            audience: audience.to_string(),
            agent: Verifier::new(vec![public], audience, HELD_VERSION),
        }
    }

    fn filled(&self, text: &str) -> String {
        text.replace("AUDIENCE", &self.audience).replace("KEY", &self.public)
    }

    fn sign(&self, body: &str) -> String {
        STANDARD.encode(self.secret.sign(format!("tyler-snapshot-v1\n{body}").as_bytes()).to_bytes())
    }

    fn send(&self, body: &str, signature: &str) -> Result<Verified, Rejection> {
        let key = &self.public;
        let document = format!(r#"{{"signatures":[{{"key":"{key}","signature":"{signature}"}}],"snapshot":{body}}}"#);
        let verdict = self.agent.verify(document.as_bytes());
        assert_eq!(verdict, self.agent.verify_after(EARLIER.get(), document.as_bytes()));
        if let Err(rejection) = &verdict {
            assert!(!rejection.to_string().contains(char::is_control), "{rejection:?} would break a log line");
        }
        verdict
    }
}

static SERVER: LazyLock<Server> = LazyLock::new(Server::new);
/// The genuine snapshot, from which the reader may copy what an input shares with it.
static EARLIER: OnceLock<Verified> = OnceLock::new();
static GENUINE_SIGNATURE: LazyLock<String> = LazyLock::new(|| SERVER.sign(&SERVER.filled(GENUINE)));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return assert!(SERVER.agent.verify(bytes).is_err()) };
    EARLIER.get_or_init(|| SERVER.send(&SERVER.filled(GENUINE), &GENUINE_SIGNATURE).expect("the genuine snapshot"));
    let body = SERVER.filled(text);
    assert!(SERVER.agent.verify(body.as_bytes()).is_err(), "a forgery passed");

    let json = |text: &str| serde_json::from_str::<Value>(text).ok();
    if let Ok(verified) = SERVER.send(&body, &GENUINE_SIGNATURE) {
        assert_eq!(Ok(verified), SERVER.send(&SERVER.filled(GENUINE), &GENUINE_SIGNATURE), "an alteration passed");
    }
    // Signing is the slow step, and only JSON gets as far as its check.
    if let Some(written) = json(&body)
        && let Ok(verified) = SERVER.send(&body, &SERVER.sign(&body))
    {
        says_what_is_written(&verified, &written);
        verified.list_names().for_each(|name| coverage_agrees_with_a_scan(verified.list(name)));
    }
});

fn says_what_is_written(verified: &Verified, written: &Value) {
    assert!(written["format"] == 1 && written["audience"] == SERVER.audience);
    assert!(written["version"] == verified.version() && verified.version() > HELD_VERSION);
    assert!(!verified.keys().is_empty());
    for (name, entries) in written["lists"].as_object().expect("lists") {
        let (entries, read) = (entries.as_array().expect("entries"), verified.list(name));
        assert_eq!(entries.len(), read.len());
        for (entry, read) in entries.iter().zip(read) {
            let (address, prefix) = entry["cidr"].as_str().and_then(|cidr| cidr.split_once('/')).expect("a CIDR");
            assert_eq!((address.parse(), prefix.parse()), (Ok(read.cidr.first()), Ok(read.cidr.prefix())));
            assert_eq!(entry["expires_at"].as_u64(), read.expires_at);
        }
    }
}

fn coverage_agrees_with_a_scan(entries: &[Entry]) {
    let coverage = Coverage::of(entries.iter().copied(), NOW);
    for spans in [coverage.ipv4(), coverage.ipv6()] {
        assert!(spans.iter().all(|span| span.first <= span.last));
        assert!(spans.windows(2).all(|pair| pair[0].last < pair[1].first), "the kernel refuses overlaps");
    }
    let end = |expires_at: Option<u64>| expires_at.unwrap_or(u64::MAX);
    for address in entries.iter().flat_map(|entry| edges(entry.cidr)) {
        let holders = entries.iter().filter(|entry| entry.cidr.contains(address.to_canonical()));
        let latest = holders.map(|entry| end(entry.expires_at)).max().filter(|&end| end > NOW);
        assert_eq!(coverage.span_of(address).map(|span| end(span.expires_at)), latest, "{address}");
    }
}

/// A range's first and last addresses, and their neighbours outside it.
fn edges(range: Range) -> [IpAddr; 4] {
    let moved = |address, step: i32| match address {
        IpAddr::V4(address) => IpAddr::V4(Ipv4Addr::from_bits(address.to_bits().wrapping_add_signed(step))),
        IpAddr::V6(address) => IpAddr::V6(Ipv6Addr::from_bits(address.to_bits().wrapping_add_signed(step.into()))),
    };
    [moved(range.first(), -1), range.first(), range.last(), moved(range.last(), 1)]
}
