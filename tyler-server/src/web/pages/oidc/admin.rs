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

pub async fn disconnect(who: Admin, Extension(oidc): WithOidc) -> Result<Response, Notice> {
    let email: Email = field(&who, "email").parse().map_err(Refusal::Invalid)?;
    let (provider, name, back) = (oidc.provider().clone(), &oidc.provider().name, member_path(&email));
    let effect = format!(
        "This ends the sign-ins that {name} began. Their networks, devices and passkeys stay. Unless they are an admin \
         or an approver, the next account that signs in with their verified email is connected to them."
    );
    let effect = match who.app.service.state().word_on(&who.app.service.settings.policy, &email) {
        Some(_) => {
            effect + " While none is connected, leaving the group does not remove them. To shut them out, remove them."
        }
        None => effect,
    };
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
    trouble.into_iter().chain(denial).chain(stored).collect()
}
