//! Whether all is well, what needs attention, and counts.

use axum::response::Response;
use sailfish::TemplateSimple;

use super::concerns::{self, Concern, Severity};
use super::setup::SeenRequest;
use super::{Admin, cells};
use crate::service::views::Status;
use crate::web::pages::oidc;

const MOST_CONCERNS: usize = 20;

#[derive(TemplateSimple)]
#[template(path = "admin/overview.stpl")]
struct Overview<'a> {
    who: &'a Admin,
    status: Status,
    online: usize,
    /// The worst first.
    concerns: Vec<Concern>,
    codes_left: usize,
}

pub fn show(who: &Admin, request: &SeenRequest) -> Response {
    let status = Status::of(&who.app.service);
    let concerns = concerns::all(who, request, &status);
    let online = status.agents.iter().filter(|agent| agent.health.is_in_touch()).count();
    let codes_left = who.app.service.state().recovery_codes_of(&who.member).count();
    who.page_without_alerts("Overview", Overview { who, status, online, concerns, codes_left })
}

fn tone(severity: Severity) -> &'static str {
    match severity {
        Severity::Urgent => "bad",
        Severity::Warning => "warn",
    }
}
