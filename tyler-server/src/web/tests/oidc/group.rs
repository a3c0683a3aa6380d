//! Members by the provider's group.

use super::stand_in::query_of;
use super::*;
use crate::access::oidc::Account;
use crate::access::testing::{hash, ip};
use crate::access::time::{DAY, HOUR, Seconds, date_and_time};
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

const PAGE: &str = "/admin/members/show?email=joiner@example.com";

/// With these settings in place of the optional ones.
async fn restart(Scene { site, provider }: Scene, more: &[(&str, &str)]) -> Scene {
    Scene { site: Site::in_folder(site.stop().await, &settings(&provider, more)).await.unwrap(), provider }
}

async fn overview(scene: &Scene) -> Reply {
    let mut admin = scene.linked_in(ADMIN).await;
    press(&mut admin, "/admin/setup/skip", &[("span", "day")]).await.expect(303, "");
    admin.get("/admin").await
}

fn is_bound(scene: &Scene) -> bool {
    scene.site.app.service.state().members[&JOINER.parse().unwrap()].in_group.is_some()
}

async fn make_approver(scene: &Scene) {
    let change = serde_json::from_value(json!({ "approvers": [JOINER] })).unwrap();
    scene.site.change(|edit| edit.set_list("ssh".parse().unwrap(), change)).await;
}

#[tokio::test]
async fn a_mistyped_group_removes_nobody_and_the_panel_says_so() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let scene = restart(scene, &[("OIDC_MEMBER_GROUP", "Family")]).await;
    scene.attempt(joiner(json!("family"))).await.expect(403, "part of the group");
    assert!(is_bound(&scene));
    overview(&scene).await.expect(200, "but OIDC_MEMBER_GROUP is Family");
    scene.panel(&format!("/admin/why?q={JOINER}")).await.expect(200, "Joined by another group");
    scene.panel(PAGE).await.expect(200, "is refused and does not remove them");
}

#[tokio::test]
async fn with_no_provider_a_group_member_is_sent_to_the_admin_who_can_free_them() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let Scene { site, provider } = scene;
    let scene = Scene { site: Site::in_folder(site.stop().await, &[("ADMIN_EMAILS", ADMIN)]).await.unwrap(), provider };
    let mut visitor = scene.linked_in(JOINER).await;
    assert!(!visitor.get("/me").await.expect(200, "Ask the admin to keep you").body.contains("/oidc/"));
    press(&mut visitor, "/me/authorize", &[]).await.expect(409, "Ask the admin to keep you");
    press(&mut visitor, "/admin/members/free", &[("email", JOINER)]).await.expect(403, "");
    overview(&scene).await.expect(200, "1 member joined by the group family");
    scene.panel(&format!("/admin/why?q={JOINER}")).await.expect(200, "The group is not set");

    let mut admin = scene.linked_in(ADMIN).await;
    let csrf = hidden(&admin.get(PAGE).await.expect(200, "Make an ordinary member"), "csrf");
    admin.post("/admin/members/free", &[("csrf", &csrf), ("email", JOINER)]).await.expect(200, "This is for good");
    press(&mut admin, "/admin/members/free", &[("email", "nobody@example.com")]).await.expect(404, "");
    assert!(is_bound(&scene));
    press(&mut admin, "/admin/members/free", &[("email", JOINER)]).await.expect(303, "");
    assert!(!admin.get(PAGE).await.expect(200, "is now an ordinary member").body.contains("Member by a group"));
    press(&mut visitor, "/me/authorize", &[]).await.expect(200, "Authorized");
}

#[tokio::test]
async fn adding_a_group_member_leaves_them_bound() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let mut admin = scene.linked_in(ADMIN).await;
    press(&mut admin, "/admin/members", &[("emails", JOINER)]).await.expect(303, "");
    admin.get("/admin/members").await.expect(200, "known already").expect(200, "by group");
    assert!(is_bound(&scene));
}

#[tokio::test]
async fn a_former_admin_is_not_bound_again() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    let Scene { site, provider } = scene;
    let scene =
        Scene { site: Site::in_folder(site.stop().await, &[("ADMIN_EMAILS", JOINER)]).await.unwrap(), provider };
    let scene = restart(scene, &GROUP).await;
    scene.signed_in(joiner(json!([]))).await;
    assert_eq!(
        scene.audit("oidc.freed").await,
        [format!("oidc.freed {JOINER} from the group family, by ADMIN_EMAILS")]
    );
}

#[tokio::test]
async fn the_members_page_stays_true_after_a_shorter_lifetime_or_a_disconnect() {
    let scene = Scene::with(&GROUP).await;
    press(&mut scene.signed_in(joiner(json!("family"))).await, "/me/authorize", &[]).await.expect(200, "Authorized");
    let end = scene.site.app.service.state().grants.values().next().unwrap().ends_at.unwrap();
    age(&scene, 2 * DAY).await;
    let scene = restart(scene, &[GROUP[0], ("IP_TTL_DAYS", "1")]).await;
    let mut admin = scene.linked_in(ADMIN).await;
    let page = admin.get(PAGE).await.expect(200, &format!("outlasts {}", date_and_time(end)));
    admin.get(&format!("/admin/why?q={JOINER}")).await.expect(200, "they can renew nothing");

    let csrf = hidden(&page.expect(200, "without the group removes them"), "csrf");
    let question = admin.post("/admin/members/disconnect", &[("csrf", &csrf), ("email", JOINER)]).await;
    question.expect(200, "leaving the group does not remove them");
    press(&mut admin, "/admin/members/disconnect", &[("email", JOINER)]).await.expect(303, "");
    admin.get(PAGE).await.expect(200, "is refused and does not remove them");
}

#[tokio::test]
async fn a_group_approver_is_sent_to_login_link_and_sees_no_requests_once_lapsed() {
    let scene = Scene::with(&GROUP).await;
    scene.signed_in(joiner(json!("family"))).await;
    make_approver(&scene).await;
    for path in [PAGE, &format!("/admin/why?q={JOINER}")] {
        scene.panel(path).await.expect(200, "a link from tyler-server login-link");
    }
    let mut approver = scene.linked_in(JOINER).await;
    approver.get("/me/approvals").await.expect(200, "Nothing is waiting");
    age(&scene, 90 * DAY).await;
    approver.get("/me/approvals").await.expect(403, "/oidc/start");
    drop(approver);

    // The new provider would turn them away, so a mailed link must not send them there.
    let scene = restart(Scene { provider: StandIn::start().await, ..scene }, &GROUP).await;
    let token = scene.site.app.service.tokens.mint();
    let hash = token.hash();
    scene.site.change(|edit| edit.ask_for_link(&JOINER.parse().unwrap(), hash, None, None)).await;
    let page = scene.visitor().get(&format!("/verify?token={}", token.reveal())).await;
    assert!(!page.expect(409, "a link from tyler-server login-link").body.contains("/oidc/start"));
    let mut approver = scene.linked_in(JOINER).await;
    scene.connect(&mut approver, joiner(json!("family"))).await.expect(303, "");
    approver.get("/me/approvals").await.expect(200, "Nothing is waiting");
}
