//! The lists for enforcers that are not Tyler's agent: firewalls that poll a URL, and proxies that ask per request.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Path, State};
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use tyler_spec::{ListName, Range, quoted};

use super::caller::connect;
use crate::app::App;
use crate::http::{Peer, Problem};
use crate::service::{Caller, Transport, now};

pub async fn ranges(
    State(app): State<App>,
    caller: Result<Caller, Problem>,
    Path(name): Path<String>,
) -> Result<Response, Problem> {
    let caller = match caller {
        // Some clients send the password in their URL only when challenged for it.
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            return Ok(([(WWW_AUTHENTICATE, r#"Basic realm="lists""#)], problem).into_response());
        }
        caller => caller?,
    };
    // An error, never an empty list: a firewall keeps its last list on an error, and would shut everyone out on none.
    let list = name.parse::<ListName>().ok().filter(|list| caller.agent.lists.contains(list));
    let list = list.ok_or_else(|| {
        Problem::new(
            StatusCode::NOT_FOUND,
            format!("this key reads no list {}; it reads {}", quoted(&name), caller.agent.list_names()),
        )
    })?;
    let _connection = connect(&app, &caller, Transport::Poll)?;
    let edition = app.service.edition();
    let lines: String =
        edition.ranges(&caller, &list, now()).iter().map(|range: &Range| format!("{range}\n")).collect();
    app.service.presence.note_delivered(caller.agent.id, edition.version);
    Ok(lines.into_response())
}

/// Every failure is a 403: nginx turns any other refusal into a 500. Nothing is read from the query, which is the client's.
pub async fn check(
    State(app): State<App>,
    Extension(peer): Extension<Arc<Peer>>,
    Path(list): Path<String>,
    headers: HeaderMap,
) -> Result<StatusCode, Problem> {
    let rules = &app.service.settings.addresses;
    let refuse = |detail: String| Problem::new(StatusCode::FORBIDDEN, detail);
    if !rules.trusts(peer.address) {
        return Err(refuse("only a proxy named in TRUSTED_PROXIES may ask".into()));
    }
    let client = rules.client(peer.address, &headers).map_err(|fault| refuse(fault.to_string()))?;
    if app.service.edition().admits(&list, client, now()) {
        Ok(StatusCode::NO_CONTENT)
    } else {
        Err(refuse("this address is not admitted".into()))
    }
}
