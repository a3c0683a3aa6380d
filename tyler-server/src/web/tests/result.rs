//! What a member is told of their access, and what nobody else is.

use super::api::TestAgent;
use super::link::mailed_token;
use super::member::{between, signed_in};
use super::*;
use crate::access::testing::{new_range, other};
use crate::access::{Email, NewRange, PolicyChange};

const IN: &str = "You're in.";
const NAMED: [(&str, &str); 1] = [("SITE_NAME", "<Lakeside>")];

/// A standing list for one member, with a title and a URL made from its name.
pub(super) async fn share(site: &Site, name: &str, title: &str, member: Email) {
    let change = serde_json::json!({
        "standing": true, "members": [member], "title": title, "url": format!("https://{name}.example.com"),
    });
    set_list(site, name, change).await;
}

pub(super) async fn set_list(site: &Site, name: &str, change: serde_json::Value) {
    let (name, change) = (name.parse().unwrap(), serde_json::from_value::<PolicyChange>(change).unwrap());
    site.change(move |edit| edit.set_list(name, change)).await;
}

/// The result, in a browser that the link does not sign in.
async fn authorize(site: &Site, visitor: &mut Visitor) -> Reply {
    let token = mailed_token(site, &mut site.visitor(MEMBER_ADDRESS)).await;
    visitor.post("/authorize", &[("token", &token)]).await.expect(200, "")
}

pub(super) fn progress_url(page: &Reply) -> String {
    between(&page.body, "hx-get=\"", '"').replace("&amp;", "&")
}

#[track_caller]
pub(super) fn expect_none(reply: &Reply, words: &[&str]) {
    assert!(!words.iter().any(|word| reply.body.contains(word)), "one of {words:?} is in {}", reply.body);
}

#[tokio::test]
async fn the_headline_waits_for_the_agents_of_every_list_of_the_members() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_members([other()])).await;
    share(&site, "films", "Films", member()).await;
    share(&site, "games", "<i>Games", member()).await;
    share(&site, "secret", "Secret", other()).await;
    let mut films = TestAgent::add(&site, "one", &["films"]).await;
    let mut games = TestAgent::add(&site, "two", &["games", "secret"]).await;
    TestAgent::add(&site, "three", &["secret"]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let result = authorize(&site, &mut visitor).await.expect(200, "Not confirmed yet.");
    let result = result.expect(200, "open on 0 of 2 servers").expect(200, r#"<a href="https://films.example.com/">"#);
    expect_none(&result, &[IN, "can now reach", "ecret", "default", "<i>"]);
    let (url, version) = (progress_url(&result), site.app.service.snapshots().version);
    assert!(!url.contains("films"));

    // A later change to another list is not waited for.
    let range = new_range("198.51.100.0/24", None);
    site.change(move |edit| edit.add_ranges(vec![NewRange { list: "secret".parse().unwrap(), ..range }])).await;
    films.report(version).await;
    expect_none(&visitor.get(&url).await.expect(200, "Only partly open"), &[IN]);
    games.report(version).await;
    let update = visitor.with("hx-request", "true").get(&url).await.expect(200, IN);
    update.expect(200, "can now reach Films and &lt;i&gt;Games, <time").expect(200, "open on 2 of 2 servers");
    expect_none(&site.visitor("192.0.2.9").get(&url).await.expect(200, "open on 2 of 2"), &[IN, "Films", "films"]);

    // One that they are given later is.
    set_list(&site, "secret", serde_json::json!({ "add_members": [member()] })).await;
    visitor.get(&url).await.expect(200, "open on 1 of 3 servers");
    site.change(|edit| edit.remove_member(&member())).await;
    expect_none(&visitor.get(&url).await.expect(200, "This access has ended."), &[IN, "Films"]);
}

#[tokio::test]
async fn lists_without_an_agent_are_not_called_closed() {
    let site = Site::with(&[("TRUSTED_PROXIES", "10.0.0.1")]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    expect_none(&authorize(&site, &mut visitor).await.expect(200, "It should work now."), &[IN, "note warn", "tiles"]);
    site.visitor("10.0.0.1").with("x-forwarded-for", "192.0.2.9").get("/v1/check/default").await.expect(403, "");
    share(&site, "films", "Films", member()).await;
    let result = authorize(&site, &mut visitor).await.expect(200, IN);
    result.expect(200, "now has access").expect(200, "Films should work too");
}

#[tokio::test]
async fn a_firewall_that_fetches_its_list_is_waited_for() {
    let site = Site::with(&[]).await;
    let key = site.app.service.add_agent(Actor::server(), "router".into(), [].into()).await.unwrap().api_key;
    let mut firewall = site.visitor("192.0.2.1").with("authorization", format!("Bearer {key}"));
    firewall.get("/v1/lists/default").await.expect(200, "");
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let result = authorize(&site, &mut visitor).await.expect(200, "only from time to time");
    expect_none(&result, &[IN, "offline"]);
    firewall.get("/v1/lists/default").await.expect(200, MEMBER_ADDRESS);
    visitor.get(&progress_url(&result)).await.expect(200, IN);
}

#[tokio::test]
async fn nothing_is_named_before_a_valid_link() {
    let site = Site::with(&NAMED).await;
    share(&site, "films", "Films", member()).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    let link = format!("/verify?token={token}");
    visitor.get(&link).await.expect(200, " · &lt;Lakeside&gt;</title>").expect(200, "able to reach Films");
    visitor.post("/authorize", &[("token", &token)]).await.expect(200, "&lt;Lakeside&gt;</strong>");
    visitor.get("/me").await.expect(200, "&lt;Lakeside&gt;</strong>").expect(200, "https://films.example.com");

    let (mut stranger, secrets) = (site.visitor(MEMBER_ADDRESS), ["Lakeside", "Films", "films"]);
    for path in ["/", "/me", "/nowhere", &link, "/verify?token=x", "/progress", "/assets/manifest.webmanifest"] {
        expect_none(&stranger.get(path).await, &secrets);
    }
    for (path, field) in [("/submit", "email"), ("/recover", "code"), ("/authorize", "token")] {
        expect_none(&stranger.post(path, &[(field, "member@example.com")]).await, &secrets);
    }
}

#[tokio::test]
async fn the_sites_name_stands_in_and_many_names_are_joined_and_bounded() {
    let site = Site::with(&NAMED).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    authorize(&site, &mut visitor).await.expect(200, "reach &lt;Lakeside&gt;, ");
    share(&site, "a", "Fotos", member()).await;
    set_list(&site, "default", serde_json::json!({ "no_members": true })).await;
    share(&site, "b", "Immich", member()).await;
    authorize(&site, &mut visitor.with("accept-language", "es")).await.expect(200, "usar Fotos e Immich, ");
    for name in ["c", "d", "e", "f"] {
        share(&site, name, "", member()).await;
    }
    authorize(&site, &mut visitor.with("accept-language", "de")).await.expect(200, "Immich, c, d und 2 weitere");
}

#[tokio::test]
async fn a_sites_name_is_one_short_line() {
    for name in ["x".repeat(61), "two\nlines".into()] {
        let refusal = Site::in_folder(tempfile::tempdir().unwrap(), &[("SITE_NAME", &name)]).await.err().unwrap();
        assert!(refusal.to_string().contains("one line of at most 60 characters"), "{refusal}");
    }
}

#[tokio::test]
async fn a_member_with_no_list_is_told_so_and_offered_nothing() {
    let site = Site::with(&[]).await;
    let (mut visitor, _) = signed_in(&site).await;
    set_list(&site, "default", serde_json::json!({ "no_members": true })).await;
    let page = visitor.get("/me").await.expect(200, "Nothing is shared with you just now");
    expect_none(&page, &["/me/authorize", "/me/devices", "/me/phone", "default"]);
}

#[tokio::test]
async fn a_phone_is_asked_about_a_home_only_where_it_could_authorize_one() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    let (mut phone, csrf) = signed_in(&site).await;
    phone.post("/me/phone", &[("csrf", &csrf)]).await.expect(303, "");
    let page = phone.get("/me").await;
    let csrf = between(page.body.split_once("phone-move").unwrap().1, r#"name="csrf" value=""#, '"');
    for (address, is_asked) in [("198.51.100.1", true), (MEMBER_ADDRESS, false), ("10.0.0.1", false)] {
        phone.address = address.into();
        let answer = phone.post("/me/phone/move", &[("csrf", csrf), ("automatic", "yes")]).await;
        assert_eq!(answer.body.contains("Is this network a home?"), is_asked, "{address}");
    }
}

#[tokio::test]
async fn an_agent_confirms_only_the_lists_that_its_guards_use() {
    let site = Site::with(&[]).await;
    share(&site, "games", "Minecraft", member()).await;
    let (mut agent, mut visitor) = (TestAgent::add(&site, "one", &["games"]).await, site.visitor(MEMBER_ADDRESS));
    let url = progress_url(&authorize(&site, &mut visitor).await);
    for (guards, count, confirms) in [
        (&["25565@default"][..], 1, false),
        (&["a.example:443@games-old"], 1, false),
        (&["default=tag:games"], 1, false),
        (&[], 0, false),
        (&["25565@default"], 40, true),
        (&["22@default", "25565/tcp@games"], 2, true),
        (&["a.example:443@games"], 1, true),
        (&["games=tag:players"], 1, true),
        (&["some later form"], 1, true),
    ] {
        agent.report_guards(site.app.service.snapshots().version, guards, count).await;
        assert_eq!(visitor.get(&url).await.body.contains(IN), confirms, "{guards:?}");
    }
}

#[tokio::test]
async fn an_open_result_is_told_only_of_news_and_learns_of_a_revoke() {
    let site = Site::with(&[]).await;
    let (mut agent, mut visitor) = (TestAgent::add(&site, "one", &[]).await, site.visitor(MEMBER_ADDRESS));
    let url = progress_url(&authorize(&site, &mut visitor).await);
    let mut page = visitor.with("hx-request", "true");
    page.get(&url).await.expect(204, "");
    agent.report(site.app.service.snapshots().version).await;
    let url = progress_url(&page.get(&url).await.expect(200, IN));
    page.get(&url).await.expect(204, "");
    site.change(|edit| edit.remove_member(&member())).await;
    expect_none(&page.get(&url).await.expect(200, "This access has ended."), &["hx-get"]);
}

#[tokio::test]
async fn an_untitled_default_is_not_left_out_of_what_opens() {
    let site = Site::with(&[]).await;
    share(&site, "films", "Films", member()).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    visitor.get("/me").await.expect(200, "able to reach Films and more, for");
    let mut agent = TestAgent::add(&site, "one", &["films"]).await;
    let url = progress_url(&visitor.post("/me/authorize", &[("csrf", &csrf)]).await.expect(200, "Films and more, "));
    agent.report(site.app.service.snapshots().version).await;
    visitor.get(&url).await.expect(200, "now reach Films, ").expect(200, "Anything else that is shared");

    set_list(&site, "default", serde_json::json!({ "url": "https://media.example.com/web" })).await;
    visitor.get(&url).await.expect(200, "media.example.com should work too");
    visitor.address = "198.51.100.1".into();
    visitor.get("/me").await.expect(200, "able to reach media.example.com and Films, for");
}

#[tokio::test]
async fn a_confirmed_network_stays_so_until_it_is_off_the_list_for_a_while() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_members([other()])).await;
    share(&site, "films", "Films", member()).await;
    let (mut agent, (mut visitor, _)) = (TestAgent::add(&site, "one", &["default"]).await, signed_in(&site).await);
    let version = || site.app.service.snapshots().version;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    agent.report(version()).await;
    site.change(|edit| edit.authorize(&other(), ip("198.51.100.1"))).await;
    let url = progress_url(&visitor.get("/me").await.expect(200, IN));

    set_list(&site, "default", serde_json::json!({ "members": [other()] })).await;
    agent.report(version()).await;
    set_list(&site, "default", serde_json::json!({ "add_members": [member()] })).await;
    for path in ["/me", &url] {
        expect_none(&visitor.get(path).await.expect(200, "Almost there"), &[IN]);
    }

    site.change(|edit| edit.add_block("203.0.113.0/24".parse().unwrap(), "")).await;
    agent.report(version()).await;
    site.change(|edit| edit.remove_block(&"203.0.113.0/24".parse().unwrap())).await;
    for path in ["/me", &url] {
        expect_none(&visitor.get(path).await.expect(200, ""), &[IN]);
    }
}

#[tokio::test]
async fn a_result_that_is_shown_again_is_true_where_and_to_whom_it_is_shown() {
    let site = Site::with(&[("TRUSTED_PROXIES", "127.0.0.1")]).await;
    site.change(|edit| edit.add_members([other()])).await;
    share(&site, "films", "Films", member()).await;
    site.visitor("127.0.0.1").with("x-forwarded-for", "192.0.2.1").get("/v1/check/films").await;
    let mut visitor = site.visitor("2a01:4f8:1:2::5");
    let url = progress_url(&authorize(&site, &mut visitor).await);
    visitor.get(&url).await.expect(200, IN).expect(200, "A TV or console").expect(200, "2a01:4f8:1:2::5");

    let moved = site.visitor("192.0.2.70").get(&url).await.expect(200, "on another network");
    expect_none(&moved, &[IN, "Films", "2a01"]);
    let mut housemate = super::admin::Browser::of(&site, other()).await;
    housemate.visitor.address = visitor.address.clone();
    expect_none(&housemate.get(&url).await.expect(200, IN), &["Films"]);

    site.change(|edit| edit.add_block("2a01:4f8::/32".parse().unwrap(), "")).await;
    visitor.get(&url).await.expect(200, "This access has ended.");
}

#[tokio::test]
async fn a_firewall_confirms_only_the_lists_that_it_has_fetched_since() {
    let site = Site::with(&[]).await;
    share(&site, "films", "Films", member()).await;
    let mut firewall = TestAgent::add(&site, "router", &["default", "films"]).await;
    for list in ["default", "films"] {
        firewall.visitor.get(&format!("/v1/lists/{list}")).await.expect(200, list);
    }
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let url = progress_url(&authorize(&site, &mut visitor).await);
    for (list, headline) in [("default", "Almost there"), ("films", IN)] {
        firewall.visitor.get(&format!("/v1/lists/{list}")).await;
        visitor.get(&url).await.expect(200, headline);
    }
}
