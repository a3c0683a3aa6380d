//! The commands that go through the admin API. Each returns what to print.

use anyhow::{Result, bail};
use axum::http::Method;
use serde::Serialize;
use serde_json::json;
use tyler_settings::Reader;
use tyler_spec::ListName;

use super::arguments::{
    AdminCommand, AgentCommand, BlockCommand, ChangeFlags, DeviceCommand, Format, GrantCommand, KeyCommand,
    ListCommand, MemberCommand, Policy,
};
use super::blocks::{self, block_table, ssh_client};
use super::changes;
use super::client::Client;
use super::data_access::DataAccess;
use super::imports::Planned;
use super::invitations::{self, invitation_table};
use super::output::{columns, table, tell};
use crate::access::time::date_and_time;
use crate::access::{Effects, Email, GrantTarget, List, PolicyChange};
use crate::control::changes::{GrantedRange, NamedPolicy, Operation, Outcome};
use crate::control::names::{NameToRevoke, NewNames};
use crate::control::{Many, NewAgent, Object};
use crate::service::join::JoinCommand;
use crate::service::views::{AgentView, DeviceView, MemberView, Status};
use crate::service::{Enrolment, KeyStatus};
use crate::store::legacy;

/// None if the command has printed for itself.
pub async fn run(command: AdminCommand, reader: Reader) -> Result<Option<String>> {
    // A file that cannot be imported must not leave new, empty data behind.
    let (access, operation) = (DataAccess::of(&command, &reader), operation_of(&command)?);
    let mut client = Client::connect(reader, access).await?;
    if let AdminCommand::Grant(GrantCommand::List { all, format }) = command {
        return super::grant_list::run(client, all, format).await.map(|()| None);
    }
    let client = &mut client;
    if let Some(((operation, understood), flags)) = operation {
        let outcome = changes::run(client, operation, flags).await?;
        return Ok(Some(understood.map(|table| table + "\n").unwrap_or_default() + &outcome));
    }
    let text = match command {
        AdminCommand::Status(format) => show(format, client.get("status").await?, status),
        AdminCommand::LoginLink { email } => invitations::login_link(email, client).await,
        AdminCommand::RecoveryCodes { email } => invitations::recovery_codes(email, client).await,
        AdminCommand::Member(MemberCommand::Invite { email }) => invitations::invite(email, client).await,
        AdminCommand::Member(MemberCommand::Uninvite { email }) => invitations::withdraw(email, client).await,
        AdminCommand::Member(MemberCommand::Invitations(format)) => {
            show(format, client.get("invitations").await?, invitation_table)
        }
        AdminCommand::TestMail { email } => client.call(Method::POST, "test-mail", json!({ "to": email })).await,
        AdminCommand::Backup { file } => super::backup::run(&std::path::absolute(file)?, client).await,
        AdminCommand::Member(MemberCommand::List(format)) => show(format, client.get("members").await?, member_table),
        AdminCommand::Agent(AgentCommand::Add { name, lists, join, dry_run }) => {
            add_agent(NewAgent { name, lists: lists.into_iter().collect() }, join, dry_run, client).await
        }
        AdminCommand::Agent(AgentCommand::List(format)) => show(format, client.get("agents").await?, agent_table),
        AdminCommand::Device(DeviceCommand::List(format)) => show(format, client.get("devices").await?, device_table),
        AdminCommand::List(ListCommand::Add { name, policy, flags }) => set_list(name, policy, flags, client).await,
        AdminCommand::List(ListCommand::List(format)) => show(format, client.get("lists").await?, list_table),
        AdminCommand::Block(BlockCommand::Add { target, label, force, flags }) => {
            blocks::add(target, label, force, flags, client).await
        }
        AdminCommand::Block(BlockCommand::List(format)) => show(format, client.get("blocks").await?, block_table),
        AdminCommand::Key(command) => key(command, client).await,
        _ => bail!("this command has no operation"),
    };
    text.map(Some)
}

/// The operation of a command that is nothing but one.
fn operation_of(command: &AdminCommand) -> Result<Option<(Planned, ChangeFlags)>> {
    let (operation, flags) = match command {
        AdminCommand::Member(MemberCommand::Import { source, flags }) => {
            return Ok(Some((source.members(flags.dry_run)?, *flags)));
        }
        AdminCommand::Grant(GrantCommand::Import { source, names, terms, flags }) => {
            return Ok(Some((source.grants(terms, *names, flags.dry_run)?, *flags)));
        }
        AdminCommand::Block(BlockCommand::Import { source, label, force, flags }) => {
            let planned = source.blocks(label, ssh_client().filter(|_| !force), flags.dry_run)?;
            return Ok(Some((planned, ChangeFlags { yes: flags.yes || *force, ..*flags })));
        }
        AdminCommand::ImportLegacy { file, flags } => (Operation::ImportLegacy(Object(legacy::read(file)?)), flags),
        AdminCommand::Member(MemberCommand::Add { emails, flags }) => {
            (Operation::AddMembers(Many(emails.clone())), flags)
        }
        AdminCommand::Member(MemberCommand::Keep { emails, flags }) => {
            (Operation::KeepMembers(Many(emails.clone())), flags)
        }
        AdminCommand::Member(MemberCommand::Remove { email, flags }) => (Operation::RemoveMember(email.clone()), flags),
        AdminCommand::Agent(AgentCommand::Revoke { name, flags }) => (Operation::RevokeAgent(name.clone()), flags),
        AdminCommand::Grant(GrantCommand::Add { target: GrantTarget::Name(name), terms, flags }) => {
            let names = Many(vec![Object(terms.for_name(name.clone()))]);
            (Operation::AddNames(Object(NewNames { names, ranges: None })), flags)
        }
        AdminCommand::Grant(GrantCommand::Revoke { target: GrantTarget::Name(name), list, flags }) => {
            (Operation::RevokeName(Object(NameToRevoke { name: name.clone(), list: list.clone() })), flags)
        }
        AdminCommand::Grant(GrantCommand::Add { target: GrantTarget::Range(cidr), terms, flags }) => {
            (Operation::AddGrants(Many(vec![Object(terms.for_range(*cidr))])), flags)
        }
        AdminCommand::Grant(GrantCommand::Revoke { target: GrantTarget::Range(cidr), list, flags }) => {
            (Operation::RevokeGrants(Object(GrantedRange { cidr: *cidr, list: list.clone() })), flags)
        }
        AdminCommand::Device(DeviceCommand::Revoke { id, flags }) => (Operation::RevokeDevice(*id), flags),
        AdminCommand::List(ListCommand::Remove { name, flags }) => (Operation::RemoveList(name.clone()), flags),
        AdminCommand::Block(BlockCommand::Remove { target, flags }) => (Operation::RemoveBlock(target.clone()), flags),
        _ => return Ok(None),
    };
    Ok(Some(((operation, None), *flags)))
}

fn show<T: Serialize>(format: Format, value: T, as_text: impl FnOnce(T) -> String) -> Result<String> {
    Ok(if format.json { serde_json::to_string_pretty(&value)? } else { as_text(value) })
}

fn status(status: Status) -> String {
    let online = status.agents.iter().filter(|agent| agent.health.online).count();
    let rows = [
        ("server", if status.running { format!("running at {}", status.base_url) } else { "not running".into() }),
        ("snapshot", format!("version {}, issued {}", status.version, date_and_time(status.issued_at))),
        ("members", status.members.to_string()),
        ("grants", status.grants.to_string()),
        ("agents", format!("{online} of {} online", status.agents.len())),
    ];
    let storage = status.storage_error.map(|why| ("storage", format!("CANNOT STORE CHANGES: {why}")));
    let rows = rows.into_iter().chain(status.certificate.iter().flat_map(|it| it.rows())).chain(storage);
    let names = (!status.names.is_empty()).then(|| ("names", status.names.len().to_string()));
    let warnings = status.names.iter().filter_map(|name| Some(("warning", name.warning_in_words()?)));
    let rows = rows.chain(names).chain(warnings);
    let agents = if status.agents.is_empty() { String::new() } else { agent_table(status.agents) };
    format!("{}\n{agents}", columns(rows.map(|(name, value)| [name.to_owned(), value])))
}

fn member_table(members: Vec<MemberView>) -> String {
    let row = |member: &MemberView| {
        let role = if member.admin { "admin" } else { "member" };
        [member.email.to_string(), role.into(), member.grants.to_string(), date_and_time(member.created_at)]
    };
    if members.iter().all(|member| member.group.is_none()) {
        return table(["EMAIL", "ROLE", "GRANTS", "ADDED"], members.iter().map(row));
    }
    let with_group = |member: &MemberView| {
        let [email, role, grants, added] = row(member);
        let group = match &member.group {
            Some(group) if group.lapsed => format!("{} (lapsed)", group.name),
            Some(group) => group.name.clone(),
            None => "-".into(),
        };
        [email, role, grants, added, group]
    };
    table(["EMAIL", "ROLE", "GRANTS", "ADDED", "BY GROUP"], members.iter().map(with_group))
}

fn device_table(devices: Vec<DeviceView>) -> String {
    let row = |DeviceView { id, member, label, cidr, created_at, called_at, refusal }| {
        [
            id.to_string(),
            member.to_string(),
            cidr.map_or("-".into(), |it| it.to_string()),
            date_and_time(created_at),
            called_at.map_or("-".into(), date_and_time) + if refusal.is_some() { ", refused" } else { "" },
            label,
        ]
    };
    table(["ID", "OWNER", "KEEPS", "MADE", "LAST CALL", "LABEL"], devices.into_iter().map(row))
}

async fn add_agent(agent: NewAgent, joins: bool, is_dry_run: bool, client: &mut Client) -> Result<String> {
    if is_dry_run {
        let rehearsal = if joins { Operation::RehearseJoinCode } else { Operation::RehearseAgent };
        return Ok(changes::as_dry_run(&client.dry_run(&rehearsal(Object(agent))).await?));
    }
    if joins {
        let JoinCommand { command, .. } = client.call(Method::POST, "join-codes", agent).await?;
        tell("Run this on the host to guard. It is good once, for an hour.");
        return Ok(command);
    }
    Ok(client.call::<Enrolment>(Method::POST, "agents", agent).await?.env_file)
}

fn agent_table(agents: Vec<AgentView>) -> String {
    let row = |AgentView { name, lists, waiting, up_to_date, turned_away, health, .. }: AgentView| {
        let guards = health.guards.map_or("-".into(), |mut guards| {
            if guards.is_empty() {
                return "none".into();
            }
            guards.truncate(3);
            let more = health.guard_count.unwrap_or(0).saturating_sub(guards.len() as u64);
            guards.join(",") + &if more > 0 { format!(" and {more} more") } else { String::new() }
        });
        [
            name,
            lists.iter().map(|list| list.as_str()).collect::<Vec<_>>().join(","),
            match health.online {
                true => "online".into(),
                false if waiting => "not joined".into(),
                false => "offline".into(),
            },
            health.transport.map_or("-", |transport| transport.word()).into(),
            health
                .applied_version
                .map_or("-".into(), |version| format!("{version}{}", if up_to_date { "" } else { " (behind)" })),
            guards,
            turned_away.map_or("-".into(), |counts| format!("{} today", counts.today)),
            health.error.into_iter().chain(health.warnings).collect::<Vec<_>>().join("; "),
        ]
    };
    table(
        ["AGENT", "LISTS", "STATE", "TRANSPORT", "APPLIED", "GUARDS", "TURNED AWAY", "NOTES"],
        agents.into_iter().map(row),
    )
}

async fn set_list(name: ListName, policy: Policy, flags: ChangeFlags, client: &mut Client) -> Result<String> {
    let named: Vec<Email> = [&policy.members[..], &policy.add_members, &policy.approvers].concat();
    let given =
        |emails: Vec<Email>, cleared: bool| (cleared || !emails.is_empty()).then(|| emails.into_iter().collect());
    let change = PolicyChange {
        standing: policy.standing,
        title: policy.title,
        url: policy.url,
        description: policy.description,
        members: given(policy.members, policy.every_member),
        add_members: policy.add_members.into_iter().collect(),
        remove_members: policy.remove_members.into_iter().collect(),
        no_members: policy.no_members,
        approvers: given(policy.approvers, policy.no_approvers),
        no_deciders: false,
        max_seconds: policy.max_seconds,
        needs_reason: policy.needs_reason,
        force: policy.force,
    };
    let operation = |force| {
        let policy = Object(PolicyChange { force, ..change.clone() });
        Operation::SetList(Object(NamedPolicy { name: name.clone(), policy }))
    };
    let text = if flags.dry_run {
        let text = changes::as_dry_run(&client.dry_run(&operation(true)).await?);
        let takes_force = client.dry_run(&operation(policy.force)).await.is_err();
        text + if takes_force { "This change takes --force." } else { "" }
    } else {
        changes::run(client, operation(policy.force), flags).await?
    };
    let known: Vec<MemberView> = client.get("members").await?;
    for email in named.iter().filter(|email| known.iter().all(|member| member.email != **email)) {
        tell(format_args!("{email} is not a member, and cannot sign in until `member add` makes them one."));
    }
    Ok(text)
}

fn list_table(lists: Vec<List>) -> String {
    let row = |list: List| [list.name.to_string(), list.terms(), list.description];
    table(["LIST", "POLICY", "DESCRIPTION"], lists.into_iter().map(row))
}

async fn key(command: KeyCommand, client: &mut Client) -> Result<String> {
    let (path, dry_run, advice) = match command {
        KeyCommand::Show(format) => return show(format, client.get("keys").await?, key_status),
        KeyCommand::Rotate { dry_run } => {
            ("keys/rotate", dry_run, "Old and new keys now both sign. Run `key retire` to end the old.")
        }
        KeyCommand::Retire { dry_run } => (
            "keys/retire",
            dry_run,
            "Agents trust only this key from their next snapshot. Put it in their SERVER_PUBLIC_KEY, in case they lose their state.",
        ),
    };
    if dry_run {
        // A route of its own, since an older server would pass over a query and make the change.
        let summary = client.call(Method::POST, &format!("{path}/dry-run"), ()).await?;
        return Ok(changes::as_dry_run(&Outcome { summary, effects: Effects::default() }));
    }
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
