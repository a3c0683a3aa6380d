//! The single requests of `join` and `guard`.

use std::net::IpAddr;
use std::time::Duration;

use reqwest::{Method, RequestBuilder, StatusCode, Url};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tyler_settings::join::Joined;
use tyler_settings::net::read_body;
use tyler_spec::PublicKey;

use super::client::{Failure, Server, has_type, successful};
use super::probe::TIMEOUT;

/// What is read must fit in a message to the enforcer.
const MAX_ANSWER_BYTES: usize = 12 << 10;
const MAX_ADDRESSES: usize = 64;
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);

/// The route's key is the join code's token.
#[derive(Clone, Serialize, Deserialize)]
pub enum Errand {
    /// Asks what the token is good for, if the server holds this key.
    Preview(PublicKey),
    Spend,
    /// Looks up the server's name.
    Resolve,
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Joined(Joined),
    Addresses(Vec<IpAddr>),
    Failed(String),
}

impl Outcome {
    pub fn words_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::Joined(Joined { name: words, .. }) | Self::Failed(words) => Some(words),
            Self::Addresses(_) => None,
        }
    }
}

#[derive(Deserialize)]
struct Keys {
    keys: Vec<PublicKey>,
}

#[derive(Deserialize)]
struct Problem {
    detail: String,
}

impl Errand {
    pub async fn run(&self, server: &Server, url: &Url) -> Outcome {
        let joined = match self {
            Self::Preview(key) => preview(server, key).await,
            Self::Spend => answer(server.request(Method::POST, "/v1/join").body("")).await,
            Self::Resolve => return Outcome::Addresses(resolve(url).await),
        };
        joined.map_or_else(Outcome::Failed, Outcome::Joined)
    }
}

async fn preview(server: &Server, key: &PublicKey) -> Result<Joined, String> {
    let Keys { keys } = answer(server.request_without_key(Method::GET, "/v1/keys")).await?;
    if !keys.contains(key) {
        return Err("the server does not hold the signing key that the code names; check that its name leads to your \
                    own server, and if you have replaced the key, make a new code"
            .into());
    }
    answer(server.request(Method::GET, "/v1/join")).await
}

async fn answer<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, String> {
    let response = request.timeout(TIMEOUT).send().await.map_err(|error| Failure::from(error).to_string())?;
    let (status, is_problem) = (response.status(), has_type(&response, "application/problem+json"));
    let mut response = if is_problem { response } else { successful(response).map_err(|it| it.to_string())? };
    let body = read_body(&mut response, MAX_ANSWER_BYTES, None).await;
    let body = body.map_err(|_| "the answer was cut short, or is too long; check any proxy on the way")?;
    if !is_problem {
        return serde_json::from_slice(&body)
            .map_err(|_| "the answer is not a Tyler server's; check any proxy on the way".into());
    }
    Err(match serde_json::from_slice(&body) {
        _ if status == StatusCode::NOT_FOUND => "the server takes no join codes; upgrade it".into(),
        Ok(Problem { detail }) => format!("the server says: {}", detail.trim_end_matches('.')),
        Err(_) => format!("the answer was {status}"),
    })
}

async fn resolve(url: &Url) -> Vec<IpAddr> {
    let found = tokio::time::timeout(RESOLVE_TIMEOUT, super::lookup::addresses(url.domain().unwrap_or_default()));
    found.await.into_iter().flatten().flatten().map(|address| address.ip()).take(MAX_ADDRESSES).collect()
}
