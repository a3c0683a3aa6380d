//! One request for `doctor`, and how far it got.

use std::time::{Duration, UNIX_EPOCH};

use reqwest::header::DATE;
use reqwest::{Method, StatusCode};
use serde::{Deserialize, Serialize};

use super::Event;
use super::client::{Failure, Server, describe, successful};
use super::poll::read_document;

pub const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub enum Probe {
    NoAnswer {
        problem: String,
        never_connected: bool,
    },
    ProxyWantsPassword,
    /// With the server's time, in seconds since the Unix epoch.
    Answered(Answer, Option<u64>),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Document,
    Unauthorized,
    Failed(String),
}

impl Probe {
    pub fn problem_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::NoAnswer { problem, .. } | Self::Answered(Answer::Failed(problem), _) => Some(problem),
            Self::ProxyWantsPassword | Self::Answered(Answer::Document | Answer::Unauthorized, _) => None,
        }
    }
}

/// The event comes with [`Answer::Document`].
pub async fn probe(server: &Server) -> (Probe, Option<Event>) {
    let response = match server.request(Method::GET, "/v1/snapshot").timeout(TIMEOUT).send().await {
        Ok(response) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            return (Probe::ProxyWantsPassword, None);
        }
        Ok(response) => response,
        Err(error) => {
            let never_connected = error.is_connect();
            return (Probe::NoAnswer { problem: describe(error), never_connected }, None);
        }
    };
    let date = response.headers().get(DATE).and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    let time = date.and_then(|date| date.duration_since(UNIX_EPOCH).ok()).map(|since| since.as_secs());
    let (answer, event) = match async { read_document(successful(response)?).await }.await {
        Ok(document) => (Answer::Document, Some(Event::Document(document))),
        Err(Failure::TooLarge) => (Answer::Document, Some(Event::TooLarge)),
        Err(Failure::Unauthorized) => (Answer::Unauthorized, None),
        Err(failure) => (Answer::Failed(failure.to_string()), None),
    };
    (Probe::Answered(answer, time), event)
}
