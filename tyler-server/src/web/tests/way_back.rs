//! Turned away by a proxy, and led back. The lab tries it with real proxies.

use super::admin::ADMIN;
use super::link::mailed_token;
use super::member::{hidden, signed_in};
use super::*;
use crate::access::PolicyChange;
use crate::access::testing::other;

const PROXY: &str = "10.0.0.1";
const FILMS: &str = "films.example.com";
const WANTED: &str = "/watch?film=7&at=1";
const WAY_BACK: &str = r#"href="https://films.example.com/watch?film=7&amp;at=1""#;
const OVER_IPV6: &str = "2001:db8::7";

/// `films` is for everyone, `secret` for another member, and `ssh` by request.
async fn site_with(settings: &[(&str, &str)]) -> Site {
    let site = Site::with(&[&[("TRUSTED_PROXIES", PROXY), ("ADMIN_EMAILS", ADMIN)], settings].concat()).await;
    site.change(|edit| edit.add_members([other()])).await;
    for (name, standing, members) in [("films", true, vec![]), ("secret", true, vec![other()]), ("ssh", false, vec![])]
    {
        let (url, members) = (Some(format!("https://{name}.example.com/start")), Some(members.into_iter().collect()));
        let change = PolicyChange { standing, url, members, ..Default::default() };
        site.change(move |edit| edit.set_list(name.parse().unwrap(), change)).await;
    }
    site
}

/// The proxy's question about a browser, with some headers changed.
async fn ask(site: &Site, list: &str, changes: &[(&'static str, &str)]) -> Reply {
    let usual = [
        ("x-forwarded-for", MEMBER_ADDRESS),
        ("x-forwarded-method", "GET"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", FILMS),
        ("x-forwarded-uri", WANTED),
        ("accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"),
    ];
    let headers: BTreeMap<_, _> = usual.iter().chain(changes).copied().collect();
    let sent = headers.into_iter().filter(|(_, value)| !value.is_empty());
    let mut proxy = sent.fold(site.visitor(PROXY), |proxy, (name, value)| proxy.with(name, value));
    proxy.get(&format!("/v1/check/{list}/redirect")).await
}

/// The door's answer to a browser that the proxy sends there.
async fn turn_away(site: &Site, visitor: &mut Visitor, list: &str, changes: &[(&'static str, &str)]) -> Reply {
    let reply = ask(site, list, changes).await.expect(302, "");
    visitor.get(reply.headers["location"].to_str().unwrap().strip_prefix("https://door.example.com").unwrap()).await
}

async fn by_mail(site: &Site, visitor: &mut Visitor) -> Reply {
    let token = mailed_token(site, visitor).await;
    visitor.post("/authorize", &[("token", &token)]).await.expect(200, "")
}

/// Without the language switch, which repeats the page's own address.
fn main_part(reply: &Reply) -> (u16, &str) {
    (reply.status, reply.body.split("<footer").next().unwrap())
}

#[tokio::test]
async fn only_a_refused_browsers_navigation_is_sent_to_the_door() {
    let site = site_with(&[]).await;
    site.change(|edit| edit.add_block("198.51.100.66".parse().unwrap(), "")).await;
    assert_eq!(ask(&site, "films", &[]).await.expect(302, "").headers["cache-control"], "no-store, no-transform");
    for change in [
        ("x-forwarded-method", "POST"),
        ("x-forwarded-method", "HEAD"),
        ("x-forwarded-method", ""),
        ("accept", "*/*"),
        ("accept", ""),
        ("accept", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"),
        ("accept", "application/json, text/html;q=0"),
        ("accept", "text/html; q=0.0"),
        ("accept", "text/html, */*; q=0.01"),
        ("x-forwarded-for", "198.51.100.66"),
        ("x-forwarded-for", ""),
        ("x-forwarded-host", "Door.example.com:443"),
    ] {
        assert_eq!(ask(&site, "films", &[change]).await.status, 403, "{change:?}");
    }
    ask(&site, "films", &[("accept", "text/html")]).await.expect(302, "");
    ask(&site, "films", &[("accept", "*/*"), ("sec-fetch-mode", "navigate")]).await.expect(302, "");
    let mut direct = site.visitor(MEMBER_ADDRESS).with("x-forwarded-method", "GET").with("accept", "text/html");
    direct.get("/v1/check/films/redirect").await.expect(403, "TRUSTED_PROXIES");
    let mut proxy = Visitor { address: PROXY.into(), ..direct.with("x-forwarded-for", MEMBER_ADDRESS) };
    proxy.get("/v1/check/films").await.expect(403, "not admitted");

    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    ask(&site, "films", &[("x-forwarded-method", "POST")]).await.expect(204, "");
    ask(&site, "secret", &[]).await.expect(302, "");
}

#[tokio::test]
async fn a_link_an_invitation_and_a_recovery_code_each_lead_back() {
    let site = site_with(&[]).await;
    let (service, actor) = (&site.app.service, Actor::command_line);
    let turned_away = async |address| {
        let mut visitor = site.visitor(address);
        let answer = turn_away(&site, &mut visitor, "films", &[("x-forwarded-for", address)]).await;
        assert_eq!(answer.headers["location"], "/");
        visitor
    };
    by_mail(&site, &mut turned_away("198.51.100.1").await).await.expect(200, WAY_BACK);

    let link = service.invite(actor(), member()).await.unwrap().link;
    let form = [("token", link.split_once("token=").unwrap().1)];
    turned_away("198.51.100.2").await.post("/authorize", &form).await.expect(200, WAY_BACK);

    let codes = service.recovery_codes(actor(), ADMIN.parse().unwrap()).await.unwrap();
    turned_away("198.51.100.3").await.post("/recover/authorize", &[("token", &codes[0])]).await.expect(200, WAY_BACK);

    // The page stays with the browser that wanted it.
    let mut asker = turned_away("198.51.100.4").await;
    let token = mailed_token(&site, &mut asker).await;
    let elsewhere = site.visitor("198.51.100.4").post("/authorize", &[("token", &token)]).await;
    assert!(!elsewhere.expect(200, "").body.contains("/watch"));
    ask(&site, "films", &[("x-forwarded-for", "198.51.100.4")]).await.expect(204, "");
}

#[tokio::test]
async fn sign_on_leads_back_even_in_a_browser_that_somebody_else_used() {
    let site = site_with(&[("SSO_EMAIL_HEADER", "Remote-Email")]).await;
    let used = Visitor { address: PROXY.into(), ..signed_in(&site).await.0 };
    let mut visitor = used.with("x-forwarded-for", MEMBER_ADDRESS).with("remote-email", other());
    assert_eq!(turn_away(&site, &mut visitor, "films", &[]).await.headers["location"], "/");
    let token = hidden(&visitor.get("/").await, "token");
    visitor.post("/sso/authorize", &[("token", &token)]).await.expect(200, WAY_BACK);
}

#[tokio::test]
async fn a_sign_in_lands_on_the_offer_and_a_phone_on_its_button() {
    let site = site_with(&[]).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    assert_eq!(turn_away(&site, &mut visitor, "films", &[]).await.headers["location"], "/me");
    visitor.post("/me/authorize", &[("csrf", &csrf)]).await.expect(200, WAY_BACK);
    visitor.get("/back").await.expect(200, WAY_BACK);
    let mut moved = Visitor { address: "198.51.100.9".into(), ..visitor.clone() };
    assert_eq!(moved.get("/back").await.headers["location"], "/me");
    assert_eq!(turn_away(&site, &mut visitor, "ssh", &[]).await.headers["location"], "/me/requests");

    visitor.post("/me/phone", &[("csrf", &csrf)]).await.expect(303, "");
    let mut phone = Visitor { address: "198.51.100.1".into(), ..visitor };
    phone.cookies.remove("__Host-tyler_session");
    let answer = turn_away(&site, &mut phone, "films", &[("x-forwarded-for", "198.51.100.1")]).await;
    assert_eq!(answer.headers["location"], "/me");
    let page = phone.get("/me").await;
    assert!(!page.body.contains(WAY_BACK));
    phone.post("/me/phone/move", &[("csrf", &hidden(&page, "csrf")), ("automatic", "yes")]).await.expect(200, WAY_BACK);
    turn_away(&site, &mut phone, "films", &[("x-forwarded-for", OVER_IPV6)]).await.expect(403, "one address only");
}

#[tokio::test]
async fn the_way_back_leads_only_to_the_origin_of_a_list_that_the_member_may_use() {
    let site = site_with(&[]).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    let (form, long) = ([("csrf", csrf.as_str())], format!("/watch?{}", "a".repeat(1500)));
    for change in [
        ("x-forwarded-host", "elsewhere.example"),
        ("x-forwarded-host", "secret.example.com"),
        ("x-forwarded-host", "films.example.com:8443"),
        ("x-forwarded-host", "films.example.com.elsewhere.example"),
        ("x-forwarded-host", "films.example.com@elsewhere.example"),
        ("x-forwarded-host", "user@films.example.com"),
        ("x-forwarded-host", ""),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-proto", "blob:https"),
        ("x-forwarded-uri", ".elsewhere.example/watch"),
        ("x-forwarded-uri", &long),
    ] {
        // Each time from an address that is not admitted.
        let from = ("x-forwarded-for", "198.51.100.1");
        turn_away(&site, &mut visitor, "films", &[from]).await;
        turn_away(&site, &mut visitor, "films", &[from, change]).await;
        let result = visitor.post("/me/authorize", &form).await.expect(200, "");
        assert!(!result.body.contains("/watch"), "{change:?}");
    }

    turn_away(&site, &mut visitor, "films", &[("x-forwarded-for", "198.51.100.1")]).await;
    visitor.post("/me/authorize", &form).await.expect(200, WAY_BACK);
    let mut altered = visitor.clone();
    assert_eq!(altered.get("/back?ticket=e30.9999999999.00").await.headers["location"], "/me");
    assert!(!altered.post("/me/authorize", &form).await.body.contains("/watch"));

    let moved = PolicyChange { url: Some("https://cinema.example.com".into()), ..Default::default() };
    site.change(|edit| edit.set_list("films".parse().unwrap(), moved)).await;
    assert!(!visitor.post("/me/authorize", &form).await.body.contains("/watch"));
}

#[tokio::test]
async fn the_door_answers_alike_for_a_list_or_origin_that_exists_and_one_that_does_not() {
    let site = site_with(&[]).await;
    let (mut member, mut stranger) = (signed_in(&site).await.0, site.visitor(MEMBER_ADDRESS));
    let usual = turn_away(&site, &mut member, "secret", &[]).await.expect(403, "not open to you");
    for (list, host) in [("secret", "secret.example.com"), ("secret", "absent.example.com"), ("absent", FILMS)] {
        let change = [("x-forwarded-host", host)];
        assert_eq!(main_part(&turn_away(&site, &mut member, list, &change).await), main_part(&usual));
        let answer = turn_away(&site, &mut stranger, list, &change).await.expect(303, "");
        assert_eq!(
            (answer.headers["location"].to_str().unwrap(), answer.headers["set-cookie"].len() > 100),
            ("/", true)
        );
    }
    assert!(!usual.body.contains("secret"));
    turn_away(&site, &mut stranger, "secret", &[]).await;
    assert!(!by_mail(&site, &mut stranger).await.body.contains("/watch"));
}

#[tokio::test]
async fn a_member_who_reaches_the_service_from_another_address_is_told_so() {
    let over_ipv6 = [("x-forwarded-for", OVER_IPV6)];
    let site = site_with(&[]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    by_mail(&site, &mut visitor).await;
    turn_away(&site, &mut visitor, "films", &over_ipv6).await.expect(403, OVER_IPV6).expect(403, "IPV6_HOST");
    turn_away(&site, &mut visitor, "films", &[("x-forwarded-for", "198.51.100.1")]).await.expect(403, "VPN");

    let site = site_with(&[("IPV6_HOST", "v6.example.com")]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    by_mail(&site, &mut visitor).await;
    turn_away(&site, &mut site.visitor(MEMBER_ADDRESS), "films", &over_ipv6).await.expect(403, "Sign in and authorize");
    let page = turn_away(&site, &mut visitor, "films", &over_ipv6).await.expect(403, "Authorize both");
    let (csrf, ticket) = (hidden(&page, "csrf"), hidden(&page, "ticket"));
    // The address in the proxy's ticket is never granted.
    let result = visitor.post("/me/authorize", &[("csrf", &csrf), ("ticket", &ticket)]).await;
    assert!(!result.expect(200, "is still closed").body.contains(WAY_BACK));
    ask(&site, "films", &over_ipv6).await.expect(302, "");
    site.visitor(OVER_IPV6).get(&format!("/second-address?ticket={ticket}")).await.expect(200, "svg");
    visitor.post("/me/authorize", &[("csrf", &csrf), ("ticket", &ticket)]).await.expect(200, WAY_BACK);
    ask(&site, "films", &over_ipv6).await.expect(204, "");
}

#[tokio::test]
async fn the_result_says_so_when_it_does_not_open_the_page_that_was_wanted() {
    let site = site_with(&[]).await;
    let mut warnings = Vec::new();
    for (list, words) in [("ssh", "needs a request"), ("secret", "not open to you"), ("absent", "not open to you")] {
        let mut visitor = site.visitor(MEMBER_ADDRESS);
        turn_away(&site, &mut visitor, list, &[]).await;
        let result = by_mail(&site, &mut visitor).await.expect(200, words);
        assert!(!result.body.contains("/watch") && result.body.contains("/me/requests") == (list == "ssh"));
        warnings.push(visitor.get(&hidden(&result, "back")).await.expect(200, words).body);
    }
    let after_headline =
        |page: &str| page.split_once("<p class=\"note warn").unwrap().1.split("<footer").next().map(String::from);
    assert_eq!(after_headline(&warnings[1]), after_headline(&warnings[2]));
}
