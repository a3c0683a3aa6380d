//! What every request handler is given.

use std::sync::Arc;

use axum::http::HeaderMap;

use crate::crypto::passkey::Verifier;
use crate::service::outbox::Outbox;
use crate::service::{Caller, Failure, Service};
use crate::web::http::{self, Peer};
use crate::web::legacy_keys::OldKeys;
use crate::web::oidc::Oidc;
use crate::web::probe_results::ProbeResults;
use crate::web::rate_limit::Limits;

#[derive(Clone)]
pub struct App {
    pub service: Arc<Service>,
    pub outbox: Arc<Outbox>,
    /// None unless OpenID Connect is on.
    pub oidc: Option<Arc<Oidc>>,
    old_keys: Arc<OldKeys>,
    pub limits: Arc<Limits>,
    pub probe_results: Arc<ProbeResults>,
    /// None where there can be no passkeys.
    pub passkeys: Option<Arc<Verifier>>,
}

impl App {
    pub fn new(service: Arc<Service>) -> anyhow::Result<Self> {
        let (settings, origin) = (&service.settings, service.settings.base_url.as_str());
        let verifier = |host| Verifier::new(origin, host, settings.site_name.as_deref().unwrap_or(host));
        Ok(Self {
            passkeys: settings.passkey_host().map(verifier).transpose()?.map(Arc::new),
            outbox: Outbox::new(service.clone())?,
            oidc: Oidc::of(&service.settings)?,
            old_keys: Arc::default(),
            limits: Arc::default(),
            probe_results: Arc::default(),
            service,
        })
    }

    /// Whether there is a way to sign in without leaving for the inbox, after which the page that was wanted follows.
    pub fn keeps_destinations(&self) -> bool {
        self.service.settings.sso.is_on() || self.oidc.is_some() || self.has_passkeys()
    }

    /// Whether anyone has one that works here.
    pub fn has_passkeys(&self) -> bool {
        let is_used =
            |it: &Arc<Verifier>| self.service.state().passkeys.values().any(|passkey| passkey.host == it.host);
        self.passkeys.as_ref().is_some_and(is_used)
    }

    /// The agent whose key the request carries. An error means that the key could not be judged just now.
    pub async fn authenticate(&self, peer: &Peer, headers: &HeaderMap) -> Result<Option<Caller>, Failure> {
        let Some(key) = http::presented_key(headers) else { return Ok(None) };
        let caller = match self.service.authenticate(&key) {
            Some(caller) => Some(caller),
            None => {
                let from = self.service.settings.addresses.client(peer.address, headers).unwrap_or(peer.address);
                self.old_keys.recognise(&self.service, &key, from).await?
            }
        };
        Ok(caller.inspect(|_| peer.recognise_as_agent()))
    }
}
