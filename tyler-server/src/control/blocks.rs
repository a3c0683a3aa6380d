//! Blocks in the admin API.

use std::net::IpAddr;

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Answer, Object, change};
use crate::access::{Actor, Block, BlockTarget, Edit, Refusal};
use crate::service::Service;
use crate::service::views::GrantView;
use crate::web::app::App;

pub fn routes() -> Router<App> {
    Router::new().route("/admin/v1/blocks", get(blocks).post(add).delete(remove))
}

async fn blocks(State(app): State<App>) -> Json<Vec<Block>> {
    Json(app.service.state().blocks.values().cloned().collect())
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewBlock {
    pub target: BlockTarget,
    #[serde(default)]
    pub label: String,
    /// The block is refused if it covers this.
    pub own_address: Option<IpAddr>,
}

impl NewBlock {
    pub(super) fn check(&self, service: &Service) -> Result<(), Refusal> {
        service.check_country(&self.target)?;
        self.check_own_address(service)
    }

    fn check_own_address(&self, service: &Service) -> Result<(), Refusal> {
        let target = &self.target;
        let covers = |own: &IpAddr| service.settings.geo.countries().overlaps(target, own.to_canonical().into());
        match self.own_address.filter(covers) {
            Some(own) => Err(Refusal::Conflict(format!(
                "{target} covers {own}, your own address, and may lock you out; add --force to block it"
            ))),
            None => Ok(()),
        }
    }
}

async fn add(State(app): State<App>, Json(Object(new)): Json<Object<NewBlock>>) -> Answer<Value> {
    let service = app.service.clone();
    service.check_country(&new.target)?;
    let add = move |edit: &mut Edit| {
        let block = edit.add_block(new.target.clone(), &new.label)?;
        new.check_own_address(&service)?;
        let cut = service.grants_cut_by(edit.state, &new.target);
        let cut: Vec<GrantView> = cut.iter().map(|grant| GrantView::of(grant, edit.state)).collect();
        Ok((block, cut))
    };
    let ((block, cut), effects) = app.service.change_with_effects(Actor::command_line(), false, add).await?;
    Ok(Json(json!({ "block": block, "cut": cut, "effects": effects })))
}

#[derive(Deserialize)]
struct BlockQuery {
    target: BlockTarget,
}

async fn remove(State(app): State<App>, Query(BlockQuery { target }): Query<BlockQuery>) -> Answer<Block> {
    change(&app, move |edit| edit.remove_block(&target)).await.map(Json)
}
