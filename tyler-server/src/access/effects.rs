//! Who gains and who loses access by an edit, in words.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};
use tyler_spec::Range;

use super::time::end_in_words;
use super::{BlockTarget, Change, Edit, Email, Grant, GrantState, Id, List, Record};
use crate::wording::{counted, some_of};

const MOST_SHOWN: usize = 20;
const MANY_GRANTS: usize = 10;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Effects {
    pub gained: Affected,
    pub lost: Affected,
    /// Admins who lose their last grant, or their last on `default`.
    pub admins_shut_out: Vec<Email>,
    /// What else changes, in sentences.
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

impl Effects {
    pub fn is_mass_revoke(&self) -> bool {
        self.lost.members > 1 || self.lost.grants >= MANY_GRANTS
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
        admins.chain(self.notes.iter().cloned())
    }
}

impl Edit<'_> {
    /// Of the changes so far. `overlaps` tells whether a block touches a range.
    pub fn effects(&self, overlaps: &dyn Fn(&BlockTarget, Range) -> bool) -> Effects {
        let (state, now) = (self.state, self.now);
        let (mut gained, mut lost, mut moved, mut withdrawn) = (Vec::new(), Vec::new(), Vec::new(), 0);
        let (mut notes, mut added, mut devices) = (Vec::new(), Vec::new(), Vec::new());
        let under = |target| state.grants.values().filter(move |it| it.admits(now) && overlaps(target, it.cidr));
        for change in &self.changes {
            match change {
                Change::Put(Record::Grant(new)) => match state.grants.get(&new.id) {
                    Some(old) if old.admits(now) && new.state == GrantState::Revoked => lost.push(old),
                    Some(old) if old.admits(now) => {
                        moved.extend((new.admits(now) && old.ends_at != new.ends_at).then_some((old, new)))
                    }
                    _ if new.admits(now) => gained.push(new),
                    old => withdrawn += usize::from(old.is_some() && new.state == GrantState::Revoked),
                },
                Change::Put(Record::Block(block)) if !state.blocks.contains_key(&block.target) => {
                    lost.extend(under(&block.target));
                }
                Change::Delete(Record::Block(block)) => gained.extend(under(&block.target)),
                Change::Put(Record::Member(member)) if !state.members.contains_key(&member.email) => {
                    added.push(&member.email)
                }
                Change::Delete(Record::Device(device)) => {
                    devices.push(format!("{} of {}", device.label, device.member))
                }
                Change::Put(Record::List(list)) => notes.extend(self.users_in_words(list)),
                _ => {}
            }
        }
        notes.extend((!added.is_empty()).then(|| format!("May now ask for a link: {}.", some_of(&added))));
        notes.extend((!devices.is_empty()).then(|| format!("Device tokens that stop working: {}.", some_of(&devices))));
        notes.extend((withdrawn > 0).then(|| format!("Withdrawn: {}.", counted(withdrawn, "waiting request"))));
        let end = |(old, new): &(&Grant, &Grant)| {
            format!("{} until {} in place of {}", new.place(), end_in_words(new.ends_at), end_in_words(old.ends_at))
        };
        notes.extend(
            (!moved.is_empty()).then(|| format!("New ends: {}.", some_of(&moved.iter().map(end).collect::<Vec<_>>()))),
        );

        let gone: HashSet<Id> = lost.iter().map(|grant| grant.id).collect();
        let stays = |grant: &&Grant| grant.admits(now) && !gone.contains(&grant.id);
        let is_blocked = self.changes.iter().any(|change| matches!(change, Change::Put(Record::Block(_))));
        let still_in = |lost: &Grant| {
            let covers = |other: &&Grant| {
                other.cidr.contains(lost.cidr.first())
                    && other.cidr.prefix() <= lost.cidr.prefix()
                    && other.list == lost.list
                    && other.agent.is_none_or(|agent| lost.agent == Some(agent))
            };
            let other = state.grants.values().filter(covers).find(stays).filter(|_| !is_blocked)?;
            Some(format!("still admitted by the grant of {}", self.in_words(other)))
        };
        let lifted = |target: &BlockTarget| {
            self.changes.iter().any(|it| matches!(it, Change::Delete(Record::Block(block)) if block.target == *target))
        };
        let blocked = |gained: &Grant| {
            let block = state.blocks.keys().find(|target| overlaps(target, gained.cidr) && !lifted(target))?;
            Some(format!("but {block} is blocked"))
        };
        Effects {
            admins_shut_out: self.admins_shut_out(&lost),
            gained: self.affected(gained, blocked),
            lost: self.affected(lost, still_in),
            notes,
        }
    }

    pub(super) fn admins_shut_out(&self, lost: &[&Grant]) -> Vec<Email> {
        let is_shut_out = |admin: &&Email| {
            let own: Vec<_> = lost.iter().filter(|grant| grant.member.as_ref() == Some(admin)).collect();
            let has_lost_a_network = own.iter().any(|grant| !grant.time_boxed);
            let makes_up = |grant: &Grant| {
                grant.admits(self.now)
                    && !(has_lost_a_network && grant.time_boxed)
                    && own.iter().all(|it| it.id != grant.id)
            };
            !own.is_empty() && !self.state.grants_of(admin).any(makes_up)
        };
        self.policy.admins.iter().filter(is_shut_out).cloned().collect()
    }

    fn affected(&self, grants: Vec<&Grant>, remark: impl Fn(&Grant) -> Option<String>) -> Affected {
        let members: BTreeSet<&Email> = grants.iter().filter_map(|grant| grant.member.as_ref()).collect();
        let is_admins = |grant: &Grant| grant.member.as_ref().is_some_and(|member| self.policy.admins.contains(member));
        let in_order = grants.iter().filter(|it| is_admins(it)).chain(grants.iter().filter(|it| !is_admins(it)));
        let line =
            |grant: &&Grant| [self.in_words(grant)].into_iter().chain(remark(grant)).collect::<Vec<_>>().join(", ");
        Affected { grants: grants.len(), members: members.len(), shown: in_order.take(MOST_SHOWN).map(line).collect() }
    }

    fn in_words(&self, grant: &Grant) -> String {
        let mut words = vec![grant.place()];
        words.extend((!grant.label.is_empty()).then(|| format!("({})", grant.label)));
        words.extend(grant.member.as_ref().map(|member| format!("for {member}")));
        words.extend((self.state.lists.len() > 1).then(|| format!("on {}", grant.list)));
        words.join(" ")
    }

    /// Who may use a list that could not before, and the reverse.
    fn users_in_words(&self, new: &List) -> Vec<String> {
        let old = self.state.lists.get(&new.name).filter(|old| old.members != new.members);
        let changed = |to: bool| -> Vec<&Email> {
            let differs =
                |member: &&Email| old.is_some_and(|old| old.is_open_to(member) != to) && new.is_open_to(member) == to;
            self.state.members.keys().filter(differs).collect()
        };
        let groups = [("May now use", changed(true)), ("May no longer use", changed(false))];
        let named = groups.into_iter().filter(|(_, members)| !members.is_empty());
        named.map(|(words, members)| format!("{words} {}: {}.", new.name, some_of(&members))).collect()
    }
}
