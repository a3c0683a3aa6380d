//! Certificates from a real ACME authority, judged by curl.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;
use tyler_lab::{Browser, Host, Lab, Pebble, Process, Server, Settings, binary, command, wait_until};

use crate::scene::expect_page;

pub const NAME: &str = "door.example.com";
pub const NINETY_DAYS: u64 = 90 * 86_400;
const ADMIN: &str = "admin@example.com";

pub struct Site {
    pub host: Host,
    pub pebble: Pebble,
    pub settings: Settings,
    visitor: Host,
    lab: Lab,
}

impl Site {
    pub fn new(lifetime: u64) -> Result<Self> {
        let site = Self::without_dns(lifetime)?;
        site.pebble.resolve(NAME, site.host.v4)?;
        Ok(site)
    }

    fn without_dns(lifetime: u64) -> Result<Self> {
        let lab = Lab::new()?;
        let (host, visitor) = (lab.host("server")?, lab.host("visitor")?);
        let pebble = Pebble::start(&lab.host("authority")?, lifetime)?;
        // With no LISTEN_ADDR, the server takes the port of BASE_URL.
        let settings = Settings::default()
            .with("DATA_DIR", host.folder().join("data").display())
            .with("BASE_URL", format!("https://{NAME}:{}", Server::PORT))
            .with("ACME_DIRECTORY", pebble.directory())
            .with("CA_FILE", pebble.authority.install_on(&host)?)
            .with_all(&[("ACME", "true"), ("ACME_EMAIL", ADMIN), ("ADMIN_EMAILS", ADMIN)])
            .with_all(&[("EMAIL_DRIVER", "log"), ("METRICS_ADDR", "127.0.0.1:9100")]);
        Ok(Self { host, pebble, settings, visitor, lab })
    }

    pub fn start(&self, changes: &[(&str, &str)]) -> Result<Server> {
        let server = Server::start(&self.host, self.settings.clone().with_all(changes))?;
        server.process.wait_for_log("listening on", 1)?;
        Ok(server)
    }

    fn start_with_own_clock(&self) -> Result<Process> {
        self.set_clock("+0")?;
        // A killed program leaves libfaketime's files in /dev/shm.
        let script = "mount -t tmpfs shm /dev/shm; exec env LD_PRELOAD=$(ls /usr/lib/*/faketime/libfaketimeMT.so.1) \
                      FAKETIME_TIMESTAMP_FILE=clock FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 \"$0\"";
        let mut shell = self.settings.apply_to(command("unshare"));
        shell.args(["--mount", "sh", "-ec", script]).arg(binary("tyler-server")?);
        let server = self.host.spawn(shell)?;
        server.wait_for_log("listening on", 1)?;
        Ok(server)
    }

    /// Steps that clock to an offset such as `+1d`.
    fn set_clock(&self, offset: &str) -> Result<()> {
        Ok(fs::rename(self.host.write("clock.new", offset)?, self.host.folder().join("clock"))?)
    }

    /// Whether a visitor who trusts `pebble` alone gets a page from `name`.
    fn serves_by(&self, pebble: &Pebble, name: &str) -> Result<bool> {
        let page = pebble.browser(&self.visitor, &self.host)?.get(&format!("https://{name}:{}/healthz", Server::PORT));
        Ok(page.is_ok_and(|page| page.status == 200))
    }

    pub fn serves(&self, name: &str) -> Result<bool> {
        self.serves_by(&self.pebble, name)
    }

    fn metrics(&self) -> Result<String> {
        Ok(Browser::new(&self.host)?.get("http://127.0.0.1:9100/metrics")?.body)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.host.folder().join("data").join(name)
    }

    fn run(&self, arguments: &[&str]) -> Result<String> {
        self.host.run(self.settings.command("tyler-server", arguments)?)?.success()
    }

    fn wait_for(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        tyler_lab::wait_for(what, || {
            let status: Value = serde_json::from_str(&self.run(&["status", "--json"])?)?;
            Ok(Some(status["certificate"].clone()).filter(|it| it["next_attempt_at"].is_u64() && holds(it)))
        })
    }

    /// The status, once there is a certificate and the server has planned its next order.
    pub fn wait_for_certificate(&self) -> Result<Value> {
        self.wait_for("a certificate", |status| status["up_to_date"] == true && status["error"].is_null())
    }

    pub fn wait_for_renewal(&self, old: &Value) -> Result<Value> {
        self.wait_for("a renewal", |new| new["expires_at"].as_u64() > old["expires_at"].as_u64())
    }

    pub fn wait_for_error(&self, words: &str) -> Result<Value> {
        self.wait_for(words, |status| status["error"].as_str().is_some_and(|error| error.contains(words)))
    }
}

pub fn now() -> u64 {
    jiff::Timestamp::now().as_second().unsigned_abs()
}

pub fn time(status: &Value, field: &str) -> Result<u64> {
    status[field].as_u64().with_context(|| format!("no {field} in {status}"))
}

fn shut_port(host: &Host, port: u16) -> Result<String> {
    host.sh(&format!(
        "nft 'add table inet shut; add chain inet shut in {{ type filter hook input priority 0; }}; \
         add rule inet shut in iifname eth0 tcp dport {port} reject with tcp reset'"
    ))
}

fn open_port(host: &Host) -> Result<String> {
    host.sh("nft delete table inet shut")
}

#[test]
fn one_certificate_covers_every_name_and_outlives_a_restart_and_a_restore() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    site.pebble.resolve("v6.example.com", site.host.v6)?;
    let names = [("IPV6_HOST", "v6.example.com:8080")];
    let server = site.start(&names)?;
    let first = site.wait_for_certificate()?;
    assert!(site.serves(NAME)? && site.serves("v6.example.com")? && !site.serves("other.example.com")?);
    assert_eq!(time(&first, "expires_at")? - time(&first, "next_attempt_at")?, (NINETY_DAYS - 1) / 3);
    assert!(server.command("status")?.contains("for door.example.com, v6.example.com, valid until"));
    let metrics = site.metrics()?;
    assert!(metrics.contains("tyler_certificate_failing 0"), "{metrics}");
    assert!(metrics.contains(&format!("tyler_certificate_expiry_timestamp_seconds {}", first["expires_at"])));

    let backup = site.host.folder().join("now.backup").display().to_string();
    server.command(&format!("backup {backup}"))?;
    server.process.stop(libc::SIGKILL)?;
    let server = site.start(&names)?;
    assert!(site.serves(NAME)?);
    assert_eq!(site.wait_for_certificate()?, first);

    server.process.stop(libc::SIGTERM)?;
    let stored = fs::read(site.file("acme.json"))?;
    assert_eq!(site.file("acme.json").metadata()?.mode() & 0o777, 0o600);
    fs::remove_dir_all(site.file(""))?;
    site.run(&["restore", &backup])?;
    assert_eq!(fs::read(site.file("acme.json"))?, stored);
    assert_eq!(site.file("acme.json").metadata()?.mode() & 0o777, 0o600);
    let _server = site.start(&names)?;
    assert!(site.serves(NAME)?);
    assert_eq!((site.wait_for_certificate()?, site.pebble.orders()), (first, 1));
    Ok(())
}

#[test]
fn a_short_lived_certificate_is_renewed_in_time() -> Result<()> {
    let site = Site::new(18)?;
    let _server = site.start(&[])?;
    let first = site.wait_for_certificate()?;
    let end = time(&first, "expires_at")?;
    assert!(time(&first, "next_attempt_at")? < end);
    site.wait_for_renewal(&first)?;
    wait_until("the end of the first certificate", || Ok(now() > end))?;
    assert!(site.serves(NAME)?);
    Ok(())
}

#[test]
fn an_outage_at_renewal_keeps_the_old_certificate_shows_everywhere_and_passes() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    let _server = site.start_with_own_clock()?;
    let first = site.wait_for_certificate()?;
    shut_port(&site.pebble.host, Pebble::PORT)?;
    site.set_clock("+61d")?;

    assert_eq!(site.wait_for_error("cannot reach the authority")?["expires_at"], first["expires_at"]);
    assert!(site.metrics()?.contains("tyler_certificate_failing 1"));
    assert!(site.run(&["status"])?.contains("FAILING: cannot reach the authority"));
    let admin = site.pebble.browser(&site.visitor, &site.host)?;
    admin.authorize(site.run(&["login-link", ADMIN])?.trim())?;
    let panel = format!("{}/admin", site.settings.get("BASE_URL")?);
    expect_page(&admin.get(&panel)?, 200, "The certificate needs attention: cannot reach the authority")?;

    open_port(&site.pebble.host)?;
    assert!(site.wait_for_renewal(&first)?["error"].is_null());
    assert!(site.metrics()?.contains("tyler_certificate_failing 0"));
    assert!(!admin.get(&panel)?.text().contains("The certificate needs attention"));
    Ok(())
}

#[test]
fn a_failed_validation_names_its_remedy_and_waits_across_restarts_until_a_reload() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    shut_port(&site.host, Server::PORT)?;
    let server = site.start(&[])?;
    let failing = site.wait_for_error("could not validate door.example.com")?;
    assert!(failing["expires_at"].is_null());
    assert!(site.run(&["check"])?.contains("open port 443"), "{failing}");
    assert!(site.metrics()?.contains("tyler_certificate_expiry_timestamp_seconds 0\n"));

    server.process.stop(libc::SIGKILL)?;
    let server = site.start(&[])?;
    assert_eq!((site.wait_for_error("could not validate")?, site.pebble.orders()), (failing, 1));

    open_port(&site.host)?;
    assert!(!site.serves(NAME)?);
    server.process.signal(libc::SIGHUP)?;
    site.wait_for_certificate()?;
    assert!(site.serves(NAME)?);
    Ok(())
}

#[test]
fn reloads_cause_no_more_than_five_failed_orders_in_an_hour() -> Result<()> {
    let site = Site::without_dns(NINETY_DAYS)?;
    let (server, began) = (site.start(&[])?, now());
    for count in 1..=5 {
        server.process.wait_for_log("got no certificate", count)?;
        server.process.signal(libc::SIGHUP)?;
    }
    server.process.wait_for_log("limits allow no order before", 1)?;
    server.process.stop(libc::SIGKILL)?;
    let server = site.start(&[])?;
    server.process.signal(libc::SIGHUP)?;
    server.process.wait_for_log("limits allow no order before", 1)?;
    assert!(time(&site.wait_for_error("could not validate")?, "next_attempt_at")? >= began + 3600);
    assert_eq!(site.pebble.orders(), 5);
    Ok(())
}

#[test]
fn new_names_or_a_new_authority_order_anew_while_the_old_certificate_serves() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    let server = site.start(&[])?;
    site.wait_for_certificate()?;
    server.process.stop(libc::SIGTERM)?;

    let server = site.start(&[("IPV4_HOST", "v4.example.com:8080"), ("ACME_EMAIL", "other@example.com")])?;
    assert_eq!(site.wait_for_error("could not validate v4.example.com")?["up_to_date"], false);
    assert!(site.serves(NAME)? && fs::read_to_string(site.file("acme.json"))?.contains("other@example.com"));
    site.pebble.resolve("v4.example.com", site.host.v4)?;
    server.process.signal(libc::SIGHUP)?;
    site.wait_for_certificate()?;
    assert!(site.serves(NAME)? && site.serves("v4.example.com")?);
    server.process.stop(libc::SIGTERM)?;

    let other = Pebble::start(&site.lab.host("other")?, NINETY_DAYS)?;
    other.resolve(NAME, site.host.v4)?;
    let (directory, names) = (other.directory(), ("IPV4_HOST", "v4.example.com:8080"));
    other.resolve("v4.example.com", site.host.v4)?;
    let server = site.start(&[("ACME_DIRECTORY", &directory), names])?;
    site.wait_for_error("CA_FILE")?;
    assert!(site.serves(NAME)?);
    other.authority.install_on(&site.host)?;
    server.process.stop(libc::SIGTERM)?;
    let server = site.start(&[("ACME_DIRECTORY", &directory), names])?;
    server.process.signal(libc::SIGHUP)?;
    site.wait_for_certificate()?;
    assert!(site.serves_by(&other, NAME)? && !site.serves(NAME)?);
    Ok(())
}

#[test]
fn a_damaged_file_or_a_forgotten_account_is_replaced() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    let server = site.start(&[])?;
    site.wait_for_certificate()?;
    server.process.stop(libc::SIGTERM)?;
    let mut stored: Value = serde_json::from_slice(&fs::read(site.file("acme.json"))?)?;
    stored["account"]["url"] = format!("{}ff", stored["account"]["url"].as_str().context("no account")?).into();
    stored["certificate"] = Value::Null;
    fs::write(site.file("acme.json"), stored.to_string())?;
    let server = site.start(&[])?;
    site.wait_for_certificate()?;
    assert!(server.process.stop(libc::SIGTERM)?.stderr.contains("no longer works; making a new one"));

    fs::write(site.file("acme.json"), "half written")?;
    fs::write(site.file("acme-schedule.json"), "half written")?;
    assert!(site.run(&["check"])?.contains("cannot use"));
    let _server = site.start(&[])?;
    site.wait_for_certificate()?;
    assert!(site.serves(NAME)?);
    assert_eq!(fs::read_to_string(site.file("acme.json.unreadable"))?, "half written");
    Ok(())
}

#[test]
fn a_certificate_that_cannot_be_stored_is_served_and_stored_later() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    // A folder in the place of a draft fails its write, as a full disk would.
    let (credentials, schedule) = (site.file("acme.json.new"), site.file("acme-schedule.json.new"));
    [&credentials, &schedule].into_iter().try_for_each(fs::create_dir_all)?;
    let server = site.start(&[])?;
    site.wait_for_error("cannot write")?;
    assert_eq!(site.pebble.orders(), 0);
    fs::remove_dir(schedule)?;
    server.process.signal(libc::SIGHUP)?;
    site.wait_for_error("a restart would lose")?;
    assert!(site.serves(NAME)?);

    server.process.stop(libc::SIGKILL)?;
    let server = site.start(&[])?;
    site.wait_for_error("has not been finished and stored")?;
    assert_eq!(site.pebble.orders(), 1);
    server.process.signal(libc::SIGHUP)?;
    let unstored = site.wait_for_error("a restart would lose")?;
    fs::remove_dir(credentials)?;
    assert_eq!(site.wait_for_certificate()?["expires_at"], unstored["expires_at"]);
    assert!(site.file("acme.json").exists() && site.pebble.orders() == 2);
    Ok(())
}

#[test]
fn a_clock_that_jumps_ahead_causes_one_renewal() -> Result<()> {
    let site = Site::new(NINETY_DAYS)?;
    let _server = site.start_with_own_clock()?;
    site.wait_for_certificate()?;

    // The authority's clock stays, so the new certificate looks expired too.
    site.set_clock("+100d")?;
    let status = site.wait_for_error("set this machine's clock")?;
    assert!(time(&status, "next_attempt_at")? > now() + 101 * 86_400);
    assert!(site.serves(NAME)? && site.pebble.orders() == 2);
    Ok(())
}

#[test]
fn without_acme_nothing_of_it_shows() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    let server = Server::start(&host, Server::http_settings(&host).with("METRICS_ADDR", "127.0.0.1:9100"))?;
    server.process.wait_for_log("listening on", 1)?;
    let metrics = Browser::new(&host)?.get("http://127.0.0.1:9100/metrics")?.body;
    for text in [server.command("status")?, server.command("status --json")?, metrics, host.sh("ls data")?] {
        assert!(!text.contains("certificate") && !text.contains("acme"), "{text}");
    }
    Ok(())
}
