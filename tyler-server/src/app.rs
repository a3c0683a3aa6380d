//! What every request handler is given, and the routes of the main port.

use std::sync::Arc;

use axum::Router;

use crate::mail::Outbox;
use crate::rate::Limits;
use crate::service::Service;
use crate::{api, http, pages};

#[derive(Clone)]
pub struct App {
    pub service: Arc<Service>,
    pub outbox: Arc<Outbox>,
    pub limits: Arc<Limits>,
    pub sightings: Arc<pages::Sightings>,
}

impl App {
    pub fn new(service: Arc<Service>) -> anyhow::Result<Self> {
        Ok(Self { outbox: Outbox::new(service.clone())?, limits: Arc::default(), sightings: Arc::default(), service })
    }

    pub fn routes(&self) -> Router {
        let routes = pages::routes(self).merge(api::routes());
        routes.layer(axum::middleware::from_fn(http::bound_body)).with_state(self.clone())
    }
}
