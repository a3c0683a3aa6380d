//! "Why can't they get in?"

use std::net::IpAddr;

use axum::extract::Query;
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::{Range, quoted};

use super::{Admin, Answer, with_problem};
use crate::access::diagnosis::{Enforcement, Finding, Inquiry, Verdict};
use crate::access::usage::use_finding;
use crate::access::{Agent, BlockTarget, Email, Grant, HostName};
use crate::clock::now;
use crate::service::Failure;
use crate::service::views::AgentView;
use crate::store::{GrantSearch, Window};
use crate::web::app::App;
use crate::web::pages::render::sentence;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Question {
    q: String,
}

#[derive(TemplateSimple)]
#[template(path = "admin/why.stpl")]
struct Why<'a> {
    typed: &'a str,
    has_names: bool,
    problem: Option<String>,
    findings: Vec<Finding>,
}

pub async fn show(who: Admin, Query(Question { q }): Query<Question>) -> Answer {
    let has_names = !who.app.service.state().names.is_empty();
    let (findings, problem) = match subjects(&q, has_names) {
        Ok(subjects) => (findings(&who.app, subjects).await?, None),
        Err(problem) => (Vec::new(), Some(sentence(&problem))),
    };
    Ok(with_problem(
        problem.is_some(),
        who.page("Why can't they get in?", Why { typed: &q, has_names, problem, findings }),
    ))
}

type Subjects = (Option<Email>, Option<IpAddr>, Option<HostName>);

/// Without `has_names`, a name is more likely an email that lacks its `@`.
fn subjects(text: &str, has_names: bool) -> Result<Subjects, String> {
    let (mut email, mut address, mut name) = (None, None, None);
    for word in text.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty()) {
        let is_second = if word.contains('@') {
            email.replace(word.parse()?).is_some()
        } else if let Some(typed) = word.parse().ok().filter(|_| has_names) {
            name.replace(typed).is_some()
        } else {
            let range: Range = word.parse().map_err(|_| {
                format!(
                    "{} is neither an email nor an address; write it like name@example.com or 203.0.113.47",
                    quoted(word)
                )
            })?;
            address.replace(range.first()).is_some()
        };
        if is_second {
            return Err(format!(
                "give one email, one address, {}or one of each",
                if has_names { "one name, " } else { "" }
            ));
        }
    }
    Ok((email, address, name))
}

async fn findings(app: &App, (email, address, name): Subjects) -> Result<Vec<Finding>, Failure> {
    let service = &app.service;
    let search = match (address, &email) {
        (Some(address), _) => GrantSearch::overlapping(address.into()),
        (None, Some(email)) => GrantSearch::held_by(email.clone()),
        (None, None) => match &name {
            Some(name) => GrantSearch::typed(name.as_str(), None),
            None => return Ok(Vec::new()),
        },
    };
    let past = service.query(move |store| store.find_past_grants(&search, Window { skip: 0, take: 1 })).await?;
    let snapshots = service.snapshots();
    let enforcement = |agent: &Agent| match AgentView::of(agent, service, &snapshots) {
        view if !view.health.online => Enforcement::Offline,
        view if view.up_to_date && view.health.error.is_none() => Enforcement::Current,
        view => Enforcement::Behind(view.health.error),
    };
    let countries = service.settings.geo.countries();
    let overlaps = &|target: &BlockTarget, range| countries.overlaps(target, range);
    let failure = email.as_ref().and_then(|email| app.outbox.failed_invitations().remove(email));
    let invitation =
        failure.map(|why| Finding { verdict: Verdict::Suspect, heading: "Invitation failed", text: sentence(&why) });
    let state = service.state();
    let inquiry = Inquiry {
        state: &state,
        now: now(),
        has_mail: service.settings.policy.has_mail,
        email: email.as_ref(),
        address,
        name: name.as_ref(),
        last_grant: past.items.first(),
        overlaps,
    };
    let mut findings: Vec<Finding> = invitation.into_iter().chain(inquiry.findings(enforcement)).collect();
    findings.extend(last_use(app, &inquiry));
    if let Some((survey, email)) = service.settings.passkey_survey(&state).zip(email.as_ref()) {
        findings.extend(survey.findings(email, |passkey| app.passkeys.as_ref()?.last_refusal(passkey)));
    }
    findings.extend(crate::web::pages::oidc::admin::findings(app, &inquiry));
    findings.sort_by_key(|finding| finding.verdict);
    Ok(findings)
}

/// What is known of the traffic on the member's grants or, if no member was named, on those that cover the address.
fn last_use(app: &App, inquiry: &Inquiry) -> Option<Finding> {
    let is_meant = |grant: &&Grant| match inquiry.email {
        Some(email) => grant.member.as_ref() == Some(email),
        None => inquiry.address.is_some_and(|address| grant.cidr.contains(address)),
    };
    let grants: Vec<&Grant> = inquiry.state.grants.values().filter(is_meant).collect();
    let shown = app.service.shown_use(inquiry.state, grants.iter().copied());
    use_finding(grants.into_iter().zip(shown))
}
