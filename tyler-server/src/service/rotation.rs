//! Replacing the signing key without cutting off any agent.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tyler_spec::PublicKey;

use super::{Caller, Failure, Service, Writer};
use crate::access::wording::some_of;
use crate::access::{Actor, Refusal, State};
use crate::crypto::key_ring::KeyRing;
use crate::store::secrets;

const RETIRED: &str = "key.retired";

#[derive(Serialize, Deserialize)]
pub struct KeyStatus {
    /// Those that sign, the newest last.
    pub keys: Vec<PublicKey>,
    /// Agents last known to trust only an older key. They catch up by themselves.
    pub agents_behind: Vec<String>,
    /// Agents that have not reported since they were set up, with no change of keys since.
    pub agents_unheard: Vec<String>,
}

impl Service {
    pub fn key_status(&self) -> KeyStatus {
        let (keys, state) = (self.snapshots().keys.clone(), self.state());
        let mut status = KeyStatus { keys: keys.public(), agents_behind: Vec::new(), agents_unheard: Vec::new() };
        for agent in state.agents.values() {
            match state.key_trusted_by(agent.id) {
                None => status.agents_unheard.push(agent.name.clone()),
                Some(key) if key != keys.newest() => status.agents_behind.push(agent.name.clone()),
                Some(_) => {}
            }
        }
        status
    }

    pub async fn rotate_key(self: &Arc<Self>, actor: Actor) -> Result<KeyStatus, Failure> {
        self.replace_keys(actor, "key.rotated", |keys, _| keys.rotated()).await
    }

    pub async fn retire_keys(self: &Arc<Self>, actor: Actor) -> Result<KeyStatus, Failure> {
        let retire = |keys: &KeyRing, state: &State| {
            Ok(keys.with_old_keys_retired(|old| state.agent_keys.values().any(|trusted| trusted.key == old)))
        };
        self.replace_keys(actor, RETIRED, retire).await
    }

    /// What [`Self::rotate_key`] would do, in words.
    pub fn dry_run_rotation(&self) -> Result<String, Failure> {
        self.check_keys_are_ours()?;
        let count = self.snapshots().keys.rotated().map_err(Refusal::Conflict)?.active().len();
        Ok(format!("{count} keys sign, one of them new. Agents learn it from their next snapshot."))
    }

    /// What [`Self::retire_keys`] would do, in words.
    pub fn dry_run_retirement(&self) -> Result<String, Failure> {
        self.check_keys_are_ours()?;
        let (KeyStatus { mut keys, agents_behind, agents_unheard }, newest) =
            (self.key_status(), self.snapshots().keys.newest());
        keys.retain(|key| *key != newest);
        let mut text = match some_of(&keys) {
            older if older.is_empty() => format!("Only {newest} signs, as it does now."),
            older => format!("Only {newest} signs, in place of {older}."),
        };
        let waiting = [agents_behind, if keys.is_empty() { Vec::new() } else { agents_unheard }].concat();
        if !waiting.is_empty() {
            text += &format!("\nAn older key is kept for these agents until they connect: {}.", some_of(&waiting));
        }
        Ok(text)
    }

    fn check_keys_are_ours(&self) -> Result<(), Refusal> {
        let remedy = "the key comes from SIGNING_KEY, so change it there: add a comma and a new key to rotate, \
                      and once `key show` lists no agent behind, take the old one out";
        if self.settings.secrets.keys.is_some() { Err(Refusal::Conflict(remedy.into())) } else { Ok(()) }
    }

    async fn replace_keys(
        self: &Arc<Self>,
        actor: Actor,
        action: &'static str,
        replace: fn(&KeyRing, &State) -> Result<KeyRing, String>,
    ) -> Result<KeyStatus, Failure> {
        self.check_keys_are_ours()?;
        self.as_writer(move |service, writer| {
            service.note_keys_of_unheard_agents(writer)?;
            let keys = replace(&writer.keys, &service.state()).map_err(Refusal::Conflict)?;
            let newest = keys.newest();
            let ended: Vec<_> = writer.keys.public().into_iter().filter(|key| !keys.public().contains(key)).collect();
            let detail = match (action, some_of(&ended)) {
                (RETIRED, ended) if ended.is_empty() => "there was no older key".into(),
                (RETIRED, ended) => format!("in place of {ended}"),
                _ => String::new(),
            };
            // On record before it happens, and on disk before any agent is told to trust it.
            service.write(writer, actor, false, |edit| {
                edit.audit(action, newest, detail);
                Ok(())
            })?;
            service
                .with_room_for_a_file(|| secrets::store_keys(service.data_dir(), &keys))
                .map_err(|error| Failure::Unavailable(format!("{error:#}")))?;
            let version = service.next_version(writer);
            (writer.keys, writer.keys_since) = (Arc::new(keys), version);
            let stored =
                writer.store.set_meta(&[secrets::key_mark(&writer.keys), ("snapshot_version", version.to_string())]);
            service.announce(writer, version);
            Ok(stored?)
        })
        .await?;
        Ok(self.key_status())
    }

    /// One that has never reported starts from the key that it was set up with, which must not be forgotten.
    fn note_keys_of_unheard_agents(&self, writer: &mut Writer) -> Result<(), Failure> {
        let keys = writer.keys.public();
        // Earlier releases did not store the key of an agent that was added during a rotation.
        let is_in_doubt = keys.len() > 1 && !self.key_status().agents_unheard.is_empty();
        let enrolled = if is_in_doubt { writer.store.keys_at_enrolment()? } else { BTreeMap::new() };
        self.write(writer, Actor::server(), false, |edit| {
            let state = edit.state;
            for agent in state.agents.values().filter(|agent| state.key_trusted_by(agent.id).is_none()) {
                let known = keys.iter().find(|key| enrolled.get(&agent.name) == Some(&key.to_string()));
                known.or(keys.first()).into_iter().for_each(|key| edit.set_up_with(agent, *key));
            }
            Ok(())
        })
    }

    /// An agent that applied a snapshot naming the newest key trusts that key from then on.
    pub(super) async fn note_trust(self: &Arc<Self>, caller: &Caller, applied_version: u64) {
        let (snapshots, agent) = (self.snapshots(), caller.agent.id);
        let key = snapshots.keys.newest();
        if (snapshots.keys_since..=snapshots.version).contains(&applied_version)
            && self.state().key_trusted_by(agent) != Some(key)
        {
            // A failure is logged, and the next report tries again.
            let _ = self.change(Actor::server(), move |edit| edit.note_trusted_key(agent, key)).await;
        }
    }
}
