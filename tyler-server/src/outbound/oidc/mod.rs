//! The client of an OpenID provider: the code flow with PKCE. It calls the provider only when someone signs in.

mod cached;
mod claims;
mod discovery;
mod http;
mod id_token;
mod rejection;
mod signature;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use openidconnect::core::CoreJsonWebKeySet;
use openidconnect::{PkceCodeChallenge, PkceCodeVerifier};
use tokio::sync::Semaphore;
use url::Url;

use self::cached::Cached;
use self::claims::Claims;
use self::discovery::Discovery;
use self::rejection::Rejection;
use super::http_client;
use crate::access::oidc::Account;
use crate::config::oidc::Settings;
use crate::config::tls::ExtraRoots;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Anyone can bring a made-up code, and each is a request to the provider.
const MAX_CODES_AT_ONCE: usize = 8;
const GOOGLE: &str = "https://accounts.google.com";

/// Its text is for an admin, names the cause and the remedy, and holds no secret.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Fault {
    /// The provider is down, or it and the settings disagree.
    #[error("{0}")]
    Provider(String),
    /// It may stop every sign-in, but a visitor can also bring it about. So `hint` has none of their words.
    #[error("{why}")]
    Doubtful { why: String, hint: String },
    /// It says nothing of other sign-ins.
    #[error("{0}")]
    Attempt(String),
}

impl Fault {
    /// For a text that quotes nobody.
    pub fn doubtful(hint: impl Into<String>) -> Self {
        let hint = hint.into();
        Self::Doubtful { why: hint.clone(), hint }
    }
}

/// Which account the provider is to answer for.
#[derive(Clone, Copy, PartialEq)]
pub enum Whose {
    /// Whichever is logged in there in this browser.
    Remembered,
    Chosen,
}

/// What the provider said of someone who signed in there.
pub struct Word {
    pub account: Account,
    /// Why the userinfo endpoint did not add what the ID token lacks.
    pub gap: Option<Fault>,
}

pub struct Scopes {
    /// With spaces between.
    pub asked: String,
    /// Those of `OIDC_SCOPES` that are not among the ones which the provider lists.
    pub unknown: Vec<String>,
}

/// The values that bind the provider's answer to one attempt.
pub struct Challenge {
    pub state: String,
    pub nonce: String,
    pub verifier: String,
}

pub struct Client {
    pub settings: Settings,
    http: reqwest::Client,
    discovery: Cached<Discovery>,
    keys: Cached<CoreJsonWebKeySet>,
    turns: Semaphore,
}

impl Client {
    pub fn new(settings: &Settings, roots: &ExtraRoots) -> anyhow::Result<Self> {
        Ok(Self {
            settings: settings.clone(),
            http: http_client(roots, TIMEOUT)?,
            discovery: Cached::default(),
            keys: Cached::default(),
            turns: Semaphore::new(MAX_CODES_AT_ONCE),
        })
    }

    /// Tries all that can be tried without a sign-in. Returns the scopes that one would ask for.
    pub async fn check(&self) -> Result<Scopes, Fault> {
        let discovery = self.discovery().await?;
        self.keys(&discovery).await?;
        let known = &discovery.known_scopes;
        let unknown = self.settings.scopes.iter().filter(|scope| !known.is_empty() && !known.contains(scope));
        Ok(Scopes { asked: discovery.scopes.clone(), unknown: unknown.cloned().collect() })
    }

    /// Where to send the browser.
    pub async fn authorization_url(&self, challenge: &Challenge, whose: Whose) -> Result<Url, Fault> {
        let discovery = self.discovery().await?;
        let pkce = PkceCodeChallenge::from_code_verifier_sha256(&PkceCodeVerifier::new(challenge.verifier.clone()));
        let mut url = discovery.authorization_endpoint.clone();
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.settings.client_id),
            ("redirect_uri", &self.settings.redirect_uri),
            ("scope", &discovery.scopes),
            ("state", &challenge.state),
            ("nonce", &challenge.nonce),
            ("code_challenge", pkce.as_str()),
            ("code_challenge_method", pkce.method().as_str()),
        ]);
        if whose == Whose::Chosen {
            url.query_pairs_mut().append_pair("prompt", prompt(&self.settings.provider.issuer));
        }
        Ok(url)
    }

    /// Trades the code for the provider's word on who signed in.
    pub async fn word(&self, code: &str, challenge: &Challenge) -> Result<Word, Fault> {
        let Ok(Ok(_turn)) = tokio::time::timeout(TIMEOUT, self.turns.acquire()).await else {
            return Err(Fault::Attempt("too many sign-ins are waiting for the provider; try again in a minute".into()));
        };
        let discovery = self.discovery().await?;
        let tokens = tokens::redeem(&self.http, &self.settings, &discovery, code, &challenge.verifier).await?;
        let mut claims = self.verified(&discovery, &tokens.id_token, &challenge.nonce).await?;
        let mut gap = None;
        if claims.is_incomplete(&self.settings.provider)
            && let Some(endpoint) = &discovery.userinfo_endpoint
        {
            let userinfo = Claims::of_userinfo(&self.http, endpoint, &tokens.access_token).await;
            gap = userinfo.and_then(|userinfo| claims.complete(userinfo)).err();
        }
        Ok(Word { account: claims.into_account()?, gap })
    }

    async fn verified(&self, discovery: &Discovery, token: &str, nonce: &str) -> Result<Claims, Fault> {
        let mut outcome = id_token::verify(token, &self.settings, discovery, &*self.keys(discovery).await?, nonce);
        if matches!(outcome, Err(Rejection::Signature | Rejection::Algorithm(_))) {
            // The provider may have a new key, perhaps of another kind or at another address.
            tokio::join!(self.discovery.doubt(), self.keys.doubt());
            let discovery = self.discovery().await?;
            outcome = id_token::verify(token, &self.settings, &discovery, &*self.keys(&discovery).await?, nonce);
        }
        Ok(outcome?)
    }

    async fn discovery(&self) -> Result<Arc<Discovery>, Fault> {
        self.discovery.get(|| Discovery::fetch(self.http.clone(), self.settings.clone())).await
    }

    async fn keys(&self, discovery: &Discovery) -> Result<Arc<CoreJsonWebKeySet>, Fault> {
        self.keys.get(|| signature::fetch_keys(self.http.clone(), discovery.jwks_uri.clone())).await
    }
}

/// Google documents no `login`.
fn prompt(issuer: &str) -> &'static str {
    if issuer == GOOGLE { "select_account" } else { "login" }
}

#[cfg(test)]
mod tests {
    #[test]
    fn google_is_asked_for_a_choice_of_account_and_any_other_for_a_login() {
        let issuers = ["https://accounts.google.com", "https://id.example.com"];
        assert_eq!(issuers.map(super::prompt), ["select_account", "login"]);
    }
}
