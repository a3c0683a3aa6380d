//! Leaving for the provider.

use axum::Extension;
use axum::http::header::REFRESH;
use axum::http::{HeaderMap, HeaderName, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use url::Url;

use super::attempt::Attempt;
use super::{START_AS_ANOTHER, WithOidc, parts};
use crate::crypto::token::Token;
use crate::outbound::oidc::Whose;
use crate::web::cookie::Cookie;
use crate::web::oidc::{Oidc, Stage};
use crate::web::pages::language_switch::come_back_to;
use crate::web::pages::render::Notice;
use crate::web::pages::signed_in::SignedIn;
use crate::web::pages::words::{markup, text};
use crate::web::visitor::Visitor;

pub async fn sign_in(
    visitor: Visitor,
    Extension(oidc): WithOidc,
    headers: HeaderMap,
    uri: Uri,
) -> Result<Response, Notice> {
    come_back_to("/");
    let is_another = uri.path_and_query().is_some_and(|asked| asked == START_AS_ANOTHER);
    let whose = if is_another { Whose::Chosen } else { Whose::Remembered };
    let (cookie, url) = begin(&visitor, &oidc, &headers, None, whose).await?;
    Ok(([cookie], Redirect::to(url.as_str())).into_response())
}

#[derive(TemplateSimple)]
#[template(path = "oidc/leaving.stpl")]
struct Leaving<'a> {
    name: &'a str,
    url: &'a str,
}

/// A page that leads on by itself. Under `form-action 'self'`, browsers follow no redirect from a form to another site.
pub async fn connect(who: SignedIn, Extension(oidc): WithOidc, headers: HeaderMap) -> Result<Response, Notice> {
    let (cookie, url) = begin(&who, &oidc, &headers, Some(&who.session), Whose::Chosen).await?;
    let name = &oidc.provider().name;
    let page = who.page(&text!("oidc-connect", name = name), Leaving { name, url: url.as_str() });
    Ok(([cookie, (REFRESH, format!("0; url={url}"))], page).into_response())
}

/// The cookie to set, and where to go.
async fn begin(
    visitor: &Visitor,
    oidc: &Oidc,
    headers: &HeaderMap,
    connects: Option<&Token>,
    whose: Whose,
) -> Result<((HeaderName, String), Url), Notice> {
    let app = &visitor.app;
    oidc.step_from(visitor.seen_at).map_err(Notice::too_fast)?;
    // A second tab must leave the first one's attempt good.
    let browser = Cookie::Oidc.token(app, headers).unwrap_or_else(|| app.service.tokens.mint());
    let url = oidc.client.authorization_url(&Attempt::begin(visitor, &browser, connects).challenge, whose).await;
    oidc.note(Stage::Start, url.as_ref().err());
    let url = url.map_err(|fault| parts::failed(oidc.provider(), &fault))?;
    Ok((Cookie::Oidc.holding(app, browser.reveal()), url))
}
