//! The `block` commands.

use std::net::IpAddr;

use anyhow::{Result, bail};
use axum::http::Method;
use clap::Subcommand;
use serde::Deserialize;

use super::arguments::Format;
use super::changes::{self, Care};
use super::client::Client;
use super::commands::show;
use super::imports::Source;
use super::output::table;
use crate::access::time::date_and_time;
use crate::access::wording::counted;
use crate::access::{Block, BlockTarget, Effects};
use crate::control::changes::Operation;
use crate::control::{NewBlock, Object};
use crate::service::views::GrantView;

const MOST_SHOWN: usize = 20;

#[derive(Subcommand)]
pub enum BlockCommand {
    /// Keep an address, a range or a country out, whatever is granted
    Add {
        #[arg(value_name = "CIDR|COUNTRY")]
        target: BlockTarget,
        /// A note on why
        #[arg(long, default_value = "", hide_default_value = true)]
        label: String,
        /// Block it even if this SSH session comes from there
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        care: Care,
    },
    /// Block the ranges and countries in a text or CSV file, all or none
    Import {
        #[command(flatten)]
        source: Source,
        /// A note on why, for those that have none
        #[arg(long, default_value = "", hide_default_value = true)]
        label: String,
        /// Block them even if this SSH session comes from one
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        care: Care,
    },
    /// Remove a block, so that the grants under it admit again
    Remove {
        #[arg(value_name = "CIDR|COUNTRY")]
        target: BlockTarget,
        #[command(flatten)]
        care: Care,
    },
    /// Show the blocks
    List(Format),
}

#[derive(Deserialize)]
struct Added {
    cut: Vec<GrantView>,
    #[serde(default)]
    effects: Effects,
}

pub async fn run(command: BlockCommand, client: &mut Client) -> Result<String> {
    match command {
        BlockCommand::Add { target, label, force, care } => {
            let block = NewBlock { target: target.clone(), label, own_address: ssh_client().filter(|_| !force) };
            let operation = Operation::AddBlock(Object(block.clone()));
            if care.dry_run {
                return changes::run(client, operation, care).await;
            }
            changes::ask_first(client, &operation, Care { yes: care.yes || force, ..care }).await?;
            let Added { cut, effects } = client.call(Method::POST, "blocks", block).await?;
            let lines = [format!("Blocked {target}. {}", what_is_cut(cut).trim_end())].into_iter();
            Ok(lines.chain(effects.remarks()).collect::<Vec<_>>().join("\n"))
        }
        BlockCommand::Import { .. } => bail!("an import is one operation"),
        BlockCommand::Remove { target, care } => changes::run(client, Operation::RemoveBlock(target), care).await,
        BlockCommand::List(format) => show(format, client.get("blocks").await?, |blocks: Vec<Block>| {
            let row = |block: Block| [block.target.to_string(), date_and_time(block.created_at), block.label];
            table(["BLOCK", "ADDED", "LABEL"], blocks.into_iter().map(row))
        }),
    }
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
        let owner = grant.owner.map_or("-".into(), |owner| owner.to_string());
        [grant.cidr.to_string(), grant.list.to_string(), owner, grant.label]
    };
    let rows = table(["RANGE", "LIST", "OWNER", "LABEL"], grants.into_iter().take(MOST_SHOWN).map(row));
    let more = if count > MOST_SHOWN { format!("and {} more", count - MOST_SHOWN) } else { String::new() };
    format!("It cuts {}, in whole or in part:\n{rows}{more}", counted(count, "live grant"))
}
