//! What admins are shown. The admin API, `--json` and the webhook send these, so fields are only ever added.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use tyler_spec::{Fingerprint, ListName, PublicKey, Range};

pub use super::certificates::CertificateStatus;
use super::certificates::Certificates;
use super::names::NameView;
use super::timers::REISSUE_AFTER;
use super::{AgentHealth, Service, Snapshots};
use crate::access::counts::TurnedAway;
use crate::access::time::Seconds;
use crate::access::{Agent, Device, Email, Grant, GrantState, Id, Member, State, lists_in_words};
use crate::clock::now;

#[derive(Serialize, Deserialize)]
pub struct MemberView {
    pub email: Email,
    pub admin: bool,
    pub grants: usize,
    /// How many are unused.
    #[serde(default)]
    pub recovery_codes: usize,
    pub created_at: Seconds,
    /// Only for a member by the OpenID provider's group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupView>,
}

#[derive(Serialize, Deserialize)]
pub struct GroupView {
    pub name: String,
    pub confirmed_at: Seconds,
    pub lapsed: bool,
}

impl MemberView {
    pub fn all(service: &Service) -> Vec<Self> {
        let (state, policy, now) = (service.state(), &service.settings.policy, now());
        let mut grants: HashMap<&Email, usize> = HashMap::new();
        state
            .grants
            .values()
            .filter_map(|grant| grant.member.as_ref())
            .for_each(|email| *grants.entry(email).or_default() += 1);
        let view = |member: &Member| Self {
            email: member.email.clone(),
            admin: policy.admins.contains(&member.email),
            grants: grants.get(&member.email).copied().unwrap_or(0),
            recovery_codes: state.recovery_codes_of(&member.email).count(),
            created_at: member.created_at,
            group: state.word_on(policy, &member.email).map(|word| GroupView {
                name: word.group.into(),
                confirmed_at: word.at,
                lapsed: state.has_lapsed(policy, &member.email, now),
            }),
        };
        state.members.values().map(view).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct AgentView {
    pub name: String,
    pub fingerprint: Option<Fingerprint>,
    pub lists: BTreeSet<ListName>,
    pub created_at: Seconds,
    /// Whether its join code is still unused.
    #[serde(default)]
    pub waiting: bool,
    /// Whether it has reported applying its newest snapshot.
    pub up_to_date: bool,
    /// For how long at least it has lacked a snapshot. None if it is up to date, or has reported no version.
    pub behind_seconds: Option<Seconds>,
    /// None if it does not report that.
    pub turned_away: Option<TurnedAway>,
    #[serde(flatten)]
    pub health: AgentHealth,
}

impl AgentView {
    pub fn all(service: &Service) -> Vec<Self> {
        let snapshots = service.snapshots();
        service.state().agents.values().map(|agent| Self::of(agent, service, &snapshots)).collect()
    }

    pub fn of(agent: &Agent, service: &Service, snapshots: &Snapshots) -> Self {
        let newest = snapshots.stamp_for(agent);
        let mut health = service.presence.health(agent.id);
        health.warnings.extend(service.settings.warning_for(agent).map(str::to_owned));
        let up_to_date = health.applied_version.is_some_and(|it| (newest.version..=snapshots.version).contains(&it));
        // A version is the clock in milliseconds when it was issued, and the next followed soon.
        let outdated_at = |version: u64| (version / 1000 + REISSUE_AFTER).min(newest.at).max(agent.created_at);
        Self {
            name: agent.name.clone(),
            fingerprint: agent.fingerprint,
            lists: agent.lists.clone(),
            created_at: agent.created_at,
            waiting: agent.is_waiting(),
            up_to_date,
            behind_seconds: health
                .applied_version
                .filter(|_| !up_to_date)
                .map(|it| now().saturating_sub(outdated_at(it))),
            turned_away: service.turned_away_by(agent.id),
            health,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct GrantView {
    pub id: Id,
    pub cidr: Range,
    /// Absent unless it is an address of a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Of a network that is on several, the first.
    pub list: ListName,
    /// The standing lists that a member's network is on, which may be none. Absent while `default` is the only one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lists: Option<Vec<ListName>>,
    /// The member's email; none for a range that an admin added.
    pub owner: Option<Email>,
    pub agent: Option<String>,
    pub label: String,
    pub reason: String,
    pub decided_by: Option<Email>,
    pub state: GrantState,
    pub time_boxed: bool,
    pub created_at: Seconds,
    pub ends_at: Option<Seconds>,
    /// When it last saw traffic. Only the list of grants fills this in.
    pub last_used: Option<Seconds>,
}

impl GrantView {
    pub fn of(grant: &Grant, state: &State) -> Self {
        let agent_name = |id| state.agents.get(&id).map_or("a revoked agent".into(), |agent| agent.name.clone());
        Self {
            id: grant.id,
            cidr: grant.cidr,
            name: grant.followed_name().map(str::to_owned),
            list: state.lists_of(grant).next().unwrap_or(&grant.list).clone(),
            lists: (grant.holder().is_some() && state.has_other_standing_lists())
                .then(|| state.lists_of(grant).cloned().collect()),
            owner: grant.member.clone(),
            agent: grant.agent.map(agent_name),
            label: grant.label.to_string(),
            reason: grant.reason.to_string(),
            decided_by: grant.decided_by.clone(),
            state: grant.state_at(now()),
            time_boxed: grant.time_boxed,
            created_at: grant.created_at,
            ends_at: grant.ends_at,
            last_used: None,
        }
    }

    pub fn lists_in_words(&self) -> String {
        self.lists.as_ref().map_or(self.list.to_string(), lists_in_words)
    }
}

#[derive(Serialize, Deserialize)]
pub struct DeviceView {
    pub id: Id,
    pub member: Email,
    pub label: String,
    /// The address that it keeps authorized.
    pub cidr: Option<Range>,
    pub created_at: Seconds,
    pub called_at: Option<Seconds>,
    /// Why its last call gave it no address.
    pub refusal: Option<String>,
}

impl DeviceView {
    pub fn all(state: &State) -> Vec<Self> {
        let kept: HashMap<Id, Range> = state.grants.values().filter_map(|it| Some((it.device?, it.cidr))).collect();
        let view = |Device { id, member, label, created_at, called_at, refusal, .. }: Device| Self {
            cidr: kept.get(&id).copied(),
            id,
            member,
            label,
            created_at,
            called_at,
            refusal,
        };
        state.devices.values().cloned().map(view).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub running: bool,
    pub release: String,
    pub base_url: String,
    pub version: u64,
    pub issued_at: Seconds,
    pub keys: Vec<PublicKey>,
    pub members: usize,
    pub grants: usize,
    pub agents: Vec<AgentView>,
    #[serde(default)]
    pub install: String,
    /// Why changes cannot be stored.
    pub storage_error: Option<String>,
    /// Absent unless ACME is on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<CertificateStatus>,
    /// Absent unless some are granted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub names: Vec<NameView>,
}

impl Status {
    pub fn of(service: &Service) -> Self {
        let (agents, snapshots, now) = (AgentView::all(service), service.snapshots(), now());
        let state = service.state();
        Self {
            running: service.is_serving(),
            release: env!("CARGO_PKG_VERSION").into(),
            base_url: service.settings.base_url.to_string(),
            version: snapshots.version,
            issued_at: snapshots.issued_at,
            keys: snapshots.keys.public(),
            members: state.members.len(),
            grants: state.grants.values().filter(|grant| grant.admits(now)).count(),
            agents,
            install: service.install_id.clone(),
            storage_error: service.storage_fault().map(|fault| fault.to_string()),
            certificate: service.certificates.as_ref().map(Certificates::status),
            names: NameView::all(&state),
        }
    }
}
