//! Members by the provider's group.

use super::stand_in::query_of;
use super::*;
use crate::access::oidc::Account;
use crate::access::testing::{hash, ip};
use crate::access::time::{DAY, HOUR, Seconds};
use crate::clock::now;

const GROUP: [(&str, &str); 1] = [("OIDC_MEMBER_GROUP", "family")];
const JOINER: &str = "joiner@example.com";

fn joiner(groups: Value) -> Value {
    json!({ "email": JOINER, "groups": groups })
}

/// As if the joiner had last been at the provider this long ago.
async fn age(scene: &Scene, time: Seconds) {
    let provider = scene.site.app.service.settings.policy.provider.clone().unwrap();
    let groups = Some(vec!["family".into()]);
    let account = Account { subject: "subject".into(), email: JOINER.parse().ok(), is_email_verified: true, groups };
    let sign_in = move |edit: &mut crate::access::Edit| {
        edit.now -= time;
        edit.sign_in_by_provider(&provider, &account, hash("earlier"))
    };
    scene.site.change(sign_in).await;
}

#[tokio::test]
async fn the_groups_scope_is_asked_for_only_where_it_is_known_or_given() {
    let scope = async |scene: &Scene| query_of(&location(scene.visitor().get("/oidc/start").await))["scope"].clone();
    assert_eq!(scope(&Scene::with(&GROUP).await).await, "openid email profile groups");
    assert_eq!(scope(&Scene::with(&[GROUP[0], ("OIDC_SCOPES", "openid,roles")]).await).await, "openid roles");
    let scene = Scene::with(&GROUP).await;
    scene.provider.script().discovery["scopes_supported"] = json!(["openid"]);
    assert_eq!(scope(&scene).await, "openid email profile");
}

#[tokio::test]
async fn someone_in_the_group_joins_and_loses_everything_on_leaving_it() {
    let scene = Scene::with(&GROUP).await;
    for groups in [json!(["families", "Family"]), json!("not family")] {
        scene.attempt(joiner(groups)).await.expect(403, "part of the group");
    }
    scene
        .panel(&format!("/admin/why?q={JOINER}"))
        .await
        .expect(200, "not in the group family")
        .expect(200, "Has not joined");
    scene.provider.script().userinfo["groups"] = json!(["others", "family"]);
    let mut visitor = scene.signed_in(joiner(json!(null))).await;
    press(&mut visitor, "/me/authorize", &[]).await.expect(200, "Authorized");
    press(&mut visitor, "/me/devices", &[]).await.expect(200, "");
    press(&mut visitor, "/me/phone", &[]).await.expect(303, "");

    scene.provider.script().userinfo["groups"] = json!(null);
    for groups in [json!(null), json!([{ "name": "family" }])] {
        scene.attempt(joiner(groups)).await.expect(403, "sent no groups claim");
    }
    assert_eq!(scene.site.granted().len(), 2);
    scene.attempt(joiner(json!(["others"]))).await.expect(403, "your access has ended");
    assert_eq!(location(visitor.get("/me").await), "/");
    let entries = scene.audit("oidc.").await;
    let actions: Vec<_> = entries.iter().filter_map(|entry| entry.split(' ').next()).collect();
    assert_eq!(actions, ["oidc.joined", "oidc.tied", "oidc.refused", "oidc.refused", "oidc.left"]);
    let state = scene.site.app.service.state();
    assert!(state.grants.is_empty() && state.devices.is_empty() && state.phones.is_empty() && state.ties.is_empty());
}

#[tokio::test]
async fn a_group_member_is_led_to_the_provider_to_authorize_or_renew() {
    let scene = Scene::with(&GROUP).await;
    let mut visitor = scene.signed_in(joiner(json!("family"))).await;
    press(&mut visitor, "/me/authorize", &[]).await.expect(200, "Authorized");
    assert!(!visitor.get("/me").await.body.contains("/oidc/"));
    let renew = format!("/me/networks/{}/renew", scene.site.app.service.state().grants.keys().next().unwrap());
    age(&scene, 12 * HOUR).await;
    for path in ["/me", "/me/confirm"] {
        visitor.get(path).await.expect(200, "sign in with Home ID first").expect(200, "/oidc/start");
    }
    for path in [&renew, "/me/authorize", "/me/devices", "/me/phone"] {
        press(&mut visitor, path, &[]).await.expect(403, "/oidc/start");
    }
    press(&mut visitor, "/me/requests", &[("list", "default"), ("for", "1h")]).await.expect(403, "/oidc/start");
    press(&mut scene.linked_in(JOINER).await, &renew, &[]).await.expect(403, "/oidc/start");
    scene.panel(&format!("/admin/why?q={JOINER}")).await.expect(200, "Not seen at the provider");
    scene.signed_in(joiner(json!("family"))).await;
    press(&mut visitor, &renew, &[]).await.expect(303, "");
}

#[tokio::test]
async fn a_lapsed_group_members_device_and_phone_say_where_to_go() {
    let scene = Scene::with(&GROUP).await;
    let mut phone = scene.signed_in(joiner(json!("family"))).await;
    press(&mut phone, "/me/phone", &[]).await.expect(303, "");
    let token = scene.site.app.service.tokens.mint();
    let hash = token.hash();
    scene.site.change(|edit| edit.add_device(&JOINER.parse().unwrap(), "Router", hash)).await;
    phone.cookies.remove("__Host-tyler_session");
    let csrf = hidden(&phone.get("/me").await, "csrf");
    age(&scene, 90 * DAY).await;
    phone.address = "198.51.100.9".into();
    phone.get("/me").await.expect(403, "/oidc/start");
    phone.post("/me/phone/move", &[("csrf", &csrf)]).await.expect(403, "/oidc/start");
    let mut device = scene.site.visitor("198.51.100.9").with("authorization", format!("Bearer {}", token.reveal()));
    device.post("/v1/device", &[]).await.expect(409, "sign in with Home ID first");
    assert!(
        !scene
            .site
            .app
            .service
            .state()
            .grants
            .values()
            .any(|it| it.admits(now()) && it.cidr.contains(ip("198.51.100.9")))
    );
}

#[tokio::test]
async fn a_mailed_link_only_leads_a_group_member_to_the_provider() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let (mut visitor, token) = (scene.visitor(), scene.site.app.service.tokens.mint());
    let hash = token.hash();
    scene.site.change(|edit| edit.ask_for_link(&JOINER.parse().unwrap(), hash, None, None)).await;
    visitor.get(&format!("/verify?token={}", token.reveal())).await.expect(403, "/oidc/start");
    visitor.post("/authorize", &[("token", token.reveal())]).await.expect(403, "/oidc/start");
    assert!(scene.site.granted().is_empty() && visitor.cookies.is_empty());
}

#[tokio::test]
async fn a_group_members_reminder_names_the_provider() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let reminders = [JOINER, MEMBER].map(|email| scene.site.app.outbox.reminder_for(&email.parse().unwrap()).text);
    assert!(reminders[0].ends_with("sign in with Home ID here:\n\nhttps://door.example.com/\n"), "{}", reminders[0]);
    assert!(!reminders[1].contains("Home ID"));
}

#[tokio::test]
async fn an_admin_is_told_that_a_removed_group_member_can_join_again() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let mut admin = scene.linked_in(ADMIN).await;
    let page =
        admin.get(&format!("/admin/members/show?email={JOINER}")).await.expect(200, "a member by the group family");
    let question = admin.post("/admin/members/remove", &[("csrf", &hidden(&page, "csrf")), ("email", JOINER)]).await;
    question.expect(200, "can join again by signing in");
}
