//! What an edit does that no grant shows yet, and that whoever makes it may not mean.

use std::collections::HashSet;

use super::{Change, Edit, Email, Grant, Id, List, Record};
use crate::wording::{counted, some_of};

impl Edit<'_> {
    /// Of the changes so far, in sentences.
    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for new in self.changed_lists() {
            let (Some(old), name) = (self.state.lists.get(&new.name), &new.name) else { continue };
            if old.members.is_some() && new.members.is_none() {
                warnings.push(format!("Every member may now use {name}, later ones too."));
            }
            if old.approvers.is_some() && new.approvers.is_none() {
                warnings.push(format!("Requests for {name} now open without approval."));
            }
            let is_barred = |admin: &&Email| new.is_default() && old.is_open_to(admin) && !new.is_open_to(admin);
            let barred: Vec<&Email> = self.policy.admins.iter().filter(is_barred).collect();
            if !barred.is_empty() {
                warnings.push(format!("The admin {} can no longer authorize a network.", some_of(&barred)));
            }
            warnings.extend(self.undecidable(old, new));
        }
        warnings
    }

    fn changed_lists(&self) -> impl Iterator<Item = &List> {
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
        let deciders: Vec<&Email> = approvers.iter().filter(|it| self.state.members.contains_key(it)).collect();
        let is_stuck = |request: &&Grant| {
            request.list == new.name
                && !settled.contains(&request.id)
                && deciders.iter().all(|&decider| request.member.as_ref() == Some(decider))
        };
        let requests = match self.state.requests(self.now).filter(is_stuck).count() {
            0 if deciders.is_empty() => "requests".into(),
            0 => return None,
            stuck => counted(stuck, "waiting request"),
        };
        Some(format!("Nobody can decide on {requests} for {} until another member is made an approver.", new.name))
    }
}
