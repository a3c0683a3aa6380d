//! The setup checklist. On a new install it takes the overview's place, and stands in the way of nothing else.

mod address;
mod steps;

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use sailfish::TemplateSimple;

pub use self::address::SeenRequest;
use self::steps::{Steps, progress};
use super::agents::NewAgent;
use super::{Admin, Answer, again, agents, field, mail, overview};
use crate::access::{Edit, Refusal};
use crate::clock::now;
use crate::outbound::netbird;
use crate::service::Failure;
use crate::web::app::App;
use crate::web::pages::oidc;

const PATH: &str = "/admin/setup";
const MOST_AGENTS_SHOWN: usize = 20;

pub fn routes() -> Router<App> {
    Router::new()
        .route(PATH, get(show))
        .route("/admin/setup/address", post(confirm_address))
        .route("/admin/setup/mail", post(send_mail))
        .route("/admin/setup/agent", post(add_agent))
        .route("/admin/setup/mesh", post(check_mesh))
        .route("/admin/setup/skip", post(skip))
}

#[derive(TemplateSimple)]
#[template(path = "admin/setup.stpl")]
struct Checklist<'a> {
    who: &'a Admin,
    seen_request: SeenRequest,
    steps: Steps,
    problem: Option<String>,
    new_agent: Option<NewAgent>,
}

impl<'a> Checklist<'a> {
    async fn of(who: &'a Admin, seen_request: SeenRequest) -> Result<Self, Failure> {
        Ok(Self::with(who, seen_request, Steps::check(who, progress(who).await?).await?))
    }

    fn with(who: &'a Admin, seen_request: SeenRequest, steps: Steps) -> Self {
        Self { who, seen_request, steps, problem: None, new_agent: None }
    }

    fn page(self) -> Response {
        self.who.page("Setup", self)
    }

    fn failed(self, status: StatusCode, problem: String) -> Response {
        (status, Self { problem: Some(problem), ..self }.page()).into_response()
    }
}

fn badge(is_done: bool) -> &'static str {
    if is_done { r#"<span class="badge good">done</span>"# } else { r#"<span class="badge warn">to do</span>"# }
}

async fn record<T: Send + 'static>(
    who: &Admin,
    operation: impl FnOnce(&mut Edit) -> T + Send + 'static,
) -> Result<T, Failure> {
    who.app.service.change(who.actor(), |edit| Ok(operation(edit))).await
}

/// The panel's first page. Trouble with the database is logged where it happens, and does not hide the overview.
pub async fn checklist_or_overview(who: Admin, seen_request: SeenRequest) -> Response {
    if let Ok(progress) = progress(&who).await
        && progress.is_due(now())
        && let Ok(steps) = Steps::check(&who, progress).await
        && !steps.progress.is_passed
    {
        return Checklist::with(&who, seen_request, steps).page();
    }
    overview::show(&who, &seen_request)
}

/// An agent made on the agents page must not make a new install look established.
pub async fn begin_and_add_agent(who: Admin) -> Answer {
    progress(&who).await?;
    agents::add(who).await
}

async fn show(who: Admin, seen_request: SeenRequest) -> Answer {
    Ok(Checklist::of(&who, seen_request).await?.page())
}

async fn confirm_address(who: Admin, seen_request: SeenRequest) -> Answer {
    let shown = field(&who, "address").parse().ok();
    let Some(address) = who.address.clone().ok().filter(|address| Some(*address) == shown) else {
        let problem = "That is not the address the server sees now. Look at it again below.";
        return Ok(Checklist::of(&who, seen_request).await?.failed(StatusCode::CONFLICT, problem.into()));
    };
    record(&who, move |edit| edit.confirm_own_address(address)).await?;
    Ok(who.redirect(PATH, &format!("Confirmed {address} as your address.")))
}

async fn send_mail(who: Admin, seen_request: SeenRequest) -> Answer {
    Ok(match mail::attempt(&who).await {
        Ok(outcome) => who.redirect(PATH, &outcome),
        Err(problem) => Checklist::of(&who, seen_request).await?.failed(StatusCode::FAILED_DEPENDENCY, problem),
    })
}

/// Everything that can fail comes before the agent is made, since its key is in this answer alone.
async fn add_agent(who: Admin, seen_request: SeenRequest) -> Answer {
    let mut checklist = Checklist::of(&who, seen_request).await?;
    match NewAgent::make(&who).await {
        Ok(new_agent) => {
            checklist.new_agent = Some(new_agent);
            Ok(checklist.page())
        }
        Err(failure) => again(failure, |problem| Ok(Checklist { problem: Some(problem), ..checklist }.page())),
    }
}

async fn check_mesh(who: Admin, seen_request: SeenRequest) -> Answer {
    let settings = &who.app.service.settings;
    let finding = netbird::check(&settings.netbird, &settings.extra_roots).await;
    let noted = finding.clone();
    record(&who, move |edit| edit.note_mesh(noted.as_deref().map_err(String::as_str))).await?;
    Ok(match finding {
        Ok(_) => who.redirect(PATH, "Checked the NetBird mesh."),
        Err(problem) => Checklist::of(&who, seen_request).await?.failed(StatusCode::FAILED_DEPENDENCY, problem),
    })
}

async fn skip(who: Admin) -> Answer {
    let (operation, message): (fn(&mut Edit), _) = match field(&who, "span") {
        "day" => (|edit| edit.skip_setup_for_a_day(), "Skipped the setup checklist for a day."),
        "good" => (|edit| edit.skip_setup_for_good(), "Skipped the setup checklist for good."),
        _ => return Err(Failure::from(Refusal::Invalid("choose to skip for a day or for good".into())).into()),
    };
    record(&who, operation).await?;
    Ok(who.redirect("/admin", message))
}
