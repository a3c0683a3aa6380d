//! The drivers that post mail to a hosted service's HTTP API.

use jiff::Timestamp;
use tyler_settings::net::read_body;

use super::{ATTEMPT_TIMEOUT, Mail, SendError};
use crate::clock::now;
use crate::config::mail::hosted::Settings;
use crate::config::tls::ExtraRoots;
use crate::outbound::http_client;

const MAX_REPLY_BYTES: usize = 64 << 10;

pub struct Hosted {
    client: reqwest::Client,
    settings: Settings,
}

impl Hosted {
    pub fn new(settings: &Settings, roots: &ExtraRoots) -> anyhow::Result<Self> {
        Ok(Self { client: http_client(roots, ATTEMPT_TIMEOUT)?, settings: settings.clone() })
    }

    pub async fn send(&self, mail: &Mail) -> Result<(), SendError> {
        let Settings { vendor, url, sender } = &self.settings;
        let body = vendor.body(sender, mail).to_string();
        let headers = vendor.headers(url, mail, &body, Timestamp::now());
        let request = self.client.post(url.clone()).body(body);
        let request = headers.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        let mut reply = request.send().await.map_err(|error| {
            let error = anyhow::Error::new(error);
            SendError::transient(format!(
                "cannot reach {}: {}; check the network, EMAIL_API_URL and CA_FILE",
                url.origin().ascii_serialization(),
                error.root_cause()
            ))
        })?;
        // The mail is accepted; a body that breaks off must not cause a second copy.
        if reply.status().is_success() {
            return Ok(());
        }
        let body = read_body(&mut reply, MAX_REPLY_BYTES, None).await.unwrap_or_else(|partial| partial.received);
        Err(vendor.refusal(reply.status(), reply.headers(), &String::from_utf8_lossy(&body), now()))
    }
}
