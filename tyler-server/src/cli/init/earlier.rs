//! What new settings would do to a server that has been set up before.

use anyhow::{Result, ensure};
use axum::http::Method;
use serde_json::Value;
use tyler_settings::Reader;

use super::answers;
use super::settings_file::SettingsFile;
use crate::access::Email;
use crate::cli::client::{Client, escaped};
use crate::cli::data_access::DataAccess;
use crate::cli::output::tell;
use crate::config::Settings;
use crate::service::views::{MemberView, Status};
use crate::store::install::{self, Mode};

/// Refuses to cut off an agent or an admin. Returns the admins who are replaced before they got in, as after a typo.
pub async fn check(file: &SettingsFile, wanted: &Settings) -> Result<Vec<Email>> {
    let (mut values, shown) = (file.values.clone(), file.path.display());
    values.insert("DATA_DIR", wanted.data_dir.display().to_string());
    let reader = answers::reader(&values);
    let before = Settings::read(&mut reader.clone(), false);
    if file.is_edited || install::inspect(&before)?.is_none() {
        return Ok(Vec::new());
    }
    let mut client = Client::connect(reader, DataAccess::plain(Mode::Read)).await?;
    let Status { running, base_url, agents, .. } = client.get("status").await?;
    let none_has_joined = agents.iter().all(|agent| agent.waiting);
    let is_known = running || !file.values.is_empty();
    // An agent knows the server by its address, and would never again hear of a revoke.
    ensure!(
        !is_known || base_url == wanted.base_url.as_str() || none_has_joined,
        "agents reach this server at {base_url}, and would lose it. To move it, change BASE_URL in {shown} and \
         SERVER_URL on each agent; `tyler-server agent list` shows them"
    );

    let mut replaced: Vec<MemberView> = client.get("members").await?;
    replaced.retain(|it| before.policy.admins.contains(&it.email) && !wanted.policy.admins.contains(&it.email));
    for MemberView { email, grants, .. } in &replaced {
        ensure!(
            *grants == 0 && none_has_joined,
            "{email} is the admin of a server that is in use, and would lose their recovery codes. If you mean that, \
             change ADMIN_EMAILS in {shown}, and run this again. `tyler-server member remove {email}` then ends \
             their access"
        );
    }
    Ok(replaced.into_iter().map(|member| member.email).collect())
}

/// Whoever owns a mistyped address could otherwise sign in, once there is mail.
pub async fn remove_admins(replaced: &[Email], reader: &Reader) -> Result<()> {
    for email in replaced {
        let mut client = Client::connect(reader.clone(), DataAccess::plain(Mode::Write)).await?;
        client.call::<Value>(Method::DELETE, &format!("members/{}", escaped(email)), ()).await?;
        tell(format_args!("Removed {email}, whose link and recovery codes no longer work."));
    }
    Ok(())
}
