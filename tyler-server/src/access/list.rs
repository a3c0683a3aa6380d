//! Lists: the named allowlists that grants go on and agents read, each with its policy.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

use super::time::{HOUR, LONGEST_DURATION, Seconds, duration_in_words};
use super::{Edit, Email, Refusal, State, typed_text};

const MAX_LISTS: usize = 256;
const MAX_NAMED: usize = 1000;
const USUAL_MAX: Seconds = 8 * HOUR;
pub const MAX_DESCRIPTION: usize = 200;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct List {
    pub name: ListName,
    pub description: String,
    /// Who may use it; None for every member. Once the last one named is gone, nobody may.
    pub members: Option<BTreeSet<Email>>,
    /// None if it opens at once. Once the last one named is gone, nothing opens.
    pub approvers: Option<BTreeSet<Email>>,
    pub max_seconds: Seconds,
    pub needs_reason: bool,
    pub created_at: Seconds,
}

/// Changes to a list's policy. What is left out stays, so that repeating a command never loosens one.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PolicyChange {
    pub description: Option<String>,
    /// Empty for every member.
    pub members: Option<BTreeSet<Email>>,
    /// Empty for no approval.
    pub approvers: Option<BTreeSet<Email>>,
    pub max_seconds: Option<Seconds>,
    pub needs_reason: Option<bool>,
}

impl List {
    /// The list that links and devices put standing grants on. Every other list is by request, and time-boxed.
    pub fn is_default(&self) -> bool {
        self.name == ListName::default()
    }

    pub fn is_open_to(&self, member: &Email) -> bool {
        self.members.as_ref().is_none_or(|members| members.contains(member))
    }

    pub fn is_approved_by(&self, member: &Email) -> bool {
        self.approvers.as_ref().is_some_and(|approvers| approvers.contains(member))
    }

    pub fn terms(&self) -> String {
        let names = |emails: &BTreeSet<Email>| match emails.len() {
            0 => "nobody".to_owned(),
            _ => emails.iter().map(Email::as_str).collect::<Vec<_>>().join(", "),
        };
        let mut terms = vec![format!("for {}", self.members.as_ref().map_or("every member".into(), names))];
        terms.extend((!self.is_default()).then(|| format!("at most {}", duration_in_words(self.max_seconds))));
        terms.extend(self.needs_reason.then(|| "with a reason".into()));
        terms.extend(self.approvers.as_ref().map(|approvers| format!("approved by {}", names(approvers))));
        terms.join("; ")
    }
}

impl State {
    pub fn list(&self, name: &ListName) -> Result<&List, Refusal> {
        let unknown = || Refusal::NotFound(format!("there is no list {name}; `list add {name}` makes it"));
        self.lists.get(name).ok_or_else(unknown)
    }

    /// To a member, a list that they may not use looks like one that is not there.
    pub fn list_for(&self, member: &Email, name: &ListName) -> Result<&List, Refusal> {
        self.member(member)?;
        let closed = || Refusal::NotFound("that access is not open to you; ask an admin".into());
        self.lists.get(name).filter(|list| list.is_open_to(member)).ok_or_else(closed)
    }

    pub fn requestable_by<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a List> {
        self.lists.values().filter(move |list| !list.is_default() && list.is_open_to(member))
    }
}

impl Edit<'_> {
    #[cfg(test)]
    pub fn add_list(&mut self, name: ListName) -> Result<List, Refusal> {
        self.set_list(name, PolicyChange::default())
    }

    /// Makes the list or changes its policy. Those who may no longer use it lose their grants on it.
    pub fn set_list(&mut self, name: ListName, change: PolicyChange) -> Result<List, Refusal> {
        let old = self.state.lists.get(&name);
        if old.is_none() && self.state.lists.len() >= MAX_LISTS {
            return Err(Refusal::Conflict(format!("there can be at most {MAX_LISTS} lists; remove one first")));
        }
        let base = old.cloned().unwrap_or(List {
            name,
            description: String::new(),
            members: None,
            approvers: None,
            max_seconds: USUAL_MAX,
            needs_reason: false,
            created_at: self.now,
        });
        let list = change.applied_to(base)?;
        if old != Some(&list) {
            self.revoke_where(|grant| {
                grant.list == list.name && grant.member.as_ref().is_some_and(|member| !list.is_open_to(member))
            });
            self.put(list.clone());
            self.audit(if old.is_some() { "list.changed" } else { "list.added" }, &list.name, list.terms());
        }
        Ok(list)
    }

    /// Returns the number of grants that ended with the list.
    pub fn remove_list(&mut self, name: &ListName) -> Result<usize, Refusal> {
        let state = self.state;
        let list = state.list(name)?;
        if list.is_default() {
            return Err(Refusal::Conflict("the list default cannot be removed; revoke its grants instead".into()));
        }
        if let Some(agent) = state.agents.values().find(|agent| agent.lists.contains(name)) {
            return Err(Refusal::Conflict(format!(
                "the agent {} reads {name}, and would close its ports to everyone; revoke that agent first",
                agent.name
            )));
        }
        let revoked = self.revoke_where(|grant| grant.list == *name);
        self.delete_all([list]);
        self.audit("list.removed", name, "");
        Ok(revoked)
    }

    /// So that someone who is added again later does not get their old rights back.
    pub(super) fn drop_from_lists(&mut self, is_gone: impl Fn(&Email) -> bool) {
        for old in self.state.lists.values() {
            let mut list = old.clone();
            [&mut list.members, &mut list.approvers]
                .into_iter()
                .flatten()
                .for_each(|emails| emails.retain(|email| !is_gone(email)));
            if list != *old {
                self.put(list);
            }
        }
    }
}

impl PolicyChange {
    fn applied_to(self, list: List) -> Result<List, Refusal> {
        let named = |given: Option<BTreeSet<Email>>, old| match given {
            Some(emails) if emails.len() > MAX_NAMED => {
                Err(Refusal::Invalid(format!("a list can name at most {MAX_NAMED} people")))
            }
            Some(emails) => Ok((!emails.is_empty()).then_some(emails)),
            None => Ok(old),
        };
        let changed = List {
            description: self
                .description
                .map_or(Ok(list.description), |text| typed_text("description", &text, MAX_DESCRIPTION))?,
            members: named(self.members, list.members)?,
            approvers: named(self.approvers, list.approvers)?,
            max_seconds: self.max_seconds.unwrap_or(list.max_seconds),
            needs_reason: self.needs_reason.unwrap_or(list.needs_reason),
            ..list
        };
        if !(1..=LONGEST_DURATION).contains(&changed.max_seconds) {
            return Err(Refusal::Invalid("the longest duration is from 1 second to 3650 days".into()));
        }
        if changed.is_default() && (changed.approvers.is_some() || changed.needs_reason || self.max_seconds.is_some()) {
            return Err(Refusal::Conflict(
                "a link opens default at once for IP_TTL_DAYS, so it takes no approvers, reason or maximum; make another list for those".into(),
            ));
        }
        Ok(changed)
    }
}
