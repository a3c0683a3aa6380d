//! `ADMIN_PASSKEY=required`.

use super::*;
use crate::access::RequestTerms;
use crate::access::testing::other;

const NEEDED: &str = "This page needs a passkey";
const REQUIRED: [(&str, &str); 2] = [("ADMIN_PASSKEY", "required"), ("ADMIN_EMAILS", "member@example.com")];

#[tokio::test]
async fn a_mailbox_gives_an_admins_network_and_neither_the_panel_nor_the_passkeys() {
    let site = Site::with(&REQUIRED).await;
    let (mut owner, mut device) = (by_printed_link(&site, member()).await, Authenticator::new("key"));
    owner.get("/admin").await.expect(403, NEEDED).expect(403, "Add a passkey");
    assert_eq!(owner.add_passkey(&mut device).await.headers["location"], "/admin");
    owner.get("/admin/members").await.expect(200, "Added the passkey");

    let (mut thief, csrf) = signed_in(&site).await;
    thief.post("/me/authorize", &[("csrf", &csrf)]).await.expect(200, "has been authorized");
    let page = thief.get("/admin/members").await.expect(403, NEEDED).expect(403, BUTTON);
    assert!(!page.body.contains("Add a passkey") && !thief.get("/me").await.body.contains("/me/passkeys"));
    let form = [("csrf", csrf.as_str()), ("confirmed", "yes"), ("id", &passkey_id(&site))];
    for path in ["/me/passkeys/challenge", "/me/passkeys", &format!("/me/passkeys/{}/remove", passkey_id(&site))] {
        thief.post(path, &form).await.expect(409, "cannot change your passkeys");
    }
    thief.post("/admin/passkeys/remove", &form).await.expect(403, NEEDED);

    // With the passkey, the page that was asked for follows.
    thief.use_passkey(&mut device).await.expect(303, "");
    assert_eq!(thief.get("/me/confirm").await.headers["location"], "/admin/members");
    thief.get("/admin/members").await.expect(200, "");
}

#[tokio::test]
async fn turning_the_rule_on_binds_earlier_sign_ins_and_passkeys_and_a_proxys_word() {
    let site = Site::with(&REQUIRED[1..]).await;
    let (mut mailed, mut device) = enrolled(&site).await;
    let mut by_passkey = site.visitor(MEMBER_ADDRESS);
    by_passkey.use_passkey(&mut device).await.expect(303, "");
    by_passkey.get("/admin/members").await.expect(200, "");

    let proxy = [("SSO_EMAIL_HEADER", "remote-email"), ("TRUSTED_PROXIES", "192.0.2.1")];
    let site = restart(site, &mut [&mut mailed, &mut by_passkey], &[REQUIRED, proxy].concat()).await;
    let mut signed_on =
        site.visitor("192.0.2.1").with("remote-email", member()).with("x-forwarded-for", MEMBER_ADDRESS);
    let token = hidden(&signed_on.get("/").await, "token");
    signed_on.post("/sso/authorize", &[("token", &token)]).await.expect(200, "has been authorized");
    for visitor in [&mut mailed, &mut by_passkey, &mut signed_on] {
        visitor.get("/admin").await.expect(403, "tyler-server login-link member@example.com");
    }
    mailed.get("/me").await.expect(200, "opens neither the admin panel");

    // The device that holds the earlier passkey may make a new one, which does not overwrite it.
    let mut owner = by_printed_link(&site, member()).await;
    let csrf = owner.csrf().await;
    let (options, _) = challenge(owner.post("/me/passkeys/challenge", &[("csrf", &csrf)]).await);
    assert_eq!(options["excludeCredentials"], Value::Array(vec![]));
    assert_ne!(options["user"]["id"], device.user_handle);
    assert!(options["user"]["name"].as_str().unwrap().starts_with("member@example.com (2"));
    owner.post("/me/passkeys/challenge", &[("csrf", &csrf), ("label", "a\tb")]).await.expect(422, "one line");

    owner.add_passkey(&mut Authenticator::new("laptop")).await.expect(303, "");
    let current = format!("/me/passkeys/{}/remove", passkey_id(&site));
    owner.post(&current, &[("csrf", &csrf)]).await.expect(200, "your last passkey");
    owner.add_passkey(&mut Authenticator::new("reserve")).await.expect(303, "");
    owner.post(&current, &[("csrf", &csrf)]).await.expect(200, "this browser loses the admin panel");
    owner.get("/me").await.expect(200, "added through the server").expect(200, "<strong>Passkey 3</strong>");
}

#[tokio::test]
async fn approvals_need_a_passkey_and_the_admin_is_told_who_has_none() {
    let site = Site::with(&[REQUIRED[0], ("ADMIN_EMAILS", ADMIN)]).await;
    let policy = PolicyChange { approvers: Some([member()].into()), ..Default::default() };
    site.change(|edit| edit.add_members([other()]).and(edit.set_list("ssh".parse().unwrap(), policy))).await;
    let terms = RequestTerms { seconds: 60, reason: "deploy".into() };
    let request = site.change(|edit| edit.request(&other(), &"ssh".parse().unwrap(), ip("192.0.2.5"), terms)).await;
    let decision = format!("/me/approvals/{}", request.id);
    let (mut mailed, csrf) = signed_in(&site).await;
    mailed.get("/me/approvals").await.expect(403, NEEDED);
    mailed.post(&decision, &[("csrf", &csrf), ("decision", "approve")]).await.expect(403, NEEDED);
    mailed.get("/admin").await.expect(403, "This page is for admins");

    site.app.service.note(|edit| edit.skip_setup_for_good()).await.unwrap();
    let mut admin = by_printed_link(&site, ADMIN.parse().unwrap()).await;
    admin.add_passkey(&mut Authenticator::new("admin")).await.expect(303, "");
    admin.get("/admin").await.expect(200, "no passkey that counts for member@example.com");
    admin.get("/admin/why?q=member@example.com").await.expect(200, "No passkey that counts");

    let mut approver = by_printed_link(&site, member()).await;
    approver.add_passkey(&mut Authenticator::new("approver")).await.expect(303, "");
    let csrf = approver.csrf().await;
    approver.post(&decision, &[("csrf", &csrf), ("decision", "approve")]).await.expect(303, "");
    assert!(site.app.service.state().grants[&request.id].admits(crate::clock::now()));
}
