//! Devices: tokens with which a router or a cron job keeps one of a member's addresses current.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

use super::time::{HOUR, Seconds};
use super::{Edit, Email, Grant, Id, MAX_LABEL, Refusal, State, TokenHash, typed_text};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub id: Id,
    pub member: Email,
    pub label: String,
    pub token_hash: TokenHash,
    pub created_at: Seconds,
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
}

impl Edit<'_> {
    pub fn add_device(&mut self, member: &Email, label: &str, token_hash: TokenHash) -> Result<Device, Refusal> {
        self.state.list_for(member, &ListName::default())?;
        let label =
            Some(typed_text("name", label, MAX_LABEL)?).filter(|label| !label.is_empty()).unwrap_or("Device".into());
        if self.state.devices_of(member).count() >= self.policy.max_networks {
            return Err(Refusal::Conflict(format!(
                "a member may have {} device tokens; revoke one first",
                self.policy.max_networks
            )));
        }
        let device = Device { id: self.next_id(), member: member.clone(), label, token_hash, created_at: self.now };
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

    /// Makes `address` the device's one address. Calling again from the same place soon after changes nothing.
    pub fn move_device(&mut self, token: &TokenHash, address: IpAddr) -> Result<Grant, Refusal> {
        let (state, policy) = (self.state, self.policy);
        let device = state.device_with(token).ok_or_else(revoked)?;
        state.list_for(&device.member, &ListName::default()).map_err(|closed| Refusal::Conflict(closed.to_string()))?;
        self.act_as(&device.member);
        let cidr = policy.network_of(address);
        match state.grant_of_device(device.id) {
            Some(held) if held.cidr == cidr => {
                let aged = (self.now + policy.standing_lifetime).saturating_sub(held.ends_at.unwrap_or(0));
                let is_fresh = aged < HOUR.min(policy.standing_lifetime / 10);
                return Ok(if is_fresh { held.clone() } else { self.stand("grant.renewed", held.clone()) });
            }
            Some(held) => _ = self.revoke_where(|grant| grant.id == held.id),
            None if state.networks_of(&device.member).count() >= policy.max_networks => return Err(self.cap_reached()),
            None => {}
        }
        let grant = self.members_grant(&device.member, ListName::default(), cidr)?;
        Ok(self.stand("grant.added", Grant { device: Some(device.id), label: device.label.clone(), ..grant }))
    }
}

fn revoked() -> Refusal {
    Refusal::NotFound("that device token was revoked; make another".into())
}
