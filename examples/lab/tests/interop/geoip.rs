//! Country blocks with MaxMind's own test database. Its addresses are only ever named in a header.

use anyhow::{Result, ensure};
use tyler_lab::{Browser, Lab, Server};

use crate::outside;

#[test]
fn countries_are_blocked_as_maxminds_test_database_places_them() -> Result<()> {
    let file = outside::repository().join("../shared/data/GeoLite2-Country-Test.mmdb");
    if !file.exists() {
        use std::io::Write;
        // Past the test runner, which hides what a passing test prints.
        return Ok(writeln!(std::io::stderr(), "skipped: MaxMind's test database is not at {}", file.display())?);
    }
    let lab = Lab::quiet()?;
    let host = lab.host("server")?;
    let without_database = Server::http_settings(&host).with("TRUSTED_PROXIES", "loopback");
    let server = Server::start(&host, without_database.clone().with("GEOIP_DB", file.display()))?;
    for range in ["0.0.0.0/1", "128.0.0.0/1", "2000::/3"] {
        server.command(&format!("grant add {range}"))?;
    }
    for country in ["GB", "JP", "DE"] {
        server.command(&format!("block add {country}"))?;
    }
    server.process.signal(libc::SIGHUP)?;
    server.process.wait_for_log("reloaded GEOIP_DB", 1)?;

    let blocked = ["81.2.69.142", "::ffff:81.2.69.160", "2.125.160.216", "2001:218::1", "2a02:d180::1"];
    // The first two are only registered in a blocked country; the others have no country.
    let admitted = ["216.160.83.56", "89.160.20.112", "2a02:d500::1", "214.1.1.1", "203.0.113.47"];
    for (addresses, status) in [(blocked, 403), (admitted, 204)] {
        for address in addresses {
            let proxy = Browser::new(&host)?.with_header(&format!("X-Forwarded-For: {address}"));
            let answer = proxy.get(&format!("http://127.0.0.1:{}/v1/check/default", Server::PORT))?.status;
            ensure!(answer == status, "{address} got {answer}");
        }
    }

    server.process.stop(libc::SIGTERM)?;
    let unreadable = without_database.with("GEOIP_DB", host.write("bad.mmdb", "<html>")?);
    for country in ["DE", "GB", "JP"] {
        let refusal = format!("{:#}", host.run(unreadable.command("tyler-server", &[])?)?.success().unwrap_err());
        ensure!(refusal.contains(&format!("block remove {country}")), "{refusal}");
        host.run(unreadable.command("tyler-server", &["block", "remove", country])?)?.success()?;
    }
    Server::start(&host, unreadable).map(drop)
}
