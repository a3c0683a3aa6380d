//! Standing lists: a member's networks are on each one that the member may use.
//!
//! A network is one grant, which is stored under `default`. Which lists it is on is worked out from their members,
//! so a change to those needs no change to the grant.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use tyler_spec::ListName;

use super::list::not_open;
use super::refusal::refusal;
use super::{Change, Edit, Email, Grant, List, MAX_GRANTS, Record, Refusal, State};

impl Grant {
    /// Whose network, router or phone it is. None for a request, and for what an admin granted.
    pub fn holder(&self) -> Option<&Email> {
        self.member.as_ref().filter(|_| self.list.as_str() == "default")
    }

    /// The lists that it is on, given all the standing ones.
    pub fn lists_among<'a>(
        &'a self,
        standing: impl IntoIterator<Item = &'a List>,
    ) -> impl Iterator<Item = &'a ListName> {
        let holder = self.holder();
        let held = holder.map(|member| standing.into_iter().filter(move |list| list.is_open_to(member)));
        held.into_iter().flatten().map(|list| &list.name).chain(holder.is_none().then_some(&self.list))
    }
}

impl State {
    pub fn standing_lists(&self) -> impl Iterator<Item = &List> {
        self.lists.values().filter(|list| list.is_standing())
    }

    /// Whether there is one besides `default`. Networks then outlast their member's last list, and are on none.
    pub fn has_other_standing_lists(&self) -> bool {
        self.standing_lists().any(|list| !list.is_default())
    }

    /// The lists that the member's networks are on.
    pub fn standing_lists_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a List> {
        self.standing_lists().filter(move |list| list.is_open_to(member))
    }

    /// It asks the lists alone, so it answers for someone who is about to be enrolled too.
    pub fn may_hold_networks(&self, member: &Email) -> bool {
        self.standing_lists_of(member).next().is_some()
    }

    pub(super) fn check_may_hold_networks(&self, member: &Email) -> Result<(), Refusal> {
        self.standing_lists_of(member).next().map(drop).ok_or_else(not_open)
    }

    /// The lists that a grant is on. Use this, not its `list`, to tell whom it admits where.
    pub fn lists_of<'a>(&'a self, grant: &'a Grant) -> impl Iterator<Item = &'a ListName> {
        grant.lists_among(self.standing_lists())
    }

    pub fn is_on_a_list(&self, grant: &Grant) -> bool {
        self.lists_of(grant).next().is_some()
    }

    /// For an admin: why these members' links will open nothing.
    pub fn left_out_in_words(&self, members: &str) -> String {
        let list = if self.has_other_standing_lists() { "a standing list" } else { "the list default" };
        format!("{members} cannot authorize a network until {list} names them.")
    }
}

pub const NO_LIST: &str = "no list";

/// `default, films`.
pub fn lists_in_words<'a>(lists: impl IntoIterator<Item = &'a ListName>) -> String {
    let names: Vec<&str> = lists.into_iter().map(ListName::as_str).collect();
    if names.is_empty() { NO_LIST.into() } else { names.join(", ") }
}

/// The standing lists before and after an edit.
pub(super) struct Shift<'a> {
    before: Vec<&'a List>,
    after: Vec<&'a List>,
}

impl<'a> Shift<'a> {
    pub fn changes_lists(&self) -> bool {
        self.before != self.after
    }

    pub fn lists_after(&self, grant: &'a Grant) -> Vec<&'a ListName> {
        grant.lists_among(self.after.iter().copied()).collect()
    }

    pub fn left_by(&self, grant: &'a Grant) -> Vec<&'a ListName> {
        only_on(grant, &self.before, &self.after)
    }

    pub fn joined_by(&self, grant: &'a Grant) -> Vec<&'a ListName> {
        only_on(grant, &self.after, &self.before)
    }
}

fn only_on<'a>(grant: &'a Grant, these: &[&'a List], not_those: &[&'a List]) -> Vec<&'a ListName> {
    let others: Vec<&ListName> = grant.lists_among(not_those.iter().copied()).collect();
    // Both are in the order of their names.
    grant.lists_among(these.iter().copied()).filter(|name| others.binary_search(name).is_err()).collect()
}

impl Edit<'_> {
    /// Of the changes so far.
    pub(super) fn shift(&self) -> Shift<'_> {
        let mut after: BTreeMap<&ListName, &List> = self.state.lists.iter().collect();
        for change in &self.changes {
            match change {
                Change::Put(Record::List(list)) => _ = after.insert(&list.name, list),
                Change::Delete(Record::List(list)) => _ = after.remove(&list.name),
                _ => {}
            }
        }
        let after = after.into_values().filter(|list| list.is_standing()).collect();
        Shift { before: self.state.standing_lists().collect(), after }
    }

    /// After a change to lists: with `default` as the only standing list, those whom it leaves out hold nothing.
    pub(super) fn revoke_networks_on_no_list(&mut self) -> usize {
        let default = match self.shift().after[..] {
            [only] => only.clone(),
            _ => return 0,
        };
        self.forget_phones(|phone| !default.is_open_to(&phone.member));
        self.revoke_where(|grant| grant.holder().is_some_and(|member| !default.is_open_to(member)))
    }

    /// Whether there is room for `more` entries. A network is one on each of its lists, since an agent may read all.
    pub(super) fn check_room_for(&self, more: usize) -> Result<(), Refusal> {
        let (grants, standing) = (&self.state.grants, self.state.standing_lists().count());
        // The changes may add a list.
        if grants.len() * (standing + 1) + more <= MAX_GRANTS {
            return Ok(());
        }
        let Shift { before, after } = self.shift();
        if grants.len() * after.len().max(1) + more <= MAX_GRANTS {
            return Ok(());
        }
        let entries = |lists: &[&List]| -> usize {
            grants.values().map(|grant| grant.lists_among(lists.iter().copied()).count().max(1)).sum()
        };
        let total = more + if after.len() == 1 { grants.len() } else { entries(&after) };
        if total <= MAX_GRANTS || (more == 0 && total <= entries(&before)) {
            return Ok(());
        }
        Err(match after.len() {
            1 => refusal!(Conflict, "refusal-grant-cap", most = MAX_GRANTS),
            _ => refusal!(Conflict, "refusal-entry-cap", most = MAX_GRANTS),
        })
    }
}
