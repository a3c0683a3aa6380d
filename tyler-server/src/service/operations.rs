//! Operations that need randomness or secrets, which the rules of access do without.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tyler_spec::{Fingerprint, ListName, Report};

use super::{Failure, Service};
use crate::access::{Actor, Agent, Email};
use crate::api_key;

/// An agent whose key was checked.
#[derive(Debug, Clone)]
pub struct Caller {
    pub agent: Agent,
    pub fingerprint: Fingerprint,
}

/// A new agent's key, shown this once.
#[derive(Serialize, Deserialize)]
pub struct Enrolment {
    pub name: String,
    pub api_key: String,
    pub env_file: String,
}

impl Service {
    pub fn authenticate(&self, key: &str) -> Option<Caller> {
        let fingerprint = Fingerprint::of(key);
        let agent = self.state().agent_with(fingerprint)?.clone();
        api_key::matches(key, &agent.key_hash).then_some(Caller { agent, fingerprint })
    }

    /// The caller as they are now; None once their key is revoked.
    pub fn refresh(&self, caller: &Caller) -> Option<Caller> {
        Some(Caller { agent: self.state().agents.get(&caller.agent.id)?.clone(), fingerprint: caller.fingerprint })
    }

    pub fn take_report(&self, caller: &Caller, report: Report) {
        self.overtake(report.applied_version.unwrap_or(0));
        self.presence.record(caller.agent.id, report);
    }

    pub async fn add_agent(
        self: &Arc<Self>,
        actor: Actor,
        name: String,
        lists: BTreeSet<ListName>,
    ) -> Result<Enrolment, Failure> {
        let api_key = api_key::generate();
        let credential = api_key::credential(&api_key).map_err(Failure::Unavailable)?;
        let agent = self.change(actor, move |edit| edit.add_agent(&name, lists, credential)).await?;

        let url = &self.settings.base_url;
        let allow_http = if url.is_https() || url.is_loopback() { "" } else { "ALLOW_HTTP=true\n" };
        let guards: Vec<String> = (8920..).zip(&agent.lists).map(|(port, list)| format!("{port}/tcp@{list}")).collect();
        let env_file = format!(
            "# Settings for the agent {}. The key is not shown again.\n\
             SERVER_URL={url}\n{allow_http}API_KEY={api_key}\nSERVER_PUBLIC_KEY={}\n\
             # Name the ports to guard:\n# NFT_PORTS={}\n",
            agent.name,
            self.edition().keys.newest(),
            guards.join(",").replace("@default", ""),
        );
        Ok(Enrolment { name: agent.name, api_key, env_file })
    }

    /// A link that signs in from any browser.
    pub async fn login_link(self: &Arc<Self>, actor: Actor, member: Email) -> Result<String, Failure> {
        let token = self.tokens.mint();
        let hash = token.hash();
        self.change(actor, move |edit| edit.print_link(&member, hash)).await?;
        Ok(self.settings.base_url.link(&token))
    }
}
