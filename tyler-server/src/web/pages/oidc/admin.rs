//! What the admin panel shows of the provider.

use axum::Extension;
use axum::response::Response;
use sailfish::TemplateSimple;

use super::WithOidc;
use crate::access::diagnosis::{Finding, Inquiry, Verdict};
use crate::access::oidc::{Provider, Tie};
use crate::access::time::date_and_time;
use crate::access::{Email, Refusal, State, Trust};
use crate::web::app::App;
use crate::web::oidc::Trouble;
use crate::web::pages::admin::member_path;
use crate::web::pages::render::Notice;
use crate::web::pages::signed_in::{Admin, field};
use crate::web::pages::when::relative;

#[derive(TemplateSimple)]
#[template(path = "oidc/of_member.stpl")]
struct Section<'a> {
    csrf: String,
    email: &'a Email,
    provider: &'a Provider,
    tie: Option<&'a Tie>,
    has_a_role: bool,
    how_to_connect: String,
}

/// For a member's page.
pub fn section(who: &Admin, state: &State, email: &Email) -> String {
    let (Some(oidc), policy) = (&who.app.oidc, &who.app.service.settings.policy) else { return String::new() };
    let section = Section {
        csrf: who.csrf_field(),
        email,
        provider: oidc.provider(),
        tie: state.tie_of(policy, email),
        has_a_role: state.is_admin_or_approver(policy, email),
        how_to_connect: state.how_to_connect(policy, &oidc.provider().name, email),
    };
    section.render_once().unwrap_or_default()
}

fn effect_of_disconnecting(who: &Admin, email: &Email, name: &str) -> String {
    let (state, policy) = (who.app.service.state(), &who.app.service.settings.policy);
    let labels: Vec<&str> = state.passkeys_resting_on_tie(email).iter().map(|passkey| passkey.label.as_str()).collect();
    let mut effect = format!("This ends the sign-ins that {name} began");
    if !labels.is_empty() {
        effect += &format!(", and removes the passkeys that were added from them: {}", labels.join(", "));
    }
    effect += ". Their networks, devices and phones stay, so look through those if the account was someone else's.";
    if !state.is_admin_or_approver(policy, email) {
        effect += " The next account that signs in with their verified email is connected to them.";
    }
    effect
}

pub async fn disconnect(who: Admin, Extension(oidc): WithOidc) -> Result<Response, Notice> {
    let email: Email = field(&who, "email").parse().map_err(Refusal::Invalid)?;
    let (provider, name, back) = (oidc.provider().clone(), &oidc.provider().name, member_path(&email));
    let mut effect = effect_of_disconnecting(&who, &email, name);
    if who.app.service.state().word_on(&who.app.service.settings.policy, &email).is_some() {
        effect += " While none is connected, leaving the group does not remove them. To shut them out, remove them.";
    }
    if let Some(question) = who.ask_first(&format!("Disconnect {email} from {name}?"), &effect, "Disconnect", &back) {
        return Ok(question);
    }
    let done = format!("Disconnected {email} from {name}.");
    who.change(move |edit| edit.disconnect(&provider, &email)).await?;
    Ok(who.redirect(&back, &done))
}

/// In a sentence, if signing in at the provider fails.
pub fn trouble(app: &App) -> Option<String> {
    let oidc = app.oidc.as_ref()?;
    let Trouble { at, why, .. } = oidc.trouble()?;
    Some(format!("Signing in with {} failed at {}: {why}.", oidc.provider().name, date_and_time(at)))
}

/// Likewise for a failure that a visitor could have made up, and which is therefore no alarm.
pub fn doubt(app: &App) -> Option<String> {
    let oidc = app.oidc.as_ref()?;
    let (Trouble { at, why, .. }, name) = (oidc.doubt()?, &oidc.provider().name);
    Some(format!(
        "The last attempt to sign in with {name} that failed was at {}: {why}. Any visitor can cause this, so try it \
         yourself before you change anything.",
        date_and_time(at)
    ))
}

/// For "Why can't they get in?".
pub fn findings(app: &App, inquiry: &Inquiry) -> Vec<Finding> {
    let stored = inquiry.provider_findings(&app.service.settings.policy);
    let (Some(oidc), Some(email)) = (&app.oidc, inquiry.email) else { return stored };
    let suspect = |heading, text| Finding { verdict: Verdict::Suspect, heading, text };
    let denial = oidc.last_denial(email).map(|(at, cause)| {
        let text = format!("A sign-in at {} was refused: {}.", date_and_time(at), cause.reason(oidc.provider()));
        suspect("Sign-in refused", text)
    });
    let trouble = trouble(app).map(|text| suspect("Provider fails", text));
    let doubt = doubt(app).map(|text| suspect("An attempt failed", text));
    trouble.into_iter().chain(doubt).chain(denial).chain(stored).collect()
}
