//! Phones: browsers that a member has asked to be followed, each with one short grant that moves with it.
//!
//! A phone has a token of its own, which can do nothing else. So following outlasts a session without lengthening it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tyler_spec::{ListName, Range};

use super::diagnosis::{Finding, Inquiry, Verdict};
use super::lifecycle::Event;
use super::refusal::refusal;
use super::time::{DAY, HOUR, MINUTE, Seconds, end_in_words};
use super::wording::some_of;
use super::{Change, Edit, Email, Grant, Id, MAX_LABEL, Policy, Record, Refusal, State, TokenHash, typed_text};

/// A phone's address is often a carrier's or a café's.
pub const PHONE_GRANT_LIFETIME: Seconds = 12 * HOUR;
/// From its last use. Browsers keep no cookie beyond 400 days.
pub const PHONE_LIFETIME: Seconds = 365 * DAY;
/// Spares the database a write, and the agents a snapshot, for each look at the page.
const RENEW_AFTER: Seconds = 10 * MINUTE;
const MAX_PHONES_PER_MEMBER: usize = 10;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Phone {
    pub token_hash: TokenHash,
    pub id: Id,
    pub member: Email,
    pub label: String,
    /// The session that it was last seen with, so that a lost phone can be signed out.
    pub session_hash: TokenHash,
    /// Its latest grant, which may be over.
    pub grant_id: Option<Id>,
    pub created_at: Seconds,
    /// When it was turned on, or its grant last moved or was renewed.
    pub used_at: Seconds,
}

impl Phone {
    pub(super) fn has_lapsed(&self, now: Seconds) -> bool {
        self.used_at + PHONE_LIFETIME <= now
    }
}

impl Grant {
    /// Nothing else gives a member a time-boxed grant on `default`.
    pub fn follows_a_phone(&self) -> bool {
        self.time_boxed && self.holder().is_some()
    }

    /// Whether a member asked for it, on a list that is by request.
    pub fn was_requested(&self) -> bool {
        self.time_boxed && self.member.is_some() && !self.follows_a_phone()
    }
}

impl State {
    pub fn phone(&self, token: &TokenHash, now: Seconds) -> Option<&Phone> {
        self.phones.get(token).filter(|phone| !phone.has_lapsed(now))
    }

    pub fn phones_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a Phone> {
        self.phones.values().filter(move |phone| phone.member == *member)
    }

    pub fn grant_of_phone(&self, phone: &Phone, now: Seconds) -> Option<&Grant> {
        self.grants.get(&phone.grant_id?).filter(|grant| grant.admits(now))
    }

    /// Whether moving the phone to this network would change nothing.
    pub fn is_phone_settled(
        &self,
        policy: &Policy,
        phone: &Phone,
        cidr: Range,
        session: Option<&TokenHash>,
        now: Seconds,
    ) -> bool {
        let renewed_end = self.phone_grant_end(policy, phone, now);
        let is_fresh = |grant: &Grant| grant.cidr == cidr && grant.ends_at > Some(renewed_end - RENEW_AFTER);
        session.is_none_or(|session| *session == phone.session_hash)
            && self.grant_of_phone(phone, now).is_some_and(is_fresh)
    }

    fn phone_grant_end(&self, policy: &Policy, phone: &Phone, now: Seconds) -> Seconds {
        self.allowed_end(policy, Some(&phone.member), now + PHONE_GRANT_LIFETIME)
    }
}

impl Edit<'_> {
    /// Follows the browser with this session, and lets it in if given an address. It takes the place of the phone
    /// that this browser was before, whose token is `former`.
    pub fn follow_phone(
        &mut self,
        session: &TokenHash,
        former: Option<&TokenHash>,
        token_hash: TokenHash,
        label: &str,
        address: Option<IpAddr>,
    ) -> Result<Phone, Refusal> {
        let (state, now) = (self.state, self.now);
        let member = state.signed_in(session, now).ok_or(refusal!(NotFound, "refusal-signed-out"))?;
        state.check_may_hold_networks(member)?;
        state.check_recently_in_group(self.policy, member, now)?;
        let label = Some(typed_text("name", label, MAX_LABEL)?).filter(|it| !it.is_empty()).unwrap_or("Phone".into());
        let others = state.phones_of(member).filter(|phone| !is_browser(phone, session, former));
        if others.count() >= MAX_PHONES_PER_MEMBER {
            return Err(refusal!(Conflict, "refusal-phone-cap", most = MAX_PHONES_PER_MEMBER));
        }
        self.stop_browser(session, former);
        self.audit("phone.followed", member, &label);
        let mut phone = Phone {
            token_hash,
            id: self.next_id(),
            member: member.clone(),
            label,
            session_hash: session.clone(),
            grant_id: None,
            created_at: now,
            used_at: now,
        };
        phone.grant_id = address.map(|address| self.place_phone(&phone, address)).transpose()?;
        self.put(phone.clone());
        Ok(phone)
    }

    /// Makes `address` the phone's one address. Calling again from the same place soon after changes nothing.
    pub fn move_phone(
        &mut self,
        token: &TokenHash,
        session: Option<TokenHash>,
        address: IpAddr,
    ) -> Result<(), Refusal> {
        let (state, now) = (self.state, self.now);
        let phone = state.phone(token, now).ok_or_else(not_followed)?;
        state.check_still_in_group(self.policy, &phone.member, now)?;
        // A grant that is on no list still moves, or it would be a stranger's when its member is named again.
        if !state.may_hold_networks(&phone.member) && state.grant_of_phone(phone, now).is_none() {
            return Ok(());
        }
        if !state.is_phone_settled(self.policy, phone, self.policy.network_of(address), session.as_ref(), now) {
            let grant_id = Some(self.place_phone(phone, address)?);
            let session_hash = session.unwrap_or_else(|| phone.session_hash.clone());
            self.put(Phone { grant_id, session_hash, used_at: now, ..phone.clone() });
        }
        Ok(())
    }

    /// For a browser that signs in. If it is this member's phone, stopping that must end the new session.
    pub fn note_phone_session(&mut self, token: Option<&TokenHash>, member: &Email, session: Option<&TokenHash>) {
        let phone = token.and_then(|token| self.state.phones.get(token)).filter(|phone| phone.member == *member);
        if let Some((phone, session)) = phone.zip(session) {
            self.put(Phone { session_hash: session.clone(), ..phone.clone() });
        }
    }

    /// Ends the phone and its grant, and signs it out unless its session is `own`: whoever has found a lost phone
    /// could otherwise turn following on again. With `owner`, it must be theirs.
    pub fn stop_phone(&mut self, id: Id, owner: Option<&Email>, own: Option<&TokenHash>) -> Result<Phone, Refusal> {
        let is_meant = |phone: &&Phone| phone.id == id && owner.is_none_or(|owner| phone.member == *owner);
        let phone = self.state.phones.values().find(is_meant).ok_or_else(not_followed)?;
        self.stop_phones(|other| other.id == id);
        if own != Some(&phone.session_hash) {
            self.sign_out(&phone.session_hash);
        }
        Ok(phone.clone())
    }

    /// Ends the phone that has this session or this token, if there is one.
    pub fn stop_browser(&mut self, session: &TokenHash, token: Option<&TokenHash>) {
        self.stop_phones(|phone| is_browser(phone, session, token));
    }

    /// Leaves their grants to the caller.
    pub(super) fn forget_phones(&mut self, chosen: impl Fn(&Phone) -> bool) {
        for phone in self.state.phones.values().filter(|phone| chosen(phone)) {
            self.delete_all([phone]);
            self.audit("phone.stopped", &phone.member, &phone.label);
        }
    }

    /// Of the changes so far, in a sentence.
    pub(super) fn phones_stopped(&self) -> Option<String> {
        let stopped = self.changes.iter().filter_map(|change| match change {
            Change::Delete(Record::Phone(phone)) => Some(format!("{} of {}", phone.label, phone.member)),
            _ => None,
        });
        let stopped: Vec<String> = stopped.collect();
        (!stopped.is_empty()).then(|| format!("Phones that are no longer followed: {}.", some_of(&stopped)))
    }

    fn stop_phones(&mut self, chosen: impl Fn(&Phone) -> bool) {
        let grants: Vec<Id> = self.state.phones.values().filter(|it| chosen(it)).filter_map(|it| it.grant_id).collect();
        self.revoke_ids(grants);
        self.forget_phones(chosen);
    }

    /// Returns the id of the phone's grant.
    fn place_phone(&mut self, phone: &Phone, address: IpAddr) -> Result<Id, Refusal> {
        let cidr = self.policy.network_of(address);
        let ends_at = Some(self.state.phone_grant_end(self.policy, phone, self.now));
        if let Some(held) = self.state.grant_of_phone(phone, self.now) {
            if held.cidr == cidr {
                return Ok(self.save_grant("grant.renewed", Grant { ends_at, ..held.clone() }).id);
            }
            self.advance(held, Event::Supersede);
        }
        let grant = self.members_grant(&phone.member, ListName::default(), cidr)?;
        Ok(self
            .save_grant("grant.added", Grant { label: phone.label.as_str().into(), time_boxed: true, ends_at, ..grant })
            .id)
    }
}

impl Inquiry<'_> {
    /// Followed phones that are not let in at the address asked about, or anywhere.
    pub(super) fn phones(&self, is_admitted: bool) -> Option<Finding> {
        let former = self.last_grant.filter(|grant| grant.follows_a_phone()).and_then(|grant| grant.member.as_ref());
        let member = self.email.or(former).filter(|_| self.address.is_none() || !is_admitted)?;
        let standing = |phone: &Phone| match self.state.grant_of_phone(phone, self.now) {
            Some(grant) => self
                .address
                .map(|_| format!("{} is let in at {} until {}", phone.label, grant.cidr, end_in_words(grant.ends_at))),
            None => Some(format!("{} is not let in anywhere", phone.label)),
        };
        let phones: Vec<String> = self.state.phones_of(member).filter_map(standing).collect();
        let text = format!(
            "Of the followed phones of {member}, {}. A phone's grant moves, and lasts another {} hours, only when they \
             open My networks on it. They must also press the button there if the address is shared, or if another \
             site led them to the page.",
            some_of(&phones),
            PHONE_GRANT_LIFETIME / HOUR
        );
        (!phones.is_empty()).then_some(Finding { verdict: Verdict::Suspect, heading: "Phone has not moved", text })
    }
}

fn is_browser(phone: &Phone, session: &TokenHash, token: Option<&TokenHash>) -> bool {
    phone.session_hash == *session || Some(&phone.token_hash) == token
}

fn not_followed() -> Refusal {
    refusal!(NotFound, "refusal-phone-gone")
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::super::{PolicyChange, RequestTerms, is_urgent};
    use super::*;

    const HOME: &str = "203.0.113.7";
    const CAFE: &str = "198.51.100.1";

    /// The name serves as its session, its token and its label.
    fn follow(world: &mut World, name: &str, address: &str) -> Result<Phone, Refusal> {
        world.apply(|edit| edit.sign_in(&member(), hash(name)));
        world.run(|edit| edit.follow_phone(&hash(name), None, hash(name), name, Some(ip(address))))
    }

    fn open(world: &mut World, name: &str, address: &str) -> Result<(), Refusal> {
        world.run(|edit| edit.move_phone(&hash(name), None, ip(address)))
    }

    #[test]
    fn a_phone_moves_its_own_grant_and_no_other() {
        let mut world = World::new();
        world.policy.max_networks = 1;
        let home = world.run(|edit| edit.authorize(&member(), ip(HOME))).unwrap();
        follow(&mut world, "one", HOME).unwrap();
        follow(&mut world, "two", CAFE).unwrap();
        for address in [CAFE, HOME, "2001:db8:1:2::9"] {
            world.wait(HOUR);
            open(&mut world, "one", address).unwrap();
        }
        let entries: Vec<_> = world.state.grants.values().map(|it| (it.cidr, it.entry().expires_at)).collect();
        let ends = [9, 12].map(|hours| Some(world.now + hours * HOUR));
        assert_eq!(entries, [(range(HOME), None), (range(CAFE), ends[0]), (range("2001:db8:1:2::/64"), ends[1])]);
        assert_eq!(world.state.grants[&home.id], home);
    }

    #[test]
    fn a_grant_is_renewed_seldom_and_lasts_twelve_hours_and_the_phone_a_year() {
        let mut world = World::new();
        follow(&mut world, "phone", CAFE).unwrap();
        world.wait(RENEW_AFTER - 1);
        let before = world.changes.len();
        open(&mut world, "phone", CAFE).unwrap();
        assert_eq!(world.changes.len(), before);
        world.wait(1);
        open(&mut world, "phone", CAFE).unwrap();
        world.wait(12 * HOUR - 1);
        assert!(world.admits(CAFE) && world.state.due_a_reminder(&world.policy, world.now).next().is_none());
        world.wait(1);
        assert!(!world.admits(CAFE));

        for _ in 0..2 {
            world.wait(364 * DAY);
            open(&mut world, "phone", CAFE).unwrap();
            assert!(world.admits(CAFE) && world.state.sessions.is_empty());
        }
        world.now += 365 * DAY;
        assert!(open(&mut world, "phone", CAFE).is_err());
        world.wait(0);
        assert!(world.state.phones.is_empty());
    }

    #[test]
    fn every_way_of_ending_a_phone_is_for_good_and_works_on_a_full_disk() {
        let only = |email: Email| PolicyChange { members: Some([email].into()), ..PolicyChange::default() };
        type Ending<'a> = &'a dyn Fn(&mut Edit, &Phone) -> Result<(), Refusal>;
        let endings: [Ending; 6] = [
            &|edit, phone| edit.stop_phone(phone.id, Some(&member()), None).map(drop),
            &|edit, phone| edit.revoke_grant(phone.grant_id.unwrap()).map(drop),
            &|edit, _| edit.revoke_range(range(CAFE), None).map(drop),
            &|edit, _| edit.remove_member(&member()).map(drop),
            &|edit, _| edit.set_list(ListName::default(), only(other())).map(drop),
            &|edit, phone| {
                edit.stop_browser(&hash("a later session"), Some(&phone.token_hash));
                Ok(())
            },
        ];
        for (number, ending) in endings.into_iter().enumerate() {
            let mut world = World::new();
            let phone = follow(&mut world, "phone", CAFE).unwrap();
            let (before, state) = (world.changes.len(), world.state.clone());
            world.run(|edit| ending(edit, &phone)).unwrap();
            assert!(is_urgent(&world.changes[before..], &state, &world.policy), "{number}");
            world.run(|edit| edit.add_members([member()])).unwrap();
            world.run(|edit| edit.set_list(ListName::default(), only(member()))).unwrap();
            assert!(open(&mut world, "phone", CAFE).is_err() && world.state.grants.is_empty(), "{number}");
        }
    }

    #[test]
    fn phones_are_capped_and_a_browser_counts_once() {
        let mut world = World::new();
        assert_eq!((0..12).filter(|n| follow(&mut world, &n.to_string(), CAFE).is_ok()).count(), 10);
        world.run(|edit| edit.follow_phone(&hash("0"), None, hash("again"), "", Some(ip(HOME)))).unwrap();
        assert!(open(&mut world, "0", CAFE).is_err());
        assert_eq!((world.state.phones.len(), world.state.grants.len()), (10, 10));
    }

    #[test]
    fn a_phones_grant_is_no_request() {
        let mut world = World::new();
        world.policy.max_networks = 1;
        let id = follow(&mut world, "phone", CAFE).unwrap().grant_id.unwrap();
        let (ssh, terms): (ListName, _) = ("ssh".parse().unwrap(), RequestTerms { seconds: 60, reason: String::new() });
        world.run(|edit| edit.add_list(ssh.clone())).unwrap();
        assert!(world.run(|edit| edit.extend(&member(), id, terms.clone())).is_err());
        assert!(world.run(|edit| edit.renew_network(&member(), id).or(edit.give_up(&member(), id))).is_err());
        world.run(|edit| edit.request(&member(), &ssh, ip(CAFE), terms)).unwrap();
    }
}
