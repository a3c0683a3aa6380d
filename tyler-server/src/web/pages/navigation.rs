//! The navigation: a member's own pages and, for an admin, the panel's groups.

use super::HOME;
use super::requests::{APPROVALS, REQUESTS};
use super::signed_in::SignedIn;
use super::words::text;
use crate::access::{State, Trust};
use crate::clock::now;

/// A page's path and name.
type Place = (&'static str, &'static str);

const DEVICES: &str = "/admin/devices";
const PHONES: &str = "/admin/phones";

/// A group's name leads to its first page.
const GROUPS: [(&str, &[Place]); 5] = [
    ("Overview", &[("/admin", "Status"), ("/admin/setup", "Setup checklist")]),
    (
        "People",
        &[
            ("/admin/members", "Members"),
            ("/admin/invitations", "Invitations"),
            (DEVICES, "Devices"),
            (PHONES, "Phones"),
        ],
    ),
    ("Access", &[("/admin/grants", "Grants"), ("/admin/lists", "Lists"), ("/admin/blocks", "Blocks")]),
    ("Servers", &[("/admin/agents", "Agents")]),
    ("Activity", &[("/admin/audit", "Audit log"), ("/admin/why", "Troubleshoot")]),
];

pub struct Tab {
    pub path: &'static str,
    pub name: String,
    pub is_current: bool,
}

pub struct Navigation {
    pub own: Vec<Tab>,
    /// Empty unless they are an admin.
    pub groups: Vec<Tab>,
    /// Those of the current group.
    pub pages: Vec<Tab>,
}

impl Navigation {
    /// For the page at `path`.
    pub fn of(who: &SignedIn, path: &str) -> Self {
        let state = who.app.service.state();
        let own = own_pages(who, &state);
        let groups = if who.is_admin() { &GROUPS[..] } else { &[] };
        let in_panel = groups.iter().flat_map(|(_, places)| places.iter().map(|place| place.0));
        let all = own.iter().map(|place| place.0).chain(in_panel);
        let current = all.filter(|start| path.starts_with(start)).max_by_key(|start| start.len());
        let is_current = |place: &Place| Some(place.0) == current;
        let tab = |path, name: String| Tab { path, name, is_current: Some(path) == current };
        let group = |&(name, places): &(&str, &[Place])| Tab {
            is_current: places.iter().any(is_current),
            ..tab(places[0].0, name.into())
        };
        let pages = groups.iter().filter(|(_, places)| places.iter().any(is_current)).flat_map(|group| group.1);
        let pages = pages.filter(|place| is_current(place) || is_used(place.0, &state));
        Self {
            groups: groups.iter().map(group).collect(),
            pages: pages.map(|&(path, name)| tab(path, name.into())).collect(),
            own: own.into_iter().map(|(path, name)| tab(path, name)).collect(),
        }
    }

    pub fn is_at_home(&self) -> bool {
        self.own.iter().any(|tab| tab.is_current && tab.path == HOME)
    }
}

fn own_pages(who: &SignedIn, state: &State) -> Vec<(&'static str, String)> {
    let mut pages = vec![(HOME, text!("frame-my-networks"))];
    if state.requestable_by(&who.member).next().is_some() {
        pages.push((REQUESTS, text!("frame-requests")));
    }
    if who.record.trust >= Trust::Ordinary && state.is_approver(&who.member) {
        let waiting = state.awaiting(&who.app.service.settings.policy, &who.member, now()).count();
        pages.push((APPROVALS, text!("frame-approvals", waiting = waiting)));
    }
    pages
}

/// Only members can add devices and phones, so an admin has nothing to do on an empty page of them.
fn is_used(path: &str, state: &State) -> bool {
    match path {
        DEVICES => !state.devices.is_empty(),
        PHONES => !state.phones.is_empty(),
        _ => true,
    }
}
