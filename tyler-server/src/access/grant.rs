//! Grants: one range on one list, with its owner and its end.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tyler_spec::{Entry, ListName, Range};

use super::grants::Kind;
use super::lifecycle::{Event, GrantState, Lifecycle};
use super::name::refuse_if_followed;
use super::time::{LONGEST_DURATION, Seconds, end_in_words};
use super::{Edit, Email, Id, Refusal, State, typed_text};

/// With the longest entries this still makes a snapshot well below the 32 MiB that agents accept.
pub const MAX_GRANTS: usize = 250_000;
pub const MAX_LABEL: usize = 60;

/// Its size decides much of the server's memory.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub id: Id,
    pub list: ListName,
    pub cidr: Range,
    /// None for a range that an admin added.
    pub member: Option<Email>,
    /// Set if only this agent is told of it.
    pub agent: Option<Id>,
    /// The device that keeps it current.
    pub device: Option<Id>,
    /// The name that it is an address of.
    pub follows: Option<Id>,
    #[serde(with = "shared_text")]
    pub label: Arc<str>,
    /// Whether enforcers end it themselves. A standing grant outlives its end while the server is away.
    pub time_boxed: bool,
    pub state: GrantState,
    pub created_at: Seconds,
    /// None until revoked. While pending, when the request lapses.
    pub ends_at: Option<Seconds>,
    /// Whether the mail about it has gone: to its member that it ends soon, or to approvers that it waits.
    pub warned: bool,
    /// How long its member asked for, and why. A standing grant has a reason only if it ended for being idle.
    pub seconds: Option<Seconds>,
    pub reason: Box<str>,
    /// The grant that it takes over from.
    pub extends: Option<Id>,
    pub decided_by: Option<Email>,
}

mod shared_text {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(text)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<str>, D::Error> {
        String::deserialize(deserializer).map(Arc::from)
    }
}

impl Grant {
    pub fn admits(&self, now: Seconds) -> bool {
        self.state == GrantState::Active && self.ends_at.is_none_or(|end| end > now)
    }

    /// Its end holds even while the database cannot record it.
    pub fn state_at(&self, now: Seconds) -> GrantState {
        let stored = Lifecycle { state: self.state, ends_at: self.ends_at };
        stored.after(Event::TimePasses, now).unwrap_or(stored).state
    }

    pub fn entry(&self) -> Entry {
        Entry { cidr: self.cidr, expires_at: self.ends_at.filter(|_| self.time_boxed) }
    }

    /// The range as a member would write it: one address needs no prefix.
    pub fn place(&self) -> String {
        if self.cidr.is_one_address() { self.cidr.first().to_string() } else { self.cidr.to_string() }
    }

    pub fn name(&self) -> String {
        if self.label.is_empty() { self.place() } else { self.label.to_string() }
    }

    fn summary(&self, state: &State) -> String {
        let owner = self.member.as_ref().map(|member| format!(" for {member}")).unwrap_or_default();
        let end = end_in_words(self.ends_at);
        let reason = if self.reason.is_empty() { String::new() } else { format!(": {}", self.reason) };
        // One word, so that the owner has a fixed place.
        let lists = match state.has_other_standing_lists() {
            false => self.list.to_string(),
            true if state.is_on_a_list(self) => {
                state.lists_of(self).map(ListName::as_str).collect::<Vec<_>>().join(",")
            }
            true => "-".into(),
        };
        format!("on {lists}{owner} until {end}{reason}")
    }
}

/// A range that an admin grants.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewRange {
    pub cidr: Range,
    #[serde(default)]
    pub list: ListName,
    /// Makes it time-boxed. Without, it stands until revoked.
    pub seconds: Option<Seconds>,
    #[serde(default)]
    pub label: String,
    /// The name of the one agent to tell.
    pub agent: Option<String>,
}

impl State {
    pub fn grants_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a Grant> {
        self.grants.of_member(member)
    }
}

impl Edit<'_> {
    /// Grants each range, or gives a new end to the one that an admin granted before.
    pub fn add_ranges(&mut self, ranges: Vec<NewRange>) -> Result<Vec<Grant>, Refusal> {
        let mut granted = Vec::new();
        self.add_each_range(ranges, |grant| granted.push(grant))?;
        Ok(granted)
    }

    /// Likewise, for a caller that need not keep every grant of an import.
    pub fn add_each_range(&mut self, ranges: Vec<NewRange>, mut take: impl FnMut(Grant)) -> Result<(), Refusal> {
        let state = self.state;
        // One range, the usual case, need not index thousands.
        let held: Vec<&Grant> = match &ranges[..] {
            [only] => state.grants.of_range(only.cidr).collect(),
            _ => state.grants.values().collect(),
        };
        let admins_grants = held.into_iter().filter(|grant| grant.member.is_none() && grant.follows.is_none());
        let mut ids: HashMap<(ListName, Range, Option<Id>), Id> = HashMap::with_capacity(ranges.len());
        ids.extend(admins_grants.map(|grant| ((grant.list.clone(), grant.cidr, grant.agent), grant.id)));
        let known = ids.len();
        // All are counted before any grant is made, which takes far more memory.
        let mut places = Vec::with_capacity(ranges.len());
        for range in &ranges {
            let agent = self.check_range(range)?;
            places.push((*ids.entry((range.list.clone(), range.cidr, agent)).or_insert_with(|| self.next_id()), agent));
        }
        self.check_room_for(ids.len() - known)?;
        drop(ids);
        // A grant and its audit entry. Growing step by step would leave the allocator each smaller copy to keep.
        self.changes.reserve(2 * ranges.len());
        for (range, (id, agent)) in ranges.into_iter().zip(places) {
            let label = typed_text("label", &range.label, MAX_LABEL)?;
            let held = state.grants.get(&id);
            let base = held.cloned().unwrap_or_else(|| self.blank_grant(id, range.list, range.cidr));
            let grant = Grant {
                agent,
                label: if label.is_empty() { base.label.clone() } else { label.into() },
                time_boxed: range.seconds.is_some(),
                ends_at: range.seconds.map(|seconds| self.now + seconds),
                ..base
            };
            take(self.save_grant(if held.is_some() { "grant.renewed" } else { "grant.added" }, grant));
        }
        Ok(())
    }

    /// Revokes everyone's grants of exactly this range, on one list or on all, but not a name's. Returns how many.
    ///
    /// A member's network is one grant, so it leaves all its lists.
    pub fn revoke_range(&mut self, cidr: Range, list: Option<&ListName>) -> Result<usize, Refusal> {
        let state = self.state;
        let on_list = |grant: &Grant| list.is_none_or(|list| state.lists_of(grant).any(|name| name == list));
        let exact = || state.grants.of_range(cidr).filter(|grant| on_list(grant));
        match self.revoke_for_good(&exact().filter(|grant| grant.follows.is_none()).collect::<Vec<_>>()) {
            0 => {
                exact().try_for_each(refuse_if_followed)?;
                let near = self.state.grants.values().find(|grant| grant.cidr.overlaps(cidr) && on_list(grant));
                near.filter(|grant| grant.cidr.prefix() < cidr.prefix()).map(refuse_if_followed).transpose()?;
                Err(Refusal::NotFound(match near {
                    Some(grant) => {
                        format!("nothing grants exactly {cidr}, but {} is granted; name that range", grant.cidr)
                    }
                    None => format!("nothing grants {cidr}; `grant list` shows what is granted"),
                }))
            }
            revoked => Ok(revoked),
        }
    }

    /// As an admin does.
    pub fn revoke_grant(&mut self, id: Id) -> Result<Grant, Refusal> {
        let grant = self.state.grants.get(&id).ok_or(Refusal::NotFound("that grant is over already".into()))?;
        refuse_if_followed(grant)?;
        self.revoke_for_good(&[grant]);
        Ok(grant.clone())
    }

    /// A device or phone that keeps such a grant loses its token, or its next call would bring the grant back.
    fn revoke_for_good(&mut self, chosen: &[&Grant]) -> usize {
        let state = self.state;
        let devices: BTreeSet<Id> = chosen.iter().filter_map(|it| it.device).collect();
        let ids: BTreeSet<Id> = chosen.iter().map(|it| it.id).collect();
        self.forget_phones(|phone| phone.grant_id.is_some_and(|id| ids.contains(&id)));
        let revoked = self.revoke_ids(ids);
        devices.iter().filter_map(|id| state.devices.get(id)).for_each(|device| self.delete_device(device));
        revoked
    }

    /// Like [`Self::revoke_ids`], by a pass over all grants.
    pub(super) fn revoke_where(&mut self, chosen: impl Fn(&Grant) -> bool) -> usize {
        self.revoke_ids(self.state.grants.values().filter(|grant| chosen(grant)).map(|grant| grant.id))
    }

    /// A request to extend a grant goes with it. Returns how many were revoked.
    pub(super) fn revoke_ids(&mut self, ids: impl IntoIterator<Item = Id>) -> usize {
        let grants = &self.state.grants;
        let mut going: BTreeMap<Id, &Grant> = ids.into_iter().filter_map(|id| Some((id, grants.get(&id)?))).collect();
        let goes_too = |grant: &&Grant| grant.extends.is_some_and(|id| going.contains_key(&id));
        let extensions: Vec<&Grant> = grants.of_kind(Kind::Extension).filter(goes_too).collect();
        going.extend(extensions.into_iter().map(|grant| (grant.id, grant)));
        going.into_values().filter_map(|grant| self.advance(grant, Event::Revoke)).count()
    }

    /// Moves a grant on and saves it, unless the event does nothing to it.
    pub(super) fn advance(&mut self, grant: &Grant, event: Event) -> Option<Grant> {
        let Lifecycle { state, ends_at } =
            Lifecycle { state: grant.state, ends_at: grant.ends_at }.after(event, self.now)?;
        let action = match (grant.state, state) {
            (GrantState::Pending, GrantState::Active) if grant.decided_by.is_some() => "request.approved".into(),
            (GrantState::Pending, GrantState::Active) => "request.granted".into(),
            (GrantState::Pending, _) => format!("request.{}", state.word()),
            _ if matches!(event, Event::Idle) => "grant.idle".into(),
            _ => format!("grant.{}", state.word()),
        };
        Some(self.save_grant(&action, Grant { state, ends_at, ..grant.clone() }))
    }

    pub(super) fn save_grant(&mut self, action: &str, grant: Grant) -> Grant {
        self.put(grant.clone());
        self.audit(action, grant.cidr, grant.summary(self.state));
        grant
    }

    /// A new grant, not yet saved.
    pub(super) fn members_grant(&mut self, member: &Email, list: ListName, cidr: Range) -> Result<Grant, Refusal> {
        let id = self.next_id();
        let grant = Grant { member: Some(member.clone()), ..self.blank_grant(id, list, cidr) };
        self.check_room_for(self.state.lists_of(&grant).count().max(1))?;
        Ok(grant)
    }

    pub(super) fn blank_grant(&self, id: Id, list: ListName, cidr: Range) -> Grant {
        Grant {
            id,
            list,
            cidr,
            member: None,
            agent: None,
            device: None,
            follows: None,
            label: Arc::default(),
            time_boxed: false,
            state: GrantState::Active,
            created_at: self.now,
            ends_at: None,
            warned: false,
            seconds: None,
            reason: Box::default(),
            extends: None,
            decided_by: None,
        }
    }

    /// Returns the id of the agent that the range is for, if it is for one.
    fn check_range(&self, range: &NewRange) -> Result<Option<Id>, Refusal> {
        if range.cidr.prefix() == 0 {
            return Err(Refusal::Invalid(format!(
                "{} would admit the whole internet; give a narrower range",
                range.cidr
            )));
        }
        self.check_terms(&range.list, range.seconds, range.agent.as_deref())
    }

    /// Likewise for the terms that ranges and names have in common.
    pub(super) fn check_terms(
        &self,
        list: &ListName,
        seconds: Option<Seconds>,
        agent: Option<&str>,
    ) -> Result<Option<Id>, Refusal> {
        self.state.list(list)?;
        if seconds.is_some_and(|seconds| !(1..=LONGEST_DURATION).contains(&seconds)) {
            return Err(Refusal::Invalid("a grant lasts from 1 second to 3650 days".into()));
        }
        let Some(name) = agent else { return Ok(None) };
        let agent = self.state.agent_named(name)?;
        if !agent.lists.contains(list) {
            return Err(Refusal::Conflict(format!(
                "{} does not read {}; choose one of {}",
                agent.name,
                list,
                agent.list_names()
            )));
        }
        Ok(Some(agent.id))
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::super::time::DAY;
    use super::*;

    #[test]
    fn a_standing_grant_is_renewed_in_place_and_ends_after_ninety_days() {
        let mut world = World::new();
        let first = world.run(|edit| edit.authorize(&member(), ip("2001:db8:1:2::9"))).unwrap();
        assert_eq!(first.entry(), Entry::from(range("2001:db8:1:2::/64")));

        world.wait(DAY);
        let second = world.run(|edit| edit.authorize(&member(), ip("2001:db8:1:2::a"))).unwrap();
        assert_eq!(second.id, first.id);
        world.wait(90 * DAY - 1);
        assert!(world.admits("2001:db8:1:2::1"));
        world.wait(1);
        assert!(world.state.grants.is_empty());
    }

    #[test]
    fn an_address_that_two_people_hold_stays_until_both_are_gone() {
        let mut world = World::new();
        for email in [member(), other()] {
            world.run(|edit| edit.authorize(&email, ip("::ffff:203.0.113.7"))).unwrap();
        }
        assert_eq!(world.run(|edit| edit.remove_member(&member())), Ok(1));
        assert!(world.admits("203.0.113.7"));
        world.run(|edit| edit.remove_member(&other())).unwrap();
        assert!(!world.admits("203.0.113.7"));
    }

    #[test]
    fn granting_a_range_again_sets_its_end_and_leaves_members_grants_alone() {
        let mut world = World::new();
        world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap();
        world
            .run(|edit| edit.add_ranges(vec![new_range("203.0.113.7", None), new_range("203.0.113.7", None)]))
            .unwrap();
        world.run(|edit| edit.add_ranges(vec![new_range("203.0.113.7", Some(60))])).unwrap();
        let ends: Vec<_> = world.state.grants.values().map(|grant| grant.entry().expires_at).collect();
        assert_eq!(ends, [None, Some(world.now + 60)]);
        assert_eq!(world.run(|edit| edit.revoke_range(range("203.0.113.7"), None)), Ok(2));
    }

    #[test]
    fn a_grant_shows_as_ended_before_its_end_is_recorded() {
        let mut world = World::new();
        let grant = world.run(|edit| edit.add_ranges(vec![new_range("203.0.113.7", Some(60))])).unwrap().remove(0);
        assert_eq!([59, 60].map(|later| grant.state_at(world.now + later)), [GrantState::Active, GrantState::Ended]);
    }

    #[test]
    fn one_bad_range_refuses_them_all() {
        let mut world = World::new();
        let refusal = world.run(|edit| edit.add_ranges(vec![new_range("203.0.113.7", None), new_range("::/0", None)]));
        assert!(refusal.unwrap_err().to_string().contains("whole internet"));
        assert!(world.state.grants.is_empty());
    }
}
