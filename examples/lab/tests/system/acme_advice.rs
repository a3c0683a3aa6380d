//! What Debian's Pebble lacks: advice on when to renew (RFC 9773), and rate limits. A stand-in adds them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde_json::{Value, json};
use tyler_lab::http::{Request, respond, respond_with};
use tyler_lab::{Browser, Service};

use crate::acme::{NAME, NINETY_DAYS, Site, now, time};

const ORIGIN: &str = "http://127.0.0.1:14001";
const DIRECTORY: (&str, &str) = ("ACME_DIRECTORY", "http://127.0.0.1:14001/directory");

#[derive(Default)]
struct State {
    directory: Value,
    advice: Value,
    retry_after: String,
    asked_about: Vec<String>,
    refused_orders: Vec<String>,
}

/// Serves Pebble's directory with `renewalInfo` added. It refuses any order that the directory sends its way.
struct StandIn {
    state: Arc<Mutex<State>>,
    _service: Service,
}

impl StandIn {
    fn start(site: &Site) -> Result<Self> {
        let browser = Browser::new(&site.host)?.trusting(&site.pebble.authority)?;
        let mut directory = browser.get(&site.pebble.directory())?.json()?;
        directory["renewalInfo"] = format!("{ORIGIN}/advice").into();
        let state = Arc::new(Mutex::new(State { directory, ..State::default() }));
        let shared = state.clone();
        let service = site.host.serve(14001, move |connection| {
            let request = Request::read(&connection)?;
            let mut state = shared.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(id) = request.target.strip_prefix("/advice/") {
                state.asked_about.push(id.into());
                respond_with(&connection, "200 OK", &["Retry-After: 21600"], state.advice.to_string().as_bytes())
            } else if request.target == "/order" {
                state.refused_orders.push(request.body);
                let problem = json!({ "type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many" });
                let wait = format!("Retry-After: {}", state.retry_after);
                respond_with(&connection, "429 Too Many Requests", &[&wait], problem.to_string().as_bytes())
            } else {
                respond(&connection, "200 OK", "application/json", state.directory.to_string().as_bytes())
            }
        })?;
        Ok(Self { state, _service: service })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn advise(&self, start: u64, end: u64) -> Result<()> {
        let text = |time: u64| anyhow::Ok(Timestamp::from_second(time.try_into()?)?.to_string());
        self.state().advice = json!({ "suggestedWindow": { "start": text(start)?, "end": text(end)? } });
        Ok(())
    }

    fn refuse_orders(&self, retry_after: &str) {
        let mut state = self.state();
        (state.directory["newOrder"], state.retry_after) = (format!("{ORIGIN}/order").into(), retry_after.into());
    }
}

/// The id of RFC 9773, worked out from what openssl reads in the stored certificate.
fn id_of_certificate(site: &Site) -> Result<String> {
    let bytes = |options: &str| {
        let script = format!("jq -r .certificate.chain data/acme.json | openssl x509 -noout {options} | tail -n 1");
        let hex = site.host.sh(&script)?.trim().replace("serial=", "").replace("keyid", "").replace(':', "");
        (0..hex.len()).step_by(2).map(|at| Ok(u8::from_str_radix(&hex[at..at + 2], 16)?)).collect::<Result<Vec<_>>>()
    };
    let (issuer, mut serial) = (bytes("-ext authorityKeyIdentifier")?, bytes("-serial")?);
    if serial[0] >= 0x80 {
        serial.insert(0, 0);
    }
    Ok(format!("{}.{}", URL_SAFE_NO_PAD.encode(issuer), URL_SAFE_NO_PAD.encode(serial)))
}

#[test]
fn renewal_follows_the_advice_and_names_the_certificate_that_it_replaces() -> Result<()> {
    let site = Site::new(300)?;
    let (stand_in, began) = (StandIn::start(&site)?, now());
    stand_in.advise(began + 100, began + 110)?;
    let server = site.start(&[DIRECTORY])?;
    let is_advised = |status: &Value| Ok((began + 100..began + 110).contains(&time(status, "next_attempt_at")?));
    tyler_lab::wait_until("the advised time", || is_advised(&site.wait_for_certificate()?))?;
    let (first, id) = (site.wait_for_certificate()?, id_of_certificate(&site)?);
    server.process.stop(libc::SIGKILL)?;
    let server = site.start(&[DIRECTORY])?;
    assert_eq!(site.wait_for_certificate()?, first);
    assert_eq!(stand_in.state().asked_about, [id.as_str()]);

    // As before a revocation.
    let directory = stand_in.state().directory.clone();
    stand_in.refuse_orders("1");
    stand_in.advise(began - 20, began - 10)?;
    server.process.signal(libc::SIGHUP)?;
    site.wait_for_error("too many")?;
    let order: Value = serde_json::from_str(&stand_in.state().refused_orders[0])?;
    let order: Value = serde_json::from_slice(&URL_SAFE_NO_PAD.decode(order["payload"].as_str().context("no JWS")?)?)?;
    assert_eq!(order["replaces"], id);

    // Pebble does not know that field, so the server has to order again without it.
    stand_in.state().directory = directory;
    site.wait_for_renewal(&first)?;
    assert!(site.serves(NAME)?);
    Ok(())
}

#[test]
fn retry_after_holds_across_a_restart_and_a_reload_for_at_most_a_week() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    let (stand_in, began) = (StandIn::start(&site)?, now());
    stand_in.refuse_orders(&u64::MAX.to_string());
    let server = site.start(&[DIRECTORY])?;
    let refused = site.wait_for_error("waits as long as the authority asks")?;
    assert!((began..=now()).contains(&(time(&refused, "next_attempt_at")? - 7 * 86_400)), "{refused}");

    server.process.stop(libc::SIGKILL)?;
    let server = site.start(&[DIRECTORY])?;
    server.process.signal(libc::SIGHUP)?;
    server.process.wait_for_log("limits allow no order before", 1)?;
    assert_eq!((site.wait_for_error("too many")?, stand_in.state().refused_orders.len()), (refused, 1));
    Ok(())
}

#[test]
fn a_directory_that_is_none_is_named_as_the_cause() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    let stand_in = StandIn::start(&site)?;
    let mut in_the_clear = stand_in.state().directory.clone();
    in_the_clear["newNonce"] = format!("http://{}/nonce", site.pebble.host.v4).into();
    let server = site.start(&[("ACME_DIRECTORY", &site.pebble.directory().replace("/dir", "/typo"))])?;
    site.wait_for_error("it answered 404")?;
    server.process.stop(libc::SIGTERM)?;

    stand_in.state().directory = Value::Null;
    let server = site.start(&[DIRECTORY])?;
    site.wait_for_error("does not answer as an ACME authority should")?;
    for (directory, words) in [("x".repeat(300_000).into(), "over 256 KiB"), (in_the_clear, "not https")] {
        stand_in.state().directory = directory;
        server.process.signal(libc::SIGHUP)?;
        assert!(site.wait_for_error(words)?["expires_at"].is_null());
    }
    Ok(())
}
