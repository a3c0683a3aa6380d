//! The commands that go through the admin API. Each returns what to print.

use std::path::Path;

use anyhow::{Result, anyhow};
use axum::http::Method;
use serde::Serialize;
use serde_json::json;
use tyler_spec::Range;

use super::arguments::{
    AdminCommand, AgentCommand, Format, GrantCommand, KeyCommand, ListCommand, MemberCommand, Terms,
};
use super::client::{Client, escaped};
use super::output::{columns, table};
use crate::access::time::{date_and_time, end_in_words};
use crate::access::{Email, List, NewRange, PolicyChange};
use crate::control::Ended;
use crate::import::{self, Imported};
use crate::legacy;
use crate::service::views::{AgentView, GrantView, MemberView, Status};
use crate::service::{Enrolment, KeyStatus};
use crate::wording::counted;

pub async fn run(command: AdminCommand, mut client: Client) -> Result<String> {
    let client = &mut client;
    match command {
        AdminCommand::Status(format) => show(format, client.get("status").await?, status),
        AdminCommand::LoginLink { email } => {
            client.call(Method::POST, &format!("members/{}/links", escaped(email)), ()).await
        }
        AdminCommand::TestMail { email } => client.call(Method::POST, "test-mail", json!({ "to": email })).await,
        AdminCommand::Backup { file } => {
            client.call(Method::POST, "backup", json!({ "path": std::path::absolute(file)? })).await
        }
        AdminCommand::ImportLegacy { file } => {
            Ok(client.call::<legacy::Summary>(Method::POST, "legacy", legacy::read(&file)?).await?.to_string())
        }
        AdminCommand::Member(command) => member(command, client).await,
        AdminCommand::Agent(command) => agent(command, client).await,
        AdminCommand::Grant(command) => grant(command, client).await,
        AdminCommand::List(command) => list(command, client).await,
        AdminCommand::Block(command) => super::blocks::run(command, client).await,
        AdminCommand::Key(command) => key(command, client).await,
    }
}

pub(super) fn show<T: Serialize>(format: Format, value: T, as_text: impl FnOnce(T) -> String) -> Result<String> {
    Ok(if format.json { serde_json::to_string_pretty(&value)? } else { as_text(value) })
}

fn status(status: Status) -> String {
    let rows = [
        ("server", if status.running { format!("running at {}", status.base_url) } else { "not running".into() }),
        ("snapshot", format!("version {}, issued {}", status.version, date_and_time(status.issued_at))),
        ("members", status.members.to_string()),
        ("grants", status.grants.to_string()),
        (
            "agents",
            format!(
                "{} of {} online",
                status.agents.iter().filter(|agent| agent.health.online).count(),
                status.agents.len()
            ),
        ),
    ];
    let agents = if status.agents.is_empty() { String::new() } else { agent_table(status.agents) };
    format!("{}\n{agents}", columns(rows.map(|(name, value)| [name.to_owned(), value])))
}

async fn member(command: MemberCommand, client: &mut Client) -> Result<String> {
    let mut emails = match command {
        MemberCommand::Add { emails } => emails,
        MemberCommand::Import { file } => read_import(&file, import::members)?,
        MemberCommand::Remove { email } => {
            let ended: Ended = client.delete(&format!("members/{}", escaped(&email))).await?;
            return Ok(format!("Removed {email} and revoked {}.", counted(ended.grants, "grant")));
        }
        MemberCommand::List(format) => {
            return show(format, client.get("members").await?, |members: Vec<MemberView>| {
                let row = |member: MemberView| {
                    let role = if member.admin { "admin" } else { "member" };
                    [member.email.to_string(), role.into(), member.grants.to_string(), date_and_time(member.created_at)]
                };
                table(["EMAIL", "ROLE", "GRANTS", "ADDED"], members.into_iter().map(row))
            });
        }
    };
    emails.sort();
    emails.dedup();
    let added: Vec<Email> = client.call(Method::POST, "members", &emails).await?;
    Ok(match (&emails[..], added.len()) {
        ([email], 0) => format!("{email} is a member already."),
        ([email], _) => format!("Added {email}."),
        (_, added) => format!("Added {}; {} known already.", counted(added, "member"), emails.len() - added),
    })
}

async fn agent(command: AgentCommand, client: &mut Client) -> Result<String> {
    match command {
        AgentCommand::Add { name, lists } => Ok(client
            .call::<Enrolment>(Method::POST, "agents", json!({ "name": name, "lists": lists }))
            .await?
            .env_file),
        AgentCommand::Revoke { name } => {
            client.delete::<Ended>(&format!("agents/{}", escaped(&name))).await?;
            Ok(format!("Revoked the key of {name}. Its firewall keeps the last snapshot it had."))
        }
        AgentCommand::List(format) => show(format, client.get("agents").await?, agent_table),
    }
}

fn agent_table(agents: Vec<AgentView>) -> String {
    let row = |AgentView { name, lists, up_to_date, health, .. }: AgentView| {
        [
            name,
            lists.iter().map(|list| list.as_str()).collect::<Vec<_>>().join(","),
            if health.online { "online" } else { "offline" }.into(),
            health.transport.map_or("-", |transport| transport.word()).into(),
            health
                .applied_version
                .map_or("-".into(), |version| format!("{version}{}", if up_to_date { "" } else { " (behind)" })),
            health.error.into_iter().chain(health.warnings).collect::<Vec<_>>().join("; "),
        ]
    };
    table(["AGENT", "LISTS", "STATE", "TRANSPORT", "APPLIED", "NOTES"], agents.into_iter().map(row))
}

async fn grant(command: GrantCommand, client: &mut Client) -> Result<String> {
    let ranges = match command {
        GrantCommand::Add { cidr, terms } => vec![terms.for_range(cidr)],
        GrantCommand::Import { file, terms } => {
            read_import(&file, |text| import::ranges(text, |cidr| terms.for_range(cidr)))?
        }
        GrantCommand::Revoke { cidr, list } => {
            let on_list = list.map(|list| format!("&list={list}")).unwrap_or_default();
            let ended: Ended = client.delete(&format!("grants?cidr={}{on_list}", escaped(cidr))).await?;
            return Ok(format!("Revoked {} of {cidr}.", counted(ended.grants, "grant")));
        }
        GrantCommand::List { all, format } => {
            return show(format, client.get(&format!("grants?all={all}")).await?, grant_table);
        }
    };
    let grants: Vec<GrantView> = client.call(Method::POST, "grants", ranges).await?;
    Ok(match &grants[..] {
        [grant] => format!("Granted {} on {} until {}.", grant.cidr, grant.list, end_in_words(grant.ends_at)),
        grants => format!("Granted {}.", counted(grants.len(), "range")),
    })
}

impl Terms {
    fn for_range(&self, cidr: Range) -> NewRange {
        NewRange {
            cidr,
            list: self.list.clone(),
            seconds: self.seconds,
            label: self.label.clone(),
            agent: self.agent.clone(),
        }
    }
}

fn grant_table(grants: Vec<GrantView>) -> String {
    let row = |grant: GrantView| {
        [
            grant.cidr.to_string(),
            grant.agent.map_or(grant.list.to_string(), |agent| format!("{} ({agent} only)", grant.list)),
            grant.owner.map_or("-".into(), |owner| owner.to_string()),
            grant.state.word().into(),
            grant.ends_at.map_or("-".into(), date_and_time),
            grant.label,
        ]
    };
    table(["RANGE", "LIST", "OWNER", "STATE", "ENDS", "LABEL"], grants.into_iter().map(row))
}

async fn list(command: ListCommand, client: &mut Client) -> Result<String> {
    match command {
        ListCommand::Add {
            name,
            description,
            max_seconds,
            approvers,
            no_approvers,
            members,
            every_member,
            needs_reason,
        } => {
            let given = |emails: Vec<Email>, cleared: bool| {
                (cleared || !emails.is_empty()).then(|| emails.into_iter().collect())
            };
            let (approvers, members) = (given(approvers, no_approvers), given(members, every_member));
            let change = PolicyChange { description, members, approvers, max_seconds, needs_reason };
            let list: List = client.call(Method::PUT, &format!("lists/{name}"), change).await?;
            let known: Vec<MemberView> = client.get("members").await?;
            for email in [&list.members, &list.approvers].into_iter().flatten().flatten() {
                if known.iter().all(|member| member.email != *email) {
                    eprintln!("{email} is not a member, and cannot sign in until `member add` makes them one.");
                }
            }
            Ok(format!("The list {name} is {}.", list.terms()))
        }
        ListCommand::Remove { name } => {
            let ended: Ended = client.delete(&format!("lists/{name}")).await?;
            Ok(format!("Removed the list {name} and revoked {}.", counted(ended.grants, "grant")))
        }
        ListCommand::List(format) => show(format, client.get("lists").await?, |lists: Vec<List>| {
            table(
                ["LIST", "POLICY", "DESCRIPTION"],
                lists.into_iter().map(|list| [list.name.to_string(), list.terms(), list.description]),
            )
        }),
    }
}

async fn key(command: KeyCommand, client: &mut Client) -> Result<String> {
    let (path, advice) = match command {
        KeyCommand::Show(format) => return show(format, client.get("keys").await?, key_status),
        KeyCommand::Rotate => ("keys/rotate", "Old and new keys now both sign. Run `key retire` to end the old."),
        KeyCommand::Retire => (
            "keys/retire",
            "Agents now trust only this key. Put it in their SERVER_PUBLIC_KEY, which they start from if they lose their state.",
        ),
    };
    Ok(format!("{}{advice}", key_status(client.call(Method::POST, path, ()).await?)))
}

fn key_status(status: KeyStatus) -> String {
    let mut lines: Vec<String> = status.keys.iter().map(|key| format!("{key}\n")).collect();
    for (agents, state) in [
        (status.agents_behind, "Still on an older key, and will catch up on connecting"),
        (status.agents_unheard, "Never reported, so their SERVER_PUBLIC_KEY must be a key shown here"),
    ] {
        lines.extend((!agents.is_empty()).then(|| format!("# {state}: {}\n", agents.join(", "))));
    }
    lines.concat()
}

fn read_import<T>(file: &Path, parse: impl FnOnce(&str) -> Result<Imported<T>, String>) -> Result<Vec<T>> {
    let text = tyler_settings::text::read(file, import::MAX_BYTES).map_err(anyhow::Error::msg)?;
    let imported = parse(&text).map_err(|problem| anyhow!("{}: {problem}. Nothing was imported.", file.display()))?;
    imported.notes.iter().for_each(|note| eprintln!("{}: {note}", file.display()));
    Ok(imported.items)
}
