//! Names: DNS names whose addresses are granted. Each address is an admin's grant that points at its name.

mod findings;
mod host_name;
mod resolution;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

pub use self::host_name::{GrantTarget, HostName};
pub use self::resolution::{Answer, LeftOut, Resolution};
use super::time::{Seconds, end_in_words};
use super::wording::some_of;
use super::{Edit, Grant, Id, MAX_LABEL, NewRange, Refusal, State, typed_text};

pub const MAX_NAMES: usize = 256;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Name {
    pub id: Id,
    pub name: HostName,
    pub list: ListName,
    /// Set if only this agent is told of its addresses.
    pub agent: Option<Id>,
    pub label: String,
    pub created_at: Seconds,
    /// Makes its grants time-boxed.
    pub ends_at: Option<Seconds>,
    /// When it was last looked up, to the hour.
    pub resolved_at: Seconds,
    /// Set while the lookups of that family fail: when its last answer stops counting.
    pub ipv4_kept_until: Option<Seconds>,
    pub ipv6_kept_until: Option<Seconds>,
    /// What was wrong with the last lookup.
    pub warning: Option<String>,
}

impl Name {
    pub fn is_live(&self, now: Seconds) -> bool {
        self.ends_at.is_none_or(|end| end > now)
    }
}

/// A name that an admin grants, on the terms of a [`NewRange`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewName {
    pub name: HostName,
    #[serde(default)]
    pub list: ListName,
    pub seconds: Option<Seconds>,
    #[serde(default)]
    pub label: String,
    pub agent: Option<String>,
}

impl NewName {
    pub fn in_place_of(NewRange { list, seconds, label, agent, .. }: NewRange, name: HostName) -> Self {
        Self { name, list, seconds, label, agent }
    }
}

/// A name as an edit leaves it.
#[derive(Debug)]
pub struct GrantedName {
    pub name: Name,
    pub grants: Vec<Grant>,
}

impl GrantedName {
    /// What it admits, and what is wrong with it, in sentences.
    pub fn outcome(&self) -> String {
        let Name { name, warning, .. } = &self.name;
        let admitted = match &self.grants[..] {
            [] => "nobody for now".into(),
            grants => some_of(&grants.iter().map(Grant::place).collect::<Vec<_>>()),
        };
        let warning = warning.as_ref().map(|warning| format!(" Warning: {warning}.")).unwrap_or_default();
        format!("{name} admits {admitted}.{warning}")
    }
}

impl Grant {
    /// The name that this is an address of. It stands as the reason, since a past grant outlasts the name's record.
    pub fn followed_name(&self) -> Option<&str> {
        self.follows.map(|_| &*self.reason)
    }
}

impl State {
    pub fn live_names(&self, now: Seconds) -> impl Iterator<Item = &Name> {
        self.names.values().filter(move |name| name.is_live(now))
    }

    pub fn addresses_of(&self, name: Id) -> impl Iterator<Item = &Grant> {
        self.grants.values().filter(move |grant| grant.follows == Some(name))
    }
}

impl Edit<'_> {
    /// The records that these would be. One that was granted before, on that list and to that agent, gets a new end.
    pub fn check_names(&mut self, names: &[NewName]) -> Result<Vec<Name>, Refusal> {
        let (state, now) = (self.state, self.now);
        let (mut planned, mut count) = (BTreeMap::new(), state.live_names(now).count());
        for new in names {
            let agent = self.check_terms(&new.list, new.seconds, new.agent.as_deref())?;
            let (key, label) = ((&new.name, &new.list, agent), typed_text("label", &new.label, MAX_LABEL)?);
            let held = || state.live_names(now).find(|it| (&it.name, &it.list, it.agent) == key).cloned();
            let base = planned.remove(&key).or_else(held).unwrap_or_else(|| {
                count += 1;
                Name {
                    id: self.next_id(),
                    name: new.name.clone(),
                    list: new.list.clone(),
                    agent,
                    label: String::new(),
                    created_at: now,
                    ends_at: None,
                    resolved_at: now,
                    ipv4_kept_until: None,
                    ipv6_kept_until: None,
                    warning: None,
                }
            });
            if count > MAX_NAMES {
                return Err(Refusal::Conflict(format!(
                    "there can be at most {MAX_NAMES} names; revoke some first, or add fewer"
                )));
            }
            let label = if label.is_empty() { base.label.clone() } else { label };
            planned.insert(key, Name { label, ends_at: new.seconds.map(|seconds| now + seconds), ..base });
        }
        Ok(planned.into_values().collect())
    }

    /// Grants each name, with the addresses that were found for it.
    pub fn add_names(
        &mut self,
        names: &[NewName],
        resolutions: &BTreeMap<HostName, Resolution>,
    ) -> Result<Vec<GrantedName>, Refusal> {
        let mut granted = Vec::new();
        for name in self.check_names(names)? {
            let action = if self.state.names.contains_key(&name.id) { "name.renewed" } else { "name.added" };
            self.audit(action, &name.name, format!("on {} until {}", name.list, end_in_words(name.ends_at)));
            let unknown = || Refusal::Invalid(format!("{} was not looked up", name.name));
            let resolution = resolutions.get(&name.name).ok_or_else(unknown)?;
            granted.push(self.settle(name, resolution));
        }
        Ok(granted)
    }

    /// Revokes a name on one list or on all. Returns how many grants went with it.
    pub fn revoke_name(&mut self, name: &HostName, list: Option<&ListName>) -> Result<usize, Refusal> {
        let chosen = |it: &Name| it.name == *name && list.is_none_or(|list| it.list == *list);
        if !self.state.live_names(self.now).any(chosen) {
            let place = list.map(|list| format!(" on {list}")).unwrap_or_default();
            return Err(Refusal::NotFound(format!("{name} is not granted{place}; `grant list` shows what is")));
        }
        Ok(self.revoke_names_where(chosen))
    }

    pub fn revoke_name_by_id(&mut self, id: Id) -> Result<usize, Refusal> {
        self.state.names.get(&id).ok_or(Refusal::NotFound("that name is over already".into()))?;
        Ok(self.revoke_names_where(|name| name.id == id))
    }

    fn revoke_names_where(&mut self, chosen: impl Fn(&Name) -> bool) -> usize {
        let names = &self.state.names;
        self.delete_names("name.revoked", &chosen);
        self.revoke_where(|grant| grant.follows.and_then(|id| names.get(&id)).is_some_and(&chosen))
    }

    /// Their grants end by themselves, at the same time.
    pub fn end_names(&mut self) {
        let now = self.now;
        self.delete_names("name.ended", |name| !name.is_live(now));
    }

    /// Leaves their grants to the caller.
    pub(super) fn delete_names(&mut self, action: &str, chosen: impl Fn(&Name) -> bool) {
        for name in self.state.names.values().filter(|name| chosen(name)) {
            self.delete_all([name]);
            self.audit(action, &name.name, format!("on {}", name.list));
        }
    }
}

/// An address of a name cannot be revoked alone.
pub(super) fn refuse_if_followed(grant: &Grant) -> Result<(), Refusal> {
    let Some(name) = grant.followed_name() else { return Ok(()) };
    let place = grant.place();
    Err(Refusal::Conflict(format!(
        "{place} is an address of {name}, and the next lookup would bring it back; end the name with `grant revoke \
         {name}`, or keep the address out with `block add {place}`"
    )))
}
