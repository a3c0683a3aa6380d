//! The few calls of Tailscale's API that the agent makes.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, Method, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;
use tyler_settings::net::{BodyError, read_body};
use tyler_spec::quoted;

use super::plan::{Device, Ends, NEVER, Tags};
use super::settings::Account;
use crate::fetch::client::{self, Certificate};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 16 << 20;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const RENEW_EVERY: Duration = Duration::from_secs(10);

pub struct Api {
    client: Client,
    base: String,
    /// The form that buys a token.
    credentials: String,
    /// Used until the API refuses it.
    token: Mutex<Option<String>>,
    /// The earliest time at which a 403 makes it take a new token.
    next_renewal: Mutex<Instant>,
    paused_until: watch::Sender<Instant>,
}

#[derive(Debug, thiserror::Error)]
#[error("the Tailscale API answered {status}{}{}", .message.as_deref().unwrap_or_default(), advice(*.status))]
struct Refusal {
    status: StatusCode,
    message: Option<String>,
}

fn advice(status: StatusCode) -> &'static str {
    match status.as_u16() {
        300..=399 => "; redirects are not followed, so check TAILSCALE_API_URL",
        400 => "; check that the OAuth client's tag owns the managed tags",
        403 => "; check the OAuth client's scopes and tags, and that your Tailscale plan allows this",
        401 => "; check TAILSCALE_CLIENT_ID and TAILSCALE_CLIENT_SECRET",
        _ => "",
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DeviceReply {
    node_id: Option<String>,
    name: Option<String>,
    addresses: Option<Vec<String>>,
    tags: Option<Tags>,
    is_external: Option<bool>,
}

impl From<DeviceReply> for Device {
    fn from(reply: DeviceReply) -> Self {
        Self {
            id: reply.node_id.unwrap_or_default(),
            name: reply.name.unwrap_or_default(),
            addresses: reply.addresses.iter().flatten().filter_map(|text| text.parse().ok()).collect(),
            tags: reply.tags.unwrap_or_default(),
            is_external: reply.is_external.unwrap_or_default(),
        }
    }
}

impl Api {
    pub fn new(account: Account, certificates: &[Certificate]) -> anyhow::Result<Self> {
        let mut form = account.url.clone();
        form.query_pairs_mut()
            .append_pair("grant_type", "client_credentials")
            .append_pair("client_id", &account.client_id)
            .append_pair("client_secret", &account.client_secret);
        Ok(Self {
            client: client::client(&account.url, account.proxy.as_ref(), certificates)?,
            base: account.url.as_str().trim_end_matches('/').into(),
            credentials: form.query().unwrap_or_default().into(),
            token: Mutex::default(),
            next_renewal: Mutex::new(Instant::now()),
            paused_until: watch::Sender::new(Instant::now()),
        })
    }

    pub async fn devices(&self) -> anyhow::Result<Vec<Device>> {
        #[derive(Deserialize)]
        struct Reply {
            devices: Vec<DeviceReply>,
        }
        let reply: Reply = parse(&self.call(Method::GET, "/tailnet/-/devices", None).await?)?;
        Ok(reply.devices.into_iter().map(Device::from).collect())
    }

    pub async fn device(&self, id: &str) -> anyhow::Result<Device> {
        parse::<DeviceReply>(&self.call(Method::GET, &path(id, "")?, None).await?).map(Device::from)
    }

    pub async fn set_tags(&self, id: &str, tags: &Tags) -> anyhow::Result<()> {
        self.call(Method::POST, &path(id, "/tags")?, Some(json!({ "tags": tags }))).await.map(drop)
    }

    /// An attribute with any value but `true` counts as ended, so that it is set again or removed.
    pub async fn attributes(&self, id: &str) -> anyhow::Result<Ends> {
        #[derive(Deserialize)]
        struct Reply {
            attributes: BTreeMap<String, Value>,
            expiries: Option<BTreeMap<String, String>>,
        }
        let reply: Reply = parse(&self.call(Method::GET, &path(id, "/attributes")?, None).await?)?;
        let seconds = |text: &String| u64::try_from(text.parse::<Timestamp>().ok()?.as_second()).ok();
        let expiries = reply.expiries.unwrap_or_default();
        let end = |key: &str| expiries.get(key).map_or(NEVER, |text| seconds(text).unwrap_or(0));
        Ok(reply
            .attributes
            .iter()
            .map(|(key, value)| (key.clone(), if *value == true { end(key) } else { 0 }))
            .collect())
    }

    pub async fn set_attribute(&self, id: &str, key: &str, end: u64) -> anyhow::Result<()> {
        let mut body = json!({ "value": true });
        if end != NEVER {
            body["expiry"] = Timestamp::from_second(end.try_into()?)?.to_string().into();
        }
        self.call(Method::POST, &path(id, &format!("/attributes/{key}"))?, Some(body)).await.map(drop)
    }

    pub async fn remove_attribute(&self, id: &str, key: &str) -> anyhow::Result<()> {
        self.call(Method::DELETE, &path(id, &format!("/attributes/{key}"))?, None).await.map(drop)
    }

    /// The end of the wait that a 429 or a `Retry-After` asked for. Until then every call fails at once.
    pub fn paused_until(&self) -> Instant {
        *self.paused_until.borrow()
    }

    async fn call(&self, method: Method, path: &str, body: Option<Value>) -> anyhow::Result<Vec<u8>> {
        let request = |token: &str| {
            let request = self.client.request(method.clone(), format!("{}{path}", self.base)).bearer_auth(token);
            match &body {
                Some(body) => request.header(CONTENT_TYPE, "application/json").body(body.to_string()),
                None => request,
            }
        };
        let token = self.token(None).await?;
        let outcome = self.send(request(&token)).await;
        match outcome.as_ref().err().and_then(|error| error.downcast_ref()).map(|refusal: &Refusal| refusal.status) {
            Some(StatusCode::UNAUTHORIZED) => self.send(request(&self.token(Some(&token)).await?)).await,
            Some(StatusCode::FORBIDDEN) => {
                // A token keeps the scopes that it was made with, so only a new one can have any added since.
                let mut next_renewal = self.next_renewal.lock().await;
                if *next_renewal <= Instant::now() {
                    *next_renewal = Instant::now() + RENEW_EVERY;
                    self.token.lock().await.take();
                }
                outcome
            }
            _ => outcome,
        }
    }

    async fn token(&self, refused: Option<&str>) -> anyhow::Result<String> {
        #[derive(Deserialize)]
        struct Reply {
            access_token: String,
        }
        let mut held = self.token.lock().await;
        if let Some(token) = held.as_deref().filter(|token| Some(*token) != refused) {
            return Ok(token.into());
        }
        let request = self.client.post(format!("{}/oauth/token", self.base));
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(self.credentials.clone());
        let reply = self.send(request).await.map_err(|mut error| {
            // The answer may repeat the secret.
            if let Some(refusal) = error.downcast_mut::<Refusal>() {
                refusal.message = None;
            }
            error.context("cannot get a token")
        })?;
        Ok(held.insert(parse::<Reply>(&reply)?.access_token).clone())
    }

    async fn send(&self, request: RequestBuilder) -> anyhow::Result<Vec<u8>> {
        ensure!(Instant::now() >= self.paused_until(), "the Tailscale API asked for a pause");
        let silent =
            |error: reqwest::Error| anyhow::Error::from(error.without_url()).context("no answer from Tailscale");
        let mut response = request.timeout(TIMEOUT).send().await.map_err(silent)?;
        let status = response.status();
        let pause =
            client::wait_asked(&response).or((status == StatusCode::TOO_MANY_REQUESTS).then_some(SHORTEST_PAUSE));
        if let Some(pause) = pause.filter(|_| !status.is_success()) {
            self.paused_until.send_modify(|until| *until = (Instant::now() + pause).max(*until));
        }
        let body = read_body(&mut response, MAX_REPLY_BYTES, None).await.map_err(|partial| match partial.error {
            BodyError::Network(error) => silent(error),
            BodyError::TooLarge => anyhow!("the answer is over 16 MiB; check TAILSCALE_API_URL"),
            BodyError::Stalled => anyhow!("the answer has stalled"),
        })?;
        if status.is_success() {
            return Ok(body);
        }
        let message =
            parse::<Value>(&body).ok().and_then(|body| Some(format!(": {}", quoted(body["message"].as_str()?))));
        Err(Refusal { status, message }.into())
    }
}

fn path(id: &str, rest: &str) -> anyhow::Result<String> {
    let is_plain = !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    ensure!(is_plain, "the Tailscale API gave the unusable device ID {}", quoted(id));
    Ok(format!("/device/{id}{rest}"))
}

/// The parser's own error could quote a token.
fn parse<T: DeserializeOwned>(body: &[u8]) -> anyhow::Result<T> {
    serde_json::from_slice(body).ok().context("the answer is not what Tailscale documents; check TAILSCALE_API_URL")
}
