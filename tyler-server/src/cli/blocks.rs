//! The `block` commands.

use std::net::IpAddr;

use anyhow::Result;
use axum::http::Method;
use serde::Deserialize;

use super::arguments::ChangeFlags;
use super::changes;
use super::client::Client;
use super::output::table;
use crate::access::time::date_and_time;
use crate::access::wording::counted;
use crate::access::{Block, BlockTarget, Effects};
use crate::control::changes::Operation;
use crate::control::{NewBlock, Object};
use crate::service::views::GrantView;

const MOST_SHOWN: usize = 20;

#[derive(Deserialize)]
struct Added {
    cut: Vec<GrantView>,
    #[serde(default)]
    effects: Effects,
}

pub async fn add(
    target: BlockTarget,
    label: String,
    force: bool,
    flags: ChangeFlags,
    client: &mut Client,
) -> Result<String> {
    let block = NewBlock { target: target.clone(), label, own_address: ssh_client().filter(|_| !force) };
    let operation = Operation::AddBlock(Object(block.clone()));
    if flags.dry_run {
        return changes::run(client, operation, flags).await;
    }
    changes::ask_first(client, &operation, ChangeFlags { yes: flags.yes || force, ..flags }).await?;
    let Added { cut, effects } = client.call(Method::POST, "blocks", block).await?;
    let mut lines = vec![format!("Blocked {target}. {}", what_is_cut(cut).trim_end())];
    lines.extend(effects.remarks());
    Ok(lines.join("\n"))
}

pub fn block_table(blocks: Vec<Block>) -> String {
    let row = |block: Block| [block.target.to_string(), date_and_time(block.created_at), block.label];
    table(["BLOCK", "ADDED", "LABEL"], blocks.into_iter().map(row))
}

/// sshd puts the client's address first, with a zone if it is link-local.
pub fn ssh_client() -> Option<IpAddr> {
    std::env::var("SSH_CONNECTION").ok()?.split([' ', '%']).next()?.parse().ok()
}

fn what_is_cut(grants: Vec<GrantView>) -> String {
    let count = grants.len();
    if count == 0 {
        return "It cuts no live grant.".into();
    }
    let row = |grant: GrantView| {
        let owner = grant.owner.as_ref().map_or("-".into(), |owner| owner.to_string());
        [grant.cidr.to_string(), grant.lists_in_words(), owner, grant.label]
    };
    let rows = table(["RANGE", "LIST", "OWNER", "LABEL"], grants.into_iter().take(MOST_SHOWN).map(row));
    let more = if count > MOST_SHOWN { format!("and {} more", count - MOST_SHOWN) } else { String::new() };
    format!("It cuts {}, in whole or in part:\n{rows}{more}", counted(count, "live grant"))
}
