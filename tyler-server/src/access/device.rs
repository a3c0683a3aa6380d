//! Devices: tokens with which a router or a cron job keeps one of a member's addresses current.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

use super::refusal::refusal;
use super::time::{HOUR, MINUTE, Seconds};
use super::{Edit, Email, Grant, Id, MAX_LABEL, Refusal, State, TokenHash, typed_text};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub id: Id,
    pub member: Email,
    pub label: String,
    pub token_hash: TokenHash,
    pub created_at: Seconds,
    /// To the minute.
    pub called_at: Option<Seconds>,
    /// Why its last call gave it no address.
    pub refusal: Option<String>,
    /// Whether its last call came by dyndns2, whose clients call only when their address changes.
    pub is_router: bool,
}

impl State {
    pub fn devices_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a Device> {
        self.devices.values().filter(move |device| device.member == *member)
    }

    pub fn device_with(&self, token: &TokenHash) -> Option<&Device> {
        self.devices.values().find(|device| device.token_hash == *token)
    }

    pub fn grant_of_device(&self, device: Id) -> Option<&Grant> {
        self.grants.values().find(|grant| grant.device == Some(device))
    }

    pub fn is_kept_by_a_router(&self, grant: &Grant) -> bool {
        grant.device.and_then(|id| self.devices.get(&id)).is_some_and(|device| device.is_router)
    }
}

impl Edit<'_> {
    pub fn add_device(&mut self, member: &Email, label: &str, token_hash: TokenHash) -> Result<Device, Refusal> {
        self.state.member(member)?;
        self.state.check_may_hold_networks(member)?;
        self.state.check_recently_in_group(self.policy, member, self.now)?;
        let label =
            Some(typed_text("name", label, MAX_LABEL)?).filter(|label| !label.is_empty()).unwrap_or("Device".into());
        if self.state.devices_of(member).count() >= self.policy.max_networks {
            return Err(refusal!(Conflict, "refusal-device-cap", most = self.policy.max_networks));
        }
        let device = Device {
            id: self.next_id(),
            member: member.clone(),
            label,
            token_hash,
            created_at: self.now,
            called_at: None,
            refusal: None,
            is_router: false,
        };
        self.put(device.clone());
        self.audit("device.added", member, &device.label);
        Ok(device)
    }

    pub fn revoke_own_device(&mut self, member: &Email, id: Id) -> Result<Device, Refusal> {
        self.state.devices.get(&id).filter(|device| device.member == *member).ok_or_else(revoked)?;
        self.revoke_device(id)
    }

    /// Its address goes with it.
    pub fn revoke_device(&mut self, id: Id) -> Result<Device, Refusal> {
        let unknown = || Refusal::NotFound(format!("there is no device token {id}; `device list` shows them"));
        let device = self.state.devices.get(&id).ok_or_else(unknown)?;
        self.revoke_where(|grant| grant.device == Some(id));
        self.delete_device(device);
        Ok(device.clone())
    }

    pub(super) fn delete_device(&mut self, device: &Device) {
        self.delete_all([device]);
        self.audit("device.revoked", &device.member, &device.label);
    }

    /// A call like the last one is stored at most once a minute.
    pub fn note_call(&mut self, id: Id, is_router: bool, refusal: Option<String>) {
        let Some(device) = self.state.devices.get(&id) else { return };
        let is_recent = device.called_at.is_some_and(|at| at / MINUTE == self.now / MINUTE);
        if !is_recent || (device.is_router, &device.refusal) != (is_router, &refusal) {
            self.put(Device { called_at: Some(self.now), refusal, is_router, ..device.clone() });
        }
    }

    /// Makes `address` the device's one address. Calling again from the same place soon after changes nothing.
    ///
    /// A router takes over what its member authorized there by hand, or through a former router, since that would
    /// stay open when it moves.
    pub fn move_device(&mut self, token: &TokenHash, address: IpAddr, is_router: bool) -> Result<Grant, Refusal> {
        let (state, policy) = (self.state, self.policy);
        let device = state.device_with(token).ok_or_else(revoked)?;
        state.check_still_in_group(policy, &device.member, self.now)?;
        // A network that is on no list still moves, or it would be a stranger's when its member is named again.
        if state.grant_of_device(device.id).is_none() {
            state.check_may_hold_networks(&device.member).map_err(|closed| Refusal::Conflict(closed.to_string()))?;
        }
        self.act_as(&device.member);
        let cidr = policy.network_of(address);
        let is_to_take_over = |held: &&Grant| {
            let is_another_routers = held.device != Some(device.id) && state.is_kept_by_a_router(held);
            held.cidr == cidr && held.list == ListName::default() && (held.device.is_none() || is_another_routers)
        };
        if is_router && let Some(taken) = state.networks_of(&device.member).find(is_to_take_over) {
            self.revoke_where(|grant| grant.device == Some(device.id));
            let label = if taken.label.is_empty() { device.label.as_str().into() } else { taken.label.clone() };
            return Ok(self.stand("grant.renewed", Grant { device: Some(device.id), label, ..taken.clone() }));
        }
        match state.grant_of_device(device.id) {
            Some(held) if held.cidr == cidr => {
                let aged = self.standing_end(held).saturating_sub(held.ends_at.unwrap_or(0));
                let is_fresh = aged < HOUR.min(policy.standing_lifetime / 10);
                return Ok(if is_fresh { held.clone() } else { self.stand("grant.renewed", held.clone()) });
            }
            Some(held) => _ = self.revoke_ids([held.id]),
            None if state.networks_of(&device.member).count() >= policy.max_networks => {
                return Err(self.cap_reached());
            }
            None => {}
        }
        let grant = self.members_grant(&device.member, ListName::default(), cidr)?;
        Ok(self.stand("grant.added", Grant { device: Some(device.id), label: device.label.as_str().into(), ..grant }))
    }

    /// For a router that is now at an address which cannot be granted: the one that it has left is a stranger's.
    pub fn leave_for(&mut self, device: Id, address: IpAddr) {
        self.revoke_where(|grant| grant.device == Some(device) && !grant.cidr.contains(address));
    }
}

fn revoked() -> Refusal {
    refusal!(NotFound, "refusal-device-gone")
}

#[cfg(test)]
mod tests {
    use super::super::diagnosis::{Enforcement, Inquiry};
    use super::super::testing::*;
    use super::super::time::DAY;

    fn call(world: &mut World, address: &str, is_router: bool) {
        if world.state.devices.is_empty() {
            world.run(|edit| edit.add_device(&member(), "Box", hash("box"))).unwrap();
        }
        let id = world.run(|edit| edit.move_device(&hash("box"), ip(address), is_router)).unwrap().device.unwrap();
        world.apply(|edit| edit.note_call(id, is_router, None));
    }

    #[test]
    fn a_silent_router_keeps_its_grant_and_a_link_after_the_reminder_renews_that_one() {
        let mut world = World::new();
        call(&mut world, "203.0.113.7", true);
        world.wait(89 * DAY);
        assert_eq!(world.state.due_a_reminder(&world.policy, world.now).count(), 1);
        world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap();
        world.wait(89 * DAY);
        assert!(world.admits("203.0.113.7"));
        call(&mut world, "203.0.113.8", true);
        assert_eq!(["203.0.113.7", "203.0.113.8"].map(|it| world.admits(it)), [false, true]);
    }

    #[test]
    fn a_router_takes_over_its_members_own_grant_even_at_the_cap_and_nobody_elses() {
        let mut world = World::new();
        world.policy.max_networks = 1;
        for email in [member(), other()] {
            world.run(|edit| edit.authorize(&email, ip("203.0.113.7"))).unwrap();
        }
        call(&mut world, "203.0.113.7", true);
        call(&mut world, "203.0.113.8", true);
        let held: Vec<_> = world.state.grants.values().map(|it| (it.member.clone().unwrap(), it.cidr)).collect();
        assert_eq!(held, [(other(), range("203.0.113.7")), (member(), range("203.0.113.8"))]);
    }

    #[test]
    fn a_new_router_takes_over_from_the_old_one_and_keeps_the_label() {
        let mut world = World::new();
        let id = world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap().id;
        world.run(|edit| edit.label_network(&member(), id, "Home")).unwrap();
        call(&mut world, "203.0.113.7", true);
        world.run(|edit| edit.add_device(&member(), "New", hash("new"))).unwrap();
        let taken = world.run(|edit| edit.move_device(&hash("new"), ip("203.0.113.7"), true)).unwrap();
        assert_eq!((taken.id, &*taken.label), (id, "Home"));
        world.run(|edit| edit.move_device(&hash("new"), ip("203.0.113.8"), true)).unwrap();
        assert!(!world.admits("203.0.113.7"));
    }

    #[test]
    fn a_computer_that_moves_on_leaves_what_a_link_authorized() {
        let mut world = World::new();
        world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap();
        call(&mut world, "203.0.113.7", false);
        world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap();
        call(&mut world, "203.0.113.8", false);
        assert!(world.admits("203.0.113.7"));
    }

    #[test]
    fn troubleshooting_names_a_device_that_may_be_the_cause() {
        let said = |world: &World, address: Option<&str>| {
            let inquiry = Inquiry {
                state: &world.state,
                now: world.now,
                has_mail: true,
                email: Some(&member()),
                address: address.map(ip),
                name: None,
                last_grant: None,
                overlaps: &|_, _| false,
            };
            let findings = inquiry.findings(|_| Enforcement::Current).into_iter();
            findings.filter(|finding| finding.text.contains("Box")).map(|finding| finding.heading).collect::<Vec<_>>()
        };
        let mut world = World::new();
        world.run(|edit| edit.add_device(&member(), "Box", hash("box"))).unwrap();
        assert_eq!(said(&world, None), ["Device silent"]);
        call(&mut world, "203.0.113.7", true);
        assert!(said(&world, None).is_empty() && said(&world, Some("203.0.113.7")).is_empty());
        assert_eq!(said(&world, Some("203.0.113.8")), ["Device silent"]);
        call(&mut world, "2001:db8::1", true);
        assert_eq!(said(&world, None), ["Router calls over IPv6"]);
        world.wait(90 * DAY);
        assert_eq!(said(&world, None), ["Device silent"]);
        let id = *world.state.devices.keys().next().unwrap();
        world.apply(|edit| edit.note_call(id, true, Some("it is blocked".into())));
        assert_eq!(said(&world, None), ["Device refused"]);
    }
}
