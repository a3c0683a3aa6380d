//! A member's networks: their standing grants, and the cap on them.

use std::net::IpAddr;

use tyler_spec::{ListName, Range};

use super::refusal::refusal;
use super::time::{DAY, Seconds};
use super::{Edit, Email, Grant, Id, MAX_LABEL, Policy, Refusal, State, typed_text};

/// What one confirmation did.
#[derive(Debug, Clone, PartialEq)]
pub struct Authorized {
    pub grant: Grant,
    /// The grant of the other address family, if there was an address and room for it.
    pub second: Option<Grant>,
    /// The networks that made way.
    pub replaced: Vec<Grant>,
}

impl Policy {
    /// What a member gets for confirming from `address`.
    pub fn network_of(&self, address: IpAddr) -> Range {
        let address = address.to_canonical();
        // Unrelated people are numbered side by side in these, so a prefix would take in strangers.
        let stands_alone = match address {
            IpAddr::V4(_) => true,
            IpAddr::V6(address) => matches!(
                address.segments(),
                [0xfd7a, 0x115c, 0xa1e0, ..] // tailnets
                    | [0x64, 0xff9b, ..] // IPv4 behind a translator
                    | [0x2001, 0, ..] // Teredo
                    | [0, 0, 0, 0, ..] // loopback
                    | [0xfe80, ..] // link-local
            ),
        };
        Range::around(address, if stands_alone { 128 } else { self.ipv6_prefix })
    }

    /// Whether someone at `address` has left the network of the address that a page showed them.
    pub fn has_moved(&self, shown: &str, address: IpAddr) -> bool {
        !shown.parse().is_ok_and(|shown| self.network_of(address).contains(shown))
    }

    /// How long before a standing grant ends its member is reminded.
    pub fn reminder_lead(&self) -> Seconds {
        (self.standing_lifetime / 4).min(7 * DAY)
    }
}

impl State {
    pub fn networks_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a Grant> {
        self.grants_of(member).filter(|grant| !grant.time_boxed)
    }

    /// The grant that confirming from this network would renew. A router's counts, because a second grant beside it
    /// would stay behind when the router moves.
    pub fn network_held<'a>(&'a self, member: &'a Email, cidr: Range) -> Option<&'a Grant> {
        self.networks_of(member)
            .filter(|grant| grant.cidr == cidr && grant.list == ListName::default())
            .find(|grant| grant.device.is_none() || self.is_kept_by_a_router(grant))
    }

    /// The networks that must go before the member can have this one: of those least likely to be a home, the ones
    /// authorized longest ago. A home is mostly the first network, or is labelled, or has been renewed.
    pub fn in_the_way<'a>(&'a self, policy: &Policy, member: &'a Email, cidr: Range) -> Vec<&'a Grant> {
        if self.network_held(member, cidr).is_some() {
            return Vec::new();
        }
        let mut held: Vec<&Grant> = self.networks_of(member).collect();
        let first = held.iter().filter(|grant| grant.device.is_none()).map(|grant| grant.created_at).min();
        let renewed_after =
            |grant: &Grant, age| grant.ends_at > Some(grant.created_at + policy.standing_lifetime + age);
        held.sort_by_key(|grant| {
            let is_first = Some(grant.created_at) == first;
            // A phone may confirm twice in a day from one address, but seldom on two days.
            let renewals = [DAY, 0].map(|age| renewed_after(grant, age));
            (grant.device.is_some(), !grant.label.is_empty(), is_first, renewals, grant.ends_at, grant.id)
        });
        held.truncate((held.len() + 1).saturating_sub(policy.max_networks));
        held
    }

    /// Standing grants that end soon, whose members have not been told.
    pub fn due_a_reminder<'a>(&'a self, policy: &'a Policy, now: Seconds) -> impl Iterator<Item = &'a Grant> {
        self.grants
            .ending_by(now + policy.reminder_lead())
            .filter(|grant| grant.member.is_some() && !grant.time_boxed && !grant.warned)
            .filter(|grant| self.is_on_a_list(grant))
    }
}

impl Edit<'_> {
    /// Gives the member a standing grant on the network of `address`, or renews the one they hold.
    ///
    /// At the cap it refuses, unless `replace` names as many of the member's networks as are in the way.
    pub fn authorize_both(
        &mut self,
        member: &Email,
        address: IpAddr,
        second: Option<IpAddr>,
        replace: &[Id],
    ) -> Result<Authorized, Refusal> {
        let (state, policy) = (self.state, self.policy);
        self.check_member(member)?;
        state.check_may_hold_networks(member)?;
        state.check_recently_in_group(policy, member, self.now)?;
        let cidr = policy.network_of(address);
        let too_many = state.in_the_way(policy, member, cidr).len();
        let named = state.networks_of(member).filter(|grant| replace.contains(&grant.id));
        let replaced: Vec<Grant> = named.take(too_many).cloned().collect();
        if replaced.len() < too_many {
            return Err(self.cap_reached());
        }
        self.revoke_ids(replaced.iter().map(|old| old.id));
        let held_after = state.networks_of(member).count() - replaced.len()
            + usize::from(state.network_held(member, cidr).is_none());
        let grant = self.hold_network(member, cidr)?;
        self.is_a_sign_in = true;

        let is_kept = |held: &Grant| replaced.iter().all(|old| old.id != held.id);
        let has_room =
            |cidr: &Range| state.network_held(member, *cidr).map_or(held_after < policy.max_networks, is_kept);
        let second =
            second.map(|address| policy.network_of(address)).filter(|second| *second != cidr && has_room(second));
        Ok(Authorized { grant, second: second.map(|cidr| self.hold_network(member, cidr)).transpose()?, replaced })
    }

    #[cfg(test)]
    pub fn authorize(&mut self, member: &Email, address: IpAddr) -> Result<Grant, Refusal> {
        self.authorize_both(member, address, None, &[]).map(|authorized| authorized.grant)
    }

    #[cfg(test)]
    pub fn make_room_for(
        &mut self,
        member: &Email,
        address: IpAddr,
        second: Option<IpAddr>,
    ) -> Result<Authorized, Refusal> {
        let going = self.state.in_the_way(self.policy, member, self.policy.network_of(address));
        self.authorize_both(member, address, second, &going.iter().map(|grant| grant.id).collect::<Vec<_>>())
    }

    pub fn renew_network(&mut self, member: &Email, id: Id) -> Result<Grant, Refusal> {
        let grant = self.own_network(member, id)?;
        self.state.check_may_hold_networks(member)?;
        self.state.check_recently_in_group(self.policy, member, self.now)?;
        self.is_a_sign_in = true;
        Ok(self.stand("grant.renewed", grant))
    }

    pub fn label_network(&mut self, member: &Email, id: Id, label: &str) -> Result<Grant, Refusal> {
        let grant = Grant { label: typed_text("label", label, MAX_LABEL)?.into(), ..self.own_network(member, id)? };
        Ok(self.save_grant("grant.labelled", grant))
    }

    pub fn give_up(&mut self, member: &Email, id: Id) -> Result<Grant, Refusal> {
        let grant =
            self.state.grants_of(member).find(|it| it.id == id && !it.follows_a_phone()).ok_or_else(not_yours)?;
        self.revoke_ids([id]);
        Ok(grant.clone())
    }

    /// A grant renewed since `ends_at` was read needs a reminder of its own later.
    pub fn note_reminded(&mut self, grants: &[(Id, Option<Seconds>)]) {
        for (id, ends_at) in grants {
            if let Some(grant) = self.state.grants.get(id).filter(|grant| grant.ends_at == *ends_at) {
                self.put(Grant { warned: true, ..grant.clone() });
            }
        }
    }

    pub(super) fn cap_reached(&self) -> Refusal {
        refusal!(Conflict, "refusal-network-cap", most = self.policy.max_networks)
    }

    /// Saves the grant with a full standing lifetime ahead of it.
    pub(super) fn stand(&mut self, action: &str, grant: Grant) -> Grant {
        self.save_grant(action, Grant { ends_at: Some(self.standing_end(&grant)), warned: false, ..grant })
    }

    /// When the grant would end if it were renewed now.
    pub(super) fn standing_end(&self, grant: &Grant) -> Seconds {
        self.state.allowed_end(self.policy, grant.member.as_ref(), self.now + self.policy.standing_lifetime)
    }

    fn hold_network(&mut self, member: &Email, cidr: Range) -> Result<Grant, Refusal> {
        if let Some(held) = self.state.network_held(member, cidr) {
            return Ok(self.stand("grant.renewed", held.clone()));
        }
        let grant = self.members_grant(member, ListName::default(), cidr)?;
        Ok(self.stand("grant.added", grant))
    }

    fn own_network(&self, member: &Email, id: Id) -> Result<Grant, Refusal> {
        self.state
            .networks_of(member)
            .find(|grant| grant.id == id && grant.admits(self.now))
            .cloned()
            .ok_or_else(not_yours)
    }
}

fn not_yours() -> Refusal {
    refusal!(NotFound, "refusal-network-gone")
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::*;

    #[test]
    fn at_the_cap_the_oldest_network_goes_only_by_consent() {
        let mut world = World::new();
        for n in 1..=10 {
            world.run(|edit| edit.authorize(&member(), ip(&format!("203.0.113.{n}")))).unwrap();
            world.wait(1);
        }
        world.run(|edit| edit.authorize(&member(), ip("203.0.113.1"))).unwrap();
        assert!(
            world
                .run(|edit| edit.authorize(&member(), ip("198.51.100.1")))
                .unwrap_err()
                .to_string()
                .contains("10 networks")
        );

        let done =
            world.run(|edit| edit.make_room_for(&member(), ip("198.51.100.1"), Some(ip("2001:db8::1")))).unwrap();
        assert_eq!((done.replaced[0].cidr, done.second), (range("203.0.113.2"), None));
        assert_eq!(world.state.grants.len(), 10);
    }

    #[test]
    fn passing_addresses_never_push_out_the_first_network_or_a_labelled_one() {
        let mut world = World::new();
        for n in 1..=40 {
            let address = ip(&format!("203.0.113.{n}"));
            let id = world.run(|edit| edit.make_room_for(&member(), address, None)).unwrap().grant.id;
            if n == 3 {
                world.run(|edit| edit.label_network(&member(), id, "Cottage")).unwrap();
            }
            world.wait(DAY);
        }
        assert_eq!(["203.0.113.1", "203.0.113.2", "203.0.113.3"].map(|it| world.admits(it)), [true, false, true]);
    }

    #[test]
    fn a_second_home_that_was_renewed_on_its_first_day_stays() {
        let mut world = World::new();
        for n in [1, 2, 2].into_iter().chain(3..=20) {
            world.run(|edit| edit.make_room_for(&member(), ip(&format!("203.0.113.{n}")), None)).unwrap();
            world.wait(60);
        }
        assert_eq!(["203.0.113.2", "203.0.113.3"].map(|it| world.admits(it)), [true, false]);
    }

    #[test]
    fn a_prefix_that_strangers_share_is_never_granted() {
        let policy = World::new().policy;
        for address in
            ["64:ff9b::cb00:7109", "64:ff9b:1::1", "2001:0:4136:e378::1", "fd7a:115c:a1e0::1", "::1", "fe80::1"]
        {
            assert_eq!(policy.network_of(ip(address)), range(address));
        }
    }

    #[test]
    fn nobody_touches_another_members_network() {
        let mut world = World::new();
        let id = world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap().id;
        assert!(
            world
                .run(|edit| edit.renew_network(&other(), id).or(edit.give_up(&other(), id)).or(edit.label_network(
                    &other(),
                    id,
                    "x"
                )))
                .is_err()
        );
    }

    #[test]
    fn a_reminder_is_due_once_a_week_before_the_end_and_again_after_renewing() {
        let mut world = World::new();
        let grant = world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap();
        let due = |world: &World| world.state.due_a_reminder(&world.policy, world.now).count();
        world.wait(83 * DAY - 1);
        assert_eq!(due(&world), 0);
        world.wait(1);
        assert_eq!(due(&world), 1);
        world.apply(|edit| edit.note_reminded(&[(grant.id, grant.ends_at)]));
        assert_eq!(due(&world), 0);
        world.run(|edit| edit.renew_network(&member(), grant.id)).unwrap();
        world.wait(83 * DAY);
        assert_eq!(due(&world), 1);
    }
}
