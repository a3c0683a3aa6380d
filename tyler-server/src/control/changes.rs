//! Any change of access, made or run dry, with who gains and who loses by it.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};
use tyler_spec::{Fingerprint, ListName, Range};

use super::names::{self, NameToRevoke, NewNames};
use super::object::{Many, Object};
use super::{Answer, NewAgent, NewBlock};
use crate::access::time::end_in_words;
use crate::access::wording::counted;
use crate::access::{Actor, BlockTarget, Credential, Edit, Effects, Email, Id, NewRange, PolicyChange, Refusal};
use crate::service::legacy;
use crate::web::app::App;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    AddMembers(Many<Email>),
    KeepMembers(Many<Email>),
    RemoveMember(Email),
    /// Only in a dry run, since the key is not given back.
    RehearseAgent(Object<NewAgent>),
    /// Likewise.
    RehearseJoinCode(Object<NewAgent>),
    RevokeAgent(String),
    AddGrants(Many<Object<NewRange>>),
    RevokeGrants(Object<GrantedRange>),
    AddNames(Object<NewNames>),
    RevokeName(Object<NameToRevoke>),
    RevokeDevice(Id),
    SetList(Object<NamedPolicy>),
    RemoveList(ListName),
    AddBlock(Object<NewBlock>),
    AddBlocks(Many<Object<NewBlock>>),
    RemoveBlock(BlockTarget),
    ImportLegacy(Object<legacy::Contents>),
}

#[derive(Serialize, Deserialize)]
pub struct GrantedRange {
    pub cidr: Range,
    pub list: Option<ListName>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedPolicy {
    pub name: ListName,
    pub policy: Object<PolicyChange>,
}

/// A misspelt `dry_run` must not pass for its absence.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChangeQuery {
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    /// What was done, or would be.
    pub summary: String,
    pub effects: Effects,
}

pub async fn make(
    State(app): State<App>,
    Query(query): Query<ChangeQuery>,
    Json(operation): Json<Operation>,
) -> Answer<Outcome> {
    let service = &app.service;
    match &operation {
        Operation::AddBlock(Object(block)) => block.check(service)?,
        Operation::AddBlocks(Many(blocks)) => blocks.iter().try_for_each(|Object(block)| block.check(service))?,
        _ => {}
    }
    let (summary, effects) = match operation {
        Operation::RehearseAgent(_) | Operation::RehearseJoinCode(_) if !query.dry_run => {
            return Err(
                Refusal::Invalid("an agent is added by POST /admin/v1/agents or /admin/v1/join-codes".into()).into()
            );
        }
        Operation::ImportLegacy(Object(contents)) => {
            let (summary, effects) = legacy::import(service, contents, query.dry_run).await?;
            (summary.to_string(), effects)
        }
        Operation::AddNames(Object(new)) => names::add(&app, new, query.dry_run).await?,
        other => service.change_with_effects(Actor::command_line(), query.dry_run, |edit| other.apply(edit)).await?,
    };
    Ok(Json(Outcome { summary, effects }))
}

impl Operation {
    fn apply(self, edit: &mut Edit) -> Result<String, Refusal> {
        let grants = |count| counted(count, "grant");
        Ok(match self {
            Self::AddMembers(Many(emails)) => {
                let emails: BTreeSet<Email> = emails.into_iter().collect();
                let (given, only) = (emails.len(), emails.first().filter(|_| emails.len() == 1).cloned());
                match (only, edit.add_members(emails)?.len()) {
                    (Some(email), 1) if !edit.policy.has_mail => {
                        format!(
                            "Added {email}. To let them in, give them the link that `member invite {email}` prints."
                        )
                    }
                    (Some(email), 0) if edit.state.word_on(edit.policy, &email).is_some() => {
                        format!("{email} is a member already, by a group; `member keep` makes them an ordinary one.")
                    }
                    (Some(email), 0) => format!("{email} is a member already."),
                    (Some(email), _) => format!("Added {email}."),
                    (None, added) => format!("Added {}; {} known already.", counted(added, "member"), given - added),
                }
            }
            Self::KeepMembers(Many(emails)) => edit.keep_members(&emails)?,
            Self::RemoveMember(email) => {
                format!("Removed {email} and revoked {}.", grants(edit.remove_member(&email)?))
            }
            Self::RehearseAgent(Object(NewAgent { name, lists })) => {
                let key = Credential { fingerprint: Fingerprint::of(""), key_hash: String::new() };
                format!("Added the agent {name}, which reads {}.", edit.add_agent(&name, lists, key)?.list_names())
            }
            Self::RehearseJoinCode(Object(NewAgent { name, lists })) => {
                let agent = edit.expect_agent(&name, lists, Fingerprint::of(""))?;
                format!("Made a join code for the agent {name}, which reads {}.", agent.list_names())
            }
            Self::RevokeAgent(name) => {
                edit.revoke_agent(&name)?;
                format!("Revoked the key of {name}. Its firewall keeps the last snapshot it had.")
            }
            Self::AddGrants(Many(ranges)) => {
                let (is_one, mut distinct, mut last) = (ranges.len() == 1, BTreeSet::new(), None);
                edit.add_each_range(ranges.into_iter().map(|it| it.0).collect(), |grant| {
                    distinct.insert(grant.id);
                    last = Some(grant);
                })?;
                match last.filter(|_| is_one) {
                    Some(it) => format!("Granted {} on {} until {}.", it.cidr, it.list, end_in_words(it.ends_at)),
                    None => format!("Granted {}.", counted(distinct.len(), "range")),
                }
            }
            Self::RevokeGrants(Object(GrantedRange { cidr, list })) => {
                format!("Revoked {} of {cidr}.", grants(edit.revoke_range(cidr, list.as_ref())?))
            }
            Self::AddNames(_) => return Err(Refusal::Invalid("names are looked up before they are granted".into())),
            Self::RevokeName(Object(NameToRevoke { name, list })) => {
                format!("Revoked the name {name} and {}.", grants(edit.revoke_name(&name, list.as_ref())?))
            }
            Self::RevokeDevice(id) => format!("Revoked the device token {}.", edit.revoke_device(id)?.label),
            Self::SetList(Object(NamedPolicy { name, policy: Object(policy) })) => {
                format!("The list {name} is {}.", edit.set_list(name.clone(), policy)?.terms())
            }
            Self::RemoveList(name) => {
                format!("Removed the list {name} and revoked {}.", grants(edit.remove_list(&name)?))
            }
            Self::AddBlock(Object(NewBlock { target, label, .. })) => {
                format!("Blocked {}.", edit.add_block(target, &label)?.target)
            }
            Self::AddBlocks(Many(blocks)) => {
                let blocks: BTreeMap<_, _> = blocks.into_iter().map(|Object(it)| (it.target, it.label)).collect();
                let (given, added) = (blocks.len(), edit.add_blocks(blocks)?);
                format!("Added {}; {} known already.", counted(added, "block"), given - added)
            }
            Self::RemoveBlock(target) => format!("Removed the block of {}.", edit.remove_block(&target)?.target),
            Self::ImportLegacy(_) => return Err(Refusal::Invalid("an import is not one edit alone".into())),
        })
    }
}
