//! What the server keeps in memory about sign-ins at the OpenID provider. None of it outlasts a restart.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tyler_spec::Range;

use crate::access::Email;
use crate::access::oidc::{Cause, Provider};
use crate::access::time::{HOUR, MINUTE, Seconds};
use crate::clock::now;
use crate::config::Settings;
use crate::outbound::oidc::{Client, Fault};
use crate::web::rate_limit::Limit;

/// From leaving for the provider to coming back.
pub const ATTEMPT_LIFETIME: Seconds = 15 * MINUTE;
/// From coming back to agreeing that the account be connected.
pub const QUESTION_LIFETIME: Seconds = 5 * MINUTE;
const MAX_DENIALS_KEPT: usize = 1000;

pub struct Oidc {
    pub client: Client,
    steps: Limit<Range>,
    /// The attempts that the provider has answered. Only someone with an account there can add one.
    pub answered: Limit<String>,
    /// For each member. Anyone with an account may be able to claim a member's email.
    pub audited_denials: Limit<Email>,
    /// The latest for each email, oldest first.
    denials: Mutex<VecDeque<(Email, Seconds, Cause)>>,
    /// The latest failure that would stop other sign-ins too.
    trouble: Mutex<Option<Trouble>>,
    /// The latest that might. It is kept apart, so that a visitor cannot hide the other behind it.
    doubt: Mutex<Option<Trouble>>,
    /// By its text.
    logged_failures: Limit<String>,
}

#[derive(Clone)]
pub struct Trouble {
    pub at: Seconds,
    pub why: String,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Stage {
    Start,
    Callback,
}

impl Oidc {
    /// None unless it is on.
    pub fn of(settings: &Settings) -> anyhow::Result<Option<Arc<Self>>> {
        let Some(own) = &settings.oidc else { return Ok(None) };
        Ok(Some(Arc::new(Self {
            client: Client::new(own, &settings.extra_roots)?,
            steps: Limit::new(60, Duration::from_secs(3)),
            answered: Limit::new(1, Duration::from_secs(ATTEMPT_LIFETIME)),
            audited_denials: Limit::new(5, Duration::from_secs(HOUR)),
            denials: Mutex::default(),
            trouble: Mutex::default(),
            doubt: Mutex::default(),
            logged_failures: Limit::new(3, Duration::from_secs(HOUR)),
        })))
    }

    pub fn provider(&self) -> &Provider {
        &self.client.settings.provider
    }

    /// Leaving for the provider is one step, and coming back another.
    pub fn step_from(&self, address: IpAddr) -> Result<(), Duration> {
        self.steps.allow(Range::around(address, 64))
    }

    /// Notes how a step went. A good start does not show that a callback would be.
    pub fn note(&self, stage: Stage, fault: Option<&Fault>) {
        match fault {
            None => {
                for kept in [&self.trouble, &self.doubt] {
                    kept.lock().take_if(|trouble| trouble.stage <= stage);
                }
            }
            Some(Fault::Attempt(why)) => tracing::debug!("a sign-in at the OpenID provider failed: {why}"),
            Some(Fault::Doubtful { hint, .. }) => {
                if self.keep(&self.doubt, stage, hint) {
                    tracing::info!("the last attempt to sign in at the OpenID provider failed: {hint}");
                }
            }
            Some(Fault::Provider(why)) => {
                if self.keep(&self.trouble, stage, why) {
                    tracing::warn!("signing in at the OpenID provider fails: {why}");
                }
            }
        }
    }

    /// Returns whether to log it.
    fn keep(&self, place: &Mutex<Option<Trouble>>, stage: Stage, why: &str) -> bool {
        let former = place.lock().replace(Trouble { at: now(), why: why.into(), stage });
        former.is_none_or(|former| former.why != why) && self.logged_failures.allow(why.into()).is_ok()
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.trouble.lock().clone()
    }

    pub fn doubt(&self) -> Option<Trouble> {
        self.doubt.lock().clone()
    }

    pub fn note_denial(&self, email: &Email, cause: Cause) {
        self.forget_denial(email);
        let mut denials = self.denials.lock();
        if denials.len() >= MAX_DENIALS_KEPT {
            denials.pop_front();
        }
        denials.push_back((email.clone(), now(), cause));
    }

    pub fn forget_denial(&self, email: &Email) {
        self.denials.lock().retain(|(denied, ..)| denied != email);
    }

    pub fn last_denial(&self, email: &Email) -> Option<(Seconds, Cause)> {
        self.denials.lock().iter().rfind(|(denied, ..)| denied == email).map(|&(_, at, cause)| (at, cause))
    }
}
