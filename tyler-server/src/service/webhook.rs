//! The webhook, signed as Standard Webhooks specifies. It only watches, so its failure can delay nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{self, GeneralPurpose, STANDARD};
use serde_json::{Value, json};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;
use tyler_settings::Reader;
use url::Url;

use crate::access::Id;
use crate::access::time::Seconds;
use crate::clock::now;
use crate::crypto::token::{hex, hmac_sha256, random};
use crate::service::views::GrantView;
use crate::service::{Happening, Service, Transport};

const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSES: [Seconds; 3] = [1, 5, 30];
const MAX_WAITING: usize = 1000;
const LIBRARY_ADVICE: &str =
    "; if the receiver uses a Standard Webhooks library, give it whsec_ followed by WEBHOOK_SECRET in base64";

pub struct Settings {
    target: Option<Target>,
    offline_after: Seconds,
}

#[derive(Clone)]
struct Target {
    url: Url,
    key: Vec<u8>,
    /// What Standard Webhooks libraries make of a secret without `whsec_`: they decode it all the same.
    decoded_key: Option<Vec<u8>>,
    is_prefixed: bool,
}

struct Sender {
    target: Target,
    client: reqwest::Client,
    /// Whether the first try of a post is signed with the decoded key too.
    signs_twice: bool,
}

impl Settings {
    pub fn read(reader: &mut Reader) -> Self {
        if reader.is_set("WEBHOOK_URL") {
            reader.require(
                "WEBHOOK_SECRET",
                "posts are signed; use whsec_ followed by the output of `openssl rand -base64 32`",
            );
        }
        let url = reader.convert("WEBHOOK_URL", |text| {
            let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or("this is not a web address; write it like https://hooks.example.com/tyler")
        });
        let key = reader.convert("WEBHOOK_SECRET", |text| {
            let key = text.strip_prefix("whsec_").map_or(Ok(text.into()), |encoded| STANDARD.decode(encoded)).ok();
            key.filter(|key| key.len() >= 24)
                .ok_or("give 24 characters or more, or whsec_ and at least 24 bytes in base64")
        });
        let offline_after = reader.number("WEBHOOK_OFFLINE_SECONDS", 1, 86_400).unwrap_or(60);
        let lenient = GeneralPurpose::new(
            &base64::alphabet::STANDARD,
            general_purpose::NO_PAD.with_decode_allow_trailing_bits(true),
        );
        let decoded_key =
            reader.text("WEBHOOK_SECRET").and_then(|text| lenient.decode(text.trim_end_matches('=')).ok());
        let is_prefixed = reader.text("WEBHOOK_SECRET").is_some_and(|text| text.starts_with("whsec_"));
        Self { target: url.zip(key).map(|(url, key)| Target { url, key, decoded_key, is_prefixed }), offline_after }
    }
}

pub fn start(service: &Arc<Service>) -> anyhow::Result<()> {
    let Some(target) = service.settings.webhook.target.clone() else { return Ok(()) };
    let client = service.settings.extra_roots.http_client(TIMEOUT)?;
    // A receiver that was written for one signature may drop a post with two, and still answer 200.
    let sender = Sender { target, client, signs_twice: !service.has_served_before_0_4 };
    let (queue, mut waiting) = mpsc::channel::<Value>(MAX_WAITING);
    let mut watcher = Watcher { service: service.clone(), queue, started_at: now(), away: BTreeSet::new() };
    let mut happenings = service.happenings();
    let mut looks = tokio::time::interval(Duration::from_secs((service.settings.webhook.offline_after / 4).max(1)));

    let watch = async move {
        loop {
            tokio::select! {
                happening = happenings.recv() => match happening {
                    Ok(happening) => watcher.tell_of(happening),
                    Err(RecvError::Lagged(count)) => tracing::warn!("the webhook missed {count} events"),
                    Err(RecvError::Closed) => return,
                },
                _ = looks.tick() => watcher.look_at_agents(),
            }
        }
    };
    let deliver = async move {
        while let Some(event) = waiting.recv().await {
            sender.deliver(&event).await;
        }
    };
    service.tasks.spawn(service.stopping.clone().run_until_cancelled_owned(async { tokio::join!(watch, deliver) }));
    Ok(())
}

struct Watcher {
    service: Arc<Service>,
    queue: mpsc::Sender<Value>,
    started_at: Seconds,
    /// Agents that were said to be offline.
    away: BTreeSet<Id>,
}

impl Watcher {
    fn tell_of(&self, Happening { entry, request }: Happening) {
        let grant = GrantView::of(&request, &self.service.state());
        let who = grant.owner.as_ref().map(ToString::to_string).unwrap_or_default();
        let subject = format!("{who} at {} on the list {}", grant.cidr, grant.list);
        self.post(&entry.action, &subject, json!({ "actor": entry.actor, "grant": grant, "seconds": request.seconds }));
    }

    fn look_at_agents(&mut self) {
        let (service, state) = (&self.service, self.service.state());
        self.away.retain(|id| state.agents.contains_key(id));
        for agent in state.agents.values() {
            let health = service.presence.health(agent.id);
            // A firewall that fetches a list now and then is never connected, and an unused key never was.
            let stays_connected = state.key_trusted_by(agent.id).is_some() || health.transport == Some(Transport::Grpc);
            let silence = now().saturating_sub(health.last_seen_at.unwrap_or(self.started_at));
            let kind = match health.online {
                true if self.away.remove(&agent.id) => "agent.online",
                false
                    if stays_connected
                        && silence >= service.settings.webhook.offline_after
                        && self.away.insert(agent.id) =>
                {
                    "agent.offline"
                }
                _ => continue,
            };
            self.post(kind, &agent.name, json!({ "agent": agent.name, "last_seen_at": health.last_seen_at }));
        }
    }

    fn post(&self, kind: &str, subject: &str, data: Value) {
        // Discord shows `content`, in which only code is free of links, mentions and markup.
        let content = format!("{}: `{}`", kind.replace('.', " "), subject.replace('`', "'"));
        if self.queue.try_send(json!({ "type": kind, "at": now(), "data": data, "content": content })).is_err() {
            tracing::warn!("the webhook dropped {kind}: {MAX_WAITING} events are waiting already");
        }
    }
}

impl Sender {
    async fn deliver(&self, event: &Value) {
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
