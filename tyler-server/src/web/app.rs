//! What every request handler is given.

use std::sync::Arc;

use axum::http::HeaderMap;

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
}

impl App {
    pub fn new(service: Arc<Service>) -> anyhow::Result<Self> {
        Ok(Self {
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
        self.service.settings.sso.is_on() || self.oidc.is_some()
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
