//! A member's passkeys, on their page in the panel.

use sailfish::TemplateSimple;

use super::{Admin, Answer, cells, field, member};
use crate::access::passkey::Passkey;
use crate::access::{Email, Refusal, State};
use crate::web::pages::when::relative;

pub const REMOVE: &str = "/admin/passkeys/remove";

#[derive(TemplateSimple)]
#[template(path = "admin/passkeys.stpl")]
struct Passkeys<'a> {
    hidden: &'a str,
    passkeys: Vec<&'a Passkey>,
    host: Option<&'a str>,
    is_needed: bool,
    has_a_role: bool,
}

/// Empty if they have none, or passkeys are off. `hidden` has the hidden inputs of a form.
pub fn section(who: &Admin, state: &State, member: &Email, hidden: &str) -> String {
    let passkeys = state.passkeys_of(member);
    let Some(survey) = who.app.service.settings.passkey_survey(state).filter(|_| !passkeys.is_empty()) else {
        return String::new();
    };
    let is_needed = state.needs_passkey(survey.policy, member);
    let has_a_role = state.is_admin_or_approver(survey.policy, member);
    Passkeys { has_a_role, hidden, passkeys, host: survey.host, is_needed }.render_once().unwrap_or_default()
}

pub async fn remove(who: Admin) -> Answer {
    let unnamed = |_| Refusal::Invalid("the form names no passkey; open the page again".into());
    let (id, own) = (field(&who, "id").parse().map_err(unnamed)?, who.session.hash());
    let (service, back) = (&who.app.service, member::back_or(&who, "/admin/members"));
    let host = service.settings.passkey_host().map(str::to_owned);
    let (passkey, _) = service.dry_run(|edit| edit.remove_passkey(id, &own, host.as_deref()))?;
    let works = host.as_ref() == Some(&passkey.host);
    let mut text = String::from(if works {
        "This signs them out in every browser but this one, since a lost device may be signed in another way. Their \
         networks, devices, phones and other passkeys stay."
    } else {
        "It does not work here, so nothing else changes."
    });
    if works && passkey.counts() && service.state().needs_passkey(&service.settings.policy, &passkey.member) {
        text += " For the panel and approvals they must then sign in with another passkey that counts, or add one \
                 through tyler-server login-link.";
    }
    let named = format!("the passkey {} of {}", passkey.label, passkey.member);
    if let Some(question) = who.ask_first(&format!("Remove {named}?"), &text, "Remove", &back) {
        return Ok(question);
    }
    who.change(move |edit| edit.remove_passkey(id, &own, host.as_deref())).await?;
    Ok(who.redirect(&back, &format!("Removed {named}.")))
}
