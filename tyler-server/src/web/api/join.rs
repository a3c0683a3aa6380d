//! `/v1/join`: what a join code is for, and the key that it is exchanged for.

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use tyler_settings::join::Joined;

use crate::access::{Agent, Refusal};
use crate::service::{Failure, join};
use crate::web::http::{Problem, presented_key};
use crate::web::visitor::Visitor;

fn bad_token() -> Problem {
    let detail = "the join code was used, replaced or is over an hour old; make another with \
                  `tyler-server agent add NAME --join`";
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

fn waiting_agent(visitor: &Visitor, headers: &HeaderMap) -> Result<Agent, Problem> {
    presented_key(headers).and_then(|token| visitor.app.service.agent_to_join(&token)).ok_or_else(bad_token)
}

pub async fn describe(visitor: Visitor, headers: HeaderMap) -> Result<Json<Joined>, Problem> {
    Ok(Json(join::described(waiting_agent(&visitor, &headers)?)))
}

pub async fn spend(visitor: Visitor, headers: HeaderMap) -> Result<Json<Joined>, Problem> {
    match visitor.app.service.join(visitor.actor(), waiting_agent(&visitor, &headers)?).await {
        Ok(joined) => Ok(Json(joined)),
        Err(Failure::Refused(Refusal::NotFound(_))) => Err(bad_token()),
        Err(failure) => Err(failure.into()),
    }
}
