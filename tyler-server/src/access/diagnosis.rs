//! Why someone cannot get in: what the records say of an email, an address, or the two together.

use std::net::IpAddr;

use tyler_spec::{ListName, Range};

use super::time::{Seconds, date_and_time, end_in_words};
use super::{Agent, Block, BlockTarget, Delivery, Device, Email, Grant, HostName, Link, State, lists_in_words};

const MOST_NAMED: usize = 5;

/// In the order in which findings are shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// This keeps them out.
    Cause,
    /// This may keep them out.
    Suspect,
    Fine,
}

#[derive(Debug)]
pub struct Finding {
    pub verdict: Verdict,
    pub heading: &'static str,
    pub text: String,
}

/// How an agent stands with the newest snapshot.
pub enum Enforcement {
    Current,
    Offline,
    /// With the reason that it reported, if any.
    Behind(Option<String>),
}

pub struct Inquiry<'a> {
    pub state: &'a State,
    pub now: Seconds,
    pub has_mail: bool,
    pub email: Option<&'a Email>,
    pub address: Option<IpAddr>,
    pub name: Option<&'a HostName>,
    /// The latest past grant of the address or, if none was given, of the member.
    pub last_grant: Option<&'a Grant>,
    /// Whether a block covers any part of a range.
    pub overlaps: &'a dyn Fn(&BlockTarget, Range) -> bool,
}

fn finding(verdict: Verdict, heading: &'static str, text: String) -> Finding {
    Finding { verdict, heading, text }
}

impl Inquiry<'_> {
    /// The likeliest cause first.
    pub fn findings(&self, enforcement: impl Fn(&Agent) -> Enforcement) -> Vec<Finding> {
        let live = || self.state.grants.values().filter(|it| it.admits(self.now) && self.state.is_on_a_list(it));
        let held: Vec<&Grant> =
            live().filter(|grant| self.email.is_some() && grant.member.as_ref() == self.email).collect();
        let admitting: Vec<&Grant> = match self.address {
            Some(address) => live().filter(|grant| grant.cidr.contains(address)).collect(),
            None if self.name.is_some() => live().filter(|grant| self.is_of_the_name(grant)).collect(),
            None => held.clone(),
        };
        let mut findings = Vec::from_iter(self.blocks(&held));
        if let Some(email) = self.email {
            findings
                .extend(self.membership(email, if admitting.is_empty() { Verdict::Cause } else { Verdict::Suspect }));
        }
        findings.extend(self.email.and_then(|email| self.closed_lists(email, admitting.is_empty())));
        findings.extend(self.family(&held, &admitting));
        findings.extend(self.devices(&admitting));
        findings.extend(self.name_findings(&admitting));
        findings.extend(self.phones(!admitting.is_empty()));
        if admitting.is_empty() {
            let unlisted = self.unlisted_networks();
            findings.extend(unlisted.or_else(|| (!self.is_about_a_name()).then(|| self.nothing_granted(&held))));
        } else {
            findings.push(finding(
                Verdict::Fine,
                "Granted",
                format!("{}.", some_of(admitting.iter().map(|grant| terms(grant, self.state)))),
            ));
            findings.extend(self.agents(&admitting, enforcement));
        }
        findings.sort_by_key(|finding| finding.verdict);
        findings
    }

    fn blocks(&self, held: &[&Grant]) -> Option<Finding> {
        let places: Vec<Range> = match self.address {
            Some(address) => vec![address.into()],
            None => held.iter().map(|grant| grant.cidr).collect(),
        };
        let covers = |block: &Block, place: Range| (self.overlaps)(&block.target, place);
        let blocks: Vec<&Block> =
            self.state.blocks.values().filter(|block| places.iter().any(|place| covers(block, *place))).collect();
        let cut: Vec<&Range> =
            places.iter().filter(|place| blocks.iter().any(|block| covers(block, **place))).collect();
        let name = |block: &&Block| match block.label.as_str() {
            "" => block.target.to_string(),
            label => format!("{} ({label})", block.target),
        };
        let text = format!(
            "The block of {} reaches {}. A block beats every grant; remove it, or have them use another network.",
            some_of(blocks.iter().map(name)),
            some_of(cut.iter().map(ToString::to_string))
        );
        let verdict = if cut.len() == places.len() { Verdict::Cause } else { Verdict::Suspect };
        (!blocks.is_empty()).then(|| finding(verdict, "Blocked", text))
    }

    fn membership(&self, email: &Email, verdict: Verdict) -> Option<Finding> {
        if !self.state.members.contains_key(email) {
            let text = match self.has_mail {
                true => {
                    format!("{email} is not a member, so no link is mailed to them. Check the spelling, or add them.")
                }
                false => format!("{email} is not a member. Check the spelling, or invite them."),
            };
            return Some(finding(verdict, "Not a member", text));
        }
        // Of links made in the same second, one that was used tells most.
        let link =
            self.state.links_of(email).max_by_key(|link| (link.used_at.unwrap_or(link.created_at), link.used_at))?;
        link.used_at.is_none().then(|| self.unused_link(link, verdict))
    }

    fn closed_lists(&self, email: &Email, is_shut_out: bool) -> Option<Finding> {
        let state = self.state;
        let closed: Vec<&ListName> =
            state.standing_lists().filter(|it| !it.is_open_to(email)).map(|it| &it.name).collect();
        if closed.is_empty() || !state.members.contains_key(email) {
            return None;
        }
        let names = some_of(closed.iter().map(ToString::to_string));
        let has_one = state.may_hold_networks(email);
        let text = if has_one {
            format!("{email} may not use {names}. If that is what they want, add them to it.")
        } else if state.has_other_standing_lists() {
            format!("No standing list names {email}, so a link opens nothing for them. Add them to one of {names}.")
        } else if is_shut_out {
            format!("The list default does not name {email}, so a link opens nothing for them. Add them to it.")
        } else {
            return None;
        };
        let heading = if has_one { "Not on every list" } else { "Not on the list" };
        let may_use_one = state.lists.values().any(|list| list.is_open_to(email));
        Some(finding(if may_use_one || !is_shut_out { Verdict::Suspect } else { Verdict::Cause }, heading, text))
    }

    /// Those that would admit them, if their members might use a list.
    fn unlisted_networks(&self) -> Option<Finding> {
        let is_meant = |grant: &&Grant| match self.address {
            Some(address) => grant.cidr.contains(address),
            None => self.email.is_some() && grant.holder() == self.email,
        };
        let live = self.state.grants.values().filter(|grant| grant.admits(self.now)).filter(is_meant);
        let unlisted: Vec<String> = live.map(|grant| terms(grant, self.state)).collect();
        let text =
            format!("{}. Add the member to a standing list; they need no new link.", some_of(unlisted.iter().cloned()));
        (!unlisted.is_empty()).then(|| finding(Verdict::Cause, "On no list", text))
    }

    fn unused_link(&self, link: &Link, verdict: Verdict) -> Finding {
        let (made, end) = (date_and_time(link.created_at), date_and_time(link.expires_at));
        let reason = link.delivery_error.as_deref().unwrap_or("the mail server has not answered yet");
        let (heading, text) = match link.delivery {
            Delivery::Failed => ("Mail failed", format!("The link asked for at {made} could not be sent: {reason}")),
            Delivery::Sending => {
                ("Mail is delayed", format!("The link asked for at {made} has not gone out: {reason}"))
            }
            Delivery::Invitation if link.expires_at <= self.now => (
                "Invitation expired unused",
                format!("The invitation of {made} was never confirmed. Invite them again."),
            ),
            Delivery::Invitation => (
                "Invitation not used yet",
                format!("The invitation of {made} works until {end}. They must open it and press Authorize."),
            ),
            Delivery::Sent | Delivery::Printed if link.expires_at <= self.now => (
                "Link expired unused",
                format!("The link of {made} was never confirmed. They need to ask for a new one and press Authorize."),
            ),
            Delivery::Sent | Delivery::Printed => {
                let lead = if link.is_mailed() { "It may be in their spam folder; they" } else { "They" };
                let text = format!("The link of {made} works until {end}. {lead} must open it and press Authorize.");
                ("Link not used yet", text)
            }
        };
        finding(verdict, heading, text)
    }

    /// What the member's devices did last, unless the address in question is admitted.
    fn devices(&self, admitting: &[&Grant]) -> Vec<Finding> {
        let Some(email) = self.email.filter(|_| self.address.is_none() || admitting.is_empty()) else {
            return Vec::new();
        };
        let judge = |device: &Device| {
            let (label, kept) = (&device.label, self.state.grant_of_device(device.id).filter(|it| it.admits(self.now)));
            let Some(call) = device.called_at.map(date_and_time) else {
                let text = format!("{label} has no call on record. Check the server's name and the password in it.");
                return kept.is_none().then(|| finding(Verdict::Suspect, "Device silent", text));
            };
            let restart = if device.is_router { "restart it to make it call" } else { "check its schedule" };
            let (heading, text) = match (&device.refusal, kept) {
                (Some(why), _) => ("Device refused", format!("The call of {label} at {call} was refused: {why}.")),
                (None, None) => {
                    ("Device silent", format!("{label} keeps no address, and last called at {call}; {restart}."))
                }
                (None, Some(grant)) if device.is_router && !grant.cidr.is_ipv4() => (
                    "Router calls over IPv6",
                    format!(
                        "{label} keeps {}, which may not be the household's. Set IPV4_HOST, and enter that name in the router.",
                        grant.cidr
                    ),
                ),
                (None, Some(grant)) if self.address.is_some() => (
                    "Device silent",
                    format!(
                        "{label} last called at {call}, from {}. If its address has changed since, {restart}.",
                        grant.place()
                    ),
                ),
                (None, Some(_)) => return None,
            };
            Some(finding(Verdict::Suspect, heading, text))
        };
        self.state.devices_of(email).filter_map(judge).take(MOST_NAMED).collect()
    }

    fn family(&self, held: &[&Grant], admitting: &[&Grant]) -> Option<Finding> {
        let is_ipv4 = held.first()?.cidr.is_ipv4();
        if held.iter().any(|grant| grant.cidr.is_ipv4() != is_ipv4) {
            return None;
        }
        let verdict = match self.address {
            Some(address) if address.is_ipv4() != is_ipv4 && admitting.is_empty() => Verdict::Cause,
            Some(_) => return None,
            None => Verdict::Suspect,
        };
        let (has, lacks) = if is_ipv4 { ("IPv4", "IPv6") } else { ("IPv6", "IPv4") };
        let text = format!(
            "They hold only {has} grants, so a device that connects by {lacks} is kept out. Have them authorize from that device, or add its address."
        );
        Some(finding(verdict, "Other address family", text))
    }

    fn nothing_granted(&self, held: &[&Grant]) -> Finding {
        if let Some(grant) = self.last_grant {
            let owner = grant.member.as_ref().map(|member| format!(" to {member}")).unwrap_or_default();
            let owner = grant.followed_name().map_or(owner, |name| format!(" to the name {name}"));
            let when = grant.ends_at.map(|end| format!(" at {}", date_and_time(end))).unwrap_or_default();
            if super::usage::has_ended_idle(grant) {
                let (cidr, reason) = (grant.cidr, &grant.reason);
                let text = format!(
                    "The grant of {cidr}{owner} ended early{when}, as it had seen {reason} (IDLE_DAYS). It must be authorized again."
                );
                return finding(Verdict::Cause, "Grant was idle", text);
            }
            let text = format!(
                "The grant of {}{owner} is over: {}{when}. It must be authorized or added again.",
                grant.cidr,
                grant.state.word()
            );
            return finding(Verdict::Cause, "Grant ended", text);
        }
        let text = match self.address {
            Some(address) if held.is_empty() => {
                format!("No grant covers {address}. Add their email to see what they hold.")
            }
            Some(address) => format!(
                "No grant covers {address}. They hold {}, and need to authorize again from where they are now.",
                some_of(held.iter().map(|grant| grant.cidr.to_string()))
            ),
            None => "They have never authorized an address.".into(),
        };
        finding(Verdict::Cause, "Nothing granted", text)
    }

    fn agents(&self, grants: &[&Grant], enforcement: impl Fn(&Agent) -> Enforcement) -> Vec<Finding> {
        let is_told = |agent: &&Agent| {
            let reads = |grant: &Grant| self.state.lists_of(grant).any(|list| agent.lists.contains(list));
            grants.iter().any(|grant| reads(grant) && grant.agent.is_none_or(|id| id == agent.id))
        };
        let (mut current, mut offline, mut behind) = (Vec::new(), Vec::new(), Vec::new());
        for agent in self.state.agents.values().filter(is_told) {
            match enforcement(agent) {
                Enforcement::Current => current.push(agent.name.clone()),
                Enforcement::Offline => offline.push(agent.name.clone()),
                Enforcement::Behind(None) => behind.push(agent.name.clone()),
                Enforcement::Behind(Some(reason)) => behind.push(format!("{} ({reason})", agent.name)),
            }
        }
        let groups = [
            (behind, Verdict::Cause, "Agent behind", "The newest snapshot is not applied on"),
            (offline, Verdict::Suspect, "Agent offline", "Grants made since the connection was lost have not reached"),
            (current, Verdict::Fine, "Applied", "The newest snapshot is applied on"),
        ];
        let findings: Vec<Finding> = (groups.into_iter().filter(|group| !group.0.is_empty()))
            .map(|(names, verdict, heading, lead)| {
                finding(verdict, heading, format!("{lead} {}.", some_of(names.into_iter())))
            })
            .collect();
        if findings.is_empty() {
            return vec![finding(
                Verdict::Cause,
                "No agent",
                "No agent is told of this, so no firewall opens. Create one.".into(),
            )];
        }
        findings
    }
}

fn terms(grant: &Grant, state: &State) -> String {
    let owner = grant.member.as_ref().map(|member| format!(" to {member}")).unwrap_or_default();
    let owner = grant.followed_name().map_or(owner, |name| format!(" to the name {name}"));
    let lists = state.has_other_standing_lists().then(|| format!(" on {}", lists_in_words(state.lists_of(grant))));
    let lists = lists.unwrap_or_default();
    format!("{}{owner}{lists} until {}", grant.cidr, end_in_words(grant.ends_at))
}

fn some_of(items: impl ExactSizeIterator<Item = String>) -> String {
    crate::access::wording::first_of(items, MOST_NAMED)
}
