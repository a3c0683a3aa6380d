//! What an edit does that no grant shows yet, and that whoever makes it may not mean.

use std::collections::HashSet;

use super::{Change, Edit, Email, Grant, Id, List, Record};
use crate::access::wording::{counted, some_of};

impl Edit<'_> {
    /// Of the changes so far, in sentences.
    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for new in self.changed_lists() {
            let (Some(old), name) = (self.state.lists.get(&new.name), &new.name) else { continue };
            if old.members.is_some() && new.members.is_none() {
                warnings.push(format!("Every member may now use {name}, later ones too."));
            }
            if new.is_standing() && !old.is_standing() {
                warnings.push(format!("The networks of those who may use {name} are now on it, with no request."));
            }
            if old.members.is_none() && new.members.is_some() {
                warnings.push(format!("Members who are added later may not use {name} until it names them."));
            }
            if old.approvers.is_some() && new.approvers.is_none() {
                warnings.push(format!("Requests for {name} now open without approval."));
            }
            let admins: Vec<&Email> = self.policy.admins.iter().filter(|admin| is_barred(admin, old, new)).collect();
            if !admins.is_empty() {
                let what = match old.is_standing() {
                    true if self.state.has_other_standing_lists() => format!("use {name}"),
                    true => "authorize a network".into(),
                    false => format!("ask for {name}"),
                };
                warnings.push(format!("The admin {} can no longer {what}.", some_of(&admins)));
            }
            warnings.extend(self.undecidable(old, new));
        }
        warnings.extend(self.newcomers_left_out());
        warnings.extend(self.may_join_again());
        warnings
    }

    /// How many members stay members and lose the use of a list.
    pub(super) fn barred(&self) -> usize {
        let gone = self.changes.iter().filter_map(|change| match change {
            Change::Delete(Record::Member(member)) => Some(&member.email),
            _ => None,
        });
        let gone: HashSet<&Email> = gone.collect();
        let lists: Vec<_> =
            self.changed_lists().filter_map(|new| Some((self.state.lists.get(&new.name)?, new))).collect();
        if lists.is_empty() {
            return 0;
        }
        let loses = |member: &&Email| lists.iter().any(|(old, new)| is_barred(member, old, new));
        self.state.members.keys().filter(loses).filter(|member| !gone.contains(member)).count()
    }

    fn newcomers_left_out(&self) -> Option<String> {
        let is_left_out =
            |email: &&Email| !self.state.members.contains_key(email) && !self.state.may_hold_networks(email);
        let saved = self.changes.iter().filter_map(|change| match change {
            Change::Put(Record::Member(member)) => Some(&member.email),
            _ => None,
        });
        let left_out: Vec<&Email> = saved.filter(is_left_out).collect();
        (!left_out.is_empty()).then(|| self.state.left_out_in_words(&some_of(&left_out)))
    }

    pub(super) fn changed_lists(&self) -> impl Iterator<Item = &List> {
        self.changes.iter().filter_map(|change| match change {
            Change::Put(Record::List(list)) => Some(list),
            _ => None,
        })
    }

    fn undecidable(&self, old: &List, new: &List) -> Option<String> {
        let approvers = new.approvers.as_ref().filter(|_| old.approvers != new.approvers)?;
        let settled = |change: &Change| match change {
            Change::Put(Record::Grant(grant)) if grant.state.is_final() => Some(grant.id),
            _ => None,
        };
        let settled: HashSet<Id> = self.changes.iter().filter_map(settled).collect();
        let deciders: Vec<&Email> =
            approvers.iter().filter(|it| self.state.can_decide(self.policy, it, self.now)).collect();
        let is_stuck = |request: &&Grant| {
            request.list == new.name
                && !settled.contains(&request.id)
                && deciders.iter().all(|&decider| request.member.as_ref() == Some(decider))
        };
        let requests = match self.state.requests(self.now).filter(is_stuck).count() {
            0 if deciders.is_empty() => "requests".into(),
            0 if deciders.len() == 1 && new.is_open_to(deciders[0]) => format!("requests by {}", deciders[0]),
            0 => return None,
            stuck => counted(stuck, "waiting request"),
        };
        Some(format!("Nobody can decide on {requests} for {} until another member is made an approver.", new.name))
    }
}

pub(super) fn is_barred(member: &Email, old: &List, new: &List) -> bool {
    old.is_open_to(member) && !new.is_open_to(member)
}
