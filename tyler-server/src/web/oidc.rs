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
    trouble: Mutex<Option<Trouble>>,
}

/// The latest failure that would stop other sign-ins too.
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
        })))
    }

    pub fn provider(&self) -> &Provider {
        &self.client.settings.provider
    }

    /// Leaving for the provider is one step, and coming back another.
    pub fn step_from(&self, address: IpAddr) -> Result<(), Duration> {
        self.steps.allow(Range::around(address, 64))
    }

    /// Notes how a call to the provider went. A good start does not show that a callback would be.
    pub fn note<T>(&self, stage: Stage, outcome: &Result<T, Fault>) {
        let mut trouble = self.trouble.lock();
        match outcome {
            Ok(_) => drop(trouble.take_if(|trouble| trouble.stage <= stage)),
            Err(Fault::Attempt(why)) => tracing::debug!("a sign-in at the OpenID provider failed: {why}"),
            Err(Fault::Provider(why)) => {
                if trouble.as_ref().is_none_or(|known| known.why != *why) {
                    tracing::warn!("signing in at the OpenID provider fails: {why}");
                }
                *trouble = Some(Trouble { at: now(), why: why.clone(), stage });
            }
        }
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.trouble.lock().clone()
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
