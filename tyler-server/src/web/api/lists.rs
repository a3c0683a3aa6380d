//! The lists for enforcers that are not Tyler's agent: firewalls that poll a URL, and proxies that ask per request.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::header::{ACCEPT, HOST, LOCATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use tyler_spec::{ListName, Range, quoted};
use url::Url;

use super::caller::connect;
use crate::clock::now;
use crate::service::{Caller, Service, Transport};
use crate::web::app::App;
use crate::web::http::{Peer, Problem};
use crate::web::way_back::TurnedAway;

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
    app.service.note_plain_reader(caller.agent.id);
    let snapshots = app.service.snapshots();
    // pfSense takes an empty file for a failure, and would keep the last grant for good.
    let mut lines = format!("# {list}\n");
    lines.extend(snapshots.ranges(&caller, &list, now()).iter().map(|range: &Range| format!("{range}\n")));
    let version = snapshots.stamp_for(&caller.agent).version;
    app.service.presence.note_delivered(caller.agent.id, version);
    // Someone who tries an agent's key with curl must not hide that the agent is gone.
    if app.service.state().key_trusted_by(caller.agent.id).is_none() {
        app.service.presence.note_fetched(caller.agent.id, list, version);
    }
    Ok(lines.into_response())
}

/// Every failure is a 403: nginx turns any other refusal into a 500. Nothing is read from the query, which is the client's.
pub async fn check(
    State(service): State<Arc<Service>>,
    Path(list): Path<String>,
    request: Request,
) -> Result<StatusCode, Problem> {
    refused_client(&service, &list, &request)?.map_or(Ok(StatusCode::NO_CONTENT), |_| Err(not_admitted()))
}

/// Decides as [`check`] does, and sends a refused browser to the door.
pub async fn check_or_redirect(
    State(service): State<Arc<Service>>,
    Path(list): Path<String>,
    request: Request,
) -> Result<Response, Problem> {
    let Some(client) = refused_client(&service, &list, &request)? else {
        return Ok(StatusCode::NO_CONTENT.into_response());
    };
    if !is_navigation(request.headers()) || service.snapshots().blocks(client) {
        return Err(not_admitted());
    }
    let page = wanted_page(request.headers());
    // It would be sent round for ever.
    if page.as_ref().is_some_and(|page| page.origin().ascii_serialization() == service.settings.base_url.as_str()) {
        let detail = "the proxy guards BASE_URL itself, so nobody can sign in; take the check off that site";
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    Ok((StatusCode::FOUND, [(LOCATION, TurnedAway::door_url(&service, &list, client, page.as_ref()))]).into_response())
}

/// None if the list admits the proxy's client.
fn refused_client(service: &Service, list: &str, request: &Request) -> Result<Option<IpAddr>, Problem> {
    let rules = &service.settings.addresses;
    let refuse = |detail: String| Problem::new(StatusCode::FORBIDDEN, detail);
    let proxy = request.extensions().get::<Arc<Peer>>().map(|peer| peer.address).filter(|peer| rules.trusts(*peer));
    let proxy = proxy.ok_or_else(|| refuse("only a proxy named in TRUSTED_PROXIES may ask".into()))?;
    let client = rules.client(proxy, request.headers()).map_err(|fault| refuse(fault.to_string()))?;
    let (snapshots, now) = (service.snapshots(), now());
    let is_admitted = snapshots.admits(list, client, now);
    if is_admitted || !is_a_visit_to_the_door(service, request) {
        service.note_check(&snapshots, list, is_admitted.then_some(client), now);
    }
    Ok((!is_admitted).then_some(client))
}

/// The proxy in front of the server passes this route on like any other, which does not show that it guards anything.
fn is_a_visit_to_the_door(service: &Service, request: &Request) -> bool {
    let headers = request.headers();
    let host = headers.get("x-forwarded-host").or(headers.get(HOST));
    host.is_some_and(|host| *host == *service.settings.base_url.authority()) && !headers.contains_key("x-forwarded-uri")
}

fn not_admitted() -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "this address is not admitted")
}

/// A proxy asks by GET whatever its client sent, so only the headers tell. Apps name HTML among other kinds too, but
/// not XHTML. HTML alone is an admin who tries it with curl.
fn is_navigation(headers: &HeaderMap) -> bool {
    let has = |name, value| headers.get(name).is_some_and(|sent| sent == value);
    let lines = headers.get_all(ACCEPT).iter().filter_map(|line| line.to_str().ok());
    let kinds: Vec<&str> = lines.flat_map(|line| line.split(',')).filter_map(accepted_kind).collect();
    let accepts = |wanted| kinds.iter().any(|kind| kind.eq_ignore_ascii_case(wanted));
    let wants_a_page = accepts("text/html") && (kinds.len() == 1 || accepts("application/xhtml+xml"));
    has("x-forwarded-method", "GET") && (wants_a_page || has("sec-fetch-mode", "navigate"))
}

/// None if it is rated `q=0`, which refuses it.
fn accepted_kind(item: &str) -> Option<&str> {
    let mut parts = item.split(';').map(str::trim);
    let kind = parts.next()?;
    let is_refused =
        parts.filter_map(|part| part.strip_prefix(['q', 'Q'])?.strip_prefix('=')).any(|q| q.parse() == Ok(0.0));
    (!is_refused).then_some(kind)
}

fn wanted_page(headers: &HeaderMap) -> Option<Url> {
    let header = |name| str::from_utf8(headers.get(name)?.as_bytes()).ok();
    let scheme = header("x-forwarded-proto").filter(|scheme| matches!(*scheme, "http" | "https"))?;
    let path = header("x-forwarded-uri").filter(|path| path.starts_with('/'))?;
    format!("{scheme}://{}{path}", header("x-forwarded-host")?).parse().ok()
}
