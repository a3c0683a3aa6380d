//! The questions before an account is connected or disconnected.

use super::stand_in::query_of;
use super::*;
use crate::access::passkey::NewPasskey;

const CONFIRM: &str = "/me/oidc/confirm";
const RIGHTS: &str = "will have your rights";

#[tokio::test]
async fn connect_names_the_account_and_ties_nothing_until_the_member_agrees() {
    let scene = Scene::with(&[]).await;
    let mut admin = scene.linked_in(ADMIN).await;
    let leaving = press(&mut admin, "/me/oidc/connect", &[]).await;
    assert_eq!(query_of(leaving.headers["refresh"].to_str().unwrap().trim_start_matches("0; url="))["prompt"], "login");
    let page = scene.question(&mut admin, json!({ "email": "mum@example.com", "email_verified": false })).await;
    let page = page.expect(200, &format!("Connect mum@example.com at Home ID to {ADMIN}?")).expect(200, RIGHTS);
    let page = page.expect(200, "is not the one that you have here").expect(200, "has not verified");
    let ticket = hidden(&page.expect(200, "Use another account"), "ticket");

    admin.post(CONFIRM, &[("ticket", &ticket)]).await.expect(403, "out of date");
    for email in [ADMIN, MEMBER] {
        press(&mut scene.linked_in(email).await, CONFIRM, &[("ticket", &ticket)]).await.expect(400, "out of date");
    }
    let purpose = format!("oidc connect {} {} ", admin.cookies["__Host-tyler_session"], scene.provider.issuer);
    let (claim, tokens) = (ticket.split_once('.').unwrap().0, &scene.site.app.service.tokens);
    let [late, timely] = [1, u64::MAX].map(|end| tokens.ticket(&purpose, claim, end));
    for bad in ["", &ticket[4..], &late] {
        press(&mut admin, CONFIRM, &[("ticket", bad)]).await.expect(400, "out of date");
    }
    assert!(scene.site.app.service.state().ties.is_empty());
    press(&mut admin, CONFIRM, &[("ticket", &timely)]).await.expect(303, "");
    admin.get("/me").await.expect(200, "The account mum@example.com was connected");
    let tied = format!(r#"oidc.tied {ADMIN} to mum@example.com ("subject") at Home ID, from a sign-in"#);
    assert_eq!(scene.audit("oidc.").await, [tied]);

    scene.signed_in(json!({ "email": "renamed@example.com" })).await;
    admin.get(&format!("/admin/members/show?email={ADMIN}")).await.expect(200, "renamed@example.com");
}

#[tokio::test]
async fn the_question_warns_only_of_what_is_so() {
    let scene = Scene::with(&[]).await;
    let mut visitor = scene.linked_in(MEMBER).await;
    assert!(
        !scene.question(&mut visitor, json!({})).await.expect(200, "Connect this account").body.contains("note warn")
    );
    scene.provider.script().userinfo = json!({ "sub": "<b>" });
    let page = scene.question(&mut visitor, json!({ "sub": "<b>", "email": null })).await;
    page.expect(200, "Connect &lt;b&gt; at Home ID").expect(200, "gave no email address");
    scene.signed_in(json!({})).await;
    scene.question(&mut visitor, json!({ "sub": "new" })).await.expect(200, "takes the place of member@example.com");

    let scene = Scene::with(&[("ADMIN_PASSKEY", "required")]).await;
    let page = scene.question(&mut scene.linked_in(ADMIN).await, json!({})).await;
    assert!(!page.expect(200, "Connect this account").body.contains(RIGHTS));
}

#[tokio::test]
async fn an_account_that_another_member_takes_while_the_question_is_open_is_refused() {
    let scene = Scene::with(&[]).await;
    let mut admin = scene.linked_in(ADMIN).await;
    let ticket = hidden(&scene.question(&mut admin, json!({})).await, "ticket");
    scene.signed_in(json!({})).await;
    press(&mut admin, CONFIRM, &[("ticket", &ticket)]).await.expect(409, "connected to another member");
    scene.question(&mut admin, json!({})).await.expect(403, r#"action="/me/oidc/connect""#);
}

#[tokio::test]
async fn both_questions_before_disconnecting_say_what_ends_and_what_stays() {
    let scene = Scene::with(&[]).await;
    let (mut visitor, mut admin) = (scene.signed_in(json!({})).await, scene.linked_in(ADMIN).await);
    let session = scene.site.app.service.tokens.check(&visitor.cookies["__Host-tyler_session"]).unwrap().hash();
    let new =
        NewPasskey { credential_id: "id".into(), user_handle: "u".into(), host: "h".into(), credential: "".into() };
    scene.site.change(move |edit| edit.add_passkey(&session, new, "Old tablet").map(drop)).await;
    let ask = async |visitor: &mut Visitor, path: &str| {
        let csrf = hidden(&visitor.get("/me").await, "csrf");
        visitor.post(path, &[("csrf", &csrf), ("email", MEMBER)]).await.expect(200, "networks, devices and phones stay")
    };
    ask(&mut visitor, "/me/oidc/disconnect").await.expect(200, "Old tablet").expect(200, "connects it again");
    ask(&mut admin, "/admin/members/disconnect").await.expect(200, "Old tablet").expect(200, "their verified email");
    scene.connect(&mut admin, json!({ "sub": "admin" })).await.expect(303, "");
    let page = ask(&mut admin, "/me/oidc/disconnect").await.body;
    assert!(!page.contains("connects it again") && !page.contains("passkeys"));

    press(&mut admin, "/admin/members/disconnect", &[("email", MEMBER)]).await.expect(303, "");
    let removed = "passkey.removed member@example.com Old tablet, with the account at Home ID";
    assert_eq!(scene.audit("passkey.removed").await, [removed]);
}

#[tokio::test]
async fn a_question_in_an_old_tab_replaces_no_account_that_was_connected_since() {
    let scene = Scene::with(&[]).await;
    let mut admin = scene.linked_in(ADMIN).await;
    let ticket = hidden(&scene.question(&mut admin, json!({ "sub": "another" })).await, "ticket");
    scene.connect(&mut admin, json!({})).await.expect(303, "");
    press(&mut admin, CONFIRM, &[("ticket", &ticket)]).await.expect(400, "out of date");
}
