//! Asking NetBird whether its mesh could be a way back in.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::{ACCEPT, AUTHORIZATION};
use serde::Deserialize;
use tyler_settings::net::{BodyError, read_body};

use super::http_client;
use crate::config::netbird::Settings;
use crate::config::tls::ExtraRoots;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_MEBIBYTES: usize = 8;

#[derive(Deserialize)]
struct Peer {
    ip: IpAddr,
    connected: bool,
    #[serde(default)]
    login_expired: bool,
    #[serde(default)]
    approval_required: bool,
}

/// Describes a mesh that can serve, or says why it cannot. Neither text repeats anything NetBird wrote.
pub async fn check(settings: &Settings, roots: &ExtraRoots) -> Result<String, String> {
    let peers = fetch_peers(settings, roots).await?;
    if peers.is_empty() {
        return Err("NetBird shows this token no peers. Either the mesh is empty, or the token may not read peers: \
                        use one of a user who may."
            .into());
    }
    let usable: Vec<&Peer> = peers.iter().filter(|peer| !peer.login_expired && !peer.approval_required).collect();
    let connected = usable.iter().filter(|peer| peer.connected).count();
    let counts = format!("Usable peers: {}, connected: {connected}.", usable.len());
    if usable.len() < 2 || connected == 0 {
        return Err(format!(
            "{counts} A way back in takes two, your device and a host, with one connected. Add, approve or sign in \
                 peers, or use a token that may read them all."
        ));
    }
    // A host that may bind any address would seem to be every peer.
    let own: Vec<_> = usable.iter().filter(|peer| UdpSocket::bind((peer.ip, 0)).is_ok()).collect();
    Ok(match own[..] {
        [peer] => format!("{counts} This host's mesh address is {}.", peer.ip),
        _ => format!("{counts} No mesh address was found on this host."),
    })
}

async fn fetch_peers(settings: &Settings, roots: &ExtraRoots) -> Result<Vec<Peer>, String> {
    let authorization = settings.authorization.as_ref().ok_or("Set NETBIRD_API_TOKEN and restart the server.")?;
    let unreachable = |error: reqwest::Error| {
        let error = anyhow::Error::new(error);
        format!(
            "Cannot reach {}: {}. Check the network, NETBIRD_API_URL and CA_FILE.",
            settings.origin,
            error.root_cause()
        )
    };
    let client = http_client(roots, TIMEOUT).map_err(|error| format!("{error:#}"))?;
    let request = client.get(format!("{}/api/peers", settings.origin));
    let request = request.header(AUTHORIZATION, authorization).header(ACCEPT, "application/json");
    let mut reply = request.send().await.map_err(unreachable)?;
    let status = reply.status();
    if status != StatusCode::OK {
        let remedy = match status.as_u16() {
            401 | 403 => "Check that NETBIRD_API_TOKEN is right and has not expired",
            429 | 500.. => "Try again in a minute",
            _ => "Check NETBIRD_API_URL",
        };
        return Err(format!("NetBird answered {status}. {remedy}."));
    }
    let body = read_body(&mut reply, MAX_REPLY_MEBIBYTES << 20, None).await.map_err(|partial| match partial.error {
        BodyError::Network(error) => unreachable(error),
        _ => format!("The list of peers exceeds {MAX_REPLY_MEBIBYTES} MiB. Use a token that sees fewer."),
    })?;
    serde_json::from_slice(&body).map_err(|_| "The answer is not a list of peers. Check NETBIRD_API_URL.".into())
}
