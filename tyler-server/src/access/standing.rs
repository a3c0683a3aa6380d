//! Standing lists: a member's networks are on each one that the member may use.
//!
//! A network is one grant, which is stored under `default`. Which lists it is on is worked out from their members,
//! so a change to those needs no change to the grant.

use tyler_spec::ListName;

use super::list::not_open;
use super::{Email, Grant, List, Refusal, State};

impl Grant {
    /// Whose network, router or phone it is. None for a request, and for what an admin granted.
    pub fn holder(&self) -> Option<&Email> {
        self.member.as_ref().filter(|_| self.list.as_str() == "default")
    }
}

impl State {
    /// The lists that the member's networks are on.
    pub fn standing_lists_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a List> {
        self.lists.values().filter(move |list| list.is_standing() && list.is_open_to(member))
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
        let standing = grant.holder().into_iter().flat_map(|member| self.standing_lists_of(member));
        standing.map(|list| &list.name).chain(grant.holder().is_none().then_some(&grant.list))
    }
}
