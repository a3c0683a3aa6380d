//! Who gains and who loses access by an edit, in words.

use std::collections::{BTreeSet, HashSet};
use std::mem::replace;

use serde::{Deserialize, Serialize};
use tyler_spec::{ListName, Range};

use super::time::date_and_time;
use super::warnings::is_barred;
use super::{Change, Edit, Email, Grant, GrantState, Id, List, Record, lists_in_words};
use crate::access::wording::{counted, some_of};

const MOST_SHOWN: usize = 20;
const MANY_GRANTS: usize = 10;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Effects {
    pub gained: Affected,
    /// Whether a block cuts any of those.
    #[serde(default)]
    pub gains_are_blocked: bool,
    pub lost: Affected,
    /// Admins who lose their last grant, or their last network.
    pub admins_shut_out: Vec<Email>,
    /// Members who may no longer use a list.
    pub barred: usize,
    /// What else changes that may not be meant, in sentences.
    pub warnings: Vec<String>,
    /// The rest, in sentences.
    pub notes: Vec<String>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Affected {
    pub grants: usize,
    /// Members who hold them.
    pub members: usize,
    /// A line for each of the first few, admins' first.
    pub shown: Vec<String>,
}

/// What an edit does to grants.
#[derive(Default)]
struct GrantChanges<'a> {
    gained: Vec<&'a Grant>,
    lost: Vec<&'a Grant>,
    moves_blocks: bool,
    revoked_agent: Option<Id>,
    notes: Vec<String>,
}

impl Effects {
    pub fn is_mass_revoke(&self) -> bool {
        self.lost.members > 1 || self.lost.grants >= MANY_GRANTS
    }

    pub fn is_risky(&self) -> bool {
        !self.admins_shut_out.is_empty() || !self.warnings.is_empty() || self.barred > 0
    }

    /// Each group under its heading.
    pub fn groups(&self) -> impl Iterator<Item = (String, Vec<String>)> {
        let groups = [("Gain access", &self.gained), ("Lose access", &self.lost)];
        groups.into_iter().filter(|(_, it)| it.grants > 0).map(|(heading, Affected { grants, members, shown })| {
            let holders = if *members > 1 { format!(", {members} members") } else { String::new() };
            let more = (*grants > shown.len()).then(|| format!("and {} more", grants - shown.len()));
            let lines = shown.iter().cloned().chain(more).collect();
            (format!("{heading} ({}{holders}):", counted(*grants, "grant")), lines)
        })
    }

    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let admins = self.admins_shut_out.iter().map(|admin| format!("The admin {admin} loses their last grant."));
        admins.chain(self.warnings.iter().chain(&self.notes).cloned())
    }
}

impl Edit<'_> {
    /// Of the changes so far, given the merged ranges that are blocked before and after them.
    pub fn effects<'s>(&'s self, blocked_before: &[Range], blocked_after: &[Range]) -> Effects {
        let GrantChanges { mut gained, mut lost, moves_blocks, revoked_agent, notes } =
            self.grant_changes(blocked_before, blocked_after);
        let (state, shift) = (self.state, self.shift());
        [&mut gained, &mut lost].into_iter().for_each(|grants| grants.retain(|grant| state.is_on_a_list(grant)));
        let gone: HashSet<Id> = lost.iter().map(|grant| grant.id).collect();
        // These stay as they are, and their members' lists change.
        let networks = state.grants.values().take_while(|_| shift.changes_lists());
        let networks = networks.filter(|it| it.holder().is_some() && it.admits(self.now) && !gone.contains(&it.id));
        gained.extend(networks.clone().filter(|grant| !shift.joined_by(grant).is_empty()));
        lost.extend(networks.filter(|grant| !shift.left_by(grant).is_empty()));
        let lists_gained = |grant| match shift.joined_by(grant) {
            joined if joined.is_empty() => state.lists_of(grant).collect(),
            joined => joined,
        };
        let lists_lost = |grant: &'s Grant| match gone.contains(&grant.id) {
            true => state.lists_of(grant).collect(),
            false => shift.left_by(grant),
        };
        let stays_on = |grant: &'s Grant| if gone.contains(&grant.id) { Vec::new() } else { shift.lists_after(grant) };
        let in_part = |grant: &Grant| {
            let is_whole = |blocked| is_within(grant, blocked) || !grant.cidr.overlaps_any(blocked);
            (!is_whole(blocked_before) || !is_whole(blocked_after)).then(|| "in part".to_owned())
        };
        let about_lost = |lost: &'s Grant| match lost {
            _ if moves_blocks => in_part(lost),
            _ if is_within(lost, blocked_before) => Some("which was blocked already".into()),
            _ if lost.agent.is_some() && lost.agent == revoked_agent => Some("once its firewall is cleared".into()),
            _ => (self.covering(lost, &lists_lost(lost), stays_on))
                .map(|it| format!("still admitted by the grant of {}", self.in_words(it, stays_on(it)))),
        };
        let about_gained = |gained: &Grant| match gained.cidr.overlapping(blocked_after) {
            [] => in_part(gained),
            blocked => Some(format!("but {} is blocked", some_of(blocked))),
        };
        let ended = lost.iter().filter(|it| !moves_blocks || is_within(it, blocked_after));
        let ended: Vec<&Grant> =
            ended.filter(|it| !is_within(it, blocked_before) && stays_on(it).is_empty()).copied().collect();
        Effects {
            admins_shut_out: self.admins_shut_out(&ended, blocked_after),
            gains_are_blocked: gained.iter().any(|grant| grant.cidr.overlaps_any(blocked_after)),
            gained: self.affected(gained, lists_gained, about_gained),
            lost: self.affected(lost, lists_lost, about_lost),
            barred: self.barred(),
            warnings: self.warnings(),
            notes: [
                self.notes(),
                Vec::from_iter(self.phones_stopped()),
                Vec::from_iter(self.approvers_without_a_passkey()),
                notes,
            ]
            .concat(),
        }
    }

    fn grant_changes(&self, blocked_before: &[Range], blocked_after: &[Range]) -> GrantChanges<'_> {
        let (state, now, mut grant_changes) = (self.state, self.now, GrantChanges::default());
        let (mut seen, mut moved, mut withdrawn) = (HashSet::new(), Vec::new(), 0);
        let is_recut = |grant: &&Grant| {
            grant.admits(now)
                && grant.cidr.overlapping(blocked_before) != grant.cidr.overlapping(blocked_after)
                && !(is_within(grant, blocked_before) && is_within(grant, blocked_after))
        };
        // Backwards, since the last change to a grant is the one that counts.
        for change in self.changes.iter().rev() {
            match change {
                Change::Put(Record::Grant(new)) if seen.insert(new.id) => match state.grants.get(&new.id) {
                    Some(old) if old.admits(now) && new.state == GrantState::Revoked => grant_changes.lost.push(old),
                    Some(old) if old.admits(now) => {
                        moved.extend((new.admits(now) && old.ends_at != new.ends_at).then_some((old, new)))
                    }
                    _ if new.admits(now) => grant_changes.gained.push(new),
                    old => withdrawn += usize::from(old.is_some() && new.state == GrantState::Revoked),
                },
                Change::Put(Record::Block(_)) if !replace(&mut grant_changes.moves_blocks, true) => {
                    grant_changes.lost.extend(state.grants.values().rev().filter(is_recut));
                }
                Change::Delete(Record::Block(_)) if !replace(&mut grant_changes.moves_blocks, true) => {
                    grant_changes.gained.extend(state.grants.values().rev().filter(is_recut));
                }
                Change::Put(Record::Agent(agent)) if agent.revoked_at.is_some() => {
                    grant_changes.revoked_agent = Some(agent.id)
                }
                _ => {}
            }
        }
        [&mut grant_changes.gained, &mut grant_changes.lost].into_iter().for_each(|grants| grants.reverse());
        grant_changes
            .notes
            .extend((withdrawn > 0).then(|| format!("Withdrawn: {}.", counted(withdrawn, "waiting request"))));
        let end = |grant: &Grant| grant.ends_at.map_or("no end".into(), date_and_time);
        let in_words = |(old, new): &(&Grant, &Grant)| match end(new) == end(old) {
            true => format!(
                "{} (less than a minute {})",
                new.place(),
                if new.ends_at < old.ends_at { "sooner" } else { "later" }
            ),
            false => format!("{} ({} in place of {})", new.place(), end(new), end(old)),
        };
        let moved: Vec<String> = moved.iter().rev().map(in_words).collect();
        grant_changes.notes.extend((!moved.is_empty()).then(|| format!("New ends: {}.", some_of(&moved))));
        grant_changes
    }

    /// What happens to lists, members and devices.
    fn notes(&self) -> Vec<String> {
        let (mut notes, mut added, mut devices) = (Vec::new(), Vec::new(), Vec::new());
        let mut names = Vec::new();
        for change in self.changes.iter().rev() {
            match change {
                Change::Put(Record::Member(member)) if !self.state.members.contains_key(&member.email) => {
                    added.push(&member.email)
                }
                Change::Delete(Record::Device(device)) => {
                    devices.push(format!("{} of {}", device.label, device.member))
                }
                Change::Delete(Record::Name(name)) => names.push(&name.name),
                Change::Put(Record::List(list)) if !self.state.lists.contains_key(&list.name) => {
                    notes.push(format!("The list {} is new.", list.name));
                    if list.is_standing() && list.members.as_ref().is_some_and(BTreeSet::is_empty) {
                        notes.push(
                            "It admits nobody until you give it members, by --add-member or --every-member.".into(),
                        );
                    }
                }
                Change::Put(Record::List(list)) => notes.extend(self.users_in_words(list)),
                _ => {}
            }
        }
        notes.extend((!names.is_empty()).then(|| format!("Names that are no longer followed: {}.", some_of(&names))));
        added.sort();
        let may = if self.policy.has_mail { "May now ask for a link" } else { "May now be invited" };
        notes.extend((!added.is_empty()).then(|| format!("{may}: {}.", some_of(&added))));
        notes.extend((!devices.is_empty()).then(|| format!("Device tokens that stop working: {}.", some_of(&devices))));
        notes
    }

    /// A grant that goes on admitting all that `lost` did on these lists.
    fn covering<'s>(
        &'s self,
        lost: &Grant,
        lists: &[&ListName],
        stays_on: impl Fn(&'s Grant) -> Vec<&'s ListName>,
    ) -> Option<&'s Grant> {
        self.state.grants.covering(lost.cidr).into_iter().find(|other| {
            other.agent.is_none_or(|agent| lost.agent == Some(agent))
                && other.admits(self.now)
                && lists.iter().all(|list| stays_on(other).contains(list))
        })
    }

    pub(super) fn admins_shut_out(&self, lost: &[&Grant], blocked: &[Range]) -> Vec<Email> {
        let is_shut_out = |admin: &&Email| {
            let own: Vec<_> = lost.iter().filter(|grant| grant.member.as_ref() == Some(admin)).collect();
            let has_lost_a_network = own.iter().any(|grant| !grant.time_boxed);
            let makes_up = |grant: &Grant| {
                grant.admits(self.now)
                    && !is_within(grant, blocked)
                    && !(has_lost_a_network && grant.time_boxed)
                    && own.iter().all(|it| it.id != grant.id)
            };
            !own.is_empty() && !self.state.grants_of(admin).any(makes_up)
        };
        self.policy.admins.iter().filter(is_shut_out).cloned().collect()
    }

    fn affected<'s>(
        &self,
        grants: Vec<&'s Grant>,
        lists: impl Fn(&'s Grant) -> Vec<&'s ListName>,
        remark: impl Fn(&'s Grant) -> Option<String>,
    ) -> Affected {
        let members: BTreeSet<&Email> = grants.iter().filter_map(|grant| grant.member.as_ref()).collect();
        let is_admins = |grant: &Grant| grant.member.as_ref().is_some_and(|member| self.policy.admins.contains(member));
        let in_order = grants.iter().filter(|it| is_admins(it)).chain(grants.iter().filter(|it| !is_admins(it)));
        let line = |grant: &&'s Grant| {
            [self.in_words(grant, lists(grant))].into_iter().chain(remark(grant)).collect::<Vec<_>>().join(", ")
        };
        Affected { grants: grants.len(), members: members.len(), shown: in_order.take(MOST_SHOWN).map(line).collect() }
    }

    fn in_words(&self, grant: &Grant, lists: Vec<&ListName>) -> String {
        let mut words = vec![grant.place()];
        words.extend((!grant.label.is_empty()).then(|| format!("({})", grant.label)));
        words.extend(grant.followed_name().map(|name| format!("for {name}")));
        words.extend(grant.member.as_ref().map(|member| format!("for {member}")));
        words.extend(
            (self.state.lists.len() > 1 || lists != [&grant.list]).then(|| format!("on {}", lists_in_words(lists))),
        );
        let agent = grant.agent.and_then(|id| self.state.agents.get(&id));
        words.extend(agent.map(|agent| format!("at the agent {}", agent.name)));
        words.join(" ")
    }

    /// Who may use a list that could not before, and the reverse.
    fn users_in_words(&self, new: &List) -> Vec<String> {
        let Some(old) = self.state.lists.get(&new.name).filter(|old| old.members != new.members) else {
            return Vec::new();
        };
        let barred =
            |from, to| -> Vec<&Email> { self.state.members.keys().filter(|it| is_barred(it, from, to)).collect() };
        let groups = [("May now use", barred(new, old)), ("May no longer use", barred(old, new))];
        let named = groups.into_iter().filter(|(_, members)| !members.is_empty());
        named.map(|(words, members)| format!("{words} {}: {}.", new.name, some_of(&members))).collect()
    }
}

fn is_within(grant: &Grant, merged: &[Range]) -> bool {
    grant.cidr.overlapping(merged).first().is_some_and(|outer| outer.prefix() <= grant.cidr.prefix())
}
