//! Lists: the named allowlists that grants go on and agents read, each with its policy.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tyler_spec::{ListName, Range};

use super::refusal::refusal;
use super::time::{HOUR, LONGEST_DURATION, Seconds, duration_in_words};
use super::{AdminSource, BlockTarget, Edit, Email, Grant, MAX_LABEL, Refusal, State, typed_text};
use crate::access::wording::{counted, some_of};

const MAX_LISTS: usize = 256;
const MAX_NAMED: usize = 1000;
const USUAL_MAX: Seconds = 8 * HOUR;
pub const MAX_DESCRIPTION: usize = 200;
pub const MAX_URL: usize = 500;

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
    /// The defaults are for the answer of a server that is not upgraded yet.
    #[serde(default)]
    standing: bool,
    /// What members know it as. May be empty.
    #[serde(default)]
    pub title: String,
    /// Where its tile leads: an http or https URL, in its normal form.
    pub url: Option<String>,
}

/// Changes to a list's policy. What is left out stays, so that repeating a command never loosens one.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PolicyChange {
    pub description: Option<String>,
    /// Empty for every member.
    pub members: Option<BTreeSet<Email>>,
    /// These apply after `members`. Taking the last one away closes the list.
    pub add_members: BTreeSet<Email>,
    pub remove_members: BTreeSet<Email>,
    /// Closes the list to everyone.
    pub no_members: bool,
    /// Empty for no approval.
    pub approvers: Option<BTreeSet<Email>>,
    /// Requests need approval, and nobody can give it.
    #[serde(skip)]
    pub no_deciders: bool,
    pub max_seconds: Option<Seconds>,
    pub needs_reason: Option<bool>,
    /// Makes the list standing, which takes `force` if it is time-boxed now. These three are not sent unless given,
    /// since a server that is not upgraded yet would refuse them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub standing: bool,
    /// Empty for none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Lets the change end an admin's last grant, or take their networks off a list.
    pub force: bool,
}

impl List {
    /// Whether the networks of those who may use it are on it. Every other list is by request, and time-boxed.
    pub fn is_standing(&self) -> bool {
        self.standing || self.is_default()
    }

    /// Its title, or else its name. Without a title `default` is just “access”, and has none.
    pub fn shown_name(&self) -> Option<&str> {
        if self.title.is_empty() { (!self.is_default()).then(|| self.name.as_str()) } else { Some(&self.title) }
    }

    pub fn is_default(&self) -> bool {
        self.name.as_str() == "default"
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
        terms.extend((self.standing && !self.is_default()).then(|| "standing".into()));
        terms.extend((!self.is_standing()).then(|| format!("at most {}", duration_in_words(self.max_seconds))));
        terms.extend(self.needs_reason.then(|| "with a reason".into()));
        terms.extend(self.approvers.as_ref().map(|approvers| format!("approved by {}", names(approvers))));
        terms.extend((!self.title.is_empty()).then(|| format!("shown as {}", self.title)));
        terms.extend(self.url.as_ref().map(|url| format!("at {url}")));
        terms.join("; ")
    }
}

pub(super) fn not_open() -> Refusal {
    refusal!(NotFound, "refusal-not-open")
}

impl State {
    pub fn list(&self, name: &ListName) -> Result<&List, Refusal> {
        let unknown = || Refusal::NotFound(format!("there is no list {name}; `list add {name}` makes it"));
        self.lists.get(name).ok_or_else(unknown)
    }

    /// To a member, a list that they may not use looks like one that is not there.
    pub fn list_for(&self, member: &Email, name: &ListName) -> Result<&List, Refusal> {
        self.member(member)?;
        self.lists.get(name).filter(|list| list.is_open_to(member)).ok_or_else(not_open)
    }

    pub fn requestable_by<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a List> {
        self.lists.values().filter(move |list| !list.is_standing() && list.is_open_to(member))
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
        if old.is_none() && !change.remove_members.is_empty() {
            return Err(Refusal::NotFound(format!("there is no list {name}; `list list` shows the lists")));
        }
        let mut base = old.cloned().unwrap_or(List {
            standing: name == ListName::default(),
            name,
            description: String::new(),
            members: None,
            approvers: None,
            max_seconds: USUAL_MAX,
            needs_reason: false,
            created_at: self.now,
            title: String::new(),
            url: None,
        });
        let turns_standing = change.standing && !base.standing;
        if turns_standing {
            old.map(|old| check_may_turn_standing(old, change.force)).transpose()?;
            // Whoever could ask for an hour must not get months by it.
            base = List { standing: true, members: Some(BTreeSet::new()), needs_reason: false, ..base };
        }
        let replaces = change.members.is_some();
        let (is_forced, list) = (change.force, change.applied_to(base, old.is_none(), self.state)?);
        if old == Some(&list) {
            return Ok(list);
        }
        let is_barred = |member: &Email| old.is_some_and(|old| old.is_open_to(member)) && !list.is_open_to(member);
        let request_goes = |grant: &Grant| {
            grant.list == list.name
                && grant.was_requested()
                && (turns_standing || grant.member.as_ref().is_some_and(is_barred))
        };
        let goes = |grant: &Grant| request_goes(grant) || (list.standing && grant.holder().is_some_and(is_barred));
        let lost: Vec<&Grant> = self.state.grants.values().filter(|it| goes(it) && it.admits(self.now)).collect();
        let blocked = self.state.blocks.keys().filter_map(BlockTarget::range);
        let admins = self.admins_shut_out(&lost, &Range::merged(blocked));
        let (loss, theirs) = match list.standing && self.state.has_other_standing_lists() {
            true => (format!("take {} off {}", counted(lost.len(), "grant"), list.name), "every network"),
            false => (format!("revoke {}", counted(lost.len(), "grant")), "the last one"),
        };
        if !admins.is_empty() && !is_forced {
            let advice = if replaces { ". --member replaces all the members, and --add-member adds one" } else { "" };
            return Err(Refusal::Conflict(format!(
                "this would {loss}, with {theirs} of the admin {}{advice}; if you mean it, add --force",
                some_of(&admins)
            )));
        }
        if self.policy.admin_source == AdminSource::Unknown && !lost.is_empty() && !is_forced {
            return Err(Refusal::Conflict(format!(
                "this would {loss}, and the admins are not known until this release's server has started; give \
                 ADMIN_EMAILS, or if you mean it, add --force"
            )));
        }
        self.revoke_where(request_goes);
        self.put(list.clone());
        if list.standing {
            self.revoke_networks_on_no_list();
            self.check_room_for(0)?;
        }
        self.audit(if old.is_some() { "list.changed" } else { "list.added" }, &list.name, list.terms());
        if old.is_some_and(|old| old.approvers != list.approvers) {
            self.follow_approvers(&list);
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
        self.delete_names("name.revoked", |it| it.list == *name);
        let mut revoked = self.revoke_where(|grant| grant.list == *name);
        self.delete_all([list]);
        if list.standing {
            revoked += self.revoke_networks_on_no_list();
        }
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
    fn applied_to(self, list: List, is_new: bool, state: &State) -> Result<List, Refusal> {
        let named = |given: Option<BTreeSet<Email>>, old| match given {
            Some(emails) => (!emails.is_empty()).then_some(emails),
            None => old,
        };
        // A new list is for those who are added to it, where an open one is for them already.
        let is_only_for_added = is_new && self.members.is_none() && !self.add_members.is_empty();
        let mut members = if self.no_members || is_only_for_added {
            Some(BTreeSet::new())
        } else {
            named(self.members, list.members)
        };
        members.iter_mut().for_each(|members| members.extend(self.add_members.iter().cloned()));
        for email in &self.remove_members {
            if !members.get_or_insert_with(|| state.members.keys().cloned().collect()).remove(email) {
                state.member(email)?;
            }
        }
        let changed = List {
            description: self
                .description
                .map_or(Ok(list.description), |text| typed_text("description", &text, MAX_DESCRIPTION))?,
            title: self.title.map_or(Ok(list.title), |text| typed_text("title", &text, MAX_LABEL))?,
            url: self.url.map_or(Ok(list.url), |text| service_url(&text))?,
            members,
            approvers: if self.no_deciders { Some(BTreeSet::new()) } else { named(self.approvers, list.approvers) },
            max_seconds: self.max_seconds.unwrap_or(list.max_seconds),
            needs_reason: self.needs_reason.unwrap_or(list.needs_reason),
            ..list
        };
        if [&changed.members, &changed.approvers].into_iter().flatten().any(|emails| emails.len() > MAX_NAMED) {
            return Err(Refusal::Invalid(format!(
                "a list can name at most {MAX_NAMED} people; name fewer, or leave it for every member and use \
                 `member remove` to shut someone out"
            )));
        }
        if !(1..=LONGEST_DURATION).contains(&changed.max_seconds) {
            return Err(Refusal::Invalid("the longest duration is from 1 second to 3650 days".into()));
        }
        if changed.standing && (changed.approvers.is_some() || changed.needs_reason || self.max_seconds.is_some()) {
            return Err(Refusal::Conflict(format!(
                "a link opens {} at once for IP_TTL_DAYS, so it takes no approvers, reason or maximum; make another \
                 list for those",
                changed.name
            )));
        }
        Ok(changed)
    }
}

fn check_may_turn_standing(list: &List, is_forced: bool) -> Result<(), Refusal> {
    let name = &list.name;
    if list.approvers.is_some() {
        return Err(Refusal::Conflict(format!(
            "{name} opens only with approval, and a standing list has no approvers; choose another name"
        )));
    }
    if !is_forced {
        return Err(Refusal::Conflict(format!(
            "{name} is time-boxed, and as a standing list it would admit its members for months; choose another \
             name, or if you mean it, name its members anew and add --force"
        )));
    }
    Ok(())
}

/// None for an empty text.
fn service_url(text: &str) -> Result<Option<String>, Refusal> {
    let text = typed_text("URL", text, MAX_URL)?;
    if text.is_empty() {
        return Ok(None);
    }
    // The parser would also take `https:host`, and a space in the path.
    let is_web = |url: &url::Url| {
        let start = text.get(..url.scheme().len() + 3).is_some_and(|start| start.ends_with("://"));
        matches!(url.scheme(), "http" | "https") && start && !text.contains(' ')
    };
    match url::Url::parse(&text).ok().filter(is_web) {
        Some(url) if !url.username().is_empty() || url.password().is_some() => {
            Err(Refusal::Invalid("members are shown the URL, so leave the user name and password out of it".into()))
        }
        Some(url) => typed_text("URL", url.as_str(), MAX_URL).map(Some),
        None => Err(Refusal::Invalid(format!(
            "{} is not an http or https URL; write it like https://films.example.com",
            tyler_spec::quoted(&text)
        ))),
    }
}
