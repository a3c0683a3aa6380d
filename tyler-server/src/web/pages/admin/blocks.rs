//! Blocks: list, add and remove.

use axum::Router;
use axum::extract::Query;
use axum::response::Response;
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::paging::{Page, Pager, Position};
use super::{Admin, Answer, again, cells, field};
use crate::access::wording::counted;
use crate::access::{Block, BlockTarget, MAX_LABEL, Refusal};
use crate::service::Failure;
use crate::web::app::App;
use crate::web::pages::when::relative;

const PATH: &str = "/admin/blocks";

pub fn routes() -> Router<App> {
    Router::new().route(PATH, get(show).post(add)).route("/admin/blocks/remove", post(remove))
}

#[derive(TemplateSimple)]
#[template(path = "admin/blocks.stpl")]
struct Blocks<'a> {
    who: &'a Admin,
    problem: Option<String>,
    geo_fault: Option<String>,
    blocks: Vec<Block>,
    pager: Option<Pager>,
}

async fn show(who: Admin, Query(position): Query<Position>) -> Response {
    page(&who, &position, None)
}

fn page(who: &Admin, position: &Position, problem: Option<String>) -> Response {
    let (service, page) = (&who.app.service, Page::numbered(&position.page));
    let found = page.of(service.state().blocks.values().cloned());
    let (pager, geo_fault) = (page.pager(found.total, PATH, &[]), service.settings.geo.fault());
    who.page("Blocks", Blocks { who, problem, geo_fault, blocks: found.items, pager })
}

fn target(who: &Admin) -> Result<BlockTarget, Refusal> {
    field(who, "target").parse().map_err(Refusal::Invalid)
}

async fn add(who: Admin) -> Answer {
    let refused = |failure| again(failure, |problem| Ok(page(&who, &Position::default(), Some(problem))));
    add_typed(&who).await.or_else(refused)
}

async fn add_typed(who: &Admin) -> Result<Response, Failure> {
    let (service, target, label) = (&who.app.service, target(who)?, field(who, "label"));
    service.check_country(&target)?;
    let (_, effects) = service.dry_run(|edit| edit.add_block(target.clone(), label))?;
    let cut = counted(service.grants_cut_by(&service.state(), &target).len(), "live grant");
    if service.settings.geo.countries().overlaps(&target, who.seen_at.to_canonical().into()) {
        let text = format!(
            "{target} covers {}, the address you are using now, and cuts {cut}. You lose access from here to \
             everything that is guarded, and to this panel too if it is.",
            who.seen_at
        );
        if let Some(question) = who.ask_about("Block your own address?", &text, "Block", PATH, &effects) {
            return Ok(question);
        }
    }
    if (effects.is_mass_revoke() || effects.is_risky())
        && let Some(question) =
            who.ask_about(&format!("Block {target}?"), "A block beats every grant.", "Block", PATH, &effects)
    {
        return Ok(question);
    }
    let block = service.add_block(who.actor(), target, label.into()).await?;
    Ok(who.redirect(PATH, &format!("Blocked {}. It cuts {cut}.", block.target)))
}

async fn remove(who: Admin) -> Answer {
    let target = target(&who)?;
    let text = "Grants that it cuts admit again at once, unless another block covers them.";
    let effects = who.effects_of(|edit| edit.remove_block(&target));
    if let Some(question) = who.ask_about(&format!("Remove the block of {target}?"), text, "Remove", PATH, &effects) {
        return Ok(question);
    }
    let block = who.change(move |edit| edit.remove_block(&target)).await?;
    Ok(who.redirect(PATH, &format!("Removed the block of {}.", block.target)))
}
