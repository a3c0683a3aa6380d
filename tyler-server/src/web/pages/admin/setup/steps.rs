//! What is known of each step.

use tyler_spec::Range;

use crate::access::setup::Progress;
use crate::config::mail::MailSettings;
use crate::service::Failure;
use crate::service::views::AgentView;
use crate::web::pages::signed_in::Admin;

pub struct Steps {
    pub progress: Progress,
    pub agents: Vec<Agent>,
    pub address: bool,
    pub prints_mail: bool,
    pub mail: bool,
    pub agent: bool,
    pub way_back: bool,
}

pub struct Agent {
    pub name: String,
    pub has_reported: bool,
    pub has_applied: bool,
    pub error: Option<String>,
    /// Its always-allowed ranges and interfaces that lead in from outside.
    pub ways_in: Vec<String>,
}

impl Agent {
    fn of(AgentView { name, health, .. }: AgentView) -> Self {
        // Only a report sets the lag; fetching a list sets the version alone.
        let reported_a_version = health.lag_ms.is_some();
        let is_loopback = |way: &str| way == "lo" || way.parse().is_ok_and(|range: Range| range.first().is_loopback());
        Self {
            name,
            has_reported: reported_a_version || health.agent_version.is_some() || health.error.is_some(),
            has_applied: reported_a_version && health.error.is_none(),
            error: health.error,
            ways_in: health.always_allowed.into_iter().filter(|way| !is_loopback(way)).collect(),
        }
    }
}

impl Steps {
    /// Looks at every step, and records the pass when all are done.
    pub async fn check(who: &Admin, progress: Progress) -> Result<Self, Failure> {
        let service = &who.app.service;
        let actions = service.query(|store| store.audit_actions()).await?;
        let agents: Vec<Agent> = AgentView::all(service).into_iter().map(Agent::of).collect();
        let reporting: Vec<&Agent> = agents.iter().filter(|agent| agent.has_reported).collect();
        let all_have_a_way = !reporting.is_empty() && reporting.iter().all(|agent| !agent.ways_in.is_empty());
        let prints_mail = matches!(service.settings.mail, MailSettings::Log);
        let mut steps = Self {
            address: progress.address.is_some() && who.address.is_ok(),
            mail: !who.has_mail() || (!prints_mail && actions.iter().any(|action| action == "mail.tested")),
            agent: agents.iter().any(|agent| agent.has_applied),
            way_back: all_have_a_way || progress.mesh.is_some(),
            prints_mail,
            progress,
            agents,
        };
        if steps.address && steps.mail && steps.agent && steps.way_back && !steps.progress.is_passed {
            super::record(who, |edit| edit.pass_setup()).await?;
            steps.progress.is_passed = true;
        }
        Ok(steps)
    }
}

/// The stored progress. The first call settles whether the install is new.
pub async fn progress(who: &Admin) -> Result<Progress, Failure> {
    let meta = who.app.service.query(|store| store.meta()).await?;
    let mut progress = Progress::read(|name| meta.text(name));
    if progress.is_new_install.is_none() {
        progress.is_new_install = Some(super::record(who, |edit| edit.begin_setup()).await?);
    }
    Ok(progress)
}
