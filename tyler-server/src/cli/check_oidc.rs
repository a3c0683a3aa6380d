//! What `check` says of the OpenID provider.

use tyler_spec::quoted;

use super::output::tell;
use super::progress::Progress;
use crate::config::Settings;
use crate::outbound::oidc::{Client, Scopes};

/// A provider that fails is a warning, since the server starts and works without it.
pub fn rows(settings: &Settings) -> anyhow::Result<Vec<[String; 2]>> {
    let Some(oidc) = &settings.oidc else { return Ok(Vec::new()) };
    let (client, progress) = (Client::new(oidc, &settings.extra_roots)?, Progress::start("Asking the provider"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(client.check());
    // A name lookup that hangs must not hold up the answer.
    runtime.shutdown_background();
    drop(progress);
    let name = &oidc.provider.name;
    if oidc.lacks_email_scope() {
        tell(format_args!("OIDC_SCOPES lacks email; add it, or {name} may sign in only members who have connected."));
    }
    let state = match outcome {
        Ok(Scopes { asked, unknown }) => {
            for scope in unknown {
                tell(format_args!(
                    "OIDC_SCOPES has {}, which {name} does not list; check its spelling.",
                    quoted(&scope)
                ));
            }
            format!("answers; the scopes are {asked}")
        }
        Err(fault) => {
            tell(format_args!("Nobody can sign in with {name} just now: {fault}."));
            "fails; the other ways in are not affected".into()
        }
    };
    let group = oidc.provider.member_group.clone().map(|group| ["member group".into(), group]);
    let rows = [
        ["OpenID issuer".into(), format!("{} {state}", oidc.provider.issuer)],
        ["redirect URI".into(), oidc.redirect_uri.clone()],
    ];
    Ok(rows.into_iter().chain(group).collect())
}
