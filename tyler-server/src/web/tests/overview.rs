//! The overview's verdict, and the navigation.

use super::admin::{ADMIN, Browser, between, connect, panel, report};
use super::api::TestAgent;
use super::*;
use crate::access::testing::{hash, other};
use crate::access::{Delivery, PolicyChange, RequestTerms};

const WELL: &str = "<h1>All is well</h1>";

/// An install that lacks only something to enforce its lists.
async fn sound_site(settings: &[(&str, &str)]) -> (Site, Browser) {
    let own = [("ADMIN_EMAILS", ADMIN), ("EMAIL_DRIVER", "none"), ("TRUSTED_PROXIES", "127.0.0.1")];
    let site = Site::with(&[&own, settings].concat()).await;
    site.app.service.note(|edit| edit.skip_setup_for_good()).await.unwrap();
    let codes = std::array::from_fn(|number| hash(&number.to_string()));
    site.change(move |edit| edit.issue_recovery_codes(&ADMIN.parse().unwrap(), codes)).await;
    let admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    (site, admin)
}

async fn check(site: &Site, list: &str) {
    site.visitor("127.0.0.1").with("x-forwarded-for", "192.0.2.1").get(&format!("/v1/check/{list}")).await;
}

async fn set_list(site: &Site, name: &'static str, change: PolicyChange) {
    site.change(move |edit| edit.set_list(name.parse().unwrap(), change)).await;
}

#[tokio::test]
async fn all_is_well_only_while_the_agent_is_online_current_and_silent() {
    let (site, mut admin) = sound_site(&[]).await;
    admin.get("/admin").await.expect(200, "1 thing needs attention").expect(200, "no agent yet");
    let key = admin.enrol("media").await;
    admin.get("/admin").await.expect(200, "media is offline").expect(200, "tyler-agent doctor");
    let _connection = connect(&site, &key);
    admin.get("/admin").await.expect(200, "media has not confirmed a snapshot yet");
    report(&site, &key, &[]).await;
    admin.get("/admin").await.expect(200, WELL);

    report(&site, &key, &["ufw is active"]).await;
    admin.enrol("second").await;
    let page = admin.get("/admin").await.expect(200, "2 things need attention").body;
    assert!(between(&page, "<li>", "</li>").contains("second is offline"), "the worst is not first: {page}");
}

#[tokio::test]
async fn forward_auth_alone_is_enough_for_each_list_that_it_asks_about() {
    for is_recorded in ["true", "false"] {
        let (site, mut admin) = sound_site(&[("RECORD_LAST_USED", is_recorded)]).await;
        check(&site, "default").await;
        set_list(&site, "films", PolicyChange { standing: true, ..PolicyChange::default() }).await;
        admin.get("/admin").await.expect(200, WELL);
        set_list(&site, "films", PolicyChange { add_members: [member()].into(), ..PolicyChange::default() }).await;
        admin.get("/admin").await.expect(200, "No agent or proxy reads the list films");
        check(&site, "films").await;
        admin.get("/admin").await.expect(200, WELL);
    }
}

#[tokio::test]
async fn a_firewall_that_fetches_by_url_is_not_behind_between_fetches() {
    let (site, mut admin) = sound_site(&[]).await;
    let key = admin.enrol("router").await;
    site.visitor("192.0.2.1").with("authorization", format!("Bearer {key}")).get("/v1/lists/default").await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    admin.get("/admin").await.expect(200, WELL);
}

#[tokio::test]
async fn requests_need_attention_while_they_wait_for_the_admin_or_for_nobody() {
    let (site, mut admin) = sound_site(&[]).await;
    check(&site, "default").await;
    let approved_by = |email| PolicyChange { approvers: Some([email].into()), ..PolicyChange::default() };
    set_list(&site, "ssh", approved_by(ADMIN.parse().unwrap())).await;
    let terms = RequestTerms { seconds: 60, reason: String::new() };
    site.change(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(MEMBER_ADDRESS), terms)).await;
    admin.get("/admin").await.expect(200, "You have 1 request to decide on").expect(200, ">Approvals (1)<");
    set_list(&site, "ssh", approved_by(other())).await;
    admin.get("/admin").await.expect(200, "Nobody can decide on 1 waiting request for ssh");
}

#[tokio::test]
async fn the_last_recovery_code_a_member_on_no_list_and_an_unnamed_proxy_need_attention() {
    let (site, mut admin) = sound_site(&[]).await;
    check(&site, "default").await;
    let mut proxied = admin.visitor.with("x-forwarded-for", MEMBER_ADDRESS);
    proxied.address = "10.0.0.2".into();
    proxied.get("/admin").await.expect(200, "does not see visitors");
    admin.visitor.address = "10.0.0.2".into();
    admin.get("/admin").await.expect(200, WELL);

    let codes: Vec<_> = site.app.service.state().recovery_codes.keys().skip(1).cloned().collect();
    for code in codes {
        site.change(move |edit| edit.spend_recovery_code(&code)).await;
    }
    set_list(&site, "default", PolicyChange { remove_members: [member()].into(), ..PolicyChange::default() }).await;
    let page = admin.get("/admin").await.expect(200, "2 things need attention");
    page.expect(200, "You have 1 recovery code left").expect(200, "member@example.com may use no list");
}

#[tokio::test]
async fn the_navigation_shows_the_pages_of_the_current_group_and_members_only_their_own() {
    let (site, mut admin) = panel().await;
    for (path, group, page, beside) in [
        ("/admin", "Overview", "Status", "Setup checklist"),
        ("/admin/members/show?email=member@example.com", "People", "Members", "Invitations"),
        ("/admin/phones", "People", "Phones", "Members"),
        ("/admin/grants", "Access", "Grants", "Lists"),
        ("/admin/lists", "Access", "Lists", "Blocks"),
        ("/admin/why", "Activity", "Troubleshoot", "Audit log"),
    ] {
        let body = admin.get(path).await.expect(200, ">My networks<").body;
        assert_eq!(between(&body, "aria-current=\"true\">", "<"), group);
        assert_eq!(between(&body, "aria-current=\"page\">", "<"), page);
        let row = between(&body, "class=\"pages\"", "</nav>");
        assert!(row.contains(beside) && !row.contains("Devices") && !row.contains("Agents"), "{row}");
    }
    let home = Browser::of(&site, member()).await.visitor.with("accept-language", "de").get("/me").await;
    assert!(!home.expect(200, ">Meine Netzwerke</a>").expect(200, ">Abmelden<").body.contains("/admin"));
}

#[tokio::test]
async fn a_list_in_use_that_an_agent_reads_and_does_not_guard_is_a_concern() {
    let (site, mut admin) = sound_site(&[]).await;
    set_list(&site, "games", PolicyChange { standing: true, no_members: true, ..PolicyChange::default() }).await;
    let mut agent = TestAgent::add(&site, "media", &["default", "games"]).await;
    let version = || site.app.service.snapshots().version;
    agent.report_guards(version(), &["25565@default"], 1).await;
    admin.get("/admin").await.expect(200, WELL);
    set_list(&site, "games", PolicyChange { members: Some([member()].into()), ..PolicyChange::default() }).await;
    admin.get("/admin").await.expect(200, "media reads games, which none of its guards uses").expect(200, "PORT@LIST");
    agent.report_guards(version(), &["8096@default", "25565@games"], 2).await;
    admin.get("/admin").await.expect(200, WELL);
}

#[tokio::test]
async fn a_look_at_a_url_does_not_pass_for_enforcing() {
    let (site, mut admin) = sound_site(&[]).await;
    let mut through_the_door =
        site.visitor("127.0.0.1").with("x-forwarded-for", "192.0.2.1").with("host", "door.example.com");
    through_the_door.get("/v1/check/default").await.expect(403, "not admitted");
    admin.get("/admin").await.expect(200, "no agent yet");

    set_list(
        &site,
        "films",
        PolicyChange { standing: true, add_members: [member()].into(), ..PolicyChange::default() },
    )
    .await;
    let page = admin.post("/admin/agents", &[("name", "router"), ("list", "default"), ("list", "films")]).await;
    let key = between(&page.body, "id=\"api-key\">", "<");
    let mut firewall = site.visitor("192.0.2.1").with("authorization", format!("Bearer {key}"));
    firewall.get("/v1/lists/default").await;
    admin.get("/admin").await.expect(200, "router has not fetched films");
    firewall.get("/v1/lists/films").await;
    admin.get("/admin").await.expect(200, WELL);
}

#[tokio::test]
async fn default_may_be_left_over_beside_a_list_for_each_service() {
    let (site, mut admin) = sound_site(&[]).await;
    set_list(
        &site,
        "films",
        PolicyChange { standing: true, add_members: [member()].into(), ..PolicyChange::default() },
    )
    .await;
    check(&site, "films").await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    admin.get("/admin").await.expect(200, WELL);
    admin.get("/admin/members/show?email=member@example.com").await.expect(200, "on default,films for");
}

#[tokio::test]
async fn a_failed_mail_needs_no_attention_once_its_member_has_used_another_link() {
    let (site, mut admin) = sound_site(&[]).await;
    check(&site, "default").await;
    site.change(|edit| edit.ask_for_link(&member(), hash("mailed"), None, None)).await;
    site.app
        .service
        .note(|edit| edit.note_delivery(&hash("mailed"), Delivery::Failed, Some("550".into())))
        .await
        .unwrap();
    admin.get("/admin").await.expect(200, "Mail to member@example.com failed");
    site.change(|edit| edit.print_link(&member(), hash("printed"))).await;
    site.change(|edit| edit.spend_link(&hash("printed"), None)).await;
    admin.get("/admin").await.expect(200, WELL);
    assert!(!admin.get("/admin/members/show?email=member@example.com").await.body.contains("none on record"));
}
