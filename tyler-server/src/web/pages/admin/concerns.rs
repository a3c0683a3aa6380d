//! What needs an admin's attention, each thing with its remedy. With none of these, the overview says that all is well.

use std::collections::{BTreeMap, BTreeSet};

use tyler_spec::ListName;

use super::paging::link;
use super::setup::SeenRequest;
use super::{Admin, member, sentence};
use crate::access::wording::{counted, first_of, some_of};
use crate::access::{Agent, BlockTarget, Delivery, Email, Link, List, Policy, State};
use crate::clock::now;
use crate::config::address::AddressFault;
use crate::config::mail::MailSettings;
use crate::service::Service;
use crate::service::views::{AgentView, CertificateStatus, Status};
use crate::web::pages::requests::APPROVALS;
use crate::web::pages::when::relative_text;

const FEWEST_RECOVERY_CODES: usize = 2;
const DOCTOR: &str = "sudo tyler-agent doctor";

/// The worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// Grants or revokes do not take effect.
    Urgent,
    Warning,
}

pub struct Concern {
    pub severity: Severity,
    pub text: String,
    pub remedy: &'static str,
    pub command: Option<String>,
    /// Its words and where it leads.
    pub link: Option<(&'static str, String)>,
}

fn urgent(text: impl Into<String>, remedy: &'static str) -> Concern {
    Concern { severity: Severity::Urgent, text: text.into(), remedy, command: None, link: None }
}

fn warning(text: impl Into<String>, remedy: &'static str) -> Concern {
    Concern { severity: Severity::Warning, ..urgent(text, remedy) }
}

impl Concern {
    fn run(self, command: impl Into<String>) -> Self {
        Self { command: Some(command.into()), ..self }
    }

    fn see(self, words: &'static str, path: impl Into<String>) -> Self {
        Self { link: Some((words, path.into())), ..self }
    }
}

/// The worst first.
pub fn all(who: &Admin, request: &SeenRequest, status: &Status) -> Vec<Concern> {
    let service = &who.app.service;
    let mut concerns = Vec::from_iter(status.storage_error.as_deref().map(storage));
    concerns.extend(status.certificate.as_ref().and_then(certificate));
    concerns.extend(proxy(who, request));
    concerns.extend(status.agents.iter().filter_map(agent));
    concerns.extend(mail(who));
    concerns.extend(crate::web::pages::oidc::admin::trouble(&who.app).map(|text| {
        warning(text, "The other ways in still work. This clears once a sign-in gets past the fault.")
            .run("sudo tyler-server check")
    }));
    concerns.extend(status.names.iter().filter_map(|name| name.warning_in_words()).map(|text| {
        warning(format!("The name {text}."), "Mend its DNS record, or revoke the name.")
            .see("Open names", "/admin/grants#names")
    }));
    let state = service.state();
    concerns.extend(unenforced_lists(service, &state));
    concerns.extend(countries(service, &state));
    concerns.extend(requests(&who.member, &service.settings.policy, &state));
    concerns.extend(members_without_a_list(service, &state));
    concerns.extend(
        state
            .stranded_members(&service.settings.policy)
            .map(|stranded| warning(stranded.text, stranded.remedy).run("sudo tyler-server member list")),
    );
    concerns.extend(refused_devices(&state));
    concerns.extend(service.lasting_idle_pause(&state).map(|pause| {
        warning(pause, "Idle grants stay until every reader of the list reports use and their reminders have gone out.")
            .see("Open agents", "/admin/agents")
    }));
    concerns.extend(recovery_codes(who, &state));
    concerns.extend(service.settings.passkey_survey(&state).and_then(|survey| survey.lacking()).map(|who| {
        warning(format!("{who}."), "Give each a link from the server, with which to add one.")
            .run("sudo tyler-server login-link EMAIL")
    }));
    concerns.sort_by_key(|concern| concern.severity);
    concerns
}

fn storage(why: &str) -> Concern {
    let remedy = "Check the database and its disk. The server notices by itself once it can store again.";
    urgent(format!("The server cannot store changes just now: {why}."), remedy).run("sudo journalctl -u tyler-server")
}

fn certificate(status: &CertificateStatus) -> Option<Concern> {
    let text = match &status.error {
        Some(why) => format!("The certificate needs attention: {why}."),
        None if status.up_to_date => return None,
        None => format!("There is no valid certificate for {} yet.", status.names.join(", ")),
    };
    let concern = if status.up_to_date {
        warning(text, "The present one is still valid. Mend the cause, then have the server try again.")
    } else {
        urgent(text, "Browsers and agents refuse this server without one. Mend any cause, then have it try again.")
    };
    Some(concern.run("sudo systemctl reload tyler-server"))
}

/// Judged by the admin's own request. A private address with no forwarding header is an admin at home or on a VPN.
fn proxy(who: &Admin, request: &SeenRequest) -> Option<Concern> {
    let is_forwarded_in_vain = !request.headers.is_empty() && !who.app.service.settings.addresses.trusts(request.peer);
    let is_faulty = match who.address.as_ref().err()? {
        AddressFault::NoHeader(_) | AddressFault::Nobodys(_) => true,
        AddressFault::NotTheVisitors(_) => is_forwarded_in_vain,
        AddressFault::Blocked(_) => false,
    };
    let text = "The server does not see visitors' addresses through your proxy, so they cannot authorize a network.";
    let remedy = "Mend TRUSTED_PROXIES or CLIENT_IP_HEADER. The checklist shows what arrives, and what to set.";
    is_faulty.then(|| urgent(text, remedy).see("Open the checklist", "/admin/setup"))
}

fn agent(AgentView { name, waiting, up_to_date, health, .. }: &AgentView) -> Option<Concern> {
    let last_seen = health.last_seen_at.map(relative_text);
    let concern = match (&health.error, &health.warnings[..]) {
        _ if *waiting => warning(
            format!("The agent {name} has not joined yet."),
            "Run its join command on the host. For a new code, create an agent of the same name.",
        ),
        _ if !health.is_in_touch() && health.fetches_by_url() => urgent(
            format!("The firewall {name} last fetched its list {}.", last_seen.unwrap_or_default()),
            "It learns of no grant or revoke until it does. Check that it runs, and have it fetch at least hourly.",
        ),
        _ if !health.is_in_touch() => urgent(
            match last_seen {
                Some(ago) => format!("The agent {name} went offline {ago}."),
                None => format!("The agent {name} is offline, and has not called since this server started."),
            },
            "Its firewall stays as it was, and learns of no grant or revoke. Check that its host is up, and ask there.",
        )
        .run(DOCTOR),
        (Some(error), _) => urgent(
            format!("The agent {name} reports an error: {error}"),
            "Its firewall may not follow the grants. Ask on its host for the cause and the remedy.",
        )
        .run(DOCTOR),
        _ if !up_to_date && !health.fetches_by_url() => warning(
            format!(
                "The agent {name} {}.",
                if health.applied_version.is_some() { "is behind" } else { "has not confirmed a snapshot yet" }
            ),
            "It has not applied the latest change. If this lasts more than a few seconds, ask on its host.",
        )
        .run(DOCTOR),
        (None, []) => return None,
        (None, [first, rest @ ..]) => {
            let more = if rest.is_empty() { String::new() } else { format!(" (and {} more)", rest.len()) };
            warning(format!("The agent {name} warns: {first}{more}"), "Ask on its host for the remedy.").run(DOCTOR)
        }
    };
    Some(concern.see("Open the agent", link("/admin/agents", &[("q", name)])))
}

/// Lists that would admit someone, and that an agent reads in vain, or no agent reads and no proxy has asked about.
fn unenforced_lists(service: &Service, state: &State) -> Vec<Concern> {
    if state.agents.is_empty() && !state.lists.keys().any(|list| service.is_checked_by_a_proxy(list)) {
        let remedy = "Create an agent for the host to guard. A proxy that uses forward auth counts from its first \
                      request after this server starts.";
        let concern = urgent("There is no agent yet, so no firewall follows these grants.", remedy);
        return vec![concern.see("Create an agent", "/admin/agents")];
    }
    let read: BTreeSet<&ListName> = state.agents.values().flat_map(|agent| &agent.lists).collect();
    let direct = state.grants.values().filter(|grant| grant.holder().is_none() && grant.admits(now()));
    let granted: BTreeSet<&ListName> = direct.map(|grant| &grant.list).collect();
    // With a list for each service, `default` is often just left over.
    let is_left_over =
        |list: &List| list.shown_name().is_none() && list.url.is_none() && state.has_other_standing_lists();
    let has_members =
        |list: &List| list.is_standing() && !is_left_over(list) && state.members.keys().any(|it| list.is_open_to(it));
    let is_in_use = |list: &&List| granted.contains(&list.name) || has_members(list);
    let in_use: Vec<&List> = state.lists.values().filter(is_in_use).collect();
    let unguarded = state.agents.values().filter_map(|agent| unguarded_lists(service, agent, &in_use));
    let unread = in_use.iter().copied().filter(|list| !read.contains(&list.name));
    let concern = |list: &List| {
        let remedy = "Create an agent that reads it, or take everyone off it. A proxy that uses forward auth counts \
                      from its first request after this server starts.";
        warning(format!("No agent or proxy reads the list {}, so being on it opens nothing.", list.name), remedy)
            .see("Create an agent", "/admin/agents")
    };
    unread.filter(|list| !service.is_checked_by_a_proxy(&list.name)).map(concern).chain(unguarded).collect()
}

fn unguarded_lists(service: &Service, agent: &Agent, in_use: &[&List]) -> Option<Concern> {
    let health = service.presence.health(agent.id);
    let names = in_use.iter().map(|list| &list.name);
    let unguarded: Vec<&ListName> =
        names.filter(|list| agent.lists.contains(*list) && !health.may_guard(list)).collect();
    (!unguarded.is_empty()).then(|| {
        let (name, lists) = (&agent.name, some_of(&unguarded));
        if health.fetches_by_url() {
            let remedy = "Give it the URL of each list that it should follow. It counts from its next fetch.";
            let concern = warning(format!("The firewall {name} has not fetched {lists}."), remedy);
            return concern.see("Open the agent", link("/admin/agents", &[("q", name)]));
        }
        let text =
            format!("The agent {name} reads {lists}, which none of its guards uses, so that opens nothing there.");
        let remedy = "On its host, name the list in a guard, as in PORT@LIST; a port alone means default. Or give the \
                      host a key that does not read the list.";
        warning(text, remedy).see("Open the agent", link("/admin/agents", &[("q", name)]))
    })
}

fn countries(service: &Service, state: &State) -> Option<Concern> {
    let geo = &service.settings.geo;
    geo.file.as_ref()?;
    let (known, remedy) = (geo.countries(), "Put a current MaxMind country database there, and restart the server.");
    let empty: Vec<&BlockTarget> = state.blocks.keys().filter(|target| known.ranges(target).is_empty()).collect();
    let concern = match geo.fault() {
        Some(fault) => warning(format!("{fault}."), remedy),
        None if empty.is_empty() => return None,
        None => urgent(
            format!("The block of {} keeps nobody out: GEOIP_DB has no addresses for it.", some_of(&empty)),
            remedy,
        ),
    };
    Some(concern.run("sudo systemctl restart tyler-server"))
}

fn mail(who: &Admin) -> Vec<Concern> {
    if matches!(who.app.service.settings.mail, MailSettings::Log) {
        let remedy = "Set up a mail driver, or set EMAIL_DRIVER=none and hand over invitations yourself.";
        let concern = warning("Mail is printed on the server's output, so no member gets a link.", remedy);
        return [concern.see("See the settings", "/admin/setup")].into_iter().chain(failed_mail(who)).collect();
    }
    failed_mail(who)
}

/// One for each member whose latest link or invitation did not go out, and one for any other mail that was the last.
fn failed_mail(who: &Admin) -> Vec<Concern> {
    let mut failed: BTreeMap<Email, String> = BTreeMap::new();
    for (member, why) in who.app.outbox.failed_invitations() {
        failed.insert(member.clone(), format!("The invitation to {member} failed: {why}"));
    }
    let state = who.app.service.state();
    let mut mailed: Vec<&Link> = state.links.values().filter(|link| link.is_mailed()).collect();
    mailed.sort_by_key(|link| link.created_at);
    let latest: BTreeMap<&Email, &Link> = mailed.into_iter().map(|link| (&link.member, link)).collect();
    for (member, mail) in latest {
        let is_overtaken = || state.links_of(member).any(|link| link.used_at >= Some(mail.created_at));
        if let Some(why) = mail.delivery_error.as_ref().filter(|_| mail.delivery != Delivery::Sent && !is_overtaken()) {
            failed.entry(member.clone()).or_insert(format!("Mail to {member} failed: {why}"));
        }
    }
    let last = who.app.outbox.last_failure().filter(|(to, _)| !failed.contains_key(to)).map(|(to, why)| {
        let remedy = "Check the mail settings. This clears as soon as a mail goes out.";
        warning(format!("The latest mail, to {to}, failed: {why}"), remedy).see("Test the mail", "#mail")
    });
    let remedy = "Check their address and the mail settings. Meanwhile, get a link and hand it over yourself.";
    let each = failed.into_iter().map(|(to, text)| warning(text, remedy).see("Open the member", member::path(&to)));
    last.into_iter().chain(each).collect()
}

fn requests(admin: &Email, policy: &Policy, state: &State) -> Vec<Concern> {
    let mut stuck: BTreeMap<&ListName, usize> = BTreeMap::new();
    for request in state.requests(now()).filter(|request| state.deciders(policy, request, now()).next().is_none()) {
        *stuck.entry(&request.list).or_default() += 1;
    }
    let stuck = stuck.into_iter().map(|(list, count)| {
        let text = format!("Nobody can decide on {} for {list}.", counted(count, "waiting request"));
        let mut approvers = state.lists.get(list).into_iter().flat_map(|list| list.approvers.iter().flatten());
        let remedy = if approvers.any(|approver| state.word_on(policy, approver).is_some()) {
            "Have its approver sign in at the provider, or make another member an approver of the list."
        } else {
            "Make another member an approver of the list."
        };
        warning(text, remedy).see("Open lists", "/admin/lists")
    });
    let own = Some(state.awaiting(policy, admin, now()).count()).filter(|count| *count > 0).map(|count| {
        let text = format!("You have {} to decide on.", counted(count, "request"));
        warning(text, "A request that nobody approves or denies lapses.").see("Decide", APPROVALS)
    });
    stuck.chain(own).collect()
}

/// Admins and approvers have a reason to be members without one.
fn members_without_a_list(service: &Service, state: &State) -> Option<Concern> {
    let has_a_part = |member: &Email| {
        state.lists.values().any(|list| list.is_open_to(member) || list.is_approved_by(member))
            || service.settings.policy.admins.contains(member)
    };
    let left_out: Vec<&Email> = state.members.keys().filter(|member| !has_a_part(member)).collect();
    (!left_out.is_empty()).then(|| {
        let names = first_of(left_out.iter().map(ToString::to_string), 3);
        let text = format!("{names} may use no list, so a link opens nothing for them.");
        warning(text, "Add them to a list, or remove them.").see("Open lists", "/admin/lists")
    })
}

fn refused_devices(state: &State) -> impl Iterator<Item = Concern> {
    state.devices.values().filter_map(|device| {
        let (label, owner, why) = (&device.label, &device.member, sentence(device.refusal.as_ref()?));
        let remedy = "Their address is not followed until a call succeeds. Mend the cause, or revoke the device.";
        let concern = warning(format!("The last call of {label}, a device of {owner}, was refused. {why}"), remedy);
        Some(concern.see("Open the member", member::path(owner)))
    })
}

/// An admin who has mail and no codes can get in by a mailed link.
fn recovery_codes(who: &Admin, state: &State) -> Option<Concern> {
    let left = state.recovery_codes_of(&who.member).count();
    (left < FEWEST_RECOVERY_CODES && (left > 0 || !who.has_mail())).then(|| {
        let remedy =
            "They are your way in if you are locked out. Make a fresh set on the server, and keep it elsewhere.";
        warning(format!("You have {} left.", counted(left, "recovery code")), remedy).run(recovery_command(who))
    })
}

/// An email may hold characters that mean something to a shell.
pub fn recovery_command(who: &Admin) -> String {
    let email = who.member.as_str();
    let is_plain = email.chars().all(|c| c.is_ascii_alphanumeric() || "@.+-_".contains(c));
    let word = if is_plain { email.into() } else { format!("'{}'", email.replace('\'', r"'\''")) };
    format!("sudo tyler-server recovery-codes {word}")
}
