//! Posting to the webhook, signed as Standard Webhooks specifies.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::http_client;
use crate::access::time::Seconds;
use crate::clock::now;
use crate::config::tls::ExtraRoots;
use crate::config::webhook::Target;
use crate::crypto::token::{hex, hmac_sha256, random};

const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSES: [Seconds; 3] = [1, 5, 30];
const LIBRARY_ADVICE: &str =
    "; if the receiver uses a Standard Webhooks library, give it whsec_ followed by WEBHOOK_SECRET in base64";

pub struct Sender {
    target: Target,
    client: reqwest::Client,
    /// Whether the first try of a post is signed with the decoded key too.
    signs_twice: bool,
}

impl Sender {
    pub fn new(target: Target, roots: &ExtraRoots, signs_twice: bool) -> anyhow::Result<Self> {
        Ok(Self { target, client: http_client(roots, TIMEOUT)?, signs_twice })
    }

    pub async fn deliver(&self, event: &Value) {
        let (id, body) = (format!("msg_{}", hex(&random::<12>())), event.to_string());
        let (mut pauses, mut signs_twice) = (RETRY_PAUSES.into_iter(), self.signs_twice);
        loop {
            let sent_at = now();
            let request = self.client.post(self.target.url.clone()).header("content-type", "application/json");
            let request = request.header("webhook-id", &id).header("webhook-timestamp", sent_at);
            let request = request.header("webhook-signature", self.signature(&id, sent_at, &body, signs_twice));
            let (problem, may_be_the_signature) = match request.body(body.clone()).send().await {
                Ok(response) if response.status().is_success() => return,
                Ok(response) => {
                    // A receiver whose check throws answers 500, but so does one that is starting.
                    let (status, is_retry) = (response.status(), pauses.len() < RETRY_PAUSES.len());
                    let is_refusal = matches!(status.as_u16(), 400 | 401 | 403) || (status == 500 && is_retry);
                    (format!("the answer was {status}"), is_refusal)
                }
                // The address may hold a secret.
                Err(error) => (format!("{:#}", anyhow::Error::from(error.without_url())), false),
            };
            // The other form is a guess, so no later try or post relies on it.
            signs_twice = if may_be_the_signature { !signs_twice } else { self.signs_twice };
            let Some(pause) = pauses.next() else {
                let advice = if may_be_the_signature && !self.target.is_prefixed { LIBRARY_ADVICE } else { "" };
                return tracing::warn!("the webhook gave up on {}: {problem}{advice}", event["type"]);
            };
            tokio::time::sleep(Duration::from_secs(pause)).await;
        }
    }

    fn signature(&self, id: &str, sent_at: Seconds, body: &str, signs_twice: bool) -> String {
        let signed = format!("{id}.{sent_at}.{body}");
        let keys = [&self.target.key].into_iter().chain(self.target.decoded_key.iter().filter(|_| signs_twice));
        keys.map(|key| format!("v1,{}", STANDARD.encode(hmac_sha256(key, signed.as_bytes()))))
            .collect::<Vec<_>>()
            .join(" ")
    }
}
