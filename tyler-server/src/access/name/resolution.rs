//! What a lookup does to a name's grants.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use tyler_spec::Range;

use super::{GrantedName, Name};
use crate::access::lifecycle::Event;
use crate::access::time::{DAY, HOUR, Seconds, date_and_time};
use crate::access::wording::{first_of, some_of};
use crate::access::{Change, Edit, Grant, MAX_GRANTS, Record};

const MAX_ADDRESSES: usize = 16;
/// How long the last answer counts while lookups fail.
const KEPT_FOR: Seconds = DAY;
/// How often a lookup that changes nothing is stored.
const NOTED_EVERY: Seconds = HOUR;
const MOST_NAMED: usize = 3;

/// The outcome of asking for the addresses of one family.
#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    /// Empty if the name exists and has none.
    Addresses(Vec<IpAddr>),
    NoSuchName,
    /// Nothing was learned, for this reason.
    Failed(String),
}

/// Why an address is not granted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LeftOut {
    Private,
    Nobodys,
    Blocked,
}

#[derive(Debug, Clone)]
pub struct Resolution {
    pub ipv4: Answer,
    pub ipv6: Answer,
    /// Those of the answers, and of the first addresses of the name's grants, that a member could not be granted.
    pub left_out: BTreeMap<IpAddr, LeftOut>,
    /// When IPv4 and IPv6 last had an answer since the start, or 0. A full disk may have kept that from being stored.
    pub answered_at: [Seconds; 2],
    /// False while the database takes only changes that end access.
    pub may_grant: bool,
}

impl Resolution {
    pub fn of(ipv4: Answer, ipv6: Answer) -> Self {
        Self { ipv4, ipv6, left_out: BTreeMap::new(), answered_at: [0; 2], may_grant: true }
    }

    /// Brings the times of the last answers up to date with this lookup, and takes them along.
    pub fn after(mut self, answered_at: &mut [Seconds; 2], now: Seconds) -> Self {
        for (time, is_ipv4) in answered_at.iter_mut().zip([true, false]) {
            *time = if self.failure(is_ipv4).is_none() { now } else { *time };
        }
        self.answered_at = *answered_at;
        self
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        let found = [&self.ipv4, &self.ipv6].into_iter().filter_map(|answer| match answer {
            Answer::Addresses(addresses) => Some(addresses),
            _ => None,
        });
        found.flatten().map(IpAddr::to_canonical)
    }

    /// Why the lookup of a family told nothing.
    fn failure(&self, is_ipv4: bool) -> Option<&str> {
        match (if is_ipv4 { &self.ipv4 } else { &self.ipv6 }, &self.ipv4) {
            // Not the other way round: some servers deny a name only because it has no AAAA record.
            (_, Answer::NoSuchName) => None,
            (Answer::Failed(why), _) => Some(why),
            _ => None,
        }
    }

    fn left_out_in_words(&self) -> Option<String> {
        let in_words = |address: IpAddr| {
            let why = match self.left_out.get(&address)? {
                LeftOut::Private => "private, loopback or a proxy's",
                LeftOut::Nobodys => "no visitor's address",
                LeftOut::Blocked => "blocked",
            };
            Some(format!("{address} ({why})"))
        };
        let all: Vec<String> = BTreeSet::from_iter(self.addresses()).into_iter().filter_map(in_words).collect();
        let verb = if all.len() == 1 { "is" } else { "are" };
        (!all.is_empty()).then(|| format!("{} {verb} left out", first_of(all.into_iter(), MOST_NAMED)))
    }
}

impl Edit<'_> {
    /// Follows a lookup of `asked`, unless that has been revoked or has ended meanwhile. Returns the name if it changed.
    pub fn follow_name(&mut self, asked: &Name, resolution: &Resolution) -> Option<GrantedName> {
        let name = self.state.names.get(&asked.id).filter(|it| it.name == asked.name && it.is_live(self.now))?;
        let before = self.changes.len();
        let granted = self.settle(name.clone(), resolution);
        self.changes[before..].iter().any(|change| matches!(change, Change::Audit(_))).then_some(granted)
    }

    /// Saves what differs from the state: the name, its grants, and audit entries for both.
    pub(super) fn settle(&mut self, mut name: Name, resolution: &Resolution) -> GrantedName {
        let (state, now) = (self.state, self.now);
        let held: Vec<&Grant> = state.addresses_of(name.id).collect();
        let mut wanted: BTreeSet<Range> = (resolution.addresses())
            .filter(|address| !resolution.left_out.contains_key(address))
            .map(|address| self.policy.network_of(address))
            .collect();
        let mut warnings = self.keep_last_answers(&mut name, resolution, &held, &mut wanted);
        if warnings.is_empty() && resolution.addresses().next().is_none() {
            let why = if resolution.ipv4 == Answer::NoSuchName { "does not exist" } else { "has no A or AAAA record" };
            warnings.push(format!("it {why}; check its spelling and its DNS records"));
        }
        warnings.extend(resolution.left_out_in_words());
        if wanted.len() > MAX_ADDRESSES {
            warnings.push(format!("it has more than {MAX_ADDRESSES} addresses, and the rest are left out"));
        }

        let (kept, gone): (Vec<&Grant>, Vec<&Grant>) = held.iter().partition(|grant| wanted.remove(&grant.cidr));
        let mut added = in_turns(wanted);
        added.truncate(MAX_ADDRESSES.saturating_sub(kept.len()));
        let room = if resolution.may_grant { self.room_for_grants() + gone.len() } else { 0 };
        if added.len() > room {
            added.truncate(room);
            warnings.push(match resolution.may_grant {
                true => format!("there can be at most {MAX_GRANTS} live grants, so addresses are left out"),
                false => "its new addresses cannot be stored".into(),
            });
        }

        let has_moved = !added.is_empty() || !gone.is_empty();
        gone.iter().for_each(|grant| drop(self.advance(grant, Event::Revoke)));
        let on_its_terms = |grant: Grant| Grant {
            follows: Some(name.id),
            reason: name.name.as_str().into(),
            agent: name.agent,
            label: name.label.as_str().into(),
            time_boxed: name.ends_at.is_some(),
            ends_at: name.ends_at,
            ..grant
        };
        let mut grants = Vec::new();
        for old in kept {
            let grant = on_its_terms(old.clone());
            grants.push(if grant == *old { grant } else { self.save_grant("grant.renewed", grant) });
        }
        for cidr in added {
            let id = self.next_id();
            grants.push(self.save_grant("grant.added", on_its_terms(self.blank_grant(id, name.list.clone(), cidr))));
        }

        let stored = state.names.get(&name.id);
        if has_moved && stored.is_some() {
            self.audit("name.changed", &name.name, format!("from {} to {}", places(held), places(&grants)));
        }
        name.warning = (!warnings.is_empty()).then(|| warnings.join("; "));
        if name.warning.as_ref() != stored.and_then(|it| it.warning.as_ref()) {
            let action = if name.warning.is_some() { "name.warned" } else { "name.recovered" };
            self.audit(action, &name.name, name.warning.as_deref().unwrap_or_default());
        }
        if has_moved || stored != Some(&name) || now.abs_diff(name.resolved_at) >= NOTED_EVERY {
            name.resolved_at = now;
            self.put(name.clone());
        }
        GrantedName { name, grants }
    }

    /// Adds to `wanted` what the name holds of each family whose lookup failed, and returns the warnings for those.
    fn keep_last_answers(
        &self,
        name: &mut Name,
        resolution: &Resolution,
        held: &[&Grant],
        wanted: &mut BTreeSet<Range>,
    ) -> Vec<String> {
        // The last lookup was no later than this, or it would have been noted. So time spent stopped counts too.
        let answered_at = self.now.min(name.resolved_at + NOTED_EVERY);
        let mut failures: Vec<(&str, String)> = Vec::new();
        for (is_ipv4, kind, kept_until) in
            [(true, "A", &mut name.ipv4_kept_until), (false, "AAAA", &mut name.ipv6_kept_until)]
        {
            let Some(why) = resolution.failure(is_ipv4) else {
                *kept_until = None;
                continue;
            };
            let as_remembered = resolution.answered_at[usize::from(!is_ipv4)] + KEPT_FOR;
            // A clock that is set back does not prolong it.
            let until = kept_until.unwrap_or(answered_at + KEPT_FOR).max(as_remembered).min(self.now + KEPT_FOR);
            *kept_until = Some(until);
            // Blocks cut a kept grant anyway, and it admits again once they are lifted.
            let may_stay =
                |cidr: &Range| resolution.left_out.get(&cidr.first()).is_none_or(|it| *it == LeftOut::Blocked);
            let last = held.iter().map(|grant| grant.cidr).filter(|cidr| cidr.is_ipv4() == is_ipv4 && may_stay(cidr));
            let is_narrow_enough = |cidr: &Range| cidr.prefix() >= self.policy.network_of(cidr.first()).prefix();
            let last: Vec<Range> = last.filter(|cidr| until > self.now && is_narrow_enough(cidr)).collect();
            let outcome = match last.is_empty() {
                true if until <= self.now => " and has had no answer for over a day".into(),
                true => String::new(),
                false => format!(", so the last answer is kept until {}", date_and_time(until)),
            };
            wanted.extend(last);
            failures.push((kind, format!("failed ({why}){outcome}")));
        }
        match &failures[..] {
            [(_, ipv4), (_, ipv6)] if ipv4.starts_with(ipv6) => vec![format!("its lookup {ipv4}")],
            [(_, ipv4), (_, ipv6)] if ipv6.starts_with(ipv4) => vec![format!("its lookup {ipv6}")],
            _ => failures.iter().map(|(kind, failure)| format!("its {kind} lookup {failure}")).collect(),
        }
    }

    /// Counts those that this edit has made.
    fn room_for_grants(&self) -> usize {
        let is_new = |change: &&Change| matches!(change, Change::Put(Record::Grant(it)) if it.id > self.state.last_id);
        MAX_GRANTS.saturating_sub(self.state.grants.len() + self.changes.iter().filter(is_new).count())
    }
}

/// The families take turns, lowest first, so that neither crowds the other out and the order of an answer is of no account.
fn in_turns(ranges: BTreeSet<Range>) -> Vec<Range> {
    let (ipv4, ipv6): (Vec<Range>, Vec<Range>) = ranges.into_iter().partition(|range| range.is_ipv4());
    let mut numbered: Vec<(usize, Range)> =
        [ipv4, ipv6].into_iter().flat_map(|it| it.into_iter().enumerate()).collect();
    numbered.sort_unstable();
    numbered.into_iter().map(|(_, range)| range).collect()
}

pub(super) fn places<'a>(grants: impl IntoIterator<Item = &'a Grant>) -> String {
    let places: Vec<String> = grants.into_iter().map(Grant::place).collect();
    if places.is_empty() { "no address".into() } else { some_of(&places) }
}
