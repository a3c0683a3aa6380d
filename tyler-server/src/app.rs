//! What every request handler is given, and the routes of the main port.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::from_fn_with_state;

use crate::cookie::Cookie;
use crate::http::Peer;
use crate::legacy::OldKeys;
use crate::mail::Outbox;
use crate::rate::Limits;
use crate::service::{Caller, Failure, Service, now};
use crate::{api, grpc, http, pages};

#[derive(Clone)]
pub struct App {
    pub service: Arc<Service>,
    pub outbox: Arc<Outbox>,
    old_keys: Arc<OldKeys>,
    pub limits: Arc<Limits>,
    pub sightings: Arc<pages::Sightings>,
}

impl App {
    pub fn new(service: Arc<Service>) -> anyhow::Result<Self> {
        Ok(Self {
            outbox: Outbox::new(service.clone())?,
            old_keys: Arc::default(),
            limits: Arc::default(),
            sightings: Arc::default(),
            service,
        })
    }

    pub fn routes(&self) -> Router {
        let routes = pages::routes(self).merge(api::routes());
        let bound = async |State(app): State<Self>, request: Request, next| {
            let is_admin = request.uri().path().starts_with("/admin/") && app.has_admin_session(request.headers());
            http::bound_body(request, next, is_admin).await
        };
        let routes = routes.layer(from_fn_with_state(self.clone(), bound)).with_state(self.clone());
        routes.merge(api::check_route(self)).merge(grpc::routes(self))
    }

    fn has_admin_session(&self, headers: &HeaderMap) -> bool {
        let (session, state) = (Cookie::Session.token(self, headers), self.service.state());
        let member = session.and_then(|session| state.signed_in(&session.hash(), now()));
        member.is_some_and(|member| self.service.settings.policy.admins.contains(member))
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
