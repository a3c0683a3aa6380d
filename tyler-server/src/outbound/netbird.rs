//! Asking NetBird whether its mesh could be a way back in.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use axum::http::header::{ACCEPT, AUTHORIZATION};
use axum::http::{HeaderValue, StatusCode};
use serde::Deserialize;
use tyler_settings::Reader;
use tyler_settings::net::{BodyError, read_body};

use crate::outbound::{ExtraRoots, origin};

const HOSTED_API: &str = "https://api.netbird.io";
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_MEBIBYTES: usize = 8;

pub struct Settings {
    authorization: Option<HeaderValue>,
    origin: String,
}

#[derive(Deserialize)]
struct Peer {
    ip: IpAddr,
    connected: bool,
    #[serde(default)]
    login_expired: bool,
    #[serde(default)]
    approval_required: bool,
}

impl Settings {
    pub fn read(reader: &mut Reader) -> Self {
        Self {
            authorization: reader.convert("NETBIRD_API_TOKEN", authorization),
            origin: reader
                .convert("NETBIRD_API_URL", origin)
                .map_or(HOSTED_API.into(), |url| url.origin().ascii_serialization()),
        }
    }

    pub fn has_token(&self) -> bool {
        self.authorization.is_some()
    }

    /// Describes a mesh that can serve, or says why it cannot. Neither text repeats anything NetBird wrote.
    pub async fn check(&self, roots: &ExtraRoots) -> Result<String, String> {
        let peers = self.peers(roots).await?;
        if peers.is_empty() {
            return Err(
                "NetBird shows this token no peers. Either the mesh is empty, or the token may not read peers: \
                        use one of a user who may."
                    .into(),
            );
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

    async fn peers(&self, roots: &ExtraRoots) -> Result<Vec<Peer>, String> {
        let authorization = self.authorization.as_ref().ok_or("Set NETBIRD_API_TOKEN and restart the server.")?;
        let unreachable = |error: reqwest::Error| {
            let error = anyhow::Error::new(error);
            format!(
                "Cannot reach {}: {}. Check the network, NETBIRD_API_URL and CA_FILE.",
                self.origin,
                error.root_cause()
            )
        };
        let client = roots.http_client(TIMEOUT).map_err(|error| format!("{error:#}"))?;
        let request = client.get(format!("{}/api/peers", self.origin));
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
        let body =
            read_body(&mut reply, MAX_REPLY_MEBIBYTES << 20, None).await.map_err(|partial| match partial.error {
                BodyError::Network(error) => unreachable(error),
                _ => format!("The list of peers exceeds {MAX_REPLY_MEBIBYTES} MiB. Use a token that sees fewer."),
            })?;
        serde_json::from_slice(&body).map_err(|_| "The answer is not a list of peers. Check NETBIRD_API_URL.".into())
    }
}

fn authorization(token: &str) -> Result<HeaderValue, &'static str> {
    let mut value = HeaderValue::try_from(format!("Token {token}")).map_err(|_| "give the token alone, on one line")?;
    value.set_sensitive(true);
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SETTINGS;

    #[test]
    fn a_bad_setting_is_named_and_not_repeated() {
        for (name, value) in [
            ("NETBIRD_API_URL", "http://192.0.2.1"),
            ("NETBIRD_API_URL", "http://localhost.example.com"),
            ("NETBIRD_API_URL", "https://user:hush@example.com"),
            ("NETBIRD_API_TOKEN", "hush\nhush"),
        ] {
            let mut reader = Reader::from_pairs(&SETTINGS, &[(name, value)]);
            Settings::read(&mut reader);
            let problems = reader.finish().unwrap_err().to_string();
            assert!(problems.contains(&format!("{name}: ")) && !problems.contains("hush"), "{problems}");
        }
    }
}
