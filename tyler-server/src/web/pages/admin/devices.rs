//! Members' device tokens: list and revoke.

use axum::Router;
use axum::extract::Query;
use axum::response::Response;
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::paging::{Page, Pager, Position};
use super::{Admin, Answer, cells, field, member};
use crate::access::Refusal;
use crate::service::views::DeviceView;
use crate::web::app::App;
use crate::web::pages::render::sentence;
use crate::web::pages::when::relative;

const PATH: &str = "/admin/devices";

pub fn routes() -> Router<App> {
    Router::new().route(PATH, get(show)).route("/admin/devices/revoke", post(revoke))
}

#[derive(TemplateSimple)]
#[template(path = "admin/devices.stpl")]
struct Devices<'a> {
    who: &'a Admin,
    csrf: String,
    devices: Vec<DeviceView>,
    pager: Option<Pager>,
}

async fn show(who: Admin, Query(position): Query<Position>) -> Response {
    let page = Page::numbered(&position.page);
    let found = page.of(DeviceView::all(&who.app.service.state()).into_iter());
    who.page(
        "Devices",
        Devices { who: &who, csrf: who.csrf_field(), pager: page.pager(found.total, PATH, &[]), devices: found.items },
    )
}

async fn revoke(who: Admin) -> Answer {
    let unnamed = |_| Refusal::Invalid("the form names no device; open the page again".into());
    let id = field(&who, "id").parse().map_err(unnamed)?;
    let (text, effects) = ("Its member can make a new one.", who.effects_of(|edit| edit.revoke_device(id)));
    let back = member::back_or(&who, PATH);
    if let Some(question) = who.ask_about("Revoke this device token?", text, "Revoke", &back, &effects) {
        return Ok(question);
    }
    let device = who.change(move |edit| edit.revoke_device(id)).await?;
    Ok(who.redirect(&back, &format!("Revoked the token {} of {}.", device.label, device.member)))
}
