//! Making, raising and ending ties.

use tyler_settings::Reader;

use super::*;
use crate::access::testing::member;
use crate::config::{SETTINGS, Settings};
use crate::service::backup;

#[tokio::test]
async fn an_admin_ties_an_account_only_from_a_sign_in() {
    let scene = Scene::with(&[]).await;
    scene.attempt(json!({ "email": ADMIN })).await.expect(403, "press Connect Home ID under My networks");
    assert!(scene.has_let_nobody_in());
    let why = format!("/admin/why?q={ADMIN}");
    scene.panel(&why).await.expect(200, "Sign-in refused").expect(200, "Not connected");

    let (mut admin, account) =
        (scene.linked_in(ADMIN).await, json!({ "email": "private@example.org", "email_verified": false }));
    assert_eq!(location(scene.connect(&mut admin, account.clone()).await), "/me");
    admin.get("/me").await.expect(200, "Your account at Home ID is connected");
    assert!(!scene.signed_in(account).await.get(&why).await.expect(200, "Connected").body.contains("Sign-in refused"));
    scene.attempt(json!({ "sub": "impostor", "email": ADMIN })).await.expect(403, "Another account");
    scene.connect(&mut scene.linked_in(MEMBER).await, json!({})).await.expect(403, "connected to another member");
}

#[tokio::test]
async fn connecting_is_bound_to_the_session_that_asked() {
    let scene = Scene::with(&[]).await;
    let mut visitor = scene.linked_in(MEMBER).await;
    visitor.post("/me/oidc/connect", &[]).await.expect(403, "out of date");
    let back = scene.way_back_to_connect(&mut visitor, json!({})).await;
    for email in [ADMIN, MEMBER] {
        let mut later = visitor.clone();
        later.cookies.extend(scene.linked_in(email).await.cookies);
        later.get(&back).await.expect(400, "out of date");
    }
    press(&mut visitor.clone(), "/me/sign-out", &[]).await.expect(303, "");
    visitor.get(&back).await.expect(400, "out of date");

    // Nor does a plain sign-in connect the account to whoever is signed in.
    let mut admin = scene.linked_in(ADMIN).await;
    let back = scene.way_back(&mut admin, json!({ "email": "stranger@example.com" })).await;
    admin.get(&back).await.expect(403, "not a member here");
    assert!(scene.site.app.service.state().ties.is_empty());
}

#[tokio::test]
async fn a_member_tied_by_email_who_becomes_an_admin_must_connect_again() {
    let scene = Scene::with(&[]).await;
    scene.signed_in(json!({})).await;
    let (Scene { site, provider }, admins) = (scene, format!("{ADMIN},{MEMBER}"));
    let site = Site::in_folder(site.stop().await, &settings(&provider, &[("ADMIN_EMAILS", &admins)])).await.unwrap();
    let scene = Scene { site, provider };
    scene.signed_in(json!({})).await.get("/admin").await.expect(403, "rests on the email address that Home ID gave");
    scene.panel(&format!("/admin/why?q={MEMBER}")).await.expect(200, "Connected as a member only");
    let mut visitor = scene.linked_in(MEMBER).await;
    visitor.get("/me").await.expect(200, "Connect it again");
    scene.connect(&mut visitor, json!({})).await.expect(303, "");
    scene.signed_in(json!({})).await.get("/admin").await.expect(200, "");
    assert_eq!(
        scene.audit("oidc.raised").await,
        [r#"oidc.raised member@example.com member@example.com ("subject") at Home ID, from a sign-in"#]
    );
}

#[tokio::test]
async fn disconnecting_or_replacing_an_account_ends_the_sessions_that_it_began() {
    let scene = Scene::with(&[]).await;
    let (mut linked, mut admin) = (scene.linked_in(MEMBER).await, scene.linked_in(ADMIN).await);
    let mut visitor = scene.signed_in(json!({ "sub": "<first>" })).await;
    let page = format!("/admin/members/show?email={MEMBER}");
    admin.get(&page).await.expect(200, "&lt;first&gt;").expect(200, "by its verified email");
    press(&mut visitor, "/admin/members/disconnect", &[("email", MEMBER)]).await.expect(403, "");
    admin.post("/admin/members/disconnect", &[("email", MEMBER), ("confirmed", "yes")]).await.expect(403, "");
    press(&mut admin, "/admin/members/disconnect", &[("email", MEMBER)]).await.expect(303, "");
    admin.get(&page).await.expect(200, "None is connected");
    press(&mut admin, "/admin/members/disconnect", &[("email", MEMBER)]).await.expect(404, "nothing to disconnect");
    assert_eq!(location(visitor.get("/me").await), "/");

    let mut visitor = scene.signed_in(json!({ "sub": "second" })).await;
    scene.connect(&mut linked, json!({ "sub": "third" })).await.expect(303, "");
    assert_eq!(location(visitor.get("/me").await), "/");

    let mut visitor = scene.signed_in(json!({ "sub": "third" })).await;
    assert_eq!(location(press(&mut visitor, "/me/oidc/disconnect", &[]).await), "/");
    linked.get("/me").await.expect(200, "Connect Home ID");
    assert_eq!(scene.audit("oidc.untied").await.len(), 3);
    assert!(scene.site.app.service.state().sessions.values().all(|session| !session.by_provider));
}

#[tokio::test]
async fn removing_a_member_ends_their_tie_and_its_sessions() {
    let scene = Scene::with(&[]).await;
    let mut visitor = scene.signed_in(json!({})).await;
    scene.site.change(|edit| edit.remove_member(&member())).await;
    assert_eq!(location(visitor.get("/me/confirm").await), "/");
    scene.attempt(json!({})).await.expect(403, "not a member here");
    scene.site.change(|edit| edit.add_members([member()])).await;
    scene.attempt(json!({ "email": "changed@example.com" })).await.expect(403, "not a member here");
    assert!(scene.has_let_nobody_in());
}

#[tokio::test]
async fn refusals_at_the_callback_cannot_fill_the_audit_log() {
    let scene = Scene::with(&[]).await;
    for _ in 0..7 {
        scene.attempt(json!({ "email_verified": false })).await.expect(403, "");
        scene.attempt(json!({ "email": "stranger@example.com" })).await.expect(403, "");
    }
    let entries = scene.audit("oidc.").await;
    assert!(entries.len() == 5 && entries.iter().all(|it| it.starts_with("oidc.refused member@")), "{entries:?}");
    scene.panel("/admin/why?q=stranger@example.com").await.expect(200, "no member has the email");
}

#[tokio::test]
async fn a_backup_holds_ties_and_who_is_a_member_by_the_group() {
    let group = [("OIDC_MEMBER_GROUP", "family")];
    let scene = Scene::with(&group).await;
    scene.signed_in(json!({ "email": "joiner@example.com", "groups": "family" })).await;
    let (file, folder) = (scene.site.folder.path().join("saved"), tempfile::tempdir().unwrap());
    backup::write(&scene.site.app.service, backup::Destination { path: file.clone() }).await.unwrap();
    let reader = Reader::from_pairs(&SETTINGS, &[("DATA_DIR", folder.path().to_str().unwrap())]);
    crate::store::install::restore(&Settings::checked(reader, false).unwrap(), &file, false).unwrap();

    let site = Site::in_folder(folder, &settings(&scene.provider, &group)).await.unwrap();
    let restored = Scene { site, provider: scene.provider };
    let mut visitor = restored.signed_in(json!({ "email": "changed@example.com", "groups": "family" })).await;
    visitor.get("/me").await.expect(200, "joiner@example.com");
    restored.attempt(json!({ "groups": [] })).await.expect(403, "your access has ended");
}
