//! What the server's name resolves to, and what follows from that.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use crate::cli::output::tell;
use crate::cli::progress::Progress;
use crate::config::Settings;
use crate::config::base_url::BaseUrl;

const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Resolved {
    is_this_machine: bool,
}

/// Fails unless every name of the server resolves, since a certificate authority counts failed attempts.
pub async fn check(settings: &Settings) -> Result<Resolved> {
    for (url, is_ipv4) in [(&settings.ipv4_url, true), (&settings.ipv6_url, false)] {
        let Some(url) = url else { continue };
        let (own, other) = if is_ipv4 { ("IPV4_HOST", "AAAA") } else { ("IPV6_HOST", "A") };
        ensure!(
            resolve(url).await?.iter().all(|address| address.is_ipv4() == is_ipv4 || address.is_loopback()),
            "{} has an {other} record, so it cannot be the {own}; delete that record. Nothing was changed",
            url.name().unwrap_or_default()
        );
    }
    let url = &settings.base_url;
    let (name, addresses) = (url.name().unwrap_or(url.as_str()), resolve(url).await?);
    let shown = |addresses: &[IpAddr]| addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    let elsewhere: Vec<IpAddr> = addresses.iter().copied().filter(|address| !is_local(*address)).collect();
    if addresses.iter().all(IpAddr::is_loopback) {
        tell(format_args!("{name} is in this machine's /etc/hosts, so its public records were not checked."));
    } else if elsewhere.is_empty() {
        tell(format_args!("{name} points at this machine ({}).", shown(&addresses)));
    } else {
        tell(format_args!(
            "{name} points at {}, which is not an address of this machine. That works only if a router or your \
             provider forwards port {} from there to here.",
            shown(&elsewhere),
            url.port()
        ));
    }
    let has_aaaa = addresses.iter().any(|address| address.is_ipv6() && !address.is_loopback());
    if has_aaaa && settings.ipv4_url.is_none() {
        tell(format_args!(
            "\n{name} has an AAAA record. A member's phone will often come by IPv6 and be admitted by that address, \
             while their TV comes by IPv4 and stays out. There are two ways out:\n  \
             - Delete the AAAA record, here and for the guarded service, so that everyone comes by IPv4.\n  \
             - Add one name with only an A record and one with only an AAAA record, and run this again with\n    \
             --ipv4-host v4.{name} --ipv6-host v6.{name}. One tap then admits both addresses.\n"
        ));
    }
    Ok(Resolved { is_this_machine: elsewhere.is_empty() })
}

impl Resolved {
    /// For a server that has its certificate, and that this machine cannot reach by its name.
    pub fn unreachable_from_here(&self, url: &BaseUrl, why: &str) -> String {
        let name = url.name().unwrap_or_default();
        let remedy = if self.is_this_machine {
            "If the certificate is from an authority of your own, name its root in CA_FILE, on agents too.".into()
        } else {
            format!(
                "Many routers do not pass such a connection back in. For an agent on this machine, add the line \
                 `127.0.0.1 {name}` to /etc/hosts. Open the link below with Wi-Fi off, and press Only sign in, \
                 since a mobile network's address is shared with strangers."
            )
        };
        format!("The server has its certificate, but this machine cannot reach {url}: {why}\n{remedy}")
    }
}

async fn resolve(url: &BaseUrl) -> Result<Vec<IpAddr>> {
    let Some(name) = url.name() else { return Ok(Vec::new()) };
    let _progress = Progress::start("Looking up the name");
    match tokio::time::timeout(TIMEOUT, tokio::net::lookup_host((name, 0))).await {
        Ok(Ok(found)) => {
            let mut addresses: Vec<IpAddr> = found.map(|address| address.ip()).collect();
            addresses.sort_unstable();
            addresses.dedup();
            Ok(addresses)
        }
        Ok(Err(error)) => bail!(
            "{name} does not resolve ({error}). Check the spelling, or add an A record for it with this machine's \
             public address, and run this again in a few minutes. Nothing was changed"
        ),
        Err(_) => bail!("no name server answered for {name}; check /etc/resolv.conf. Nothing was changed"),
    }
}

fn is_local(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}
