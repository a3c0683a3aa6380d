//! The language switch, and the language that is stored for a member's mails.

use super::admin::{ADMIN, Browser};
use super::link::mailed_token;
use super::member::{hidden, signed_in};
use super::*;
use crate::access::language::Language::{self, *};
use crate::access::language::Preference;

fn speaking(site: &Site, accepted: &str) -> Visitor {
    site.visitor(MEMBER_ADDRESS).with("accept-language", accepted)
}

fn stored(site: &Site, email: &str) -> Option<Language> {
    site.app.service.state().members[&email.parse().unwrap()].language
}

/// Uses the switch on `page`, and returns where that leads.
async fn switch(visitor: &mut Visitor, page: &Reply, language: &str) -> String {
    let reply = visitor.post("/language", &[("language", language), ("back", &hidden(page, "back"))]).await;
    reply.expect(303, "").headers["location"].to_str().unwrap().into()
}

async fn sign_in(site: &Site, visitor: &mut Visitor) {
    let token = site.app.service.login_link(Actor::command_line(), member()).await.unwrap();
    let form = [("token", token.split_once("token=").unwrap().1), ("sign_in_only", "yes")];
    visitor.post("/authorize", &form).await.expect(303, "");
}

#[tokio::test]
async fn the_switch_outranks_the_browser_and_comes_back_to_a_link_without_spending_it() {
    let site = Site::with(&[("ADMIN_EMAILS", ADMIN)]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    let (mut visitor, link) = (visitor.with("accept-language", "fr"), format!("/verify?token={token}"));
    let page = visitor.get(&link).await.expect(200, r#"<html lang="fr">"#).expect(200, ">Deutsch<");
    assert_eq!(switch(&mut visitor, &page, "de").await, link);
    visitor.get(&link).await.expect(200, r#"<html lang="de">"#);
    assert_eq!(stored(&site, "member@example.com"), None);

    let again = visitor.post("/authorize", &[("token", &token), ("address", "198.51.100.1")]).await.expect(409, "");
    assert_eq!(switch(&mut visitor, &again, "de").await, link);
    let result = visitor.post("/authorize", &[("token", &token)]).await.expect(200, "");
    assert_eq!(stored(&site, "member@example.com"), Some(German));
    let onward = switch(&mut visitor, &result, "es").await;
    assert!(onward.starts_with("/progress?ticket=") && result.body.contains(&format!(r#"data-url="{onward}""#)));
    speaking(&site, "es").get(&onward).await.expect(200, "Todo lo que esté en esta wifi");
    assert_eq!(stored(&site, "member@example.com"), Some(Spanish));

    let mut admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    let page = admin.get("/me").await;
    switch(&mut admin.visitor, &page, "de").await;
    assert!(!admin.get("/admin/members").await.expect(200, r#"<html lang="en">"#).body.contains("/language"));
}

#[tokio::test]
async fn the_switch_leads_to_no_other_site_and_takes_no_other_sites_form() {
    let site = Site::with(&[]).await;
    let (mut visitor, _) = signed_in(&site).await;
    let mut misled = visitor.with("sec-fetch-site", "cross-site");
    misled.post("/language", &[("language", "de")]).await.expect(403, "");
    visitor.post("/language", &[("language", "xx")]).await.expect(400, "no such language");
    visitor.get("/language?language=de").await.expect(405, "");
    assert_eq!(stored(&site, "member@example.com"), Some(English));

    let long = "/a".repeat(2000);
    for back in ["https://a.example", "//a.example", "/\\a.example", "/\t/a.example", "/\r\nx: y", "/é", "", &long] {
        let reply = visitor.post("/language", &[("language", "de"), ("back", back)]).await;
        assert_eq!(reply.headers["location"], "/", "{back}");
    }
}

#[tokio::test]
async fn a_members_language_follows_their_sign_ins_until_they_choose_and_never_a_stranger() {
    let site = Site::with(&[]).await;
    let mut visitor = speaking(&site, "de");
    sign_in(&site, &mut visitor).await;
    assert_eq!(stored(&site, "member@example.com"), Some(German));
    visitor.headers = vec![("accept-language", "fr".into())];
    let page = visitor.get("/me").await;
    assert_eq!(stored(&site, "member@example.com"), Some(German));
    visitor.post("/me/authorize", &[("csrf", &hidden(&page, "csrf"))]).await.expect(200, "");
    assert_eq!(stored(&site, "member@example.com"), Some(French));

    assert_eq!(switch(&mut visitor, &page, "es").await, "/me");
    sign_in(&site, &mut speaking(&site, "de")).await;
    let mut stranger = speaking(&site, "de");
    switch(&mut stranger, &page, "de").await;
    stranger.post("/submit", &[("email", "member@example.com")]).await.expect(200, "");

    drop((visitor, stranger));
    let site = Site::in_folder(site.stop().await, &[]).await.unwrap();
    sign_in(&site, &mut speaking(&site, "de")).await;
    assert_eq!(stored(&site, "member@example.com"), Some(Spanish));
    let changes = site.change(|edit| {
        edit.note_language(&member(), Preference { language: Spanish, is_chosen: true });
        Ok(edit.changes().len())
    });
    assert_eq!(changes.await, 0);
}

#[tokio::test]
async fn sign_on_stores_the_language_of_a_member_whom_it_enrols() {
    let sso =
        [("TRUSTED_PROXIES", "10.0.0.1"), ("SSO_EMAIL_HEADER", "Remote-Email"), ("SSO_ENROL_DOMAINS", "example.org")];
    let site = Site::with(&sso).await;
    let proxy = Visitor { address: "10.0.0.1".into(), ..speaking(&site, "fr") };
    let mut visitor = proxy.with("x-forwarded-for", MEMBER_ADDRESS).with("remote-email", "new@example.org");
    let token = hidden(&visitor.get("/").await, "token");
    visitor.post("/sso/authorize", &[("token", &token)]).await.expect(200, "");
    assert_eq!(stored(&site, "new@example.org"), Some(French));
}

#[tokio::test]
async fn a_page_that_cannot_be_shown_again_has_no_switch() {
    let site = Site::with(&[("ADMIN_EMAILS", ADMIN)]).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    let codes = site.app.service.recovery_codes(Actor::command_line(), ADMIN.parse().unwrap()).await.unwrap();
    for (path, field) in [
        ("/me/devices", ("csrf", csrf.as_str())),
        ("/recover", ("code", &codes[0])),
        ("/submit", ("email", "stranger@example.com")),
    ] {
        assert!(!visitor.post(path, &[field]).await.expect(200, "").body.contains("/language"), "{path}");
    }
    assert_eq!(hidden(&visitor.post("/submit", &[("email", "mistyped")]).await, "back"), "/");
}
