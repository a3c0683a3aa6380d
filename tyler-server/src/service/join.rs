//! Join codes: an agent is added without a key, and fetches one with a token that is good once.
//!
//! The token is a ticket for the waiting agent's fingerprint. Joining replaces that fingerprint, which spends it.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tyler_settings::join::{JoinCode, Joined};
use tyler_spec::{Fingerprint, ListName};

use super::{Failure, Service};
use crate::access::time::{HOUR, Seconds};
use crate::access::{Actor, Agent};
use crate::clock::now;
use crate::crypto::api_key;

const PURPOSE: &str = "join";
const LIFETIME: Seconds = HOUR;

/// What to type on the host to guard.
#[derive(Serialize, Deserialize)]
pub struct JoinCommand {
    pub name: String,
    pub command: String,
    pub expires_at: Seconds,
}

impl Service {
    pub async fn issue_join_code(
        self: &Arc<Self>,
        actor: Actor,
        name: String,
        lists: BTreeSet<ListName>,
    ) -> Result<JoinCommand, Failure> {
        let (placeholder, server_key) = (Fingerprint::of(&api_key::generate()), self.snapshots().keys.newest());
        let is_rotating = self.snapshots().keys.active().len() > 1;
        let agent = self.change(actor, move |edit| {
            let agent = edit.expect_agent(&name, lists, placeholder)?;
            if is_rotating || edit.state.key_trusted_by(agent.id).is_some() {
                edit.set_up_with(&agent, server_key);
            }
            Ok(agent)
        });
        let (name, expires_at, url) = (agent.await?.name, now() + LIFETIME, &self.settings.base_url);
        let token = self.tokens.ticket(PURPOSE, &placeholder.to_string(), expires_at);
        let code = JoinCode { server_url: url.to_string(), server_key, token }.reveal();
        let allow_http = if url.needs_allow_http() { " --allow-http" } else { "" };
        Ok(JoinCommand { name, command: format!("sudo tyler-agent join {code}{allow_http}"), expires_at })
    }

    /// The agent that waits for this token.
    pub fn agent_to_join(&self, token: &str) -> Option<Agent> {
        let placeholder = self.tokens.redeem(PURPOSE, token, now())?.parse().ok()?;
        self.state().agent_with(placeholder).filter(|agent| agent.is_waiting()).cloned()
    }

    pub async fn join(self: &Arc<Self>, actor: Actor, waiting: Agent) -> Result<Joined, Failure> {
        let api_key = api_key::generate();
        let credential = api_key::credential(&api_key).map_err(Failure::Unavailable)?;
        let agent = self.change(actor, move |edit| edit.join(&waiting, credential)).await?;
        Ok(Joined { api_key: Some(api_key), ..described(agent) })
    }
}

pub fn described(agent: Agent) -> Joined {
    Joined { name: agent.name, lists: agent.lists.into_iter().collect(), api_key: None }
}
