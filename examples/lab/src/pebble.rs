//! Pebble, the ACME authority that Let's Encrypt makes for tests, with a DNS server of its own.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::{Authority, Browser, Host, Outcome, Process, Server, command};

const MANAGEMENT_PORT: u16 = 15000;
const DNS_PORT: u16 = 8053;
const DNS_MANAGEMENT_PORT: u16 = 8055;

/// It validates on [`Server::PORT`]. It keeps nothing on disk, so each start has a new root and no accounts.
pub struct Pebble {
    pub host: Host,
    pub process: Process,
    /// Certifies Pebble's own HTTPS, and so belongs in `CA_FILE`.
    pub authority: Authority,
    _dns: Process,
}

impl Pebble {
    pub const PORT: u16 = 14000;

    /// Its certificates last for `lifetime` seconds. No name resolves at first.
    pub fn start(host: &Host, lifetime: u64) -> Result<Self> {
        let mut dns = command("pebble-challtestsrv");
        dns.args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv4=", "-defaultIPv6="]);
        dns.args([format!("-dns01=127.0.0.1:{DNS_PORT}"), format!("-management=127.0.0.1:{DNS_MANAGEMENT_PORT}")]);
        let dns = host.spawn(dns)?;

        let authority = Authority::new()?;
        let identity = authority.certify(host)?;
        let config = json!({ "pebble": {
            "listenAddress": format!(":{}", Self::PORT),
            "managementListenAddress": format!(":{MANAGEMENT_PORT}"),
            "certificate": identity.certificate,
            "privateKey": identity.key,
            "httpPort": 80,
            "tlsPort": Server::PORT,
            "certificateValidityPeriod": lifetime,
        }});
        let mut pebble = command("pebble");
        pebble.args(["-config", &host.write("pebble.json", config.to_string())?]);
        pebble.args(["-dnsserver", &format!("127.0.0.1:{DNS_PORT}")]);
        // Each order is validated anew and at once. Now and then a good nonce is refused, as by default but more rarely.
        pebble.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_AUTHZREUSE", "0"), ("PEBBLE_WFE_NONCEREJECT", "2")]);
        let process = host.spawn(pebble)?;
        for port in [Self::PORT, MANAGEMENT_PORT, DNS_MANAGEMENT_PORT] {
            host.wait_for_tcp(([127, 0, 0, 1], port), Outcome::Answered)?;
        }
        Ok(Self { host: host.clone(), process, authority, _dns: dns })
    }

    /// For `ACME_DIRECTORY`.
    pub fn directory(&self) -> String {
        format!("https://{}:{}/dir", self.host.v4, Self::PORT)
    }

    /// Adds an A or AAAA record, which only Pebble sees.
    pub fn resolve(&self, name: &str, address: IpAddr) -> Result<()> {
        let record = json!({ "host": name, "addresses": [address] }).to_string();
        let kind = if address.is_ipv4() { "a" } else { "aaaa" };
        let url = format!("http://127.0.0.1:{DNS_MANAGEMENT_PORT}/add-{kind}");
        let page = Browser::new(&self.host)?.with("--data", &record).get(&url)?;
        ensure!(page.status == 200, "{page:?}");
        Ok(())
    }

    /// A browser on `host` that trusts only what this Pebble issues, and finds every name at `server`.
    pub fn browser(&self, host: &Host, server: &Host) -> Result<Browser> {
        let url = format!("https://{}:{MANAGEMENT_PORT}/roots/0", self.host.v4);
        let root = Browser::new(&self.host)?.trusting(&self.authority)?.get(&url)?.body;
        let root = host.write(&format!("pebble-{}.pem", self.process.id()), root)?;
        Ok(Browser::new(host)?.with("--cacert", &root).with("--connect-to", &format!("::{}:", server.v4)))
    }

    /// How many orders it has taken.
    pub fn orders(&self) -> usize {
        self.process.stdout().matches("Added order").count()
    }
}
