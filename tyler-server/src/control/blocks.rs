//! Blocks in the admin API.

use std::net::IpAddr;

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Object, change};
use crate::access::{Actor, Block, BlockTarget, Refusal};
use crate::app::App;
use crate::service::Failure;
use crate::service::views::GrantView;

pub fn routes() -> Router<App> {
    Router::new().route("/admin/v1/blocks", get(blocks).post(add).delete(remove))
}

async fn blocks(State(app): State<App>) -> Json<Vec<Block>> {
    Json(app.service.state().blocks.values().cloned().collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewBlock {
    target: BlockTarget,
    #[serde(default)]
    label: String,
    /// The block is refused if it covers this.
    own_address: Option<IpAddr>,
}

async fn add(State(app): State<App>, Json(Object(new)): Json<Object<NewBlock>>) -> Answer<Value> {
    let (service, NewBlock { target, label, own_address }) = (&app.service, new);
    let cut = service.rehearse_block(&target, &label)?;
    let covers = |own: &IpAddr| service.settings.geo.countries().overlaps(&target, own.to_canonical().into());
    if let Some(own) = own_address.filter(covers) {
        let warning = format!("{target} covers {own}, your own address, and may lock you out; add --force to block it");
        return Err(Failure::from(Refusal::Conflict(warning)).into());
    }
    let block = service.add_block(Actor::command_line(), target, label).await?;
    let state = service.state();
    let cut: Vec<GrantView> = cut.iter().map(|grant| GrantView::of(grant, &state)).collect();
    Ok(Json(json!({ "block": block, "cut": cut })))
}

#[derive(Deserialize)]
struct Named {
    target: BlockTarget,
}

async fn remove(State(app): State<App>, Query(Named { target }): Query<Named>) -> Answer<Block> {
    change(&app, move |edit| edit.remove_block(&target)).await.map(Json)
}
