use super::api::TestAgent;
use super::link::mailed_token;
use super::result::progress_url;
use super::*;
use crate::access::testing::other;

const DUAL_STACK: [(&str, &str); 2] = [("IPV4_HOST", "v4.example.com"), ("IPV6_HOST", "v6.example.com")];

pub(super) fn between<'a>(text: &'a str, before: &str, after: char) -> &'a str {
    text.split_once(before).unwrap_or_else(|| panic!("no {before:?} in {text}")).1.split(after).next().unwrap()
}

pub(super) fn hidden(page: &Reply, name: &str) -> String {
    between(&page.body, &format!(r#"name="{name}" value=""#), '"').into()
}

/// The member, signed in with no grant, and their CSRF value.
pub(super) async fn signed_in(site: &Site) -> (Visitor, String) {
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(site, &mut visitor).await;
    visitor.post("/authorize", &[("token", &token), ("sign_in_only", "yes")]).await.expect(303, "");
    let csrf = hidden(&visitor.get("/me").await, "csrf");
    (visitor, csrf)
}

#[tokio::test]
async fn the_result_counts_only_agents_that_reported_the_change() {
    let site = Site::with(&[]).await;
    let (mut first, mut second) =
        (TestAgent::add(&site, "first", &[]).await, TestAgent::add(&site, "second", &[]).await);
    first.report(site.app.service.snapshots().version).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    let result = visitor.post("/me/authorize", &[("csrf", &csrf)]).await.expect(200, "open on 0 of 2 servers");
    let url = progress_url(&result.expect(200, "1 server is offline"));

    first.report(site.app.service.snapshots().version).await;
    site.visitor(MEMBER_ADDRESS).get(&url).await.expect(200, "open on 1 of 2 servers");
    second.report(site.app.service.snapshots().version).await;
    visitor.get(&url).await.expect(200, "open on 2 of 2 servers").expect(200, "every 30s");

    let expired = url.replace("ticket=1", "ticket=2");
    site.visitor(MEMBER_ADDRESS).get(&expired).await.expect(410, "expired");
    assert_eq!(visitor.get(&expired).await.headers["location"], "/me");
    assert_eq!(visitor.with("hx-request", "true").get(&expired).await.expect(286, "").headers["hx-reswap"], "none");
}

#[tokio::test]
async fn a_second_address_is_granted_only_when_a_request_from_it_and_the_form_agree() {
    let site = Site::with(&DUAL_STACK).await;
    let mut visitor = site.visitor("2001:db8::7");
    let token = mailed_token(&site, &mut visitor).await;
    let page = format!("/verify?token={token}");
    let scanners = hidden(&site.visitor("2001:db8:bad::1").get(&page).await, "ticket");
    let own = hidden(&visitor.get(&page).await.expect(200, "https://v4.example.com/second-address?ticket="), "ticket");
    for (address, ticket) in [("198.51.100.66", &scanners), (MEMBER_ADDRESS, &own), ("198.51.100.67", &own)] {
        site.visitor(address).get(&format!("/second-address?ticket={ticket}")).await.expect(200, "svg");
    }
    site.visitor("198.51.100.68").get(&format!("/second-address?ticket={own}0")).await.expect(403, "");
    visitor.get(&format!("/second-address/seen?ticket={own}")).await.expect(200, MEMBER_ADDRESS);
    assert!(site.granted().is_empty());

    visitor.post("/authorize", &[("token", &token), ("ticket", &scanners)]).await.expect(200, "IPv6 only");
    let token = mailed_token(&site, &mut visitor).await;
    visitor.post("/authorize", &[("token", &token), ("ticket", &own)]).await.expect(200, MEMBER_ADDRESS);
    assert_eq!(site.granted(), ["2001:db8::/64", "203.0.113.7/32"]);
}

#[tokio::test]
async fn a_shared_address_is_pointed_out() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "198.51.100.0/27,GB,GB-EN,London,\r\n2001:db8:5::/48,US,US-CA,,\r\n").unwrap();
    let site =
        Site::with(&[("SHARED_RANGES_FILE", file.path().to_str().unwrap()), ("ALLOW_PRIVATE_ADDRESSES", "true")]).await;
    let page = format!("/verify?token={}", mailed_token(&site, &mut site.visitor(MEMBER_ADDRESS)).await);
    for (address, is_shared) in
        [("198.51.100.31", true), ("198.51.100.32", false), ("2001:db8:5::1", true), ("100.64.0.1", true)]
    {
        assert_eq!(site.visitor(address).get(&page).await.body.contains("looks shared"), is_shared, "{address}");
    }
}

#[tokio::test]
async fn the_cap_is_explained_before_and_after() {
    let site = Site::with(&[("MAX_NETWORKS_PER_MEMBER", "1")]).await;
    site.change(|edit| edit.authorize(&member(), ip("198.51.100.1"))).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    visitor.post("/me/authorize", &[("csrf", &csrf)]).await.expect(409, "limit of 1 network.");
    visitor.post("/me/authorize", &[("csrf", &csrf), ("replace", "yes")]).await.expect(200, "198.51.100.1 was removed");
    assert_eq!(site.granted(), ["203.0.113.7/32"]);
}

#[tokio::test]
async fn a_member_manages_their_own_networks_and_only_with_the_csrf_value() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_members([other()])).await;
    let theirs = site.change(|edit| edit.authorize(&other(), ip("198.51.100.1"))).await.id;
    let own = site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await.id;
    let (mut visitor, csrf) = signed_in(&site).await;
    let confirmed = [("csrf", csrf.as_str()), ("confirmed", "yes")];

    visitor.post(&format!("/me/networks/{own}/label"), &[("csrf", &csrf), ("label", "<b>Home")]).await.expect(303, "");
    assert!(
        !visitor.get("/me").await.expect(200, "&lt;b&gt;Home").expect(200, "this one").body.contains("198.51.100.1")
    );
    visitor.post(&format!("/me/networks/{theirs}/remove"), &confirmed).await.expect(404, "");
    visitor.post(&format!("/me/networks/{own}/remove"), &[("confirmed", "yes")]).await.expect(403, "out of date");
    visitor.post(&format!("/me/networks/{own}/remove"), &confirmed[..1]).await.expect(200, "Remove &lt;b&gt;Home?");
    assert_eq!(site.granted().len(), 2);
    visitor.post(&format!("/me/networks/{own}/remove"), &confirmed).await.expect(303, "");
    assert_eq!(site.granted(), ["198.51.100.1/32"]);

    visitor.clone().post("/me/sign-out", &confirmed).await.expect(303, "");
    assert_eq!(visitor.get("/me").await.expect(303, "").headers["location"], "/");
}

#[tokio::test]
async fn a_device_token_keeps_one_address_until_it_is_revoked() {
    let site = Site::with(&[]).await;
    let (mut visitor, csrf) = signed_in(&site).await;
    let page = visitor.post("/me/devices", &[("csrf", &csrf), ("label", "Router")]).await;
    let authorization = format!("Bearer {}", between(&page.body, "Bearer ", '&'));
    let call =
        async |address: &str| site.visitor(address).with("authorization", &authorization).post("/v1/device", &[]).await;

    call("198.51.100.1").await.expect(200, "198.51.100.1/32");
    call("198.51.100.2").await.expect(200, "198.51.100.2/32");
    let version = site.app.service.snapshots().version;
    call("198.51.100.2").await.expect(200, "198.51.100.2/32");
    call("10.0.0.1").await.expect(403, "TRUSTED_PROXIES");
    assert_eq!((site.granted(), site.app.service.snapshots().version), (vec!["198.51.100.2/32".into()], version));

    let id = *site.app.service.state().devices.keys().next().unwrap();
    visitor.post(&format!("/me/devices/{id}/revoke"), &[("csrf", &csrf), ("confirmed", "yes")]).await.expect(303, "");
    call("198.51.100.2").await.expect(401, "revoked");
    assert!(site.granted().is_empty());
}

#[tokio::test]
async fn a_flood_from_one_network_is_refused_alike_for_any_email_and_spares_everyone_else() {
    let site = Site::with(&[]).await;
    for n in 0..40 {
        site.visitor(&format!("2001:db8:bad::{n}")).post("/submit", &[("email", "member@example.com")]).await;
    }
    for email in ["member@example.com", "stranger@example.com"] {
        let reply = site.visitor("2001:db8:bad::1").post("/submit", &[("email", email)]).await;
        assert!(reply.expect(429, "Too many tries").headers.contains_key("retry-after"));
    }
    site.visitor(MEMBER_ADDRESS)
        .post("/submit", &[("email", "member@example.com")])
        .await
        .expect(200, "Check your email");
    site.app.service.tasks.close();
    site.app.service.tasks.wait().await;
    assert_eq!(site.app.service.state().links.len(), 5 + 1);
}

#[tokio::test]
async fn a_flood_from_many_networks_cannot_use_up_the_links_of_a_browser_that_has_signed_in() {
    let site = Site::with(&[]).await;
    let (mut own, _) = signed_in(&site).await;
    for n in 0..20 {
        site.visitor(&format!("198.51.100.{n}")).post("/submit", &[("email", "member@example.com")]).await;
    }
    let tasks = &site.app.service.tasks;
    tasks.close();
    tasks.wait().await;
    let before = site.app.service.state().links.len();
    own.post("/submit", &[("email", "member@example.com")]).await;
    tasks.wait().await;
    assert_eq!([before, site.app.service.state().links.len()], [1 + 10, 1 + 10 + 1]);
}

#[tokio::test]
async fn only_an_admin_may_send_a_large_body() {
    let site = Site::with(&[]).await;
    signed_in(&site).await.0.post("/admin/members", &[("emails", &"x".repeat(100_000))]).await.expect(413, "64 KiB");
}
