//! What the panel says of failed sign-ins.

use super::*;
use crate::web::tests::api::TestAgent;

const ALARM: &str = "Signing in with Home ID failed";
const NOTE: &str = "The last attempt to sign in with Home ID that failed";

#[tokio::test]
async fn scopes_without_email_are_named_on_the_page_and_on_the_checklist() {
    let scene = Scene::with(&[("OIDC_SCOPES", "openid emial")]).await;
    scene.attempt(json!({ "email": null })).await.expect(403, "OIDC_SCOPES lacks email");
    scene.panel("/admin").await.expect(200, "Set up Tyler").expect(200, ALARM).expect(200, "OIDC_SCOPES lacks email");

    let scene = Scene::with(&[]).await;
    scene.attempt(json!({ "email": null })).await.expect(403, "OIDC_SCOPES");
    assert!(!scene.panel("/admin").await.expect(200, NOTE).expect(200, "no usable email").body.contains(ALARM));
}

#[tokio::test]
async fn a_failure_that_a_stranger_could_make_up_is_noted_in_none_of_their_words_and_as_no_alarm() {
    let scene = Scene::with(&[("OIDC_CLIENT_SECRET", "")]).await;
    TestAgent::add(&scene.site, "door", &[]).await;
    let verdict = |page: &Reply| page.body.split("<h1>").nth(1).unwrap().split('<').next().unwrap().to_owned();
    let (before, mut stranger) = (verdict(&scene.panel("/admin").await), scene.visitor());
    let back = scene.way_back(&mut stranger, json!({})).await;
    for error in ["access_denied", "call_this_number"] {
        stranger.get(&format!("{back}&error={error}")).await;
        assert!(!scene.panel("/admin").await.body.contains(NOTE));
    }
    scene.provider.script().refusal = Some(json!({ "error": "invalid_request", "error_description": "call_this" }));
    for (more, noted) in [
        ("&error=invalid_scope&error_description=call_this", "invalid_scope; check OIDC_SCOPES"),
        ("&iss=call_this", "from another issuer"),
        ("", "(invalid_request); if this lasts, set OIDC_CLIENT_SECRET"),
    ] {
        stranger.get(&format!("{back}{more}")).await.expect(400, "call_this");
        let page = scene.panel("/admin").await.expect(200, NOTE).expect(200, noted);
        assert!(verdict(&page) == before && !page.body.contains("call_this"));
    }
    scene.panel(&format!("/admin/why?q={MEMBER}")).await.expect(200, NOTE);

    scene.provider.script().is_down = true;
    scene.attempt(json!({})).await.expect(502, "503");
    stranger.get(&format!("{back}&error=invalid_scope")).await;
    scene.panel("/admin").await.expect(200, ALARM);
    scene.provider.script().is_down = false;
    scene.provider.script().refusal = None;
    scene.signed_in(json!({})).await;
    assert!(!scene.panel("/admin").await.body.contains("Home ID"));
}
