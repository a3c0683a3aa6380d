//! What holds for every page: no forms from other sites, and headers that keep browsers strict.

use axum::extract::{Request, State};
use axum::http::header::{CONTENT_SECURITY_POLICY, HOST, ORIGIN, STRICT_TRANSPORT_SECURITY};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::render::Notice;
use super::words::text;
use crate::config::base_url::BaseUrl;
use crate::web::app::App;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'; manifest-src 'self'; img-src 'self'";

const HEADERS: [(&str, &str); 5] = [
    // A link's token is in the address bar.
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("x-robots-tag", "noindex"),
    ("cache-control", "no-store"),
];

pub async fn protect(State(app): State<App>, request: Request, next: Next) -> Response {
    let site = &app.service.settings.base_url;
    let mut response = if request.method().is_safe() || !comes_from_elsewhere(&request, site) {
        next.run(request).await
    } else {
        Notice::new(StatusCode::FORBIDDEN, text!("notice-other-site"), text!("notice-other-site-text")).into_response()
    };
    let headers = response.headers_mut();
    for (name, value) in HEADERS {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    let settings = &app.service.settings;
    let image_sources = [&settings.ipv4_url, &settings.ipv6_url].into_iter().flatten().map(BaseUrl::policy_source);
    let policy = image_sources.fold(POLICY.to_owned(), |policy, source| format!("{policy} {source}"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::try_from(policy).unwrap_or(HeaderValue::from_static(POLICY)));
    if site.is_https() {
        headers.insert(STRICT_TRANSPORT_SECURITY, HeaderValue::from_static("max-age=15552000"));
    }
    response
}

/// Programs send neither header, and under `no-referrer` a browser's own forms have the origin `null`.
fn comes_from_elsewhere(request: &Request, site: &BaseUrl) -> bool {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    if let Some(relation) = header("sec-fetch-site") {
        return !matches!(relation, "same-origin" | "none");
    }
    header(ORIGIN.as_str()).is_some_and(|origin| {
        let host = origin.split_once("://").map(|(_, host)| host);
        origin != "null" && origin != site.as_str() && (host.is_none() || host != header(HOST.as_str()))
    })
}
