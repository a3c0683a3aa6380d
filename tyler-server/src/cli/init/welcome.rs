//! What `init` ends with: the admin's link, their recovery codes, and the command for the first agent.

use std::path::Path;

use anyhow::{Context, Result};
use axum::http::Method;
use tyler_settings::Reader;

use crate::access::Email;
use crate::access::time::duration_in_words;
use crate::access::wording::some_of;
use crate::cli::client::Client;
use crate::cli::invitations;
use crate::cli::output::{self, show_qr_code};
use crate::config::Settings;
use crate::control::NewAgent;
use crate::service::join::JoinCommand;
use crate::service::views::{MemberView, Status};

pub async fn print(settings: &Settings, reader: Reader, file: &Path, is_running: bool) -> Result<()> {
    let admin = settings.policy.admins.first().context("ADMIN_EMAILS names nobody")?;
    let mut client = Client::creating(reader).await?;
    let link: String = client.call(Method::POST, &invitations::path(admin, "links"), ()).await?;
    if !is_running {
        let start = format!("tyler-server --env-file {}", file.display());
        output::print(&format!("\nStart the server before you go on:\n\n  {start}"))?;
    }
    let lifetime = duration_in_words(settings.policy.link_lifetime);
    output::print(&format!("\nOpen this link within {lifetime}, on a network that you trust:\n\n{link}"))?;
    show_qr_code(&link);

    let members: Vec<MemberView> = client.get("members").await?;
    print_recovery_codes(settings, admin, &members, &mut client).await?;

    let Status { agents, .. } = client.get("status").await?;
    if agents.iter().all(|agent| agent.waiting) {
        // The admin of an earlier try may be among them.
        let others: Vec<&Email> = members.iter().filter(|member| !member.admin).map(|member| &member.email).collect();
        if !others.is_empty() {
            let advice = "`tyler-server member remove EMAIL` removes one";
            output::print(&format!(
                "\nThese are members too, and may let themselves in: {}. {advice}.",
                some_of(&others)
            ))?;
        }
        let agent = NewAgent { name: host_name(), lists: Default::default() };
        let JoinCommand { command, .. } = client.call(Method::POST, "join-codes", agent).await?;
        output::print(&format!(
            "\nNo port is guarded yet. Run this within an hour on the machine to guard; it asks which ports:\n\n{command}"
        ))?;
    }
    Ok(())
}

/// Codes that the admin has put away stay good.
async fn print_recovery_codes(
    settings: &Settings,
    admin: &Email,
    members: &[MemberView],
    client: &mut Client,
) -> Result<()> {
    if members.iter().any(|member| member.email == *admin && member.recovery_codes > 0) {
        let advice = format!("`tyler-server recovery-codes {admin}` replaces them");
        return output::print(&format!("\n{admin} still has recovery codes; {advice}."));
    }
    let codes: Vec<String> = client.call(Method::POST, &invitations::path(admin, "recovery-codes"), ()).await?;
    output::print(&format!(
        "\nKeep these recovery codes away from this machine. If you are ever shut out, each\n\
         admits your address once, at {}:\n\n  {}",
        settings.base_url,
        codes.join("\n  ")
    ))
}

fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    Some(name.trim()).filter(|name| name.starts_with(char::is_alphanumeric)).unwrap_or("first").into()
}
