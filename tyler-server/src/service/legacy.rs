//! Moving from the Go version: its database, and its API keys.

use std::fmt;
use std::sync::Arc;

use tokio::sync::Mutex;

pub use crate::access::legacy::{Contents, Summary};
use crate::access::legacy::{Marks, bad_row};
use crate::access::time::duration_in_words;
use crate::access::wording::counted;
use crate::access::{Actor, Effects};
use crate::crypto::api_key;
use crate::service::{Failure, Service};

/// Held from reading the marks until the new ones are stored.
static ONE_IMPORT: Mutex<()> = Mutex::const_new(());

pub async fn import(
    service: &Arc<Service>,
    contents: Contents,
    is_dry_run: bool,
) -> Result<(Summary, Effects), Failure> {
    for key in contents.keys.iter().filter(|key| key.disabled_at.is_none()) {
        api_key::check_old_hash(&key.key_hash).map_err(|fault| bad_row("api_keys", key.id, fault))?;
    }
    // A task of its own keeps the lock to the end, even if the caller goes away.
    let task = service.tasks.spawn(import_alone(service.clone(), contents, is_dry_run));
    let (mut summary, effects) =
        task.await.map_err(|_| Failure::Unavailable("the import was cut short; run it again".into()))??;

    if summary.grants + summary.past_grants > 0 {
        let lifetime = duration_in_words(service.settings.policy.standing_lifetime);
        summary.notes.push(format!("A member's grant ends {lifetime} after it was last authorized (IP_TTL_DAYS)."));
    }
    if service.settings.api_key_salt.is_none() && service.state().agents_with_old_keys().next().is_some() {
        summary.notes.push("The old keys work once the server runs with the Go server's API_KEY_SALT.".into());
    }
    summary.notes.extend(warning(service));
    Ok((summary, effects))
}

/// What imported agents that have yet to connect are lacking.
pub fn warning(service: &Service) -> Option<String> {
    let state = service.state();
    state.agents.values().find_map(|agent| service.settings.warning_for(agent)).map(|warning| format!("{warning}."))
}

async fn import_alone(
    service: Arc<Service>,
    contents: Contents,
    is_dry_run: bool,
) -> Result<(Summary, Effects), Failure> {
    let _alone = ONE_IMPORT.lock().await;
    let meta = service.query(|store| store.meta()).await?;
    let marks = meta.text(Marks::NAME).map_or(Ok(Marks::default()), serde_json::from_str).map_err(|error| {
        Failure::Unavailable(format!("the record of earlier imports is damaged: {error}; restore a backup"))
    })?;
    service
        .change_with_effects(Actor::command_line(), is_dry_run, move |edit| edit.import_legacy(contents, marks))
        .await
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.members + self.grants + self.past_grants + self.agents + self.revoked_agents == 0 {
            f.write_str("Nothing new to import.")?;
        } else {
            write!(
                f,
                "Imported {}, {} and {}. Kept as history: {} and {}.",
                counted(self.members, "member"),
                counted(self.grants, "live grant"),
                counted(self.agents, "agent"),
                counted(self.past_grants, "past grant"),
                counted(self.revoked_agents, "revoked agent"),
            )?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "\n{note}"))
    }
}
