//! Members' followed phones: list and stop.

use axum::Router;
use axum::extract::Query;
use axum::response::Response;
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::paging::{Page, Pager, Position};
use super::{Admin, Answer, cells, field, member};
use crate::access::time::duration_in_words;
use crate::access::{Grant, PHONE_GRANT_LIFETIME, Phone, Refusal};
use crate::clock::now;
use crate::web::app::App;
use crate::web::pages::when::relative;

const PATH: &str = "/admin/phones";

pub fn routes() -> Router<App> {
    Router::new().route(PATH, get(show)).route("/admin/phones/stop", post(stop))
}

#[derive(TemplateSimple)]
#[template(path = "admin/phones.stpl")]
struct Phones<'a> {
    who: &'a Admin,
    csrf: String,
    phones: Vec<(Phone, Option<Grant>)>,
    pager: Option<Pager>,
}

async fn show(who: Admin, Query(position): Query<Position>) -> Response {
    let (page, state) = (Page::numbered(&position.page), who.app.service.state());
    let mut all: Vec<&Phone> = state.phones.values().collect();
    all.sort_by_key(|&phone| (&phone.member, phone.id));
    let found = page.of(all.into_iter());
    let pager = page.pager(found.total, PATH, &[]);
    let phones = found.items.into_iter().map(|it| (it.clone(), state.grant_of_phone(it, now()).cloned())).collect();
    drop(state);
    who.page("Phones", Phones { who: &who, csrf: who.csrf_field(), phones, pager })
}

async fn stop(who: Admin) -> Answer {
    let unnamed = |_| Refusal::Invalid("the form names no phone; open the page again".into());
    let (id, own) = (field(&who, "id").parse().map_err(unnamed)?, who.session.hash());
    let effects = who.effects_of(|edit| edit.stop_phone(id, None, Some(&own)));
    let text = "It is signed out too. Its member can sign in and turn following on again.";
    let back = member::back_or(&who, PATH);
    if let Some(question) = who.ask_about("Stop following this phone?", text, "Stop", &back, &effects) {
        return Ok(question);
    }
    let phone = who.change(move |edit| edit.stop_phone(id, None, Some(&own))).await?;
    Ok(who.redirect(&back, &format!("Stopped following {} of {}.", phone.label, phone.member)))
}
