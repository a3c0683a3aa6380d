//! Invitations by link, and running without mail.

use super::admin::{ADMIN, Browser, between};
use super::member::hidden;
use super::*;
use crate::access::testing::other;
use crate::access::time::{DAY, Seconds};
use crate::access::{Email, PolicyChange, RequestTerms};
use crate::clock::now;

const SESSION: &str = "__Host-tyler_session";
const GUEST: &str = "guest@example.com";
const NO_MAIL: [(&str, &str); 2] = [("EMAIL_DRIVER", "none"), ("ADMIN_EMAILS", ADMIN)];

fn admin_email() -> Email {
    ADMIN.parse().unwrap()
}

async fn invitation(site: &Site, email: Email) -> String {
    let link = site.app.service.invite(Actor::command_line(), email).await.unwrap().link;
    link.split_once("token=").unwrap().1.into()
}

async fn invited(site: &Site, email: Email) -> Visitor {
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    visitor.post("/authorize", &[("token", &invitation(site, email).await)]).await.expect(200, "has been authorized");
    visitor
}

/// A browser that accepted an invitation this long ago, and has not been back.
async fn away_for(site: &Site, seconds: Seconds) -> Visitor {
    let tokens = &site.app.service.tokens;
    let (link, session) = (tokens.check(&invitation(site, member()).await).unwrap().hash(), tokens.mint());
    let hash = session.hash();
    site.change(move |edit| {
        edit.now -= seconds;
        edit.spend_link(&link, Some(hash))
    })
    .await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    visitor.cookies.insert(SESSION.into(), session.reveal().into());
    visitor
}

fn cookies_of(reply: &Reply) -> Vec<&str> {
    reply.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()).collect()
}

#[track_caller]
fn expect_no_word_of_mail(page: &Reply) {
    let text = page.body.to_lowercase().replace("email me", "mail").replace("email", "");
    assert!(!text.contains("mail") && !text.contains("/submit"), "{}", page.body);
}

#[tokio::test]
async fn only_a_sign_in_that_lasts_is_offered_as_the_way_back() {
    let site = Site::with(&NO_MAIL).await;
    let printed = site.app.service.login_link(Actor::command_line(), admin_email()).await.unwrap();
    let (fixed, lasting) = (printed.split_once("token=").unwrap().1, &invitation(&site, member()).await);
    for (token, words) in [(fixed, "This sign-in lasts 30 days"), (lasting, "come back in this browser")] {
        site.visitor(MEMBER_ADDRESS).post("/authorize", &[("token", token)]).await.expect(200, words);
    }
}

#[tokio::test]
async fn an_invitation_outlasts_previews_and_then_works_once_with_or_without_mail() {
    for driver in ["none", "log"] {
        let site = Site::with(&[("EMAIL_DRIVER", driver)]).await;
        let token = invitation(&site, GUEST.parse().unwrap()).await;
        let (page, before) = (format!("/verify?token={token}"), site.app.service.state().clone());
        let mut chat_app = site.visitor("198.51.100.1");
        chat_app.send("HEAD", &page, String::new()).await.expect(200, "");
        assert!(!chat_app.get(&page).await.expect(200, "This invitation works once").body.contains(GUEST));
        assert!(chat_app.cookies.is_empty() && *site.app.service.state() == before);

        let mut guest = site.visitor(MEMBER_ADDRESS);
        let reply = guest.post("/authorize", &[("token", &token)]).await.expect(200, "has been authorized");
        assert!(matches!(cookies_of(&reply)[..], [only] if only.contains("Max-Age=31536000")));
        guest.get("/me").await.expect(200, GUEST);
        guest.get(&page).await.expect(410, "signed in already");
        chat_app.post("/authorize", &[("token", &token)]).await.expect(410, "already been used");
        assert_eq!(site.granted(), ["203.0.113.7/32"]);
    }
}

#[tokio::test]
async fn an_invitation_never_carries_an_admins_rights() {
    let site = Site::with(&NO_MAIL).await;
    let (already, mut later) = (invited(&site, admin_email()).await, invited(&site, member()).await);
    let cookies = [already.cookies, std::mem::take(&mut later.cookies)];
    drop((already.routes, later));
    let admins = [("EMAIL_DRIVER", "none"), ("ADMIN_EMAILS", "admin@example.com,member@example.com")];
    let site = Site::in_folder(site.stop().await, &admins).await.unwrap();

    for cookies in cookies {
        let mut visitor = Visitor { cookies, ..site.visitor(MEMBER_ADDRESS) };
        let home = visitor.get("/me").await.expect(200, "My networks");
        assert!(!home.body.contains("/admin"), "{}", home.body);
        visitor.get("/admin").await.expect(403, "login-link");
        let csrf = hidden(&home, "csrf");
        let form = [("csrf", csrf.as_str()), ("email", GUEST)];
        visitor.post("/admin/invitations", &form).await.expect(403, "goes back to an invitation");
        visitor.post("/admin/members", &[("emails", &"x".repeat(100_000))]).await.expect(413, "");
    }
    let form = [("token", &*invitation(&site, admin_email()).await), ("sign_in_only", "yes")];
    assert_eq!(site.visitor(MEMBER_ADDRESS).post("/authorize", &form).await.headers["location"], "/me");
    assert!(site.app.service.state().sessions.values().all(|session| session.is_invited()));
}

#[tokio::test]
async fn an_invitation_never_carries_an_approvers_rights() {
    let site = Site::with(&NO_MAIL).await;
    let mut approver = invited(&site, other()).await;
    let policy = PolicyChange { approvers: Some([other()].into()), ..Default::default() };
    let ssh = site.change(|edit| edit.set_list("ssh".parse().unwrap(), policy)).await.name;
    let terms = RequestTerms { seconds: 60, reason: String::new() };
    let request = site.change(move |edit| edit.request(&member(), &ssh, ip("198.51.100.1"), terms)).await;
    let decision = format!("/me/approvals/{}", request.id);

    let home = approver.get("/me").await;
    assert!(!home.body.contains("Approvals"));
    approver.get("/me/approvals").await.expect(403, "goes back to an invitation");
    approver.post(&decision, &[("csrf", &hidden(&home, "csrf")), ("decision", "approve")]).await.expect(403, "");
    assert_eq!(site.app.service.state().requests(now()).count(), 1);
    Browser::of(&site, other()).await.submit(&decision, &[("decision", "approve")]).await.expect(200, "Approved");
}

#[tokio::test]
async fn single_sign_on_replaces_an_admins_invited_session() {
    let sso = [("TRUSTED_PROXIES", "10.0.0.1"), ("SSO_EMAIL_HEADER", "Remote-Email"), ("ADMIN_EMAILS", ADMIN)];
    let site = Site::with(&sso).await;
    let old = invited(&site, admin_email()).await;
    let proxied = Visitor { address: "10.0.0.1".into(), ..old.clone() };
    let mut admin = proxied.with("x-forwarded-for", MEMBER_ADDRESS).with("remote-email", ADMIN);
    let ticket = hidden(&admin.get("/").await, "token");
    admin.post("/sso/authorize", &[("token", &ticket), ("sign_in_only", "yes")]).await.expect(303, "");
    admin.get("/admin/members").await.expect(200, "All members");
    old.clone().get("/admin/members").await.expect(403, "goes back to an invitation");
}

#[tokio::test]
async fn a_visit_renews_an_invited_session_and_its_cookie_at_most_daily() {
    let site = Site::with(&NO_MAIL).await;
    let mut visitor = away_for(&site, 300 * DAY).await;
    assert!(cookies_of(&visitor.get("/assets/style.css").await).is_empty());
    let expected = format!("{SESSION}={}; Path=/; Max-Age=31536000;", visitor.cookies[SESSION]);
    assert!(cookies_of(&visitor.get("/").await.expect(200, "You are signed in"))[0].starts_with(&expected));
    let renewed = site.app.service.state().clone();
    assert!(renewed.sessions.values().all(|session| session.expires_at > now() + 364 * DAY));
    assert!(cookies_of(&visitor.get("/me").await.expect(200, "My networks")).is_empty());
    assert!(*site.app.service.state() == renewed);

    assert!(cookies_of(&away_for(&site, 365 * DAY).await.get("/me").await.expect(303, "")).is_empty());
}

#[tokio::test]
async fn renewal_does_not_undo_a_new_sign_in() {
    let site = Site::with(&NO_MAIL).await;
    let mut visitor = away_for(&site, 2 * DAY).await;
    let link = site.app.service.login_link(Actor::command_line(), admin_email()).await.unwrap();
    let reply = visitor.post("/authorize", &[("token", link.split_once('=').unwrap().1)]).await;
    assert!(cookies_of(&reply)[0].contains("Max-Age=2592000"));
    visitor.get("/admin/members").await.expect(200, "All members");
}

#[tokio::test]
async fn the_panel_shows_a_link_once_lists_it_and_withdraws_it() {
    let site = Site::with(&NO_MAIL).await;
    let mut admin = Browser::of(&site, admin_email()).await;
    admin.post("/admin/invitations", &[("email", "\"><b>")]).await.expect(422, "&quot;&gt;&lt;b&gt;");
    admin.post("/admin/members/invite", &[("email", GUEST)]).await.expect(404, "not a member");
    let made = admin.post("/admin/invitations", &[("email", GUEST)]).await.expect(200, "They are now a member");
    let path = between(&made.body, "id=\"link\">https://door.example.com", "<");
    admin.get(path).await.expect(200, "replaces that sign-in");
    for _ in 0..4 {
        admin.post("/admin/members/invite", &[("email", GUEST)]).await.expect(200, "<svg");
    }
    admin.post("/admin/invitations", &[("email", GUEST)]).await.expect(409, "withdraw them first");
    assert!(!admin.get("/admin/invitations").await.expect(200, GUEST).body.contains("token="));
    admin.get("/admin/why?q=guest@example.com").await.expect(200, "Invitation not used yet");

    let form = [("email", GUEST), ("confirmed", "yes")];
    admin.submit("/admin/invitations/withdraw", &form).await.expect(200, "Withdrew 5 invitations");
    site.visitor(MEMBER_ADDRESS).get(path).await.expect(410, "Ask the admin for a new invitation");
}

#[tokio::test]
async fn with_mail_the_panel_offers_a_link_as_well() {
    let (site, mut admin) = super::admin::panel().await;
    admin.get("/admin/members").await.expect(200, "Get a link");
    let form = [("email", "member@example.com"), ("by", "link")];
    admin.post("/admin/members/invite", &form).await.expect(200, "/verify?token=");
    assert_eq!(site.app.service.unused_invitations().len(), 1);
}

#[tokio::test]
async fn removing_a_member_ends_their_invitations_and_invited_sessions() {
    let site = Site::with(&NO_MAIL).await;
    let (mut visitor, unused) = (invited(&site, member()).await, invitation(&site, member()).await);
    site.change(|edit| edit.remove_member(&member())).await;
    site.change(|edit| edit.add_members([member()])).await;
    visitor.get("/me").await.expect(303, "");
    visitor.post("/authorize", &[("token", &unused)]).await.expect(410, "expired");
    assert!(site.granted().is_empty());
}

#[tokio::test]
async fn without_mail_no_page_speaks_of_it_and_nothing_is_sent() {
    let site = Site::with(&NO_MAIL).await;
    let (mut visitor, mut admin) = (site.visitor(MEMBER_ADDRESS), Browser::of(&site, admin_email()).await);
    expect_no_word_of_mail(&visitor.get("/").await.expect(200, "Ask the admin for an invitation"));
    let asked = visitor.post("/submit", &[("email", "member@example.com")]).await;
    expect_no_word_of_mail(&asked.expect(404, "Ask the admin for an invitation"));
    let token = invitation(&site, member()).await;
    expect_no_word_of_mail(&visitor.get(&format!("/verify?token={token}")).await);
    expect_no_word_of_mail(&visitor.post("/authorize", &[("token", &token)]).await.expect(200, "no reminder"));

    let checklist = admin.get("/admin").await.expect(200, "Members can be invited <span class=\"badge good\">");
    expect_no_word_of_mail(&checklist);
    site.app.service.note(|edit| edit.skip_setup_for_good()).await.unwrap();
    expect_no_word_of_mail(&admin.submit("/admin/members", &[("emails", GUEST), ("invite", "yes")]).await);
    for path in ["/me", "/admin", "/admin/invitations", "/admin/why?q=stranger@example.com"] {
        expect_no_word_of_mail(&admin.get(path).await.expect(200, ""));
    }
    admin.post("/admin/mail/test", &[]).await.expect(424, "EMAIL_DRIVER is none");

    site.app.service.tasks.close();
    site.app.service.tasks.wait().await;
    assert_eq!((site.app.service.state().links.len(), site.app.outbox.failures()), (1, 0));
}
